"""What an autopilot's MAVLink messages say of its state, its estimator and its mode."""

import math
from collections.abc import Collection
from typing import Any

from .autopilots import Autopilot
from .clock import REBOOT, VehicleClock
from .pose import Corrections

STATE_MESSAGES = ("LOCAL_POSITION_NED", "ATTITUDE_QUATERNION")
_LEAST_TURN = 0.5  # rad; PX4 corrects its heading by less after take-off, as a matter of course
_ARMED = 128  # MAV_MODE_FLAG
_FAILSAFE, _TERMINATED = (5, 6), 8  # MAV_STATE
_RC_RECEIVER = 1 << 16  # MAV_SYS_STATUS_SENSOR
_MODE_LOST = 3.0  # seconds; a heartbeat comes at least once a second
_SAME_RESET = 0.5  # seconds between a step in the estimate and the report of it
AT_REST = 0.2  # m/s
_STREAM_ENDED = 1.5  # seconds without a message that is not needed, after which it is not waited for

# The low bits of ESTIMATOR_STATUS and EKF_STATUS_REPORT agree. One bit of each mask must be set.
# The bit for "constant position mode" is no use: PX4 also sets it at rest.
_ESTIMATES = (
    ("attitude", 1, ()),
    ("horizontal position", 8 | 16, ("x", "y")),
    ("horizontal velocity", 2, ("vx", "vy")),
    ("height", 32 | 64, ("z",)),
    ("vertical velocity", 4, ("vz",)),
)


class Telemetry:
    """The newest of what one vehicle has reported. Times are ours."""

    def __init__(self, autopilot: Autopilot) -> None:
        self.autopilot = autopilot
        self.heard = -math.inf
        """When any message last came."""
        self.mode_time = -math.inf
        """A time after which the mode was reported."""
        self._heartbeats, self._tells_changes = 0, autopilot.tells_changes
        self.interruptions = 0
        """How often the vehicle has stopped obeying."""
        self.reboots = 0
        self.rested = 0.0
        """For how many of its seconds the vehicle has been at rest."""
        self._armed = self._in_mode = self._failsafe = False
        self._wants_mode = True
        self._reset_counter: int | None = None
        self._flags = ~0
        self._vouched: dict[str, float] = {}
        self.corrections = Corrections(_LEAST_TURN)
        self._reported_resets = 0
        self._reset_told = math.inf
        self.clock = VehicleClock()
        self.newest: dict[str, Any] = {}

    def obeys(self, now: float) -> bool:
        return self._armed and self._in_mode and (now - self.mode_time) * min(self.clock.rate, 1) < _MODE_LOST

    @property
    def fell_back(self) -> bool:
        """Whether a failsafe has taken the vehicle out of our mode, to which a setpoint may return it."""
        return self.autopilot.resumes and self._failsafe and self._wants_mode and not self._in_mode

    def is_prompt(self, seconds: float) -> bool:
        """Whether, after this long, it has shown that it tells of a change of mode at once."""
        return self._tells_changes or self._heartbeats > 2 * (seconds * self.clock.rate + 1)

    @property
    def resets(self) -> int:
        return self.corrections.jumps + self._reported_resets + self.reboots

    def confirmed(self, now: float) -> float:
        """The time up to which both the mode and the estimate are known to have been as last reported."""
        return min([self.mode_time, *(when for when in self._vouched.values() if now - when < _STREAM_ENDED)])

    def vouch(self, kind: str, earliest: float) -> None:
        """Have `confirmed` wait for the next message of this kind, too."""
        self._vouched[kind] = earliest

    def velocity(self) -> tuple[float, float, float]:
        """North, east and down, at which the position moves."""
        p, (north, east, down) = self.newest["LOCAL_POSITION_NED"], self.corrections.drift
        return p.vx + north, p.vy + east, p.vz + down

    def invalid(self, signals: Collection[str]) -> list[str]:
        """The estimates behind these signals that the vehicle marks as invalid."""
        return [
            name
            for name, mask, parts in _ESTIMATES
            if not self._flags & mask and (not parts or any(part in signals for part in parts))
        ]

    def take(self, message: Any, now: float, earliest: float) -> None:
        """Take a message that arrived between `earliest` and `now`."""
        kind, obeyed = message.get_type(), self._armed and self._in_mode
        self.heard = now
        if kind in STATE_MESSAGES:
            self._take_state(kind, message, now)
        elif kind == "HEARTBEAT":
            self._armed = bool(message.base_mode & _ARMED) and message.system_status != _TERMINATED
            self._in_mode = self.autopilot.obeys_in(message.custom_mode)
            self.autopilot.mode = message.custom_mode
            self._failsafe = message.system_status in _FAILSAFE
            self.mode_time, self._heartbeats = earliest, self._heartbeats + 1
        elif kind == "CURRENT_MODE":
            self._in_mode, self.mode_time = self.autopilot.obeys_in(message.custom_mode), earliest
            self._tells_changes = True
            intended = message.intended_custom_mode  # 0 if it is not given
            self._wants_mode = not intended or self.autopilot.obeys_in(intended)
        elif kind in ("ESTIMATOR_STATUS", "EKF_STATUS_REPORT"):
            self._flags, self._vouched[kind] = message.flags, earliest
        elif kind == "ODOMETRY":
            if self._reset_counter not in (None, message.reset_counter):
                self._reset_told = message.time_usec / 1e6
            self._reset_counter, self._vouched[kind] = message.reset_counter, earliest
        elif kind == "PARAM_VALUE":
            self.autopilot.take(message)
        elif kind == "SYS_STATUS":
            self.autopilot.lacks_sticks = not message.onboard_control_sensors_present & _RC_RECEIVER
        elif kind == "AUTOPILOT_VERSION":
            self.autopilot.release = divmod(message.flight_sw_version >> 16, 256)
        # The counter also counts corrections of the heading, which leave the reference where it was.
        if abs(self._reset_told - self.corrections.moved) < _SAME_RESET:
            self._reported_resets, self._reset_told = self._reported_resets + 1, math.inf
        self.interruptions += obeyed and not (self._armed and self._in_mode)

    def take_time(self, asked: float, stamp: float, earliest: float) -> None:
        """Take the answer to a TIMESYNC, if it is on the clock of the state's stamps."""
        if any(abs(stamp - message.time_boot_ms / 1000) < REBOOT for message in self.newest.values()):
            self.clock.round_trip(asked, stamp, earliest)

    def _take_state(self, kind: str, m: Any, now: float) -> None:
        stamp = m.time_boot_ms / 1000
        if kind in self.newest:
            advance = stamp - self.newest[kind].time_boot_ms / 1000
            if advance < -REBOOT:
                self._reported_resets += self.corrections.jumps
                self.newest, self.clock, self.corrections = {}, VehicleClock(), Corrections(_LEAST_TURN)
                self.reboots += 1
                self._armed = False
            elif advance <= 0:
                return
        if kind == "LOCAL_POSITION_NED":
            still = kind in self.newest and math.hypot(*self.velocity()) < AT_REST
            self.rested = self.rested + advance if still else 0.0
            self.corrections.take_motion(stamp, (m.x, m.y, m.z), (m.vx, m.vy, m.vz))
        else:
            self.corrections.take_attitude(stamp, (m.q1, m.q2, m.q3, m.q4))
        m.local_time = self.clock.date(stamp, now)
        self.newest[kind] = m
