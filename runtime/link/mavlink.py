"""A link to a PX4 multicopter in offboard mode: position and attitude in, thrust and body rates out.

It sends three kinds of message: HEARTBEAT, SET_ATTITUDE_TARGET, and a COMMAND_LONG that asks for a message
rate. Arming and the choice of flight mode stay with the pilot.
"""

import math
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, ToolError
from .interface import Observation
from .mavlink_signals import COMMANDED, MEASURED, Signals

_NUMBERS = {"system": 0.0, "state_rate": 200.0, "baud": 921600.0, "wait": 10.0}
_PX4_OFFBOARD = 6  # the main mode, in bits 16 to 23 of HEARTBEAT.custom_mode
_HEARTBEAT_LOST = 3.0  # seconds; PX4 sends one a second
_CLOCK_DRIFT = 0.02  # how much slower than ours the vehicle's clock may run
_REBOOT = 5.0  # seconds by which the vehicle's clock must go back to count as restarted
_MOST_READS = 256  # per call, so that a flood cannot hold up the loop


def open_mavlink(
    address: str | None, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
) -> "MavlinkLink":
    """Connect to `address` and wait for the autopilot's heartbeat."""
    if not address:
        raise InputError(
            "the MAVLink link needs --address: udpin:HOST:PORT, udpout:HOST:PORT or a serial port"
        )
    known = ("frame", "full_thrust", *_NUMBERS, *MEASURED, *COMMANDED)
    for name in options:
        if name not in known:
            raise InputError(f"--option {name}: the MAVLink link's options are {', '.join(known)}")
    signals = Signals.from_options(states, inputs, options)
    numbers = {name: _number(name, options.get(name), default) for name, default in _NUMBERS.items()}
    port = _open_port(address, int(numbers["baud"]))
    try:
        link = MavlinkLink(port, signals, int(numbers["system"]), numbers["state_rate"])
        if not link.wait_for_vehicle(numbers["wait"]):
            raise InputError(f"{address}: no heartbeat from an autopilot in {numbers['wait']:g} s")
    except BaseException:
        port.close()
        raise
    return link


