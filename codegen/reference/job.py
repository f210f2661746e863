"""`reference`, from Python and for the command: a route in, a trajectory out."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from ...runtime.errors import InputError
from ..model import Model
from ..problem import Problem
from ..problem.file import load_problem
from .planner import Plan, plan_reference
from .route import read_route
from .trajectory import TableSource, name_of, write_reference


def _problem_from(source: Problem | Model | str | Path) -> Problem:
    """The problem itself, that of a model or its folder, or the one in a problem file."""
    if isinstance(source, str | Path):
        source = Model.load(source) if Path(source).is_dir() else load_problem(source)
    return source.problem if isinstance(source, Model) else source


def make_reference(
    problem: Problem | Model | str | Path,
    route: TableSource,
    out: str | Path | None = None,
    *,
    duration: float | None = None,
    follow: bool = False,
    start: Mapping[str, float] | None = None,
    headroom: float = 0.1,
) -> Plan:
    """Turn waypoints or a path into a trajectory that the nominal model can follow within its limits.

    Args:
        problem: a problem or a model, or the path of either.
        route: a CSV file, a data frame or a mapping, with a column for some states and optionally `t`.
        out: the CSV file to write, if any.
        duration: seconds from the first row to the last.
        follow: the rows are a sampled path to stay on, not waypoints.
        start: values that further states must have in the first row.
        headroom: the share of each input's reach that is left to feedback.
    """
    inputs = [Path(given).resolve() for given in (problem, route) if isinstance(given, str | Path)]
    if out is not None and Path(out).resolve() in inputs:
        raise InputError(f"{out} is an input, and would be overwritten. Choose another file.")
    loaded = _problem_from(problem)
    wanted, unused = read_route(
        route, loaded, duration=duration, follow=follow, start=start or {}, headroom=headroom
    )
    plan = plan_reference(loaded, wanted)
    if out is not None:
        write_reference(out, loaded, plan.reference)
    ignored = (f"{name_of(route)}: column {name!r} is not a state, and is ignored." for name in unused)
    return dataclasses.replace(plan, warnings=(*ignored, *plan.warnings))
