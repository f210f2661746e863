"""Fit a GP for each mode and learnt rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ...runtime.errors import InputError
from ..gp import series
from ..gp.flaws import Flaws
from ..gp.inducing import exportable
from ..gp.regression import GpFit, TrainingSet, fit_gp
from ..gp.samples import Samples, reread
from ..model import Model, map_extent
from ..problem import Problem
from . import report as reporting
from .data import ModeData, check_mode_count, input_spans, least_noise, pool, sort_into_modes
from .flaws import settle_flaws
from .horizon import Trial, score_horizon, summed_error
from .recognition import with_recogniser
from .report import FitReport, HeldOut, RateScore
from .timing import Timing, retimed, without_timing
from .trials import score_tests

Progress = Callable[[int, int], None]  # GPs done, GPs in all

_GAINS = 0.95  # of the nominal model's error over a horizon, under which a GP is worth keeping
_CLEAR_GAIN = 4.0  # in nats, from which a smaller gain is no chance, and so is kept too
_DRIFT_WINDOW = 201  # samples


@dataclass(frozen=True)
class _Fits:
    by_mode: dict[str, list[GpFit]]
    pooled: list[GpFit] | None  # one GP for all modes; None if there is one mode, or some are only kept
    scores: list[RateScore]


def fit(
    problem: Problem,
    samples: Sequence[Samples],
    seed: int = 0,
    progress: Progress | None = None,
    *,
    earlier: Model | None = None,
    add: bool = False,
    tests: Sequence[Samples] = (),
    timing: Timing | None = None,
) -> tuple[Model, FitReport]:
    """Return a model of the samples' modes, with no map, and a report on how well it predicts.

    The modes are in alphabetical order. After an `earlier` model, those that it had keep their spelling
    and order, and new ones follow. With `add`, its modes that the samples lack stay as they are. The
    `tests` are only scored. `timing` is that of the samples, if it has been found already.
    """
    if not problem.rates:
        raise InputError(
            'The problem has nothing to learn. Name a rate and its inputs: residuals={"vx": ["vx"]}.'
        )
    if seed < 0:
        raise InputError(f"The seed must not be negative, but is {seed}.")
    if add and earlier and earlier.problem._added_after_step:  # the GPs that are kept hold only in that form
        problem = problem.replace(_added_after_step=True)
        samples, tests = ([reread(problem, run) for run in runs] for runs in (samples, tests))
    as_logged = samples  # and so as `label` will see them
    # One thread is the faster for matrices this small, and makes the result the same on any number of cores.
    with threadpool_limits(1):
        if timing is None:
            samples, timing = without_timing(problem, samples)
        else:
            samples = retimed(problem, samples, timing)
        data, notes = sort_into_modes(problem, samples, earlier.modes if earlier else ())
        gps = dict(zip(earlier.modes, earlier.gps, strict=True)) if earlier else {}
        modes = tuple(mode for mode in {**gps, **data} if add or mode in data)
        data = {mode: data[mode] for mode in modes if mode in data}
        check_mode_count(modes)
        kept = earlier if len(modes) > len(data) else None

        fits = _fit_all(problem, data, seed, progress, compare=not kept)
        settled, flaws, state_noise = settle_flaws(problem, data, fits.by_mode, samples, timing)
        gps |= {mode: tuple(map(exportable, own)) for mode, own in settled.items()}
        table = tuple(gps[mode] for mode in modes)
        power = [[max(gp.target_rms**2, gp.noise + gp.log_noise) for gp in row] for row in table]
        spread = np.sqrt(np.average(power, axis=0, weights=[[gp.count for gp in row] for row in table]))
        visited = [part.z[:, list(problem.map_indices)] for part in data.values()]
        if earlier and (kept or earlier.map) and earlier.problem.map_over == problem.map_over:
            visited.append(np.array(earlier.extent))
        flaws = flaws.joined(kept.flaws) if kept else flaws
        model = Model(problem, modes, table, 1.0, spread, map_extent(problem, visited), flaws=flaws)
        held_out = [_held_out(model, mode, data[mode], fits.by_mode[mode]) for mode in data]
        weight = reporting.evidence_weight([_without_drift(held, flaws) for held in held_out])
        model = model.replace(evidence_weight=min(weight, kept.evidence_weight) if kept else weight)

        trials = [_trial(data[mode], own, fits.pooled) for mode, own in fits.by_mode.items()]
        pooled = [one.gp for one in fits.pooled or ()]
        tested, remarks = score_tests(model, pooled, retimed(problem, tests, timing), samples)
        horizons = [score for score in (score_horizon(problem, reporting.HELD_OUT, trials), *tested) if score]

    model, labelling, cue_warnings = with_recogniser(model, as_logged, kept)
    confusion = [reporting.confusion_row(modes, held) for held in held_out] if len(modes) > 1 else []
    warnings = [warning for run in (*samples, *tests) for warning in run.warnings]
    warnings += reporting.timing_warnings(timing) + [*model.nominal_warnings] + remarks + cue_warnings
    warnings += reporting.horizon_warnings(horizons) + reporting.confusion_warnings(confusion)
    warnings += reporting.score_warnings(fits.scores) + reporting.region_warnings(problem, data)
    return model, FitReport(
        *(modes, tuple(fits.scores), tuple(confusion), model.evidence_weight, tuple(warnings), tuple(notes)),
        horizons=tuple(horizons),
        findings=reporting.findings(problem, flaws, state_noise, timing),
        labelling=labelling,
    )


def _fit_all(
    problem: Problem, data: dict[str, ModeData], seed: int, progress: Progress | None, compare: bool
) -> _Fits:
    together = pool(list(data.values()))
    spans, floors = input_spans(problem, together), least_noise(problem, together)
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
    pooled = []
    for rate, name in enumerate(problem.rates):
        sets = {mode: part.training_set(problem, rate, spans, floors[rate]) for mode, part in data.items()}
        found = {mode: counted(fit_gp(sets[mode], seed)) for mode in data}
        means: list[np.ndarray | None] = [one.held_out_mean if compare else None for one in found.values()]
        if needs_pooled:
            outliers = np.concatenate([found[mode].outliers[data[mode].checked] for mode in data])
            everything = together.training_set(problem, rate, spans, floors[rate])
            pooled.append(counted(fit_gp(everything, seed, outliers)))
            means = [
                *np.split(pooled[-1].held_out_mean, np.cumsum([len(d.checked) for d in data.values()])[:-1])
            ]
        inputs = [problem.signals[index] for index in problem.gp_indices[rate]]
        for mode, mean in zip(data, means, strict=True):
            learnt = _gains(found[mode], sets[mode], problem.horizon)
            scores[mode].append(
                reporting.score_rate(mode, name, inputs, sets[mode], found[mode], mean, learnt)
            )
            fits[mode].append(found[mode] if learnt else found[mode].left_nominal())
    return _Fits(fits, pooled or None, [score for mode in data for score in scores[mode]])


def _gains(fit: GpFit, data: TrainingSet, horizon: int) -> bool:
    """Return whether the GP predicts held-out stretches better than the nominal model, over a horizon."""
    good = ~fit.outliers[data.checked]
    rows = data.checked[good]
    nominal, learnt = (
        summed_error(
            (data.targets[rows] - mean) * fit.weights[rows], series.restretch(data.stretch, rows), horizon
        )
        for mean in (0.0, fit.held_out_mean[good])
    )
    return learnt < nominal * (1.0 if fit.gain > _CLEAR_GAIN else _GAINS)


def _trial(data: ModeData, fits: list[GpFit], pooled: list[GpFit] | None) -> Trial:
    models = {"pooled": pooled, "per_mode": fits}
    means = {name: [one.mean_without for one in own] for name, own in models.items() if own}
    return Trial(data, ~np.any([one.outliers[data.checked] for one in fits], axis=0), means)


def _held_out(model: Model, mode: str, data: ModeData, fits: list[GpFit]) -> HeldOut:
    good = ~np.any([one.outliers[data.checked] for one in fits], axis=0)
    if not good.any():  # many rates and few samples: each sample may be some rate's outlier
        good[:] = True
    rows, index = data.checked[good], model.modes.index(mode)
    mean, variance = model.predict(data.z[rows])
    for rate, one in enumerate(fits):
        variance[:, :, rate] /= one.weights[rows, None] ** 2
        gp = model.gps[index][rate]
        late = gp.noise + gp.log_noise - one.gp.noise - one.gp.log_noise
        mean[:, index, rate], variance[:, index, rate] = (
            one.held_out_mean[good],
            one.held_out_variance[good] + late,
        )
    return HeldOut(
        index, data.residual[rows], mean, variance, series.restretch(data.stretch, data.checked)[good]
    )


def _without_drift(held: HeldOut, flaws: Flaws) -> HeldOut:
    """Take the running mean out of the errors of rates that drift: whoever judges the modes tracks it."""
    residual, window = held.residual.copy(), np.ones(min(_DRIFT_WINDOW, len(held.residual)))
    for rate in np.flatnonzero(flaws.offset + flaws.gain):
        precision = 1 / held.variance[:, held.mode, rate]
        errors = (residual[:, rate] - held.mean[:, held.mode, rate]) * precision
        residual[:, rate] -= np.convolve(errors, window, "same") / np.convolve(precision, window, "same")
    return replace(held, residual=residual)
