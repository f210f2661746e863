"""What the onboard loop asks of a link."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np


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
    """When the vehicle last reported `in_control`, if it does so less often than it reports its state."""


@runtime_checkable
class Link(Protocol):
    """A connection to a vehicle. No call may block."""

    def read(self) -> Observation | None:
        """The newest state, or None if none has arrived yet."""

    def send(self, u: np.ndarray) -> None:
        """Command the input `u`, in the order of the problem's `inputs`."""

    def close(self) -> None:
        """No more commands will follow: leave the vehicle as safe as the link can, and disconnect."""
