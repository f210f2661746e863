"""Size the drift that the GPs leave: a slow offset and a slow gain, between logs and along them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..gp import series
from ..gp.innovations import is_serial
from ..gp.noise import Noise, Whitener
from ..gp.regression import GpFit
from ..problem import Problem
from ..problem.push import input_push
from ..problem.rowwise import rowwise
from .data import ModeData, pool

_BLOCKS, _SHORTEST_BLOCK = 40, 50  # over a block, drift is taken to stand still
_TIMES = (1 / 6, 1.0, 4.0)  # of the longest log: the correlation times that are tried
_SIZES = np.r_[0.0, np.geomspace(1e-2, 1e8, 81)]  # of the drift's variance, in units of a block's error
_PRICE, _PRICE_OF_GAIN = 4.0, 2.0  # in nats: what drift must gain to be believed, and then a drifting gain
_LEVEL_SLACK = 2.0  # on a variance about the mean, which two logs would halve
_GENEROSITY = 1.5  # on the deviations: a few logs show only a part of how flights differ


@dataclass(frozen=True)
class _Blocks:
    """What runs of samples say of an offset and a gain that hold over each."""

    mode: np.ndarray  # [b]
    information: np.ndarray  # [b, 2, 2]
    score: np.ndarray  # [b, 2]
    t: np.ndarray
    run: np.ndarray


def find_drift(
    problem: Problem, data: Mapping[str, ModeData], fits: Mapping[str, Sequence[GpFit]]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the deviations [rates] of the offset and of the gain, and their correlation time."""
    sizes, together = np.zeros((2, len(problem.rates))), pool(list(data.values()))
    if not is_serial(together.stretch):
        return sizes[0], sizes[1], 0.0
    longest = max(float(np.ptp(together.t[together.run == run])) for run in np.unique(together.run))
    pushes = [_push(problem, part) for part in data.values()]
    counts, times = [len(part.z) for part in data.values()], []
    for rate in range(len(problem.rates)):
        own = [fits[mode][rate] for mode in data]
        parts = [
            _blocks(problem, rate, *each, sum(counts))
            for each in zip(data.values(), own, pushes, strict=True)
        ]
        modes = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        blocks = _Blocks(modes, *map(np.concatenate, zip(*parts, strict=True)))
        offset, gain, time = _drift(blocks, max(longest, problem.dt))
        # Drift is part of the errors, whatever a few unusual blocks make of it.
        push = float(np.mean(np.concatenate(pushes)[:, rate] ** 2))
        errors = np.average([fit.noise.variance for fit in own], weights=counts)
        offset, gain = np.multiply((offset, gain), errors / max(offset + gain * push, errors))
        # Where the push is steady, as in a hover, a gain moves the blocks' levels, which then bound it.
        precisions = blocks.information[:, 0, 0]
        levels = _LEVEL_SLACK * np.sum(blocks.score[:, 0] ** 2 / precisions) / precisions.sum()
        steady = gain * np.mean(np.concatenate(pushes)[:, rate]) ** 2
        gain *= levels / steady if steady > levels else 1.0
        # The GPs' noise leaves out what their own fit took for drift, so that much must be covered here.
        taken = np.average([fit.noise.drift.variance for fit in own], weights=counts)
        offset = max(offset, taken - gain * push)
        sizes[:, rate] = _GENEROSITY * np.sqrt([offset, gain])
        times += [time] if offset or gain else []
    return sizes[0], sizes[1], float(min(times, default=0.0))


def _push(problem: Problem, data: ModeData) -> np.ndarray:
    z = data.z[data.checked]
    x, u = z[:, : problem.nx], z[:, problem.nx : len(problem.variables)]
    push = rowwise(input_push(problem), x, u, data.parameters[data.checked])
    return np.nan_to_num(push, posinf=0.0, neginf=0.0)


def _blocks(
    problem: Problem, rate: int, data: ModeData, fit: GpFit, push: np.ndarray, total: int
) -> tuple[np.ndarray, ...]:
    good = ~fit.outliers[data.checked]
    rows = data.checked[good]
    run, fast = data.run[rows], Noise(fit.gp.noise, fit.noise.estimate, fit.noise.gust)
    fast = replace(fast, white=max(fit.noise.white, fit.gp.noise - fit.noise.variance + fit.noise.white))
    length = max(_SHORTEST_BLOCK, min(total, 60_000) // _BLOCKS, round(5 * fit.noise.gust.memory))
    firsts = np.flatnonzero(np.r_[True, np.diff(run) != 0])
    firsts = np.union1d(firsts[:: 1 + len(firsts) // (2 * _BLOCKS)], np.arange(0, len(rows), length))
    block = np.searchsorted(firsts, np.arange(len(rows)), side="right")
    errors = data.residual[rows, rate] - fit.gp.mean(data.z[rows][:, problem.gp_indices[rate]])
    columns = np.column_stack([np.ones(len(rows)), push[good, rate], errors]) * fit.weights[rows, None]
    # Whitened across the blocks' borders, a block's own level would leak into the next one.
    white = Whitener(fast, series.restretch(data.stretch, rows) + block)(columns)
    white /= np.sqrt(fit.gp.correlation if not fit.noise.parts else 1.0)
    sums = np.add.reduceat(white[:, :2, None] * white[:, None, :], firsts)
    return sums[..., :2], sums[..., 2], data.t[rows][firsts], run[firsts]


def _drift(blocks: _Blocks, longest: float) -> tuple[float, float, float]:
    """Return the variances of offset and gain, and their correlation time, by restricted maximum likelihood.

    Each is an Ornstein-Uhlenbeck process of its own in each log. A mode's mean offset is the GP's.
    """
    count = len(blocks.t)
    information = np.einsum("bij,bc->ibjc", blocks.information, np.eye(count)).reshape(2 * count, -1)
    score = blocks.score.T.ravel()
    levels = np.vstack([np.eye(blocks.mode.max() + 1)[blocks.mode], np.zeros((count, blocks.mode.max() + 1))])
    absorbed = information @ levels @ np.linalg.pinv(levels.T @ information @ levels) @ levels.T
    information, score = information - absorbed @ information, score - absorbed @ score
    errors = np.diagonal(blocks.information.mean(axis=0))
    units = np.divide(1.0, errors, out=np.zeros(2), where=errors > 1e-100)

    best = (_PRICE, 0.0, 0.0, longest)
    for time in longest * np.array(_TIMES):
        together = np.exp(-np.abs(np.subtract.outer(blocks.t, blocks.t)) / time) * np.equal.outer(
            blocks.run, blocks.run
        )
        root = np.linalg.cholesky(together + 1e-9 * np.eye(count))
        for shape, price in (((1, 0), 0.0), ((0, 1), _PRICE_OF_GAIN), ((1, 1), 2 * _PRICE_OF_GAIN)):
            prior = np.kron(np.diag(np.sqrt(shape * units))[:, np.flatnonzero(shape)], root)
            values, vectors = np.linalg.eigh(prior.T @ information @ prior)
            spreads = 1 + _SIZES[:, None] * np.maximum(values, 0.0)
            seen = np.where(values > 1e-9, score @ prior @ vectors, 0.0)
            gains = 0.5 * (_SIZES[:, None] * seen**2 / spreads - np.log(spreads)).sum(axis=1)
            best = max(best, (gains.max() - price, *(_SIZES[gains.argmax()] * (shape * units)), time))
    return best[1:]
