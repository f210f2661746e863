"""One run's effect on a model's map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...runtime.errors import InputError
from .field import FADE, Field
from .grid import Grid, tabulate
from .labels import UNKNOWN, labels_from, log_likelihoods
from .memory import Memory
from .revision import revise
from .siren import Siren
from .state import MappedRun, MapState, map_probabilities
from .tradeoff import learn_run

if TYPE_CHECKING:
    from ..model import Model
    from ..samples import Samples

_SURE = 0.9


@dataclass(frozen=True)
class MapReport:
    source: str
    samples: int
    counts: dict[str, int]
    """Samples per mode, `unknown` last."""
    before: float | None
    """Of the samples whose mode is clear, the share at which the map named it before this run."""
    after: float | None
    retired: int = 0
    """Earlier samples that this run showed to be out of date."""
    repeated: bool = False
    """The log had been mapped already, and changed nothing."""
    warnings: tuple[str, ...] = ()


def update_map(model: Model, samples: Samples) -> tuple[Model, MapReport]:
    """The model after learning from one run. Labels in the log are not used."""
    problem, settings = model.problem, model.problem.mapper
    if not problem.map_over:
        raise InputError(
            "the problem has no `map_over`, so it has no map to update. `label` works without one."
        )
    settings.check(problem.map_over)
    density = log_likelihoods(model, samples)
    labels = labels_from(model, samples, density)
    points = problem.wrap(samples.z)[:, list(problem.map_indices)]
    if np.abs(points).max() > 1e30:
        raise InputError(
            f"{samples.source}: a map variable reaches {np.abs(points).max():.3g}, beyond any map"
        )
    sure = labels.known & (labels.probabilities.max(axis=1) > _SURE)

    def named(candidate: Model) -> float | None:
        if candidate.map is None or not sure.any():
            return None
        found = map_probabilities(candidate, points[sure])
        right = found[np.arange(len(found)), labels.probabilities[sure].argmax(axis=1)]
        return float(((right == found.max(axis=1)) & (right > found.min(axis=1)) | (right == 1)).mean())

    counts, before = labels.counts, named(model)
    report = MapReport(samples.source, len(points), counts, before, before)
    runs = list(model.map.runs) if model.map else []
    number = next((i for i, run in enumerate(runs) if run.digest == samples.digest), len(runs))
    if number < len(runs) and not runs[number].again:
        return model, replace(report, repeated=True)

    published = settings.method == "siren" and settings.as_published
    used = np.ones(len(points), bool) if published else labels.known
    warnings = _warnings(samples.source, counts[UNKNOWN], int(sure.sum()), len(points), published)
    if not used.any():
        return model, replace(report, warnings=warnings)

    run = Memory.of_run(points[used], labels.probabilities[used], number)
    old = model.map.memory.take(model.map.memory.runs != number) if model.map else run.take(slice(0))
    low, high = _extent(model, run.points)
    runs[number : number + 1] = [MappedRun(samples.digest, counts[UNKNOWN])]
    retired = 0
    if settings.method == "siren":
        siren = (model.map and model.map.siren) or Siren.untrained(settings, low, high, len(model.modes))
        weight = 1.0 if published else model.evidence_weight
        siren, soft = learn_run(siren, old, run.points, weight * density[used, :-1], settings)
        grid = tabulate(siren.probabilities, siren.low, siren.high, len(model.modes), settings.blob_bytes)
        state = MapState(old.joined(replace(run, labels=soft)), grid, siren, tuple(runs))
    else:
        reach = None if settings.reach is None else np.array(settings.reach)
        field, retired = revise(old, run, high - low, reach)
        state = MapState(field.memory, _tabulate_field(model, field), None, tuple(runs))
    updated = replace(model, map=state)
    return updated, replace(report, after=named(updated), retired=retired, warnings=warnings)


def _extent(model: Model, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model's extent, widened where it has no width."""
    low, high = (np.array(side, dtype=float) for side in model.extent)
    flat = ~(high > low)
    width = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    return np.where(flat, points.min(axis=0), low), np.where(flat, points.min(axis=0) + width, high)


def _tabulate_field(model: Model, field: Field) -> Grid:
    """The grid ends where the field has become uniform, or at a bound of the problem if that comes first."""
    problem, indices = model.problem, list(model.problem.map_indices)
    first, last = field.memory.points.min(axis=0), field.memory.points.max(axis=0)
    low = np.maximum(first - FADE * field.reach, np.minimum(problem.lower[indices], first))
    high = np.minimum(last + FADE * field.reach, np.maximum(problem.upper[indices], last))
    high = np.maximum(high, low + field.reach)
    return tabulate(field.probabilities, low, high, len(model.modes), problem.mapper.blob_bytes)


def _warnings(source: str, unknown: int, sure: int, samples: int, published: bool) -> tuple[str, ...]:
    warnings = []
    if unknown > 0.05 * samples:
        left = "" if published else ", and were left out"
        warnings.append(
            f"{source}: {unknown} of {samples} samples fit none of the modes{left}. "
            "If this is a new kind of ground, add a mode for it and map the log again."
        )
    if sure < 0.5 * (samples - unknown):
        warnings.append(
            f"{source}: the mode is clear in only {sure} of {samples} samples. The map stays in doubt there."
        )
    return tuple(warnings)