def _number(name: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf or (name == "system" and value not in range(1, 256)):
        expected = "a whole number from 1 to 255" if name == "system" else "a number above 0"
        raise InputError(f"--option {name}={text}: expected {expected}")
    return value


def _open_port(address: str, baud: int) -> Any:
    # pymavlink's own address parser also replays logs and starts programs, so choose the transport here.
    udp = re.fullmatch(r"udp(in|out):([^:\s]+:(\d{1,5}))", address)
    if not (0 < int(udp[3]) < 65536 if udp else Path(address).is_char_device()):
        raise InputError(f"--address {address}: expected udpin:HOST:PORT, udpout:HOST:PORT or a serial port")
    try:
        from pymavlink import mavutil

        return mavutil.mavudp(udp[2], input=udp[1] == "in") if udp else mavutil.mavserial(address, baud=baud)
    except ImportError as error:
        raise ToolError(
            f"the MAVLink link needs `pip install pymavlink`, and pyserial for a serial port ({error})"
        ) from error
    except OSError as error:
        raise InputError(f"--address {address}: {error}") from error


class MavlinkLink:
    """A `Link` over `port`, which has pymavlink's non-blocking `recv`, `write` and `close`."""

    def __init__(self, port: Any, signals: Signals, system: int = 0, state_rate: float = 200.0) -> None:
        from pymavlink.dialects.v20 import common

        self._ids = common
        self._port = port
        self._mav = common.MAVLink(port, srcSystem=255, srcComponent=common.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self._signals = signals
        self._system = system
        self._state_rate = state_rate
        self._vehicle: tuple[int, int] | None = None
        self._newest: dict[str, Any] = {}
        self._measured: np.ndarray | None = None
        self._offset = math.inf  # our clock minus the vehicle's, by the quickest message
        self._offset_time = self._opened = time.monotonic()
        self._offboard = False
        self._heard = self._greeted = -math.inf
        self._requests = 0
        self._thrust: float | None = None

    def wait_for_vehicle(self, seconds: float) -> bool:
        """Whether an autopilot has answered within `seconds`."""
        end = time.monotonic() + seconds
        while self._vehicle is None and time.monotonic() < end:
            self.read()
            time.sleep(0.005)
        return self._vehicle is not None

    def read(self) -> Observation | None:
        now = time.monotonic()
        for _ in range(_MOST_READS):
            data = self._port.recv(4096)
            if not data:
                break
            for message in self._mav.parse_buffer(data) or ():
                self._take(message, now)
        if now - self._greeted >= 1.0:
            self._greet(now)
        if len(self._newest) < 2:
            return None
        p, a = self._newest["LOCAL_POSITION_NED"], self._newest["ATTITUDE_QUATERNION"]
        self._measured = self._signals.measure(
            (p.x, p.y, p.z, p.vx, p.vy, p.vz),
            (a.q1, a.q2, a.q3, a.q4, a.rollspeed, a.pitchspeed, a.yawspeed),
            self._measured,
        )
        return Observation(
            x=self._measured[list(self._signals.measured)],
            time=min(p.local_time, a.local_time),
            in_control=self._offboard and now - self._heard < _HEARTBEAT_LOST,
            confirmed=self._heard,
        )

    def send(self, u: np.ndarray) -> None:
        self._send_target(*self._signals.command(u))

    def close(self) -> None:
        # PX4 keeps the last setpoint until its offboard failsafe acts: do not leave it turning meanwhile.
        try:
            if self._thrust is not None:
                self._send_target(self._thrust, 0.0, 0.0, 0.0)
        finally:
            self._thrust = None
            self._port.close()

    def _send_target(self, thrust: float, roll: float, pitch: float, yaw: float) -> None:
        if self._vehicle is None:
            return
        self._thrust = thrust
        self._mav.set_attitude_target_send(
            int((time.monotonic() - self._opened) * 1000) % 2**32,
            *self._vehicle,
            self._ids.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE,
            (1.0, 0.0, 0.0, 0.0),
            roll,
            pitch,
            yaw,
            thrust,
        )

    def _greet(self, now: float) -> None:
        ids = self._ids
        self._greeted = now
        self._mav.heartbeat_send(
            ids.MAV_TYPE_ONBOARD_CONTROLLER, ids.MAV_AUTOPILOT_INVALID, 0, 0, ids.MAV_STATE_ACTIVE
        )
        # PX4 streams position at 30 Hz unless asked. Ask a few times, as a request may be lost.
        if self._vehicle is not None and self._requests < 3:
            self._requests += 1
            for stream in (ids.MAVLINK_MSG_ID_LOCAL_POSITION_NED, ids.MAVLINK_MSG_ID_ATTITUDE_QUATERNION):
                request = (stream, 1e6 / self._state_rate, 0, 0, 0, 0, 0)
                self._mav.command_long_send(*self._vehicle, ids.MAV_CMD_SET_MESSAGE_INTERVAL, 0, *request)

    def _take(self, message: Any, now: float) -> None:
        kind, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        if kind == "HEARTBEAT" and self._vehicle is None:
            self._adopt(message, source)
        if source != self._vehicle:
            return
        if kind == "HEARTBEAT":
            armed = bool(message.base_mode & self._ids.MAV_MODE_FLAG_SAFETY_ARMED)
            self._offboard = armed and (message.custom_mode >> 16) & 0xFF == _PX4_OFFBOARD
            self._heard = now
        elif kind in ("LOCAL_POSITION_NED", "ATTITUDE_QUATERNION"):
            self._take_state(kind, message, now)

    def _adopt(self, heartbeat: Any, source: tuple[int, int]) -> None:
        if heartbeat.autopilot == self._ids.MAV_AUTOPILOT_INVALID or self._system not in (0, source[0]):
            return  # a ground station, a camera or another vehicle
        if heartbeat.autopilot != self._ids.MAV_AUTOPILOT_PX4:
            raise InputError(
                f"MAVLink system {source[0]} does not run PX4 (its MAV_AUTOPILOT is {heartbeat.autopilot}), "
                "and other autopilots read thrust and flight modes differently"
            )
        self._vehicle = source
        self._mav.srcSystem = source[0]  # a companion computer is a component of its vehicle
        self._greeted = -math.inf

    def _take_state(self, kind: str, message: Any, now: float) -> None:
        """Date a message by the vehicle's clock, so that one that was held up on the way counts as old."""
        stamp = message.time_boot_ms / 1000
        if kind in self._newest:
            advance = stamp - self._newest[kind].time_boot_ms / 1000
            if advance < -_REBOOT:
                self._newest.clear()
                self._offset, self._requests, self._offboard = math.inf, 0, False
            elif advance <= 0:
                return
        self._offset = min(self._offset + _CLOCK_DRIFT * (now - self._offset_time), now - stamp)
        self._offset_time = now
        message.local_time = stamp + self._offset
        self._newest[kind] = message
