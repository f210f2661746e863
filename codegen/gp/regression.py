"""Fit one GP, and predict each stretch of its data from the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from . import series
from .basis import Basis, choose_basis
from .calibration import widening
from .likelihood import LEAST_NOISE_SHARE, choose_hyperparameters
from .process import CHUNK, GaussianProcess

MOST_POINTS = 200
_MOST_CANDIDATES = 4000
# The band narrows no further past this many independent samples: what a GP still gets wrong by then comes
# from its assumptions, which more data do not cure, and a sharper band would cost more on board.
_MOST_INDEPENDENT = 1000
_KEPT_SAMPLES = 300
_UNSEEN_LENGTH = 0.25  # of its span: the length of an input that never varied
_OUTLIER = 6.0  # robust deviations
_OUTLIER_ROUNDS = 3


@dataclass(frozen=True)
class TrainingSet:
    """The samples of one GP, in the order of time.

    Every sample shapes the posterior. The checks, which need the features in memory, use the rows
    `checked` alone; `folds` says with which others each of those is held out.
    """

    inputs: np.ndarray  # [n, d]
    targets: np.ndarray  # [n]
    stretch: np.ndarray  # [n]
    checked: np.ndarray  # [c] rising indices
    folds: np.ndarray  # [c]
    span: np.ndarray  # [d], the width of the range that each input can take; 0 if it is not known
    least_noise: float  # a deviation


@dataclass(frozen=True)
class GpFit:
    gp: GaussianProcess
    outliers: np.ndarray  # [n] bool: left out of the fit
    varies: np.ndarray  # [d] bool
    held_out_mean: np.ndarray  # [c]
    held_out_variance: np.ndarray  # [c]
    widening: float  # the factor on the variance that the held-out errors called for


@dataclass(frozen=True)
class _Sums:
    """All that a posterior needs to know of its samples."""

    gram: np.ndarray
    moment: np.ndarray
    features: np.ndarray
    targets: float
    count: int

    @classmethod
    def of(cls, features: np.ndarray, targets: np.ndarray) -> _Sums:
        return cls(features.T @ features, targets @ features, features.sum(0), targets.sum(), len(targets))

    def plus(self, other: _Sums, sign: int = 1) -> _Sums:
        return _Sums(*(a + sign * b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class _Posterior:
    """A regression on unit-variance features, with `ratio` = a sample's effective noise / signal."""

    def __init__(self, sums: _Sums, ratio: float, correlation: float) -> None:
        identity = np.eye(len(sums.moment))
        factor = cholesky(identity + sums.gram / ratio, lower=True)
        self.offset = sums.targets / max(sums.count, 1)
        self.weights = cho_solve((factor, True), (sums.moment - self.offset * sums.features) / ratio)
        if (independent := sums.count / correlation) > _MOST_INDEPENDENT:
            factor = cholesky(identity + sums.gram / ratio * _MOST_INDEPENDENT / independent, lower=True)
        self.root = solve_triangular(factor, identity, lower=True)  # covariance = root' root

    def mean(self, features: np.ndarray) -> np.ndarray:
        return self.offset + features @ self.weights

    def unknown(self, features: np.ndarray) -> np.ndarray:
        """Return the share of the signal's variance that is left."""
        missed = np.maximum(1.0 - (features**2).sum(axis=1), 0.0)
        return missed + ((features @ self.root.T) ** 2).sum(axis=1)

    def freedom(self) -> float:
        """Return the number of parameters that the data have in effect fixed."""
        return len(self.weights) - float((self.root**2).sum())

    def explained(self, basis: Basis) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.root.T @ self.root)
        return (np.sqrt(np.clip(1.0 - values, 0.0, 1.0))[:, None] * vectors.T) @ basis.whitener


