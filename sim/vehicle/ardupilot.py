"""What ArduPilot Copter does in and around guided mode, as read in its source."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .airframe import GRAVITY, thrust_axis
from .autopilot import POSITION_GAIN, Autopilot

ALT_HOLD, GUIDED, LOITER = 2, 4, 5
_CLIMB, _DESCENT = 2.5, 1.5  # m/s at a thrust of 1 and of 0, where it is taken as a climb rate
_EKF_FAILSAFE = 1.0  # seconds without a position
_TOP_PUSH, _JERK = np.array([2.5, 2.5, 1.0]), 5.0  # WPNAV_ACCEL and WPNAV_ACCEL_Z in m/s²; PSC_JERK in m/s³


class ArduCopter(Autopilot):
    """Its GUID_OPTIONS is set as the link needs. Out of the box it is 0."""

    MAV_AUTOPILOT, OURS, PILOTS, TIMEOUT, HOVER = 3, GUIDED, LOITER, "GUID_TIMEOUT", "MOT_THST_HOVER"
    PARAMETERS = {"GUID_TIMEOUT": 3.0, "GUID_OPTIONS": 8, "ATC_ANGLE_BOOST": 1}
    STREAMS = {"HEARTBEAT": 1, "LOCAL_POSITION_NED": 0, "ATTITUDE_QUATERNION": 0, "EKF_STATUS_REPORT": 0}

    _target: Any = None
    _had_position = _last_climb = 0.0
    _path: np.ndarray | None = None  # the position, velocity and acceleration that guided mode follows

    def hand_over(self) -> bool:
        return self.has_position and super().hand_over()

    def reset_estimate(self, shift: Iterable[float], turn: float = 0.0) -> None:
        super().reset_estimate(shift := list(shift), turn)
        if self._path is not None:
            self._path[0] += shift

    def _enter(self, mode: int) -> None:
        super()._enter(mode)
        self._target = self._path = None
        self._report("HEARTBEAT")

    def _take_setpoint(self, message: Any) -> None:
        if message.get_type() == "SET_ATTITUDE_TARGET":
            unit = message.type_mask & 128 or abs(math.hypot(*message.q) - 1) < 1e-3
            if message.type_mask & 64 or message.type_mask & 7 not in (0, 7) or not unit:
                message = None  # ill-defined, so it stops
            self._path = None
        elif self._target is not None and self._target.get_type() == "SET_ATTITUDE_TARGET":
            self._path = None
        if self.obeying:
            self._target = message

    def _control(self) -> None:
        if self.has_position:
            self._had_position = self.now
        elif self.mode != ALT_HOLD and self.now - self._had_position > _EKF_FAILSAFE:
            self._enter(ALT_HOLD)  # as with FS_EKF_ACTION 2
        target = self._target
        if not self.obeying:
            self._hold_place()
        elif target is None or target.get_type() == "SET_POSITION_TARGET_LOCAL_NED":
            self._fly_path((target.vy, target.vx, -target.vz) if target and not self.timed_out else (0, 0, 0))
        elif self.timed_out:
            self._fly_path((0, 0, 0), level=True)
        else:
            throttle = self._throttle(target.thrust)
            if target.type_mask & 128:
                self.command = np.array([throttle, *self._rates_of(target)])
            else:
                self._fly_attitude(throttle, self._attitude_of(target))
        self._last_climb = self.estimate[5]

    def _fly_path(self, velocity: Sequence[float], level: bool = False) -> None:
        """A velocity only moves the position that is held, with little acceleration and jerk."""
        if self._path is None:
            east, north, _ = thrust_axis(*self.estimate[6:9])
            push = GRAVITY * east, GRAVITY * north, (self.estimate[5] - self._last_climb) / self._dt
            self._path = np.array(
                [self.estimate[:3], self.estimate[3:6], np.clip(push, -_TOP_PUSH, _TOP_PUSH)]
            )
        place, speed, push = path = self._path
        wanted = (_JERK / _TOP_PUSH * (velocity - speed)).clip(-_TOP_PUSH, _TOP_PUSH)
        path += self._dt * np.array([speed, push, ((wanted - push) / self._dt).clip(-_JERK, _JERK)])
        self._fly_velocity(
            (speed + POSITION_GAIN * (place - self.estimate[:3])).tolist(), level, push.tolist()
        )

    def _throttle(self, thrust: float) -> float:
        if not int(self.parameters["GUID_OPTIONS"]) & 8:
            self._fly_velocity((0, 0, (2 * thrust - 1) * (_CLIMB if thrust > 0.5 else _DESCENT)), level=True)
            thrust = self.command[0]
        cos_tilt = thrust_axis(*self.estimate[6:9])[2]
        boost = min(1.0, max(0.0, 10 * cos_tilt)) / max(0.1, cos_tilt)
        return thrust * (boost if self.parameters["ATC_ANGLE_BOOST"] else 1.0)
