"""The noise in a run of residuals: what it is made of, and the filter that whitens it.

Feedback ties a log's states and inputs to past noise, so a plain regression on them is biased whenever the
noise has a memory. What is new in each sample, its innovation, is independent of all that went before. A
regression on whitened samples is therefore consistent in a closed loop: this is the direct prediction-error
method (Ljung, System Identification, 1999, chapter 13).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import least_squares, nnls

from . import series

# Each coloured part, and the memories that are tried for it, in samples. The fit stays within their range.
_MEMORIES = {
    "estimate": (0.1, 1.0, 3.0, 10.0),
    "gust": (1.0, 2.5, 6.0, 15.0, 40.0, 120.0),
    "drift": (250.0, 1500.0, 10_000.0),
}
_PRICE = 5.0  # in nats: what a part must gain to be believed. Chance gains that much once in some 300 fits.
_CANCELLED, _SURE = 0.7, 3.0  # the share of its power that noise must lose in sums, and by how many errors
_SLIGHT_MEMORY = 0.15  # as a correlation
_WIDEST_RATIO = 1e6  # between a part's variance and the white part's
_ROUGHNESS = 0.004  # in nats a sample: how far a first guess may be from its optimum
_ROUNDINGS = 10.0 ** np.arange(-14, 1, 2)
_STEP = 3e-3  # in a logarithm, for derivatives


@dataclass(frozen=True)
class Part:
    variance: float
    memory: float  # samples in which the correlation falls to 1/e

    @property
    def kept(self) -> float:
        """The correlation of two consecutive values."""
        return math.exp(-1.0 / self.memory)

    @property
    def renewed(self) -> float:
        """The share of it that is new at each step. Chance alone gives white noise a slight memory."""
        return 1.0 if self.kept < _SLIGHT_MEMORY else 1.0 - self.kept


_ABSENT = Part(0.0, 1.0)


@dataclass(frozen=True)
class Noise:
    """White noise and three first-order processes.

    The residual holds the `gust` and the `drift` themselves. Of the `estimate`'s error it holds the change
    over a step, and the part's variance is that of the change.
    """

    white: float = 1.0
    estimate: Part = _ABSENT
    gust: Part = _ABSENT
    drift: Part = _ABSENT

    @property
    def parts(self) -> dict[str, Part]:
        """The coloured parts that are present."""
        return {name: getattr(self, name) for name in _MEMORIES if getattr(self, name).variance > 0}

    @property
    def variance(self) -> float:
        return self.white + sum(part.variance for part in self.parts.values())

    @property
    def is_slow(self) -> bool:
        return bool(self.gust.variance + self.drift.variance)

    @property
    def price(self) -> float:
        """What its parts must gain, in nats, to be believed."""
        return _PRICE * len(self.parts)

    def scaled_to(self, variance: float) -> Noise:
        factor = float(variance / self.variance)
        parts = {name: replace(part, variance=factor * part.variance) for name, part in self.parts.items()}
        return Noise(factor * self.white, **parts)

    def autocovariance(self, count: int) -> np.ndarray:
        """Return the covariance of two samples that are 0 to count - 1 apart."""
        lags = np.arange(count)
        total = self.white * (lags == 0)
        for name, part in self.parts.items():
            shape = np.exp(-np.minimum(np.maximum(lags - (name == "estimate"), 0) / part.memory, 60.0))
            if name == "estimate":
                shape[1:] *= (part.kept - 1.0) / 2
            total = total + part.variance * shape
        return total


class Whitener:
    """Turns samples into innovations of unit variance. Stretches are independent of one another.

    The noise's autoregressive filter leaves a banded covariance, whose Cholesky factor does the rest
    (Ansley, Biometrika, 1979). This is exact from the first sample of each stretch.
    """

    def __init__(self, noise: Noise, stretch: np.ndarray) -> None:
        self._filter = np.ones(1)
        for part in noise.parts.values():
            self._filter = np.convolve(self._filter, [1.0, -part.kept])
        count, order = len(stretch), len(self._filter) - 1
        self._joined = [stretch[lag:] == stretch[:-lag] for lag in range(1, order + 1)]
        # The covariance of a stretch's first filtered samples. Later ones repeat its last diagonals.
        apart = np.subtract.outer(*[np.arange(2 * order + 1)] * 2)
        applied = np.append(self._filter, np.zeros(3 * order))[apart]
        covariance = applied @ noise.autocovariance(len(apart))[np.abs(apart)] @ applied.T
        place = np.zeros(count, dtype=int)  # within the stretch; past `order`, it makes no difference
        band = np.zeros((order + 1, count), order="F")
        for lag, joined in enumerate(self._joined, 1):
            place[lag:] += joined
        band[0] = np.diag(covariance)[place]
        for lag, joined in enumerate(self._joined, 1):
            band[lag, :-lag] = np.diag(covariance, -lag)[place[:-lag]] * joined
        for rounding in _ROUNDINGS:  # several long memories make the band nearly singular
            band[0] *= 1.0 + rounding
            self._factor, failed = lapack.dpbtrf(band, lower=True)
            if not failed:
                break
        self.log_deviations = float(np.log(self._factor[0]).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the innovations of values [n] or [n, columns]."""
        rows = np.atleast_2d(values.T)
        if not self._joined or not values.size:
            return (values.T / self._factor[0]).T
        filtered = np.array(rows, dtype=float, order="C")
        for lag, joined in enumerate(self._joined, 1):
            filtered[:, lag:] += (self._filter[lag] * joined) * rows[:, :-lag]
        return lapack.dtbtrs(self._factor, filtered.T, uplo="L", overwrite_b=True)[0].reshape(values.shape)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Apply the filter's transpose to values [n, columns], as a gradient needs."""
        if not self._joined:
            return (values.T / self._factor[0]).T
        rows = lapack.dtbtrs(self._factor, values, uplo="L", trans="T")[0].T
        result = rows.copy()
        for lag, joined in enumerate(self._joined, 1):
            result[:, :-lag] += (self._filter[lag] * joined) * rows[:, lag:]
        return result.T


