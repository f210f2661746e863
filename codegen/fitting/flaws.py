"""Gather a model's flaws, and take out of the GPs' noise what belongs to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..gp import GaussianProcess
from ..gp.flaws import Flaws
from ..gp.regression import GpFit
from ..gp.samples import Samples, reread
from ..problem import Problem
from .data import ModeData, pool
from .drift import find_drift
from .estimate import find_estimate_noise
from .timing import Timing

_MOST_GUST_SHARE = 0.999
_STEADY = 0.05  # of a leverage: the deviation under which it counts as constant
_KEPT_WHITE = 0.15  # of white noise that is put down to the estimate: about how far that figure may be out


def settle_flaws(
    problem: Problem,
    data: Mapping[str, ModeData],
    fits: Mapping[str, Sequence[GpFit]],
    samples: Sequence[Samples],
    timing: Timing,
) -> tuple[dict[str, list[GaussianProcess]], Flaws, np.ndarray]:
    """Return each mode's GPs, the flaws, and the whole deviation [nx] of the estimate's error."""
    together = pool(list(data.values()))
    estimate = find_estimate_noise(problem, together, list(fits.values()))
    late = _timing_variance(problem, samples) if timing else np.zeros(len(problem.rates))
    gps = {mode: [*map(_own_noise_only, own, estimate.disguised, late)] for mode, own in fits.items()}

    counts = np.array([[len(part.z)] for part in data.values()])
    gusts = counts * [[fit.noise.gust.variance for fit in own] for own in fits.values()]
    memories = [[fit.noise.gust.memory for fit in own] for own in fits.values()]
    noises = counts * [[gp.noise for gp in own] for own in gps.values()]
    leverage = np.sqrt(np.mean(together.leverage**2, axis=0))
    offset, gain, drift_time = find_drift(problem, data, fits)
    flaws = Flaws(
        state_noise=estimate.white,
        gust_share=np.minimum(gusts.sum(axis=0) / noises.sum(axis=0), _MOST_GUST_SHARE),
        gust_time=problem.dt
        * (gusts * memories).sum(axis=0)
        / np.where(gusts.any(axis=0), gusts.sum(axis=0), 1),
        offset=offset,
        gain=gain,
        delay=np.array([timing.undeclared_delay.get(name, 0.0) for name in problem.inputs]),
        lag=np.array([_undeclared_lag(problem, timing, name) for name in problem.inputs]),
        leverage=np.where(together.leverage.std(axis=0) > _STEADY * leverage, leverage, 0.0),
        drift_time=drift_time,
    )
    return gps, flaws, estimate.whole


def _own_noise_only(fit: GpFit, disguised: float, late: float) -> GaussianProcess:
    """Move the estimate's part of the white noise to the logs' side, and add the timing's error there."""
    gp, white = fit.gp, max(fit.gp.noise - fit.noise.gust.variance, 0.0)
    moved = min(disguised, white - _KEPT_WHITE * min(disguised, white))
    return replace(gp, noise=float(gp.noise - moved), log_noise=float(gp.log_noise + moved + late))


def _undeclared_lag(problem: Problem, timing: Timing, name: str) -> float:
    """A lag of 0 would read as "as declared", so one that the logs deny is made negligible instead."""
    declared = problem.lag.get(name, 0.0)
    found = timing.lag.get(name, declared)
    return 0.0 if found == declared else max(found, 1e-3 * problem.dt)


def _timing_variance(problem: Problem, samples: Sequence[Samples]) -> np.ndarray:
    """What the timing adds to the variance [rates] of samples that are read as the problem declares."""
    changes, leverages = [], []
    for run in samples:
        plain = reread(problem, run)
        _, own, other = np.intersect1d(run.t, plain.t, return_indices=True)
        changes.append(run.residual[own] - plain.residual[other])
        leverages.append(np.minimum(run.leverage[own], plain.leverage[other]) + 1e-100)
    return np.average(np.concatenate(changes) ** 2, axis=0, weights=np.concatenate(leverages) ** 2)
