"""One run's effect on a model's map."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.errors import InputError
from ..gp.samples import Samples
from .consensus import agreed, held_out
from .evidence import evidence_of
from .field import FADE, Field, choose_scale
from .grid import Grid, tabulate
from .labels import UNKNOWN, Labels, guided_labels, labels_from
from .learnt import AnyLearnt, Learnt
from .memory import Memory
from .revision import SURE, revise
from .siren import Siren
from .state import MappedRun, MapState
from .tradeoff import learn_run

_CHANGE = 0.1  # the prior probability that the ground has changed since it was last seen
_STRAY = 100.0  # widths of the known ground
_FEWEST_JUDGED = 50
_MOST_MISSED = 0.1  # the share of clear samples that the map may misname without a warning


@dataclass(frozen=True)
class MapReport:
    source: str
    samples: int
    counts: dict[str, int]
    """Samples per mode, `unknown` last."""
    before: float | None
    """Of the samples whose mode is clear, the share at which the map named it before this run."""
    after: float | None
    """The same after it, on stretches that were kept from the map in order to judge it."""
    retired: int = 0
    """Earlier samples that this run showed to be out of date."""
    repeated: bool = False
    """The log had been mapped already, and changed nothing."""
    warnings: tuple[str, ...] = ()
    outvoted: int = 0
    """Samples in streaks that the other passes over the same ground contradict."""


def update_map(model: AnyLearnt, samples: Samples) -> tuple[AnyLearnt, MapReport]:
    """The model after learning from one run. Labels in the log are not used."""
    problem, settings = model.problem, model.problem.mapper
    if not problem.map_over:
        raise InputError(
            "the problem has no `map_over`, so it has no map to update. `label` works without one."
        )
    settings.check(problem.map_over)
    published = settings.method == "siren" and settings.as_published
    evidence = evidence_of(model, samples, drifting=not published)
    if published:
        evidence = evidence.untied()
    labels = labels_from(model, samples, evidence, mild=not published)
    points = _map_points(model, samples)
    stray = np.zeros(len(points), bool) if published else _strays(model, points)
    sure, found = _sure(labels) & ~stray, labels.probabilities.argmax(axis=1)
    counts, before = labels.counts, _share_named(model.map, points[sure], found[sure])
    report = MapReport(samples.source, len(points), counts, before, before)
    runs = list(model.map.runs) if model.map else []
    number = next((i for i, run in enumerate(runs) if run.digest == samples.digest), len(runs))
    if number < len(runs) and not runs[number].again:
        return model, replace(report, repeated=True)

    used = np.ones(len(points), bool) if published else labels.known & ~stray
    warnings = _warnings(samples.source, labels, published)
    if stray.any():
        warnings += (_stray_warning(model, samples, points, stray),)
    if not used.any():
        return model, replace(report, warnings=warnings)

    run = Memory.of_run(points[used], labels.probabilities[used], number)
    old = model.map.memory.take(model.map.memory.runs != number) if model.map else run.take(slice(0))
    runs[number : number + 1] = [MappedRun(samples.digest, counts[UNKNOWN])]
    scale = _scale(model, old.joined(run))
    held = held_out(run.points / scale)
    if settings.method == "siren":
        density = evidence.log_density[:, :-1] * (1.0 if published else labels.weights[:, None])
        density = (density if published else density + evidence.cue_scores[:, :-1])[used]
        updated = model.replace(map=_trained(model, old, run, density, tuple(runs)))
        if published:  # which takes every sample
            trial, held = updated.map, used
        else:
            trial = _trained(model, old, run.take(~held), density[~held], ()) if held.any() else None
        return updated, replace(
            report, after=_judged(trial, run, held, sure[used], found[used]), warnings=warnings
        )

    if model.map is not None:
        prior = (1 - _CHANGE) * model.map.probabilities(points) + _CHANGE / len(model.modes)
        run = replace(run, labels=guided_labels(model, samples, evidence, labels, prior)[used])
    field, retired, outvoted = _revised(model, old, run, scale)
    updated = model.replace(map=MapState(field.memory, _tabulate_field(model, field), tuple(runs)))
    partial = _revised(model, old, run.take(~held), scale)[0] if held.any() else None
    after = _judged(partial, run, held, sure[used], found[used])
    telling = number == len(runs) - 1 and sure.sum() >= _FEWEST_JUDGED
    taken = _share_named(updated.map, points[sure], found[sure]) if telling else None
    warnings += _fit_warnings(samples.source, taken, old, retired, model, updated)
    return updated, replace(report, after=after, retired=retired, outvoted=outvoted, warnings=warnings)


def _judged(
    state: MapState | Field | None, run: Memory, held: np.ndarray, sure: np.ndarray, found: np.ndarray
) -> float | None:
    return _share_named(state, run.points[held & sure], found[held & sure])


def _trained(
    model: Learnt, old: Memory, run: Memory, density: np.ndarray, runs: tuple[MappedRun, ...]
) -> MapState:
    settings, siren = model.problem.mapper, model.map.function if model.map else None
    if not isinstance(siren, Siren):
        siren = Siren.untrained(settings, *model.extent, len(model.modes))
    siren, soft = learn_run(siren, old, run.points, density, settings)
    return MapState(old.joined(replace(run, labels=soft)), siren, runs)


def _scale(model: Learnt, memory: Memory) -> np.ndarray:
    problem, (low, high) = model.problem, model.extent
    return choose_scale(memory, high - low, len({name in problem.angles for name in problem.map_over}) == 1)


def _revised(model: Learnt, old: Memory, run: Memory, scale: np.ndarray) -> tuple[Field, int, int]:
    """The field after the run, how many old samples it retired, and how many of its own were outvoted."""
    reach = model.problem.mapper.reach
    run = agreed(old, run, scale)
    return *revise(old, run, scale, None if reach is None else np.array(reach)), int((run.passes == 0).sum())


def _map_points(model: Learnt, samples: Samples) -> np.ndarray:
    points = model.problem.wrap(samples.z)[:, list(model.problem.map_indices)]
    for name, values in zip(model.problem.map_over, points.T, strict=True):
        if np.isnan(values).any():
            raise InputError(f"{samples.source}: the map needs a value of {name!r} in every row")
        if np.abs(values).max() > 1e30:
            raise InputError(f"{samples.source}: {name!r} reaches {np.abs(values).max():.3g}, beyond any map")
    return points


def _bounds(model: Learnt) -> np.ndarray:
    """The problem's lower and upper bounds on the map variables, which may be outputs."""
    return np.array([model.problem.bounds.get(name, (-np.inf, np.inf)) for name in model.problem.map_over]).T


