"""The conversation with one autopilot over MAVLink: finding it, asking for its reports, and setpoints."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from ..errors import ToolError
from .autopilots import identify
from .telemetry import STATE_MESSAGES, Telemetry

_MOST_READS = 512  # per call, so that a flood cannot hold up the loop
_STATUS_RATE = 50.0  # Hz, of the estimator's status and the mode
_SLOWEST_STATE = 25.0  # Hz
_POLL = 0.035  # the least seconds between requests for a heartbeat
_CHORES = 0.25  # seconds between round trips, and between repeats of a request
_REPEATS = 3  # of a request for a stream, as one may be lost
# The answers that show a vehicle to answer polls, and the polls in a row that chance does not lose.
_ANSWERS, _UNANSWERED = 20, 7
PATIENCE = 3.0  # seconds for which parameters are asked for
_RATES_ONLY, _ATTITUDE_ONLY, _ATTITUDE_AND_TURN = 128, 7, 3  # type masks of SET_ATTITUDE_TARGET
_VELOCITY_AND_YAW_RATE = 0b0101_1100_0111  # of SET_POSITION_TARGET_LOCAL_NED


class Channel:
    """Talks over a port. `vehicle` is None until an autopilot's heartbeat has come."""

    def __init__(self, port: Any, system: int, state_rate: float, now: float) -> None:
        try:
            from pymavlink.dialects.v20 import all as ids  # no other dialect has both autopilots' messages
        except ImportError as error:
            raise ToolError(f"the MAVLink link needs `pip install pymavlink` ({error})") from error
        self._ids, self._port, self._system, self._state_rate = ids, port, system, state_rate
        self._mav = ids.MAVLink(port, srcSystem=255, srcComponent=ids.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self._target = (0, 0)
        self._opened = self._listened = now
        self._greeted = self._polled = self._chores_done = -math.inf
        self._state_requests = self._rounds = self._reboots = 0
        self._answers = self._unanswered = 0
        self._first_unanswered = math.inf
        self._questions: deque[int] = deque(maxlen=40)
        self.vehicle: Telemetry | None = None

    @property
    def gave_up(self) -> bool:
        """Whether the parameters have been asked for often enough."""
        return self._rounds * _CHORES >= PATIENCE

    @property
    def has_waited(self) -> bool:
        """Whether the answers to the first round of questions have had time to come."""
        return self._rounds > 1

    @property
    def has_asked_for_state(self) -> bool:
        """Whether the state's messages have been asked for often enough to have come."""
        return self._state_requests > _REPEATS

    @property
    def unheard_since(self) -> float:
        """Since when a vehicle that answers polls has not. Setpoints get no answer, so polls stand in."""
        return (
            self._first_unanswered
            if self._answers >= _ANSWERS and self._unanswered >= _UNANSWERED
            else math.inf
        )

    def listen(self, now: float) -> None:
        """Take all that has arrived."""
        earliest, self._listened = self._listened, now
        for _ in range(_MOST_READS):
            data = self._port.recv(4096)
            if not data:
                break
            for message in self._mav.parse_buffer(data) or ():
                self._take(message, now, earliest)

    def ask(self, now: float) -> None:
        """Send our heartbeat, and the requests that are due."""
        ids, vehicle = self._ids, self.vehicle
        if vehicle is not None and vehicle.reboots != self._reboots:
            self._reboots, self._state_requests, self._rounds = vehicle.reboots, 0, 0
        if now - self._greeted >= 1.0:
            self._greeted = now
            self._mav.heartbeat_send(
                ids.MAV_TYPE_ONBOARD_CONTROLLER, ids.MAV_AUTOPILOT_INVALID, 0, 0, ids.MAV_STATE_ACTIVE
            )
            if vehicle is not None:
                self._ask_for_state(vehicle)
        if vehicle is None or not vehicle.newest:
            return
        if now - self._chores_done >= _CHORES:
            self._chores_done = now
            self._ask_for_the_rest(vehicle, now)
        if now - self._polled >= _POLL:
            # PX4 refuses to stream its heartbeat faster, but answers a request for one.
            if vehicle.heard > self._polled:  # otherwise it is the answers that are lost
                self._unanswered, self._first_unanswered = (
                    self._unanswered + 1,
                    min(self._first_unanswered, now),
                )
            self._polled = now
            self._command(ids.MAV_CMD_REQUEST_MESSAGE, ids.MAVLINK_MSG_ID_HEARTBEAT)

    def send_rates(self, now: float, throttle: float, rates: Sequence[float]) -> None:
        self._mav.set_attitude_target_send(*self._head(now), _RATES_ONLY, (1, 0, 0, 0), *rates, throttle)

    def send_attitude(self, now: float, throttle: float, q: Sequence[float], turn_rate: float = 0.0) -> None:
        mask = _ATTITUDE_AND_TURN if turn_rate else _ATTITUDE_ONLY
        self._mav.set_attitude_target_send(*self._head(now), mask, q, 0, 0, turn_rate, throttle)

    def send_velocity(self, now: float, velocity: Sequence[float]) -> None:
        frame = self._ids.MAV_FRAME_LOCAL_NED
        self._mav.set_position_target_local_ned_send(
            *self._head(now), frame, _VELOCITY_AND_YAW_RATE, 0, 0, 0, *velocity, *[0] * 5
        )

    def send_mode(self, mode: Sequence[int]) -> None:
        ids = self._ids
        flags = ids.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        self._command(ids.MAV_CMD_DO_SET_MODE, flags, *mode)

    def _head(self, now: float) -> tuple[int, int, int]:
        return int((now - self._opened) * 1000) % 2**32, *self._target

    def _command(self, command: int, *parameters: float) -> None:
        self._mav.command_long_send(*self._target, command, 0, *parameters, *[0] * (7 - len(parameters)))

    def _stream(self, name: str, rate: float) -> None:
        ids = self._ids
        self._command(ids.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(ids, f"MAVLINK_MSG_ID_{name}"), 1e6 / rate)

    def _ask_for_state(self, vehicle: Telemetry) -> None:
        if self._state_requests >= _REPEATS:
            if len(vehicle.newest) == len(STATE_MESSAGES):
                return
            if (
                "ATTITUDE_QUATERNION" not in vehicle.newest
            ):  # ArduPilot denies a rate that its main loop cannot keep
                self._state_rate = max(self._state_rate / 2, min(self._state_rate, _SLOWEST_STATE))
        self._state_requests += 1
        for name in STATE_MESSAGES:
            self._stream(name, self._state_rate)

    def _ask_for_the_rest(self, vehicle: Telemetry, now: float) -> None:
        autopilot = vehicle.autopilot
        if self._rounds < _REPEATS:
            for name in ("HEARTBEAT", *autopilot.streams):
                self._stream(name, min(_STATUS_RATE, self._state_rate))
        if not self.gave_up or autopilot.awaited():
            for name in (*autopilot.wanted, *autopilot.loop_names):
                if name not in autopilot.parameters:
                    self._mav.param_request_read_send(*self._target, name.encode(), -1)
            if autopilot.loop_names and autopilot.release is None:
                self._command(self._ids.MAV_CMD_REQUEST_MESSAGE, self._ids.MAVLINK_MSG_ID_AUTOPILOT_VERSION)
        self._rounds += 1
        self._questions.append(round((now - self._opened) * 1e9) + 1)
        self._mav.timesync_send(0, self._questions[-1])

    def _take(self, message: Any, now: float, earliest: float) -> None:
        kind, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        if kind == "HEARTBEAT" and self.vehicle is None:
            if message.autopilot == self._ids.MAV_AUTOPILOT_INVALID or self._system not in (0, source[0]):
                return  # a ground station, a camera or another vehicle
            self.vehicle = Telemetry(identify(message, self._ids.enums["MAV_TYPE"]))
            self._target, self._greeted, earliest = source, -math.inf, now
            self._mav.srcSystem = source[0]  # a companion computer is a component of its vehicle
        if self.vehicle is None or source != self._target:
            return
        if kind == "TIMESYNC" and message.tc1 and message.ts1 in self._questions:
            self.vehicle.take_time(self._opened + message.ts1 / 1e9, message.tc1 / 1e9, earliest)
        if kind == "COMMAND_ACK" and message.command == self._ids.MAV_CMD_REQUEST_MESSAGE:
            self._answers, self._unanswered, self._first_unanswered = self._answers + 1, 0, math.inf
            if self._answers >= _ANSWERS:
                self.vehicle.vouch(kind, earliest)
        self.vehicle.take(message, now, earliest)
