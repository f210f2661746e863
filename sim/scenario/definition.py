"""A scenario: the runs to fly, written as `scenario = Scenario(...)` beside a problem."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from types import ModuleType

from ...codegen.problem import Problem
from ...codegen.problem.file import run_file
from ...codegen.reference import Reference, read_reference
from ...codegen.reference.planner import plan_reference
from ...codegen.reference.route import Route
from ...runtime.errors import InputError
from ..plants.modes import Plant
from .schedule import Course


@dataclass(frozen=True, eq=False)
class Run:
    """One run of a plant along a reference.

    reference: a Route to plan, a Reference, or a reference's CSV file (relative to the scenario's file).
    steps:     how many steps to fly; by default, to the reference's end.
    survey:    fly with the nominal model, only to collect a log for the map.
    dither:    for a training run, the amplitude of uniform noise that is added to each named input.
    parameters: for some of the problem's parameters: a number, a value for each step, or a function of time.
    """

    reference: Route | Reference | str | Path
    plant: Plant
    steps: int | None = None
    name: str = ""
    survey: bool = False
    dither: Mapping[str, float] = field(default_factory=dict)
    parameters: Mapping[str, Course] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.reference, Route | Reference | str | Path):
            kind = type(self.reference).__name__
            raise InputError(f"A run's reference must be a Route, a Reference or a file name, not a {kind}.")
        for call in ("reset", "step"):
            if not callable(getattr(self.plant, call, None)):
                raise InputError(
                    f"A run's plant needs a method {call}; {type(self.plant).__name__} has none."
                )
        if self.steps is not None and (not isinstance(self.steps, int) or self.steps < 1):
            raise InputError(f"A run's steps must be a whole number from 1 up, not {self.steps!r}.")

    def resolve(self, problem: Problem) -> Reference:
        """The reference itself. A route is planned once, however many runs share it."""
        if isinstance(self.reference, Reference):
            return self.reference
        if isinstance(self.reference, Route):
            return _planned(problem, self.reference)
        return read_reference(self.reference, problem)


@dataclass(frozen=True, eq=False)
class Scenario:
    """`runs` are flown in order, with the map updated after each. `training` gives the logs to fit on."""

    runs: Sequence[Run]
    training: Sequence[Run] = ()

    def __post_init__(self) -> None:
        for name in ("runs", "training"):
            runs = getattr(self, name)
            if not isinstance(runs, Sequence) or not all(isinstance(run, Run) for run in runs):
                raise InputError(f"A scenario's {name} must be a list of Run.")
        if not self.runs:
            raise InputError("A scenario needs at least one run.")
        if any(run.dither for run in self.runs):
            raise InputError("Only a scenario's training runs take a dither.")


def load_scenario(path: str | Path) -> tuple[Problem, Scenario]:
    """The `problem` and the `scenario` that a Python file defines."""
    names = run_file(path)
    problem, scenario = names.get("problem"), names.get("scenario")
    if not isinstance(scenario, Scenario):
        raise InputError(f"{path} must define `scenario = Scenario(...)`.")
    if not isinstance(problem, Problem):
        raise InputError(f"{path} must define `problem = Problem(...)`, or import it.")

    def located(run: Run) -> Run:
        if isinstance(run.reference, str | Path):
            return replace(run, reference=Path(path).resolve().parent / run.reference)
        return run

    return problem, Scenario([*map(located, scenario.runs)], [*map(located, scenario.training)])


def neighbours(path: Path) -> list[ModuleType]:
    """The Python modules that have been imported from the folder of a scenario's file, in order of name."""
    folder, found = path.resolve().parent, []
    for name, module in sorted(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        place = folder.joinpath(*name.split("."))
        if file in (f"{place}.py", str(place / "__init__.py")) and not name.startswith("hgpmpc"):
            found.append(module)
    return found


def compare_problems(written: Problem, fitted: Problem, file: Path, source: Path) -> list[str]:
    """Warnings if the problem in a scenario's `file` is not that of `source`; an error if it cannot fly."""
    ours, theirs = (json.loads(json.dumps(problem.to_json())) for problem in (written, fitted))
    for key in ("states", "inputs", "dt"):
        if ours[key] != theirs[key]:
            raise InputError(f"{file} has {key} = {ours[key]}, but {source} was made for {theirs[key]}.")
    changed = [key for key in ours if ours[key] != theirs[key]]
    if not changed:
        return []
    return [
        f"{file} differs from {source} in {', '.join(changed)}. The controller and the scores use {source}."
    ]


@lru_cache(maxsize=16)
def _planned(problem: Problem, route: Route) -> Reference:
    return plan_reference(problem, route).reference
