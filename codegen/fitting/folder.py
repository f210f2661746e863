"""Fit into a MODEL folder without losing what it already holds."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

from ...runtime.errors import InputError
from ..gp.samples import Samples
from ..model import Model
from ..model.store import INDEX, check_free, holds_model
from ..problem import Problem
from .discovery import Discovery, start_map
from .gps import Progress, fit
from .report import FitReport

_FRESH = "Pass --fresh to start again with no map, or choose another folder."


def earlier_model(folder: Path, problem: Problem, add: bool, fresh: bool) -> Model | None:
    """Return the folder's model if a fit is to build on it. Raise InputError if it could not."""
    if add and fresh:
        raise InputError("--add keeps the model in the folder and --fresh discards it: choose one.")
    check_free(folder, [INDEX])
    if fresh or not (add or holds_model(folder)):
        return None
    earlier = Model.load(folder)
    if add and (changed := _changes_to_residuals(earlier.problem, problem)):
        raise InputError(
            f"Cannot add to {folder}: its GPs were fitted with other {', '.join(changed)}. "
            "Fit all the modes again, without --add."
        )
    if earlier.map is not None and earlier.problem.map_over != problem.map_over:
        raise InputError(
            f"{folder} holds a map over {', '.join(earlier.problem.map_over)}, which this problem's "
            f"map_over would lose. {_FRESH}"
        )
    return earlier


def fit_into(
    folder: Path,
    problem: Problem,
    samples: Sequence[Samples],
    *,
    add: bool = False,
    fresh: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
    tests: Sequence[Samples] = (),
    found: Discovery | None = None,
) -> tuple[Model, FitReport]:
    """Fit and save. An earlier map is kept; a fit that would lose any of it is refused unless `fresh`.

    With `add`, the earlier modes that the samples do not have are kept too. The runs in which the modes
    were `found` are mapped.
    """
    earlier = earlier_model(folder, problem, add, fresh)
    if add and (bare := [run.source for run in samples if run.modes is None]):
        raise InputError(
            f"--add needs the mode's name: write the log as MODE={bare[0]}, or pass --modes auto."
        )
    model, report = fit(problem, samples, seed, progress, earlier=earlier, add=add, tests=tests)
    earlier = earlier_model(folder, problem, add, fresh)  # again: a run may have been mapped meanwhile
    notes = []
    if earlier is not None:
        lost = [mode for mode in earlier.modes if mode not in model.modes]
        if lost and earlier.map is not None:
            raise InputError(
                f"{folder} holds a map of modes that these logs lack: {', '.join(lost)}. "
                f"Pass --add to keep those modes. {_FRESH}"
            )
        if lost:
            notes.append(f"the earlier model's modes {', '.join(lost)} are gone (--add would keep them)")
        if earlier.map is not None:
            same = earlier.modes == model.modes
            state = earlier.map if same else earlier.map.with_modes(earlier.modes, model.modes)
            model = model.replace(map=state if _same_gps(earlier, model) else state.reopened())
            notes.append("the map is kept")
    warnings = report.warnings + (_parameter_warnings(earlier, problem, report) if earlier and add else ())
    model = start_map(model, found) if found else model
    model.save(folder)
    return model, dataclasses.replace(report, warnings=warnings, notes=(*report.notes, *notes))


def _parameter_warnings(earlier: Model, problem: Problem, report: FitReport) -> tuple[str, ...]:
    """Another default is harmless only if the earlier logs held the parameter, which is no longer known."""
    kept = [mode for mode in earlier.modes if all(score.mode != mode for score in report.scores)]
    return tuple(
        f"The default of '{name}' has changed from {old:g} to {problem.parameters[name]:g}. Unless their "
        f"logs held it, the GPs of {', '.join(kept)} correct the old model: fit all modes again."
        for name, old in earlier.problem.parameters.items()
        if kept and old != problem.parameters[name]
    )


def _same_gps(old: Model, new: Model) -> bool:
    """Return whether the same samples were fitted; other bounds or seeds change a GP only a little."""
    before, after = ([(gp.count, gp.target_rms) for gps in one.gps for gp in gps] for one in (old, new))
    return before == after


def _learns_from_outputs(problem: Problem) -> bool:
    return any(name in problem.output_names for names in problem.residuals.values() for name in names)


def _changes_to_residuals(old: Problem, new: Problem) -> list[str]:
    before, after = old.to_json(), new.to_json()
    keys: tuple[str, ...] = (
        "states",
        "inputs",
        "dynamics",
        "integrator",
        "substeps",
        "dt",
        "angles",
        "residuals",
    )
    keys += ("quaternions", "lag") + (("outputs",) if _learns_from_outputs(new) else ())
    changed = [key for key in keys if json.dumps(before[key]) != json.dumps(after[key])]
    return changed if list(old.parameters) == list(new.parameters) else [*changed, "parameters"]
