"""What a user asks of a reference: waypoints to pass, or a path to follow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ..problem import Problem
from .trajectory import TableSource, elapsed_times, name_of, read_columns


@dataclass(frozen=True, eq=False)
class Route:
    """Points for some of the states, such as `Route({"x": [0, 3], "z": [0, 2]}, duration=4)`.

    points:   the values of each chosen state. A column `t` times them, in seconds.
    duration: seconds from the first point to the last. Without `t`, time is shared out by distance;
              with it, the times are stretched to fit.
    follow:   False for waypoints: start from the trim state at the first, pass each at its time by the
              easiest way, and come to rest. True for a sampled path: stay on it all along.
    start:    values that further states must have in the first row.
    headroom: the share of each input's reach from trim that is left to feedback.
    """

    points: Mapping[str, Sequence[float] | np.ndarray]
    duration: float | None = None
    follow: bool = False
    start: Mapping[str, float] = field(default_factory=dict)
    headroom: float = 0.1
    source: str = "The route"

    def __post_init__(self) -> None:
        try:
            points = {name: np.array(values, dtype=float) for name, values in self.points.items()}
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{self.source}: points must map each state's name to a list of numbers."
            ) from None
        shapes = {values.shape for values in points.values()}
        if not points.keys() - {"t"}:
            raise InputError(f"{self.source}: no state is given.")
        if len(shapes) > 1 or len(min(shapes)) != 1 or min(shapes)[0] < 2:
            sizes = ", ".join(f"{name} has {values.size}" for name, values in points.items())
            raise InputError(f"{self.source}: all columns need the same length, 2 or more; {sizes}.")
        for name, values in points.items():
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.source}: point {np.isfinite(values).argmin() + 1} of {name} is not finite."
                )
        if "t" in points:
            points["t"] = elapsed_times(points["t"], self.source)
        elif self.duration is None:
            raise InputError(f"{self.source}: give a column t, or a duration in seconds.")
        if self.duration is not None and not 0 < self.duration < math.inf:
            raise InputError(f"{self.source}: the duration must be positive, not {self.duration}.")
        if not 0 <= self.headroom < 1:
            raise InputError(f"{self.source}: the headroom must be from 0 to below 1, not {self.headroom}.")
        for name, value in self.start.items():
            if not math.isfinite(value):
                raise InputError(f"{self.source}: the start value of {name} is {value}.")
        object.__setattr__(self, "points", points)

    @property
    def states(self) -> list[str]:
        """The states that have points."""
        return [name for name in self.points if name != "t"]


def read_route(path: TableSource, problem: Problem, **options: Any) -> tuple[Route, list[str]]:
    """The route in a table of some states and optionally `t`, and the columns left unused."""
    points, unused = read_columns(path, problem, problem.states)
    path = name_of(path)
    if not points.keys() - {"t"}:
        raise InputError(f"{path}: no column is named after a state ({', '.join(problem.states)}).")
    return Route(points, source=path, **options), unused
