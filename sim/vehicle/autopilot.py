"""What the stand-ins for PX4 and ArduPilot share: MAVLink, an estimate that can fail, and loops of their own.

The plant's frame is east-north-up. Only the messages are north-east-down.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...runtime.link.pose import body_z, euler_angles, product, rotate
from ..plants.modes import Plant
from .airframe import GRAVITY, quaternion
from .wander import Wander

_ATTITUDE_GAIN, _YAW_GAIN, _TOP_RATE = 6.5, 2.8, 220.0  # 1/s and °/s
_AXES = "ROLL", "PITCH", "YAW"
POSITION_GAIN, _VELOCITY_GAINS, _INTEGRAL_GAINS = 0.95, (1.8, 1.8, 4.0), (0.4, 0.4, 2.0)
_TOP_LEAN = math.tan(math.radians(30))
_HEALTHY, _NO_POSITION = 0b11_0011_1111, 0b1010_0101  # the estimator's flags


class Autopilot:
    """Flies a plant that has quad3d's states and inputs and advances by `dt`. It starts in a hover."""

    MAV_AUTOPILOT: int
    OURS: int
    """The mode in which it obeys setpoints."""
    PILOTS: int
    TIMEOUT: str
    HOVER: str
    PARAMETERS: dict[str, float]
    STREAMS: dict[str, float]
    """The rate in Hz of each message that it can stream, until another is asked for."""

    def __init__(
        self, plant: Plant, start: np.ndarray, dt: float, full_thrust: float, hover: float = 0.5
    ) -> None:
        from pymavlink.dialects.v20 import all as ids

        self._ids, self.plant, self._dt, self._full_thrust = ids, plant, dt, full_thrust
        self._mav = ids.MAVLink(self, srcSystem=1, srcComponent=ids.MAV_COMP_ID_AUTOPILOT1)
        self._mav.robust_parsing = True
        self._outbox: list[bytes] = []
        self._due: dict[str, float] = {}
        self._last_setpoint = -math.inf
        self._integral = [0.0] * 3
        self._steps = self._resets = 0
        self._shift = np.zeros(9)
        self.wander: Wander | None = None
        """The slow errors of the estimate, if it has any."""
        self.x = plant.reset(start, 0)
        self.estimate = self.x.copy()
        self._place = np.full(3, math.nan)  # of the pilot's mode; NaN along the axes that are not held
        self.command = np.array([hover, 0, 0, 0])
        """The throttle and the body rates in force."""
        self.parameters = self.PARAMETERS | {self.HOVER: hover}
        self.streams = dict(self.STREAMS)
        self.mode, self.airframe, self.armed = self.PILOTS, ids.MAV_TYPE_QUADROTOR, True
        self.sticks = (0.0, 0.0, 0.0)
        """The velocity that the pilot flies at."""
        self.has_position = self.answers = True
        """Whether the horizontal estimate is valid, and whether requests are answered."""
        self.received: Counter[str] = Counter()

    @property
    def now(self) -> float:
        return self._steps * self._dt

    @property
    def obeying(self) -> bool:
        return self.mode == self.OURS

    @property
    def timed_out(self) -> bool:
        return self.now - self._last_setpoint > self.parameters[self.TIMEOUT]

    def hand_over(self) -> bool:
        """The pilot selects our mode. Whether it is entered."""
        self._enter(self.OURS)
        return True

    def take_over(self) -> None:
        self._enter(self.PILOTS)

    def reset_estimate(self, shift: Iterable[float], turn: float = 0.0) -> None:
        self._shift[[0, 1, 2, 8]] += [*shift, turn]
        self._resets += 1
        self._place.fill(math.nan)

    def receive(self, data: bytes) -> None:
        for message in self._mav.parse_buffer(data) or ():
            kind = message.get_type()
            self.received[f"{kind} {message.command}" if kind == "COMMAND_LONG" else kind] += 1
            if getattr(message, "target_system", 0) not in (0, 1):
                continue
            if kind in ("SET_ATTITUDE_TARGET", "SET_POSITION_TARGET_LOCAL_NED"):
                self._last_setpoint = self.now
                self._take_setpoint(message)
            elif self.answers:
                self._answer(kind, message)

    def advance(self) -> list[bytes]:
        """Move on by `dt`. Returns the packets sent since the last call."""
        self._control()
        throttle = min(1.0, max(0.0, self.command[0])) * self.armed
        self.x = self.plant.step(np.array([throttle * self._full_thrust, *self.command[1:]]))
        self._steps += 1
        frozen, self.estimate = self.estimate[:2], self.x + self._shift
        if self.wander:
            self.estimate += self.wander.at(self.now)
        if not self.has_position:
            self.estimate[[0, 1, 3, 4]] = [*frozen, 0, 0]
        for name, rate in self.streams.items():
            if rate and self.now >= self._due.get(name, 0.0) - 1e-9:
                self._due[name] = max(self._due.get(name, 0.0) + 1 / rate, self.now)
                self._report(name)
        packets, self._outbox = self._outbox, []
        return packets

    def write(self, packet: bytes) -> None:
        """pymavlink sends through this."""
        self._outbox.append(packet)

    def _control(self) -> None:
        """Set `command`."""
        raise NotImplementedError

    def _take_setpoint(self, message: Any) -> None:
        raise NotImplementedError

    def _parameter_bytes(self, value: float) -> float:
        return value

    def _system_status(self) -> int:
        return self._ids.MAV_STATE_ACTIVE

    def _enter(self, mode: int) -> None:
        self.mode = mode
        self._place.fill(math.nan)

    def _hold_place(self) -> None:
        """The pilot's mode: follow the sticks, or come to rest and stay. The height is held on its own."""
        for axes, known in ((slice(0, 2), self.has_position), (slice(2, 3), True)):
            if any(list(self.sticks)[axes]) or not known:
                self._place[axes] = math.nan
            elif math.isnan(self._place[axes][0]) and np.abs(self.estimate[3:6][axes]).max() < 0.3:
                self._place[axes] = self.estimate[axes]
        back = np.where(np.isnan(self._place), self.sticks, POSITION_GAIN * (self._place - self.estimate[:3]))
        self._fly_velocity(back.tolist(), level=not self.has_position)

    def _fly_velocity(
        self, velocity: Sequence[float], level: bool = False, ahead: Sequence[float] = (0, 0, 0)
    ) -> None:
        """`ahead` is an acceleration to feed forward."""
        push = []
        for i, speed in enumerate(self.estimate[3:6].tolist()):
            self._integral[i] += self._dt * _INTEGRAL_GAINS[i] * (velocity[i] - speed)
            push.append(_VELOCITY_GAINS[i] * (velocity[i] - speed) + self._integral[i] + ahead[i])
        lean = 0.0 if level else min(1.0, _TOP_LEAN * GRAVITY / max(math.hypot(*push[:2]), 1e-9))
        yaw = float(self.estimate[8])
        forward, left, _ = rotate(quaternion(0, 0, -yaw), (lean * push[0], lean * push[1], 0))
        roll, pitch = -math.atan2(left, math.hypot(forward, GRAVITY)), math.atan2(forward, GRAVITY)
        lift = max(0.3, 1 + push[2] / GRAVITY) * math.hypot(forward, left, GRAVITY) / GRAVITY
        self._fly_attitude(self.parameters[self.HOVER] * lift, quaternion(roll, pitch, yaw))

    def _fly_attitude(self, throttle: float, target: Sequence[float], spin: float = 0.0) -> None:
        """Swing the thrust's axis to the target's the short way, twist about it, and add `spin` about up."""
        q = quaternion(*self.estimate[6:9].tolist())
        w, x, y, z = product((q[0], -q[1], -q[2], -q[3]), target)
        twist = math.remainder(2 * math.atan2(z, w), math.tau)
        swing = product((w, x, y, z), quaternion(0, 0, -twist))
        gains = (self.parameters.get(name, _ATTITUDE_GAIN) for name in ("MC_ROLL_P", "MC_PITCH_P"))
        rates = [math.copysign(2, swing[0]) * gain * swing[1 + i] for i, gain in enumerate(gains)]
        turning = np.array([*rates, _YAW_GAIN * twist]) + spin * np.array(body_z(q))
        top = np.radians([self.parameters.get(f"MC_{axis}RATE_MAX", _TOP_RATE) for axis in _AXES])
        self.command = np.array([throttle, *turning.clip(-top, top)])

    @staticmethod
    def _rates_of(target: Any) -> tuple[float, float, float]:
        return target.body_roll_rate, -target.body_pitch_rate, -target.body_yaw_rate

    @staticmethod
    def _attitude_of(target: Any) -> Sequence[float]:
        roll, pitch, yaw = euler_angles(target.q)
        return quaternion(roll, -pitch, math.pi / 2 - yaw)

    def _answer(self, kind: str, message: Any) -> None:
        ids = self._ids
        if kind == "TIMESYNC" and not message.tc1:
            self._mav.timesync_send(round(self.now * 1e9), message.ts1)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            value = self.parameters[message.param_id]
            form = ids.MAV_PARAM_TYPE_INT32 if isinstance(value, int) else ids.MAV_PARAM_TYPE_REAL32
            name, count = message.param_id.encode(), len(self.parameters)
            self._mav.param_value_send(name, self._parameter_bytes(value), form, count, 0)
        elif kind == "COMMAND_LONG":
            done = self._obey(message)
            self._mav.command_ack_send(
                message.command, ids.MAV_RESULT_ACCEPTED if done else ids.MAV_RESULT_DENIED
            )

    def _obey(self, command: Any) -> bool:
        ids = self._ids
        asked = ids.mavlink_map.get(int(command.param1))
        if asked is None or asked.msgname not in self.streams:
            return False
        if command.command == ids.MAV_CMD_SET_MESSAGE_INTERVAL and command.param2 > 0:
            self.streams[asked.msgname], self._due[asked.msgname] = 1e6 / command.param2, self.now
        elif command.command == ids.MAV_CMD_REQUEST_MESSAGE:
            self._report(asked.msgname)
        else:
            return False
        return True

    def _report(self, name: str) -> None:
        ids, mav, stamp = self._ids, self._mav, round(1000 * self.now)
        east, north, up, v_east, v_north, v_up, roll, pitch, yaw = self.estimate.tolist()
        motion = north, east, -up, v_north, v_east, -v_up
        flags = _HEALTHY if self.has_position else _NO_POSITION
        if name == "HEARTBEAT":
            base = ids.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | ids.MAV_MODE_FLAG_SAFETY_ARMED * self.armed
            mav.heartbeat_send(self.airframe, self.MAV_AUTOPILOT, base, self.mode, self._system_status())
        elif name == "LOCAL_POSITION_NED":
            mav.local_position_ned_send(stamp, *motion)
        elif name == "ESTIMATOR_STATUS":
            mav.estimator_status_send(1000 * stamp, flags, *[0] * 8)
        elif name == "EKF_STATUS_REPORT":
            mav.ekf_status_report_send(flags, *[0] * 5)
        else:
            q = quaternion(roll, -pitch, math.pi / 2 - yaw)
            forward, left, upward = getattr(self.plant, "rates", [math.nan] * 3)
            if name == "ATTITUDE_QUATERNION":
                mav.attitude_quaternion_send(stamp, *q, forward, -left, -upward)
            else:
                frame, unknown = ids.MAV_FRAME_LOCAL_NED, [math.nan] * 21
                state = *motion[:3], q, *motion[3:], forward, -left, -upward
                mav.odometry_send(1000 * stamp, frame, frame, *state, unknown, unknown, self._resets % 256)