def _strays(model: Learnt, points: np.ndarray) -> np.ndarray:
    """Mark the positions that lie so far from all other ground that no map could resolve both.

    That ground is the map's if it shows a border, else the bulk of the run. It grows by every position
    within `_STRAY` times its width, and a position within the problem's bounds is never a stray.
    """
    memory = model.map.memory if model.map else None
    if memory is not None and len(np.unique(memory.likeliest)) > 1:
        ground = memory.points
    else:
        distinct = np.unique(points, axis=0)  # a receiver with no fix repeats one position
        ground = np.quantile(distinct, [0.05, 0.95], axis=0, method="nearest")
    low, high = ground.min(axis=0), ground.max(axis=0)
    lower, upper = _bounds(model)
    bounded = np.isfinite(upper - lower) & (lower <= points) & (points <= upper)
    distance = np.where(bounded, 0.0, np.maximum(low - points, points - high).clip(0)).max(axis=1)
    ranked, width = np.sort(np.append(0.0, distance)), (high - low).max()
    jumps = np.diff(ranked) > _STRAY * (width + ranked[:-1])
    return distance > (ranked[jumps.argmax()] if width > 0 and jumps.any() else np.inf)


def _stray_warning(model: Learnt, samples: Samples, points: np.ndarray, stray: np.ndarray) -> str:
    first = int(stray.argmax())
    place = ", ".join(
        f"{name} = {x:.6g}" for name, x in zip(model.problem.map_over, points[first], strict=True)
    )
    return (
        f"{samples.source}: {stray.sum()} of {len(stray)} positions lie far from all other ground, and were "
        f"left out; the first is {place} at t = {samples.t[first]:.12g}. Look for a lost fix, or another "
        "origin or unit. If they are real, widen the problem's bounds to hold them."
    )


def _sure(labels: Labels) -> np.ndarray:
    return labels.known & (labels.probabilities.max(axis=1) > SURE)


def _share_named(state: MapState | Field | None, points: np.ndarray, modes: np.ndarray) -> float | None:
    """How often the map's likeliest mode at `points` is the one in `modes`. A tie counts in part."""
    if state is None or not len(points):
        return None
    found = state.probabilities(points)
    leads = found == found.max(axis=1, keepdims=True)
    return float((leads[np.arange(len(leads)), modes] / leads.sum(axis=1)).mean())


def _tabulate_field(model: Learnt, field: Field) -> Grid:
    """The grid ends where the field has become uniform, or at a bound of the problem if that comes first."""
    problem, (lower, upper) = model.problem, _bounds(model)
    first, last = field.memory.points.min(axis=0), field.memory.points.max(axis=0)
    low = np.maximum(first - FADE * field.reach, np.minimum(lower, first))
    high = np.minimum(last + FADE * field.reach, np.maximum(upper, last))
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


def _fit_warnings(
    source: str, taken: float | None, old: Memory, retired: int, model: Learnt, updated: Learnt
) -> tuple[str, ...]:
    """Say so if the new map misses this run, or has lost earlier ground that the run did not overturn."""
    warnings = []
    advice = (
        "The patches may be too small for a map this wide: raise the mapper's blob_bytes, or map less ground"
    )
    if taken is not None and taken < 1 - _MOST_MISSED:
        warnings.append(
            f"{source}: the map names only {taken:.0%} of this run's clear samples. {advice}. "
            "Or passes disagree: the modes changed during the run, or do not depend on `map_over` alone."
        )
    sure = old.take(old.labels.max(axis=1) > SURE)
    was, now = (_share_named(one.map, sure.points, sure.likeliest) for one in (model, updated))
    if was is not None and now is not None and was - now > retired / len(sure) + 2 * _MOST_MISSED:
        warnings.append(
            f"{source}: the map now names {now:.0%} of the earlier runs' samples, down from {was:.0%}. "
            f"{advice}."
        )
    return tuple(warnings)
