"""A stand-in for a PX4 vehicle on loopback: the quad3d example's Crazyflie, in real time, behind MAVLink.

    python -m hgpmpc.sim.vehicle

prints the address to give to `hgpmpc run`. It hangs still at the lap's start until setpoints have streamed
for a second. Then it acts as the pilot, who arms and selects offboard mode. It ends when they stop.
This is not PX4: it has none of its estimator, rate controller or failsafes.
"""

import argparse
import contextlib
import json
import socket
import time
from collections import Counter
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .plants.modes import Plant

ENU_TO_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
FLU_TO_FRD = np.diag([1.0, -1, -1])
PROOF_OF_LIFE = 1.0  # seconds of setpoints before offboard mode, and without them before it is lost
OFFBOARD, POSITION_MODE = 6 << 16, 3 << 16  # as HEARTBEAT.custom_mode


class Vehicle:
    """Serves a plant that has quad3d's states and inputs and advances by `dt`, on a free loopback port."""

    def __init__(self, plant: Plant, start: np.ndarray, dt: float, full_thrust: float) -> None:
        from pymavlink.dialects.v20 import common

        self._ids, self._plant, self._dt, self._full_thrust = common, plant, dt, full_thrust
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self._peer = None
        self._mav = common.MAVLink(self, srcSystem=1, srcComponent=common.MAV_COMP_ID_AUTOPILOT1)
        self._mav.robust_parsing = True
        self._command = np.zeros(4)
        self._setpoint_times: tuple[float, float] | None = None  # the stream's first and last
        self._now = 0.0
        self._beaten = -np.inf
        self.x = plant.reset(start, 0)
        self.offboard = False
        self.received: Counter[str] = Counter()

    @property
    def address(self) -> str:
        """For `hgpmpc run --address`."""
        return f"udpout:127.0.0.1:{self._socket.getsockname()[1]}"

    def advance(self) -> bool:
        """Take the commands, move on by `dt` and report the state. False once offboard mode is lost."""
        self._receive()
        first, last = self._setpoint_times or (self._now, self._now)
        if self._now - last > PROOF_OF_LIFE:
            self._setpoint_times = None
            if self.offboard:
                return False
        self.offboard = self.offboard or last - first >= PROOF_OF_LIFE
        if self.offboard:
            self.x = self._plant.step(self._command)
        self._now += self._dt
        self._report()
        return True

    def serve(self) -> float:
        """Advance in real time. Returns the most that the simulation fell behind, in seconds."""
        start, behind = time.monotonic() - self._now, 0.0
        while self.advance():
            spare = start + self._now - time.monotonic()
            behind = max(behind, -spare)
            time.sleep(max(spare, 0))
        return behind

    def write(self, packet: bytes) -> None:
        """pymavlink sends through this."""
        if self._peer is not None:
            self._socket.sendto(packet, self._peer)

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                data, self._peer = self._socket.recvfrom(4096)
                for message in self._mav.parse_buffer(data) or ():
                    self._take(message)

    def _take(self, message: Any) -> None:
        kind = message.get_type()
        self.received[f"{kind} {message.command}" if kind == "COMMAND_LONG" else kind] += 1
        if kind != "SET_ATTITUDE_TARGET" or message.target_system not in (0, 1):
            return
        if message.type_mask == self._ids.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE:
            rates = FLU_TO_FRD.T @ [message.body_roll_rate, message.body_pitch_rate, message.body_yaw_rate]
            self._command = np.r_[message.thrust * self._full_thrust, rates]
            self._setpoint_times = (self._setpoint_times[0] if self._setpoint_times else self._now, self._now)

    def _report(self) -> None:
        ids, stamp = self._ids, round(1000 * self._now)
        if self._peer is not None and self._now - self._beaten >= 1:
            self._beaten = self._now
            armed = ids.MAV_MODE_FLAG_SAFETY_ARMED if self.offboard else 0
            flags = ids.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | armed
            mode = OFFBOARD if self.offboard else POSITION_MODE
            self._mav.heartbeat_send(ids.MAV_TYPE_QUADROTOR, ids.MAV_AUTOPILOT_PX4, flags, mode, 0)
        body = ENU_TO_NED @ Rotation.from_euler("xyz", self.x[6:9]).as_matrix() @ FLU_TO_FRD.T
        x, y, z, w = Rotation.from_matrix(body).as_quat()
        self._mav.local_position_ned_send(stamp, *(ENU_TO_NED @ self.x[0:3]), *(ENU_TO_NED @ self.x[3:6]))
        self._mav.attitude_quaternion_send(stamp, w, x, y, z, *[np.nan] * 3)  # a plant gives no body rates


def main() -> None:
    """Print the address, serve one flight, and print what was received as JSON."""
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    from .examples.quad3d import problem as example

    dt = 1 / example.RATE_LOOP
    start = np.r_[[example.lap.points[name][0] for name in "xyz"], np.zeros(6)]
    vehicle = Vehicle(example.Crazyflie(dt=dt), start, dt, example.FULL_THRUST)
    print(vehicle.address, flush=True)
    with contextlib.closing(vehicle), contextlib.suppress(KeyboardInterrupt):
        behind = vehicle.serve()
        print(json.dumps({"received": vehicle.received, "fell_behind": behind}))


if __name__ == "__main__":
    main()
