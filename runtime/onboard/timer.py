"""A fixed rate with no drift, and an account of how well it was kept."""

import math
from dataclasses import dataclass
from typing import Protocol


class Clock(Protocol):
    """The part of the `time` module that the loop uses."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


@dataclass(frozen=True)
class Timing:
    """Latency runs from when a step was due until its command was sent. Times are in seconds."""

    period: float
    commands: int
    missed_deadlines: int
    """Periods, from the first command on, whose command left after the period's end or was skipped."""
    mean_latency: float
    worst_latency: float


class Timer:
    """Tick k is due at start + k * period, whatever became of the ticks before it.

    The period is in the vehicle's seconds, and all else in ours.
    """

    def __init__(self, period: float, clock: Clock) -> None:
        self._nominal, self._period, self._clock = period, period, clock
        self._start = math.nan
        self._commands = 0
        self._total = self._worst = 0.0
        self.tick = -1
        self.missed = 0
        self.latency = 0.0

    @property
    def due(self) -> float:
        return self._start + self.tick * self._period

    def wait(self) -> int:
        """Sleep until the next tick. Returns how many were skipped because their period was over."""
        now = self._clock.monotonic()
        if self.tick < 0:
            self._start = now
        self.tick += 1
        if now < self.due:
            self._clock.sleep(self.due - now)
        skipped = max(0, math.floor((self._clock.monotonic() - self.due) / self._period))
        self.tick += skipped
        if self._commands:
            self.missed += skipped
        return skipped

    def follow(self, clock_rate: float) -> None:
        """From this tick on, keep pace with a clock that runs this much faster than ours."""
        if self._nominal / clock_rate != self._period:
            due, self._period = self.due, self._nominal / clock_rate
            self._start = due - self.tick * self._period

    def share_passed(self) -> float:
        """Of this tick's period."""
        return (self._clock.monotonic() - self.due) / self._period

    def wait_within(self, share: float, grace: float) -> bool:
        """Sleep until this share of the period has passed. False if it is later by half of `grace`."""
        if (early := share - self.share_passed()) > 0:
            self._clock.sleep(early * self._period)
        return self.share_passed() < share + grace / 2

    def done(self) -> None:
        """This tick's command has been sent."""
        self.latency = self._clock.monotonic() - self.due
        self.missed += self.latency > self._period
        self._commands += 1
        self._total += self.latency
        self._worst = max(self._worst, self.latency)

    def timing(self) -> Timing:
        mean = self._total / max(self._commands, 1)
        return Timing(self._nominal, self._commands, self.missed, mean, self._worst)
