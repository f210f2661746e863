"""All of `hgpmpc fit` in one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...runtime.errors import InputError
from ...runtime.files import write_atomic
from ..gp.samples import Samples, read_samples
from ..logs.arrays import is_frame
from ..logs.sources import Source
from ..model import Model
from ..problem import Problem
from ..problem.file import load_problem
from .folder import earlier_model, fit_into
from .gps import fit
from .plot import horizon_plot
from .report import FitReport
from .text import report_text

HORIZON_PLOT = "horizon.png"

Logs = Source | Sequence[Source] | Mapping[str, Source | Sequence[Source]]


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fitted model and the report on it. It prints as the command does."""

    model: Model
    report: FitReport
    folder: Path | None  # where the model was saved
    pictures: tuple[Path, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.report.warnings

    def plot(self) -> bytes:
        """Return a PNG of each model's error along the horizon."""
        if not self.report.horizons:
            raise InputError("There is nothing to plot: the errors over a horizon need logs, not residuals.")
        return horizon_plot(self.report.horizons, self.model.problem.dt)

    def to_json(self) -> dict[str, Any]:
        folder = None if self.folder is None else str(self.folder)
        return {"model": folder, **self.report.to_json(), "pictures": [*map(str, self.pictures)]}

    def summary(self) -> str:
        """Return the report, without its warnings."""
        saved = [f"Saved the model in {self.folder}"] if self.folder else []
        return "\n".join([report_text(self.report), *(f"Drew {path}" for path in self.pictures), *saved])

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {warning}" for warning in self.warnings)])


def fit_model(
    problem: Problem | str | Path,
    logs: Logs,
    out: str | Path | None = None,
    *,
    test: Logs = (),
    add: bool = False,
    fresh: bool = False,
    seed: int = 0,
    plot: bool = True,
    progress: Callable[[str, int, int], None] | None = None,
) -> FitResult:
    """Learn a GP of the model's error for each mode, and report how well they predict.

    `problem` is a `Problem` or its file. `logs` is one log, a list of them, or a dict from each mode's name
    to its logs. A log is a path (also as "MODE=FILE"), a data frame, a dict of arrays by column, or, within
    a list, a list of those that make up one run. The `test` logs, given likewise, are scored and not fitted.

    With `out`, the model is saved in that folder, with a picture unless `plot` is false, and keeps the map
    that is there. `add` keeps the folder's other modes too, and `fresh` discards all that it holds.
    `progress` is called with an activity, how much of it is done, and its total.
    """
    problem = problem if isinstance(problem, Problem) else load_problem(Path(problem))
    folder, show = None if out is None else Path(out), progress or (lambda *_: None)
    if folder:
        earlier_model(folder, problem, add, fresh)  # refuses a wrong folder before the logs are read
    elif add:
        raise InputError("`add` needs `out`, the folder of the model to add to.")
    samples, tests = (
        _read(problem, given, kind, show) for given, kind in ((logs, "log"), (test, "test log"))
    )

    options: dict[str, Any] = {
        "seed": seed,
        "tests": tests,
        "progress": lambda *done: show("Fitting GPs", *done),
    }
    if folder is None:
        return FitResult(*fit(problem, samples, **options), None)
    result = FitResult(*fit_into(folder, problem, samples, add=add, fresh=fresh, **options), folder)
    if plot and result.report.horizons:
        write_atomic(folder / HORIZON_PLOT, result.plot())
        return replace(result, pictures=(folder / HORIZON_PLOT,))
    (folder / HORIZON_PLOT).unlink(missing_ok=True)  # it would be of an earlier fit
    return result


def _read(problem: Problem, logs: Any, kind: str, show: Callable[[str, int, int], None]) -> list[Samples]:
    named, runs = _listed(logs), []
    for done, (mode, source) in enumerate(named):
        show(f"Reading {kind}s", done, len(named))
        if isinstance(source, str | os.PathLike):
            runs.append(read_samples(problem, os.fspath(source), mode))
            continue
        try:  # a table in memory has no name but its place
            runs.append(replace(read_samples(problem, source, mode), source=f"{kind} {done + 1}"))
        except InputError as error:
            raise InputError(f"{kind} {done + 1}: {error}") from error
    return runs


def _listed(logs: Any) -> list[tuple[str | None, Source]]:
    """Each log, with the mode that it is given under."""
    if isinstance(logs, Mapping) and logs and all(map(_holds_logs, logs.values())):
        return [(str(mode), source) for mode, own in logs.items() for _, source in _listed(own)]
    if _is_piece(logs) or not hasattr(logs, "__iter__") or hasattr(logs, "shape"):
        return [(None, logs)]
    return [(None, source) for source in logs]


def _is_piece(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or is_frame(value)


def _holds_logs(value: Any) -> bool:
    return _is_piece(value) or (isinstance(value, list | tuple) and all(map(_holds_logs, value)))
