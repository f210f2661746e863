"""Where PX4 and ArduPilot Copter differ: modes, parameters, and the meaning of thrust."""

import math
import struct
from collections.abc import Sequence
from typing import Any

from ..errors import InputError

# MAV_TYPE: quadrotor, coaxial, hexarotor, octorotor, tricopter, dodecarotor, decarotor, generic multirotor
_MULTICOPTERS = (2, 3, 13, 14, 15, 29, 35, 43)
_REAL32 = 9  # MAV_PARAM_TYPE
_LONGEST_SAFE_TIMEOUT = 0.5  # seconds; at 1 rad/s, an ordinary command, that is 29° of tilt
_HOVER_TOLERANCE = 0.25
_USABLE = 0.7  # of a limit on a rate; the rest is left to feedback
_LEAST_GAIN = 2.0  # 1/s; with less, an attitude turns the vehicle as far as rates do in a safe timeout


class Autopilot:
    """What the link knows of one autopilot. `parameters` fills as the vehicle answers."""

    name: str
    mode_name: str
    streams: tuple[str, ...]
    """The messages to ask for, besides the state."""
    wanted: tuple[str, ...]
    """The parameters to read."""
    loop_names: tuple[str, ...] = ()
    """The parameters of its attitude loops, if they can be told body rates as attitudes."""
    timeout_name: str
    default_timeout: float
    hover_name: str
    resumes = False
    """Whether a setpoint ends the failsafe that the lack of them began."""
    switch_time = 0.0
    """Seconds for which body rates may stay in force after another kind of setpoint has come."""
    holds_place = False
    """Whether it flies a velocity by moving a position that it holds. That is slow to stop a descent."""
    tells_changes = False
    """Whether a change of mode brings a heartbeat at once."""

    def __init__(self) -> None:
        self.parameters: dict[str, float] = {}
        self.release: tuple[int, int] | None = None
        self.lacks_sticks = False
        """Whether it has said that no radio or joystick is there."""
        self.mode = 0
        """The custom mode of its last heartbeat."""

    @property
    def timeout(self) -> float:
        """For how many of the vehicle's seconds a setpoint stays in force."""
        return max(0.1, self.parameters.get(self.timeout_name, self.default_timeout))

    @property
    def missing(self) -> list[str]:
        return [name for name in self.wanted if name not in self.parameters]

    @property
    def takes_velocity(self) -> bool:
        """Whether, in this mode, it would brake when asked to."""
        return True

    def take(self, message: Any) -> None:
        """Take a PARAM_VALUE."""
        value = message.param_value
        if message.param_type != _REAL32 and not abs(value) > 1e-30:
            # PX4 puts an integer's bytes in the float, which makes it tiny or NaN. ArduPilot converts it.
            value = struct.unpack("<i", struct.pack("<f", value))[0]
        if message.param_id in (*self.wanted, *self.loop_names) and math.isfinite(value):
            self.parameters[message.param_id] = value

    def obeys_in(self, custom_mode: int) -> bool:
        raise NotImplementedError

    def awaited(self) -> str | None:
        """The parameter without which no setpoint may be sent, while it is unknown."""
        return None

    def throttle(self, thrust: float, cos_tilt: float) -> float:
        """What to send for the rotors to give `thrust`."""
        return thrust

    def attitude_gains(self, top_rates: Sequence[float]) -> tuple[float, float] | None:
        """The gains by which to send body rates as attitudes, if the timeout calls for it.

        `top_rates` are the reference's, for which the attitude loops must have room.
        """
        return None

    def rate_limits(self) -> list[tuple[float, str]]:
        """The most of each body rate that an attitude can stand for, and the parameter that sets it."""
        return []

    def rescue_mode(self) -> tuple[int, int] | None:
        """The mode to ask for at the end, if merely falling silent would bring the vehicle down."""
        return None

    def risks(self, period: float, hover: float | None, by_attitude: bool | None) -> list[str]:
        """A sentence on each setting that makes a flight less safe. `by_attitude` is None while undecided."""
        found = []
        timeout, own_hover = self.parameters.get(self.timeout_name), self.parameters.get(self.hover_name)
        if timeout is not None and timeout > _LONGEST_SAFE_TIMEOUT and by_attitude is not None:
            effect = (
                "the vehicle keeps its tilt and thrust that long, as body rates are sent to it as attitudes"
                if by_attitude
                else "a vehicle's body rates stay in force that long, which can overturn it"
            )
            found.append(
                f"{self.timeout_name} is {timeout:g} s: if the link breaks, {effect}. "
                f"Set it to about {max(0.25, 5 * period):g}"
            )
        if timeout is not None and timeout < 3 * period:
            found.append(f"{self.timeout_name} is {timeout:g} s: one late command will end the flight")
        if hover and own_hover and abs(hover / own_hover - 1) > _HOVER_TOLERANCE:
            found.append(
                f"by full_thrust the reference hovers at a throttle of {hover:.2f}, "
                f"but {self.hover_name} is {own_hover:.2f}: one of them is wrong"
            )
        return found


