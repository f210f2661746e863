"""Inducing points, and the features in which a GP on them is a linear regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .process import CHUNK, kernel


@dataclass(frozen=True)
class Basis:
    points: np.ndarray  # [m, d], scaled
    whitener: np.ndarray  # [m, m], the inverse of the Cholesky factor of the points' kernel matrix

    def features(self, scaled: np.ndarray) -> np.ndarray:
        """Return [n, m] features whose inner products approximate the kernel from below."""
        features = np.empty((len(scaled), len(self.points)))
        for start in range(0, len(scaled), CHUNK):
            rows = slice(start, start + CHUNK)
            features[rows] = kernel(scaled[rows], self.points) @ self.whitener.T
        return features


def choose_basis(candidates: np.ndarray, tolerance: float, most: int) -> Basis:
    """Take, one by one, the candidate that the points so far explain least (a pivoted Cholesky).

    It stops when no candidate has more than `tolerance` of its prior variance left, which makes the
    GP on these points the exact one for every practical purpose, or at `most` points.
    """
    left = np.ones(len(candidates))
    factor = np.zeros((min(most, len(candidates)), len(candidates)))
    chosen: list[int] = []
    for j in range(len(factor)):
        if left.max() <= tolerance:
            break
        # The first of those that are nearly worst: rounding, and so the units, cannot decide a tie.
        pivot = int(np.argmax(left >= 0.99 * left.max()))
        column = kernel(candidates[pivot : pivot + 1], candidates)[0] - factor[:j, pivot] @ factor[:j]
        factor[j] = column / np.sqrt(left[pivot])
        left -= factor[j] ** 2
        chosen.append(pivot)
    cholesky = factor[: len(chosen), chosen].T
    return Basis(candidates[chosen], solve_triangular(cholesky, np.eye(len(chosen)), lower=True))
