"""One run's effect on a model's map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...runtime.errors import InputError
from .evidence import evidence_of
from .field import FADE, Field
from .grid import Grid, tabulate
from .labels import UNKNOWN, Labels, guided_labels, labels_from
from .memory import Memory
from .revision import SURE, revise
from .siren import Siren
from .state import MappedRun, MapState
from .tradeoff import learn_run

if TYPE_CHECKING:
    from ..model import Model
    from ..samples import Samples

_CHANGE = 0.1  # the prior probability that the ground has changed since it was last seen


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
    evidence = evidence_of(model, samples)
    labels = labels_from(model, samples, evidence)
    points = _map_points(model, samples)
    counts, before = labels.counts, _share_named(model, points, labels)
    report = MapReport(samples.source, len(points), counts, before, before)
    runs = list(model.map.runs) if model.map else []
    number = next((i for i, run in enumerate(runs) if run.digest == samples.digest), len(runs))
    if number < len(runs) and not runs[number].again:
        return model, replace(report, repeated=True)

    published = settings.method == "siren" and settings.as_published
    used = np.ones(len(points), bool) if published else labels.known
    warnings = _warnings(samples.source, labels, published)
    if not used.any():
        return model, replace(report, warnings=warnings)

    run = Memory.of_run(points[used], labels.probabilities[used], number)
    old = model.map.memory.take(model.map.memory.runs != number) if model.map else run.take(slice(0))
    low, high = model.extent
    runs[number : number + 1] = [MappedRun(samples.digest, counts[UNKNOWN])]
    retired = 0
    if settings.method == "siren":
        siren = model.map.function if model.map else None
        if not isinstance(siren, Siren):
            siren = Siren.untrained(settings, low, high, len(model.modes))
        density = evidence.log_density[:, :-1] * (1.0 if published else labels.weights[:, None])
        siren, soft = learn_run(siren, old, run.points, density[used], settings)
        state = MapState(old.joined(replace(run, labels=soft)), siren, tuple(runs))
    else:
        reach = None if settings.reach is None else np.array(settings.reach)
        if model.map is not None:
            prior = (1 - _CHANGE) * model.map.probabilities(points) + _CHANGE / len(model.modes)
            run = replace(run, labels=guided_labels(model, samples, evidence, labels, prior)[used])
        field, retired = revise(old, run, high - low, reach)
        state = MapState(field.memory, _tabulate_field(model, field), tuple(runs))
    updated = replace(model, map=state)
    after = _share_named(updated, points, labels)
    return updated, replace(report, after=after, retired=retired, warnings=warnings)


def _map_points(model: Model, samples: Samples) -> np.ndarray:
    points = model.problem.wrap(samples.z)[:, list(model.problem.map_indices)]
    for name, values in zip(model.problem.map_over, points.T, strict=True):
        if np.isnan(values).any():
            raise InputError(f"{samples.source}: the map needs a value of {name!r} in every row")
        if np.abs(values).max() > 1e30:
            raise InputError(f"{samples.source}: {name!r} reaches {np.abs(values).max():.3g}, beyond any map")
    return points


def _sure(labels: Labels) -> np.ndarray:
    return labels.known & (labels.probabilities.max(axis=1) > SURE)


def _share_named(model: Model, points: np.ndarray, labels: Labels) -> float | None:
    """How often the map's likeliest mode is the sample's, where that is clear. A tie counts in part."""
    sure = _sure(labels)
    if model.map is None or not sure.any():
        return None
    found = model.map.probabilities(points[sure])
    leads = found == found.max(axis=1, keepdims=True)
    right = leads[np.arange(len(leads)), labels.probabilities[sure].argmax(axis=1)]
    return float((right / leads.sum(axis=1)).mean())


def _tabulate_field(model: Model, field: Field) -> Grid:
    """The grid ends where the field has become uniform, or at a bound of the problem if that comes first."""
    problem, indices = model.problem, list(model.problem.map_indices)
    first, last = field.memory.points.min(axis=0), field.memory.points.max(axis=0)
    low = np.maximum(first - FADE * field.reach, np.minimum(problem.lower[indices], first))
    high = np.minimum(last + FADE * field.reach, np.maximum(problem.upper[indices], last))
    high = np.maximum(high, low + field.reach)
    return tabulate(field.probabilities, low, high, len(model.modes), problem.mapper.blob_bytes)


def _warnings(source: str, labels: Labels, published: bool) -> tuple[str, ...]:
    samples, unknown, sure = len(labels.t), labels.counts[UNKNOWN], int(_sure(labels).sum())
    warnings = list(labels.warnings)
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