class Px4(Autopilot):
    name, mode_name = "PX4", "offboard"
    streams = ("ESTIMATOR_STATUS", "ODOMETRY", "CURRENT_MODE")
    timeout_name, default_timeout, hover_name = "COM_OF_LOSS_T", 1.0, "MPC_THR_HOVER"
    wanted = (timeout_name, "COM_OBL_RC_ACT", "COM_RC_OVERRIDE", "COM_RCL_EXCEPT", hover_name)
    loop_names = ("MC_ROLL_P", "MC_PITCH_P", "MC_ROLLRATE_MAX", "MC_PITCHRATE_MAX", "MC_YAWRATE_MAX")
    resumes = True
    switch_time = 0.6  # its commander chooses the control loops twice a second

    _OFFBOARD, _HOLD = 6, (4, 3)  # main modes, and a sub-mode
    _PLAIN_LOOP = (1, 14), (1, 16)  # the releases known to be proportional; later ones filter the setpoint
    _FATAL = {6: "terminates the flight", 7: "disarms in the air"}
    _MANUAL = (0, 1, 2)  # with no sticks to read, these descend to the ground
    _UNSTEERED = {1: "holds only its height", 2: "holds neither place nor height"}

    def obeys_in(self, custom_mode: int) -> bool:
        return (custom_mode >> 16) & 0xFF == self._OFFBOARD

    def attitude_gains(self, top_rates: Sequence[float]) -> tuple[float, float] | None:
        roll, pitch = (self.parameters.get(name, 0.0) for name in self.loop_names[:2])
        if any(rate >= _USABLE * most for rate, (most, _) in zip(top_rates, self.rate_limits(), strict=True)):
            return None
        known = self.release is not None and self._PLAIN_LOOP[0] <= self.release <= self._PLAIN_LOOP[1]
        needed = self.parameters.get(self.timeout_name, 0.0) > _LONGEST_SAFE_TIMEOUT
        return (roll, pitch) if known and needed and min(roll, pitch) >= _LEAST_GAIN else None

    def rate_limits(self) -> list[tuple[float, str]]:
        # With both rates at their gains, the attitude is a quarter turn away, and is sent no further.
        gains = [(self.parameters.get(name, 0.0), name) for name in self.loop_names[:2]]
        roll, pitch, yaw = (
            (math.radians(self.parameters.get(name, 0.0)), name) for name in self.loop_names[2:]
        )
        return [min(roll, gains[0]), min(pitch, gains[1]), yaw]

    def rescue_mode(self) -> tuple[int, int] | None:
        action = self.parameters.get("COM_OBL_RC_ACT")
        return self._HOLD if action in self._FATAL or (self.lacks_sticks and action in self._MANUAL) else None

    def risks(self, period: float, hover: float | None, by_attitude: bool | None) -> list[str]:
        found = super().risks(period, hover, by_attitude)
        action, effects = int(self.parameters.get("COM_OBL_RC_ACT", -1)), self._FATAL | self._UNSTEERED
        if self.lacks_sticks:
            effects |= dict.fromkeys(self._MANUAL, "descends, since it has no radio or joystick")
        if effect := effects.get(action):
            found.append(f"COM_OBL_RC_ACT is {action}: when commands stop, PX4 {effect}. 5 (Hold) is safer")
        if not int(self.parameters.get("COM_RC_OVERRIDE", 2)) & 2:
            found.append(
                "COM_RC_OVERRIDE lacks bit 1: the sticks do not take over from offboard, only the mode switch"
            )
        if int(self.parameters.get("COM_RCL_EXCEPT", 0)) & 4:
            found.append("COM_RCL_EXCEPT has bit 2: the flight goes on if the pilot's radio is lost")
        return found


class ArduCopter(Autopilot):
    name, mode_name = "ArduPilot", "guided"
    streams = ("EKF_STATUS_REPORT",)
    timeout_name, default_timeout, hover_name = "GUID_TIMEOUT", 3.0, "MOT_THST_HOVER"
    wanted = ("GUID_OPTIONS", "ATC_ANGLE_BOOST", timeout_name, hover_name)
    holds_place = True  # vertically at WPNAV_ACCEL_Z, by default 1 m/s²
    tells_changes = True

    _GUIDED, _GUIDED_NOGPS = 4, 20
    _THRUST_AS_THRUST = 8

    @property
    def takes_velocity(self) -> bool:
        return self.mode != self._GUIDED_NOGPS

    def take(self, message: Any) -> None:
        super().take(message)
        options = int(self.parameters.get("GUID_OPTIONS", self._THRUST_AS_THRUST))
        if message.param_id == "GUID_OPTIONS" and not options & self._THRUST_AS_THRUST:
            raise InputError(
                f"GUID_OPTIONS is {options}, so ArduPilot would take thrust for a climb rate: "
                f"set it to {options | self._THRUST_AS_THRUST}"
            )

    def obeys_in(self, custom_mode: int) -> bool:
        return custom_mode in (self._GUIDED, self._GUIDED_NOGPS)

    def awaited(self) -> str | None:
        return None if "GUID_OPTIONS" in self.parameters else "GUID_OPTIONS"

    def throttle(self, thrust: float, cos_tilt: float) -> float:
        # Its angle boost divides the throttle by the cosine of the tilt, which the controller has done too.
        return thrust * max(0.1, cos_tilt) if self.parameters.get("ATC_ANGLE_BOOST") else thrust


def identify(heartbeat: Any, type_names: Any) -> Autopilot:
    """The autopilot that sent this heartbeat. Raises InputError if the link cannot fly its vehicle."""
    system = f"MAVLink system {heartbeat.get_srcSystem()}"
    kind = {12: Px4, 3: ArduCopter}.get(heartbeat.autopilot)
    if kind is None:
        raise InputError(
            f"{system} does not run PX4 or ArduPilot (its MAV_AUTOPILOT is {heartbeat.autopilot}), "
            "and other autopilots read thrust and flight modes differently"
        )
    if heartbeat.type not in _MULTICOPTERS:
        name = type_names[heartbeat.type].name if heartbeat.type in type_names else heartbeat.type
        raise InputError(f"{system} is not a multicopter ({name}), and no other vehicle can be flown")
    return kind()
