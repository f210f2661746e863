"""The course of a problem's parameters during a run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.problem import Problem
from ...codegen.problem import checks as check
from ...runtime.arguments import numbers
from ...runtime.errors import InputError
from ..plants.modes import blamed_on

Course = float | Sequence[float] | np.ndarray | Callable[[float], float]
"""A number; a value for each step, of which the last is held; or a function of the time in seconds."""


def tabulate(problem: Problem, courses: Mapping[str, Course], rows: int) -> np.ndarray:
    """[rows, parameters]: every parameter at each step."""
    names = list(problem.parameters)
    check.among(check.mapping(courses, "A run's parameters"), names, "A run's parameters", "a parameter")
    table = np.tile(problem.parameter_values, (rows, 1))
    for name, course in courses.items():
        with blamed_on(f"The course of the parameter {name!r}"):
            given = [course(k * problem.dt) for k in range(rows)] if callable(course) else course
            values = np.atleast_1d(np.array(given, dtype=float))
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise InputError(f"The course of the parameter {name!r} must be one finite number for each step.")
        table[:, names.index(name)] = values[np.minimum(np.arange(rows), len(values) - 1)]
    return table


def with_parameters(
    table: np.ndarray, names: Sequence[str], varying: Sequence[str], given: Mapping[str, ArrayLike]
) -> np.ndarray:
    """A controller's table [N + 1, parameters] after `set_parameters`. Values beyond its end are ignored."""
    check.among(given, names, "set_parameters", "a parameter")
    table = table.copy()
    for name, course in given.items():
        values = numbers(course, f"the parameter {name!r}").ravel()
        fits = values.size == 1 or (name in varying and values.size >= len(table))
        if not fits or not np.isfinite(values).all():
            more = f", or {len(table)}" * (name in varying)
            raise InputError(f"the parameter {name!r} takes one finite number{more}")
        table[:, names.index(name)] = values[: len(table)]
    return table


def with_fixed(problem: Problem, values: np.ndarray) -> Problem:
    """The problem whose parameters that do not vary have these values; the very same if they have already."""
    given = zip(problem.parameters, values.tolist(), strict=True)
    parameters = problem.parameters | {name: value for name, value in given if name not in problem.varying}
    return problem if parameters == problem.parameters else problem.replace(parameters=parameters)


class Schedule:
    """Tells a controller and a plant the parameters. Only a varying one is known to the controller ahead."""

    def __init__(
        self, problem: Problem, courses: Mapping[str, Course], steps: int, controller: Any, plant: Any
    ) -> None:
        self.values = tabulate(problem, courses, steps + problem.horizon + 1)
        self._problem, self._controller, self._plant = problem, controller, plant
        self._columns = {name: self.values[:, list(problem.parameters).index(name)] for name in courses}
        if courses and not hasattr(controller, "set_parameters"):
            raise InputError(f"The run sets parameters, which a {type(controller).__name__} does not take.")

    def __enter__(self) -> Schedule:
        self.announce(0)
        return self

    def __exit__(self, *_: object) -> None:
        defaults = {name: self._problem.parameters[name] for name in self._columns}
        self._tell(defaults, defaults)

    def announce(self, k: int) -> None:
        """Set the parameters for step k."""
        ahead = {}
        for name, column in self._columns.items():
            if name in self._problem.varying:
                ahead[name] = column[k : k + self._problem.horizon + 1]
            elif k == 0 or column[k] != column[k - 1]:
                ahead[name] = column[k]
        self._tell(ahead, {name: float(column[k]) for name, column in self._columns.items()})

    def _tell(self, for_controller: Mapping[str, Any], for_plant: Mapping[str, float]) -> None:
        if for_controller:
            self._controller.set_parameters(for_controller)
        if for_plant and hasattr(self._plant, "set_parameters"):
            with blamed_on("The plant"):
                self._plant.set_parameters(for_plant)
