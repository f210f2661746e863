"""What the onboard loop asks of a link."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..result import StepResult


class Fault(NamedTuple):
    """Why the loop cannot fly on."""

    outcome: str
    """A few fixed words, such as "invalid estimate"."""
    reason: str
    """A sentence for the operator."""


@dataclass(frozen=True)
class Observation:
    """The newest estimate of the vehicle's state."""

    x: np.ndarray
    """The state, in the order of the problem's `states`."""
    time: float
    """When it was measured, on `time.monotonic()`. Of a state put together from parts: the oldest part."""
    in_control: bool = True
    """Whether the vehicle obeys this link's commands, and not a pilot or an autopilot."""
    confirmed: float | None = None
    """When the vehicle last vouched for `in_control` and its estimate, if it does so less often than it
    reports its state."""
    fault: Fault | None = None
    """Why this state must not be flown on, however fresh it is."""
    resets: int = 0
    """How often the estimate has jumped so far."""
    clock_rate: float = 1.0
    """The vehicle's seconds per second of ours. A simulator's are not 1."""


@runtime_checkable
class Link(Protocol):
    """A connection to a vehicle. Only `close` may block. An OSError means that the connection is lost."""

    def read(self) -> Observation | None:
        """The newest state, or None if none has arrived yet."""

    def send(self, u: np.ndarray) -> None:
        """Command the input `u`, in the order of the problem's `inputs`."""

    def close(self) -> None:
        """No more commands will follow: leave the vehicle as safe as the link can, and disconnect."""


@dataclass(frozen=True)
class Layout:
    """The signal that each state and input is, such as "vx" or "thrust", or "" if it is none of them."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    rest: tuple[float, ...] | None = None
    """The input that keeps the vehicle at rest, if the link knows it."""


@dataclass(frozen=True)
class Briefing:
    """What a link is told before the first command."""

    period: float
    max_age: float
    rest: np.ndarray | None
    """The input that keeps the vehicle at rest, if the loop knows it."""
    warn: Callable[[str], None]
    largest: np.ndarray | None = None
    """The largest size of each input in the reference, if there is one yet."""


@dataclass(frozen=True)
class Path:
    """Poses to pass through, in the frame of the states."""

    points: np.ndarray
    """[n, 3]."""
    yaw: np.ndarray
    """[n]."""
    times: np.ndarray | None
    """[n], rising from 0, if the path has a schedule."""
    speed: float
    """The speed to travel at if it has none."""


class VehicleLink:
    """The base of a link that can do more than `Link` asks. Every addition is optional."""

    layout: Layout | None = None
    gives_paths = False

    def begin(self, briefing: Briefing) -> None:
        """Called once, before the first command."""

    def input_limits(self) -> Mapping[int, tuple[float, str]]:
        """By their places, the inputs that the vehicle would clip: at which size, and by which setting."""
        return {}

    def hold(self) -> bool:
        """In place of a command, have the vehicle come to rest by its own means. False if it has none."""
        return False

    def take_path(self) -> Path | None:
        """The path that has arrived since the last call, if any."""
        return None

    def publish(self, phase: str, detail: str, result: StepResult | None) -> None:
        """Tell whoever listens what the loop is doing, and what it plans."""
