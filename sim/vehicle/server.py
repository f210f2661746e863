"""A stand-in autopilot on a loopback port, with a pilot who hands over once."""

import contextlib
import socket
import time

import numpy as np

from ..plants.modes import Plant
from .autopilot import Autopilot
from .px4 import Px4

PROOF_OF_LIFE = 1.0  # seconds of setpoints before the pilot hands over


class Vehicle:
    """Serves a plant that has quad3d's states and inputs and advances by `dt`, on a free loopback port."""

    def __init__(
        self, plant: Plant, start: np.ndarray, dt: float, full_thrust: float, kind: type[Autopilot] = Px4
    ) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self._peer = None
        self._streaming_since = 0.0
        self.autopilot = kind(plant, start, dt, full_thrust)
        self.received = self.autopilot.received
        self.offboard = False
        """Whether the pilot has handed over."""

    @property
    def address(self) -> str:
        """For `hgpmpc run --address`."""
        return f"udpout:127.0.0.1:{self._socket.getsockname()[1]}"

    @property
    def x(self) -> np.ndarray:
        return self.autopilot.x

    def advance(self) -> bool:
        """Take the commands, move on by `dt` and report. False once the stream has timed out."""
        autopilot = self.autopilot
        with contextlib.suppress(BlockingIOError, ConnectionResetError):
            while True:
                data, self._peer = self._socket.recvfrom(4096)
                autopilot.receive(data)
        if autopilot.timed_out:
            if self.offboard:
                return False
            self._streaming_since = autopilot.now
        elif not self.offboard and autopilot.now - self._streaming_since >= PROOF_OF_LIFE:
            self.offboard = autopilot.hand_over()
        for packet in autopilot.advance():
            if self._peer is not None:
                self._socket.sendto(packet, self._peer)
        return True

    def serve(self) -> float:
        """Advance in real time. Returns the most that the simulation fell behind, in seconds."""
        start, behind = time.monotonic() - self.autopilot.now, 0.0
        while self.advance():
            spare = start + self.autopilot.now - time.monotonic()
            behind = max(behind, -spare)
            time.sleep(max(spare, 0))
        return behind

    def close(self) -> None:
        self._socket.close()