def fit_noise(errors: np.ndarray, stretch: np.ndarray) -> Noise:
    """Return the likeliest noise of errors about zero, with only the parts that they clearly show."""
    power = float(np.mean(errors**2))
    if not power > 0.0:
        return Noise(1e-300)
    errors = errors / np.sqrt(power)
    allan, best, seen = _Allan(errors, stretch), (np.inf, Noise()), []
    for count in range(len(_MEMORIES) + 1):
        for names in itertools.combinations(_MEMORIES, count):
            if (start := allan.guess(names)).parts.keys() not in seen:
                seen.append(start.parts.keys())
                price = start.price
                cost, noise = _polished(
                    start, errors, stretch, allan.tried, best[0] - price + _ROUGHNESS * len(errors)
                )
                best = min(best, (cost + price, noise), key=lambda pair: pair[0])
    return best[1].scaled_to(power * best[1].variance)


class _Allan:
    """First guesses from the Allan variance at each octave, which is linear in the parts' variances."""

    def __init__(self, errors: np.ndarray, stretch: np.ndarray) -> None:
        atoms = [(name, memory) for name, memories in _MEMORIES.items() for memory in memories]
        noises = [Noise(), *(Noise(0.0, **{name: Part(1.0, memory)}) for name, memory in atoms)]
        self.names, self.memories = map(np.array, zip(("white", 1.0), *atoms, strict=True))
        longest = min(int(series.lengths(stretch).max()), max(len(errors) // 2, 1))
        covariances = np.array([noise.autocovariance(longest) for noise in noises])
        of_sums = np.cumsum(2 * np.cumsum(covariances, axis=1) - covariances[:, :1], axis=1).T
        sums = np.r_[0.0, np.cumsum(errors)]

        def starts(width: int) -> np.ndarray:
            return np.flatnonzero(stretch[width - 1 :] == stretch[: len(stretch) - width + 1])

        rows, width = [], 1
        while 2 * width <= longest:
            at = starts(2 * width)
            changes = sums[at + 2 * width] - 2 * sums[at + width] + sums[at]
            rows.append(
                (np.mean(changes**2), len(at) / width, 4 * of_sums[width - 1] - of_sums[2 * width - 1])
            )
            width *= 2
        at = starts(width := max(width // 2, 1))  # the level of long runs shows how stretches differ
        rows.append((np.mean((sums[at + width] - sums[at]) ** 2), len(at) / width, of_sums[width - 1]))
        self.seen, self.counts, self.design = map(np.array, zip(*rows, strict=True))
        # A slow error of the estimate looks like white noise, but that it cancels in sums. Unless the sums
        # show that, it would only serve to bend the other parts.
        power = self.seen / self.design[:, 0]
        cancels = (power * (1 + _SURE / np.sqrt(self.counts)) < _CANCELLED * power[0]).any()
        self.tried = _MEMORIES if cancels else _MEMORIES | {"estimate": _MEMORIES["estimate"][:2]}

    def guess(self, names: tuple[str, ...]) -> Noise:
        """Return the noise that fits best, of those with white noise and at most these parts."""
        used = np.isin(self.names, ["white", *names])
        used &= (self.names != "estimate") | (self.memories <= self.tried["estimate"][-1])
        design, fitted, found = self.design[:, used], self.seen + 1e-9, np.zeros(len(used))
        for _ in range(4 if names else 1):  # the weights depend on the result
            weights = np.sqrt(self.counts) / fitted
            norms = np.linalg.norm(design * weights[:, None], axis=0)
            found[used] = (
                nnls(design * weights[:, None] / norms, self.seen * weights, maxiter=1000)[0] / norms
            )
            fitted = self.design @ found + 1e-9
        parts = {
            name: Part(float(sizes.sum()), float(np.exp(np.average(np.log(self.memories), weights=sizes))))
            for name in names
            if (sizes := found * (self.names == name)).any()
        }
        unnoticed = 0.05 * float((fitted / self.design[:, 0]).min())
        return Noise(max(float(found[0]), unnoticed), **parts)


def _polished(
    start: Noise,
    errors: np.ndarray,
    stretch: np.ndarray,
    tried: dict[str, tuple[float, ...]],
    hopeless: float,
) -> tuple[float, Noise]:
    """Maximise the likelihood over the parts that `start` has. Returns its negative logarithm too.

    A start that costs more than `hopeless` is left as it is.
    """
    names, widest = list(start.parts), np.log(_WIDEST_RATIO)
    lower = np.ravel([(-widest, np.log(tried[name][0])) for name in names])
    upper = np.ravel([(widest, np.log(tried[name][-1])) for name in names])

    def noise_at(logs: np.ndarray) -> Noise:
        pairs = np.exp(logs).reshape(-1, 2).tolist()
        return Noise(1.0, **{name: Part(*pair) for name, pair in zip(names, pairs, strict=True)})

    @lru_cache(maxsize=8)
    def innovations(logs: tuple[float, ...]) -> tuple[np.ndarray, float]:
        whiten = Whitener(noise_at(np.array(logs)), stretch)
        return whiten(errors), math.exp(whiten.log_deviations / len(errors))

    def misses(logs: np.ndarray) -> np.ndarray:
        """With the scale at its optimum, the likelihood rises as the squares of these fall."""
        return np.multiply(*innovations(tuple(logs)))

    def slopes(logs: np.ndarray) -> np.ndarray:
        here = misses(logs)
        return np.column_stack([misses(logs + step) - here for step in _STEP * np.eye(len(logs))]) / _STEP

    def cost(logs: np.ndarray) -> float:
        return 0.5 * len(errors) * float(np.log(np.mean(misses(logs) ** 2)))

    logs = np.log(np.ravel([(part.variance / start.white, part.memory) for part in start.parts.values()]))
    logs = np.clip(logs, lower + _STEP, upper - _STEP)
    if names and cost(logs) < hopeless:
        enough = 0.4 / len(errors)  # a fifth of a nat
        logs = least_squares(misses, logs, slopes, (lower, upper), ftol=enough, max_nfev=10).x
    noise = noise_at(logs)
    scale = float(np.mean(innovations(tuple(logs))[0] ** 2))
    return cost(logs), noise.scaled_to(scale * noise.variance)
