"""A GP on inducing points as a linear regression: its sufficient sums, and the posterior that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from .basis import Basis
from .noise import Noise, Whitener

# The band narrows no further past this many independent samples: what a GP still gets wrong by then comes
# from its assumptions, which more data do not cure, and a sharper band would cost more on board.
_MOST_INDEPENDENT = 1000


@dataclass(frozen=True)
class Sums:
    """All that a posterior needs to know of its samples. The first three are of their innovations."""

    gram: np.ndarray
    moment: np.ndarray  # of the targets
    level: np.ndarray  # the moment of a target that is always 1
    features: np.ndarray
    targets: float
    count: float

    @classmethod
    def of(
        cls, features: np.ndarray, targets: np.ndarray, weights: np.ndarray, stretch: np.ndarray, noise: Noise
    ) -> Sums:
        """`noise` has unit variance, and is that of the targets times their weights."""
        columns = np.vstack([features.T, targets, np.ones(len(targets))]) * weights
        whitened = Whitener(noise, stretch)(columns.T)
        products, plain = whitened.T @ whitened, columns @ weights
        return cls(products[:-2, :-2], products[-2, :-2], products[-1, :-2], plain[:-2], *plain[-2:])

    def plus(self, other: Sums, sign: int = 1) -> Sums:
        return Sums(*(a + sign * b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Ratios:
    """Variances, in units of one sample's effective noise."""

    mean: float  # of the function, for its mean
    band: float  # of the function, for its band
    independent: float  # what a unit of the sums' information is worth, in independent samples of the plant
    drifts: bool


class Posterior:
    """A regression on unit-variance features, about the targets' mean."""

    def __init__(self, sums: Sums, ratios: Ratios) -> None:
        identity, gram, count = np.eye(len(sums.moment)), sums.gram, max(sums.count, 1e-300)
        self.offset = sums.targets / count
        independent = ratios.independent * float(np.trace(gram))
        if ratios.drifts:  # drift is what departs from the logs' own level, so that level is known
            gram = gram + np.outer(sums.features, sums.features) / count
        factor = cholesky(identity + ratios.mean * gram, lower=True)
        self.weights = cho_solve((factor, True), ratios.mean * (sums.moment - self.offset * sums.level))
        self._factor = factor
        if (band := ratios.band * min(1.0, _MOST_INDEPENDENT / max(independent, 1.0))) != ratios.mean:
            factor = cholesky(identity + band * gram, lower=True)
        self.root = solve_triangular(factor, identity, lower=True)  # covariance = root' root

    def mean(self, features: np.ndarray) -> np.ndarray:
        return self.offset + features @ self.weights

    def unknown(self, features: np.ndarray) -> np.ndarray:
        """Return the share of the signal's variance that is left."""
        missed = np.maximum(1.0 - (features**2).sum(axis=1), 0.0)
        return missed + ((features @ self.root.T) ** 2).sum(axis=1)

    def freedom(self) -> float:
        """Return the number of parameters that the data have in effect fixed."""
        root = solve_triangular(self._factor, np.eye(len(self.weights)), lower=True)
        return len(self.weights) - float((root**2).sum())

    def explained(self, basis: Basis) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.root.T @ self.root)
        return (np.sqrt(np.clip(1.0 - values, 0.0, 1.0))[:, None] * vectors.T) @ basis.whitener