class _Attempt:
    """One fit, without the samples that are so far taken for outliers. Targets are normalised."""

    def __init__(self, data: TrainingSet, outliers: np.ndarray, seed: int) -> None:
        self.data, self.outliers = data, outliers
        self.good = ~outliers[data.checked]
        rng = np.random.default_rng(seed)
        rows = data.checked[self.good]
        stretch = series.restretch(data.stretch, data.checked)[self.good]

        inputs = data.inputs[~outliers]
        self.centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
        varies = spread > np.maximum(1e-9 * data.span, 1e-12 * np.abs(self.centre))
        # A stray row or two must not set a length: it would be tiny, and the slope huge.
        low, high = np.quantile(data.inputs[rows], [0.01, 0.99], axis=0)
        varies &= high - low >= 1e-9 * data.span
        self.level = float(data.targets[rows].mean())
        self.scale = max(float(data.targets[rows].std()), data.least_noise)
        self.targets = (data.targets - self.level) / self.scale

        normalised = (data.inputs[rows] - self.centre)[:, varies] / spread[varies]
        # A steady error at one operating point may be anything of that size at another.
        least_signal = (self.level / self.scale) ** 2
        found = choose_hyperparameters(normalised, self.targets[rows], rows, stretch, least_signal, rng)
        self.varies = varies
        self.inverse_lengths = 1.0 / np.where(data.span > 0, _UNSEEN_LENGTH * data.span, np.inf)
        self.inverse_lengths[varies] = 1.0 / (found.lengths * spread[varies])
        self.signal = found.signal
        floor = max((data.least_noise / self.scale) ** 2, LEAST_NOISE_SHARE * self.signal)
        self.noise = max(found.noise, floor)

        if len(inputs) > _MOST_CANDIDATES:
            drawn = rng.choice(len(inputs), _MOST_CANDIDATES, replace=False)
            inputs = inputs[np.r_[inputs.argmin(axis=0), inputs.argmax(axis=0), drawn]]
        tolerance = 1e-5 * min(self.noise / self.signal, 1.0)
        self.basis = choose_basis(self._scaled(inputs), tolerance, MOST_POINTS)
        self.features = self.basis.features(self._scaled(data.inputs[data.checked]))
        self.sums = _Sums.of(self.features[self.good], self.targets[rows])

        # Samples that are correlated in time each count for less. How much less shows in the errors,
        # which depend on it in turn: two rounds settle both, and the noise with them.
        self.correlation = 1.0
        for _ in range(2):
            posterior = self._posterior(self.sums)
            errors = self.targets[rows] - posterior.mean(self.features)[self.good]
            power = float(errors @ errors)
            if power > floor * len(rows):
                self.correlation = series.correlation_time(errors, stretch)
            left = max(len(rows) - (posterior.freedom() + 1.0) * self.correlation, len(rows) / 2)
            self.noise = max(power / left, floor)
        # The noise is itself an estimate, which makes the errors Student's t; and the hyperparameters
        # have seen every fold, which flatters the held-out errors by about a sample each.
        independent = max(left / self.correlation, 4.0)
        self.doubt = independent / (independent - 2.0) * (1.0 + (varies.sum() + 2.0) / len(rows))
        self.mean, self.variance = self._held_out()
        self.scores = (self.targets[data.checked] - self.mean) / np.sqrt(self.variance)

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        return np.clip((inputs - self.centre) * self.inverse_lengths, -1e6, 1e6)

    def _posterior(self, sums: _Sums) -> _Posterior:
        return _Posterior(sums, self.noise * self.correlation / self.signal, self.correlation)

    def _held_out(self) -> tuple[np.ndarray, np.ndarray]:
        targets, folds = self.targets[self.data.checked], self.data.folds
        mean, variance = np.empty(len(folds)), np.empty(len(folds))
        for fold in np.unique(folds):
            held = folds == fold
            inside = _Sums.of(self.features[held & self.good], targets[held & self.good])
            posterior = self._posterior(self.sums.plus(inside, -1))
            mean[held] = posterior.mean(self.features[held])
            variance[held] = self.noise + self.signal * posterior.unknown(self.features[held])
        return mean, variance

    def further_outliers(self) -> np.ndarray:
        """Return the rows that their held-out prediction misses by far more than it misses the rest."""
        sizes = np.where(self.good, np.abs(self.scores), 0.0)
        deviation = float(np.quantile(sizes[self.good], 0.85)) / 1.44
        stretch = series.restretch(self.data.stretch, self.data.checked)
        # Outliers widen the band that they are measured by, and the more so the fewer the samples.
        least = float(np.clip(np.sqrt(len(sizes) / 8), 2.5, 5.0))
        return self.data.checked[series.glitches(sizes / max(_OUTLIER * deviation, least), stretch)]

    def finish(self) -> GpFit:
        data, sums = self.data, self.sums
        unchecked = ~self.outliers
        unchecked[data.checked] = False
        rest = np.flatnonzero(unchecked)
        for start in range(0, len(rest), CHUNK):
            rows = rest[start : start + CHUNK]
            sums = sums.plus(
                _Sums.of(self.basis.features(self._scaled(data.inputs[rows])), self.targets[rows])
            )
        posterior = self._posterior(sums)

        # Each fold's band is widened by the other folds' errors alone, so that its coverage can fail.
        variance = self.variance * self.scale**2
        for fold in np.unique(data.folds):
            others = self.good & (data.folds != fold)
            variance[data.folds == fold] *= self.doubt * widening(self.scores[others])
        factor = widening(self.scores[self.good])

        inputs, targets = data.inputs[~self.outliers], data.targets[~self.outliers]
        kept = np.unique(np.linspace(0, len(targets) - 1, _KEPT_SAMPLES).astype(int))
        gp = GaussianProcess(
            offset=float(self.level + self.scale * posterior.offset),
            signal=float(self.doubt * factor * self.signal * self.scale**2),
            noise=float(self.doubt * factor * self.noise * self.scale**2),
            centre=self.centre,
            inverse_lengths=self.inverse_lengths,
            points=self.basis.points,
            weights=self.scale * posterior.weights @ self.basis.whitener,
            explained=posterior.explained(self.basis),
            lower=inputs.min(axis=0),
            upper=inputs.max(axis=0),
            count=len(targets),
            correlation=self.correlation,
            target_rms=float(np.sqrt(np.mean(targets**2))),
            sample_inputs=inputs[kept],
            sample_targets=targets[kept],
        )
        return GpFit(gp, self.outliers, self.varies, self.level + self.scale * self.mean, variance, factor)


def fit_gp(data: TrainingSet, seed: int = 0, outliers: np.ndarray | None = None) -> GpFit:
    """Fit a GP, leaving out the given outliers [n], or else those that it finds."""
    if outliers is not None:
        return _Attempt(data, outliers, seed).finish()
    attempt = _Attempt(data, series.spikes(np.column_stack([data.inputs, data.targets]), data.stretch), seed)
    for _ in range(_OUTLIER_ROUNDS):
        outliers = attempt.outliers.copy()
        outliers[attempt.further_outliers()] = True
        count = np.count_nonzero(outliers)
        if count == np.count_nonzero(attempt.outliers) or count > max(8, len(outliers) // 20):
            break
        attempt = _Attempt(data, outliers, seed)
    return attempt.finish()
