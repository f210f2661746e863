"""A stand-in autopilot, the link to it and the onboard computer's clock, all in simulated time."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .autopilot import Autopilot


class Moment(NamedTuple):
    time: float
    x: np.ndarray
    estimate: np.ndarray
    obeying: bool


class Rig:
    """Both the port of a `MavlinkLink` and its clock: sleeping is what moves the vehicle."""

    def __init__(self, autopilot: Autopilot, speed: float = 1.0) -> None:
        self.autopilot = autopilot
        self.speed = speed
        """The vehicle's seconds per second of the computer's."""
        self.uplink = self.downlink = self.plugged_in = True
        self.delay = 0.0
        """Seconds that a packet takes from the vehicle."""
        self.trace: list[Moment] = []
        self._now = self._vehicle_time = self._stall = 0.0
        self._packets: deque[tuple[float, bytes]] = deque()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, event: Callable[[], object]) -> None:
        """Have something happen in this many of the vehicle's seconds."""
        heapq.heappush(self._events, (self.autopilot.now + seconds, next(self._order), event))

    def set_for(self, seconds: float, **values: object) -> None:
        """Change attributes of the rig for a while."""
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        self.after(seconds, lambda: vars(self).update(before))

    def stall(self, seconds: float) -> None:
        """The computer oversleeps by this much."""
        self._stall += seconds

    def tilts(self, since: float = 0.0) -> np.ndarray:
        """In degrees."""
        return np.degrees(
            [math.acos(math.cos(x[6]) * math.cos(x[7])) for t, x, *_ in self.trace if t >= since]
        )

    def monotonic(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        autopilot = self.autopilot
        self._now += seconds
        self._vehicle_time += seconds * self.speed
        while autopilot.now < self._vehicle_time - 1e-9:
            while self._events and self._events[0][0] <= autopilot.now:
                heapq.heappop(self._events)[2]()
            packets = autopilot.advance()
            if self.downlink and packets:
                self._packets.append((autopilot.now + self.delay, b"".join(packets)))
            self.trace.append(Moment(autopilot.now, autopilot.x, autopilot.estimate, autopilot.obeying))
        if self._stall:
            stall, self._stall = self._stall, 0.0
            self.sleep(stall)

    def recv(self, size: int) -> bytes:
        if not self.plugged_in:
            raise OSError("the device is gone")
        arrived = self._packets and self._packets[0][0] <= self.autopilot.now
        return self._packets.popleft()[1] if arrived else b""

    def write(self, packet: bytes) -> None:
        if not self.plugged_in:
            raise OSError("the device is gone")
        if self.uplink:
            self.autopilot.receive(packet)

    def close(self) -> None:
        pass
