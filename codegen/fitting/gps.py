"""Fit a GP for each mode and learnt rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from ...runtime.errors import InputError
from ..gp import series
from ..gp.regression import GpFit, fit_gp
from ..gp.samples import Samples, reread
from ..model import Model, map_extent
from ..problem import Problem
from . import report as reporting
from .data import ModeData, check_mode_count, input_spans, least_noise, pool, sort_into_modes
from .report import FitReport, HeldOut, RateScore

Progress = Callable[[int, int], None]  # GPs done, GPs in all


def fit(
    problem: Problem,
    samples: Sequence[Samples],
    seed: int = 0,
    progress: Progress | None = None,
    *,
    earlier: Model | None = None,
    add: bool = False,
) -> tuple[Model, FitReport]:
    """Return a model of the samples' modes, with no map, and a report on how well it predicts.

    The modes are in alphabetical order. After an `earlier` model, those that it had keep their spelling
    and order, and new ones follow. With `add`, its modes that the samples lack stay as they are.
    """
    if not problem.rates:
        raise InputError(
            'The problem has nothing to learn. Name a rate and its inputs: residuals={"vx": ["vx"]}.'
        )
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    if add and earlier and earlier.problem._added_after_step:  # the GPs that are kept hold only in that form
        problem = problem.replace(_added_after_step=True)
        samples = [reread(problem, run) for run in samples]
    inputs = sorted({index for indices in problem.gp_indices for index in indices})
    data, notes = sort_into_modes(samples, earlier.modes if earlier else (), inputs)
    gps = dict(zip(earlier.modes, earlier.gps, strict=True)) if earlier else {}
    modes = tuple(mode for mode in {**gps, **data} if add or mode in data)
    data = {mode: data[mode] for mode in modes if mode in data}
    check_mode_count(modes)
    keeps_modes = len(modes) > len(data)

    # One thread is the faster for matrices this small, and makes the result the same on any number of cores.
    with threadpool_limits(1):
        fits, scores = _fit_all(problem, data, seed, progress, compare=not keeps_modes)
        gps |= {mode: tuple(one.gp for one in fits[mode]) for mode in data}
        table = tuple(gps[mode] for mode in modes)
        power = [[max(gp.target_rms**2, gp.noise) for gp in row] for row in table]
        spread = np.sqrt(np.average(power, axis=0, weights=[[gp.count for gp in row] for row in table]))
        visited = [part.z[:, list(problem.map_indices)] for part in data.values()]
        if earlier and (keeps_modes or earlier.map) and earlier.problem.map_over == problem.map_over:
            visited.append(np.array(earlier.extent))
        model = Model(problem, modes, table, 1.0, spread, map_extent(problem, visited))
        held_out = [_held_out(model, mode, data[mode], fits[mode]) for mode in data]
        weight = reporting.evidence_weight(held_out)

    if earlier and keeps_modes:
        weight = min(weight, earlier.evidence_weight)
    confusion = [reporting.confusion_row(modes, held) for held in held_out] if len(modes) > 1 else []
    warnings = [warning for run in samples for warning in run.warnings]
    warnings += reporting.confusion_warnings(confusion) + reporting.score_warnings(scores)
    warnings += reporting.region_warnings(problem, data)
    report = FitReport(modes, tuple(scores), tuple(confusion), weight, tuple(warnings), tuple(notes))
    return model.replace(evidence_weight=weight), report


def _fit_all(
    problem: Problem, data: dict[str, ModeData], seed: int, progress: Progress | None, compare: bool
) -> tuple[dict[str, list[GpFit]], list[RateScore]]:
    pooled = pool(list(data.values()))
    spans, floors = input_spans(problem, pooled), least_noise(problem, pooled)
    needs_pooled = compare and len(data) > 1
    done, total = 0, len(problem.rates) * (len(data) + needs_pooled)

    def counted(result: GpFit) -> GpFit:
        nonlocal done
        done += 1
        if progress:
            progress(done, total)
        return result

    fits: dict[str, list[GpFit]] = {mode: [] for mode in data}
    scores: dict[str, list[RateScore]] = {mode: [] for mode in data}
    for rate, name in enumerate(problem.rates):
        sets = {mode: part.training_set(problem, rate, spans, floors[rate]) for mode, part in data.items()}
        for mode in data:
            fits[mode].append(counted(fit_gp(sets[mode], seed)))
        means: list[np.ndarray | None] = [
            fits[mode][rate].held_out_mean if compare else None for mode in data
        ]
        if needs_pooled:
            outliers = np.concatenate([fits[mode][rate].outliers[data[mode].checked] for mode in data])
            together = counted(
                fit_gp(pooled.training_set(problem, rate, spans, floors[rate]), seed, outliers)
            )
            ends = np.cumsum([len(part.checked) for part in data.values()])
            means = [*np.split(together.held_out_mean, ends[:-1])]
        inputs = [problem.signals[index] for index in problem.gp_indices[rate]]
        for mode, mean in zip(data, means, strict=True):
            scores[mode].append(reporting.score_rate(mode, name, inputs, sets[mode], fits[mode][rate], mean))
    return fits, [score for mode in data for score in scores[mode]]


def _held_out(model: Model, mode: str, data: ModeData, fits: list[GpFit]) -> HeldOut:
    good = ~np.any([one.outliers[data.checked] for one in fits], axis=0)
    if not good.any():  # many rates and few samples: each sample may be some rate's outlier
        good[:] = True
    rows, index = data.checked[good], model.modes.index(mode)
    mean, variance = model.predict(data.z[rows])
    for rate, one in enumerate(fits):
        mean[:, index, rate], variance[:, index, rate] = one.held_out_mean[good], one.held_out_variance[good]
    return HeldOut(
        index, data.residual[rows], mean, variance, series.restretch(data.stretch, data.checked)[good]
    )
