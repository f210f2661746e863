"""How states and commands pass between the onboard loop and a vehicle."""

import runpy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from .errors import InputError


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


def open_link(
    kind: str, address: str | None, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
) -> Link:
    """Open the built-in link `kind`, or call `open_link` in the Python file that `kind` names."""
    if kind == "mavlink":
        from .mavlink import open_mavlink

        return open_mavlink(address, states, inputs, options)
    if not Path(kind).is_file():
        raise InputError(f"--link {kind}: expected `mavlink` or a Python file that defines `open_link`")
    try:
        opener = runpy.run_path(kind).get("open_link")
        link = opener(address, states, inputs, options) if callable(opener) else None
    except Exception as error:
        raise InputError(f"{kind}: {type(error).__name__}: {error}") from error
    if not isinstance(link, Link):
        raise InputError(
            f"{kind}: must define open_link(address, states, inputs, options), "
            "which returns an object with read(), send(u) and close()"
        )
    return link
