"""A small basis in which a ridge regression is nearly a GP, for fits that must be made by the hundred."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..gp.process import CHUNK, kernel

_POINTS = 150
_FARTHEST = 6.0  # deviations; a stray input counts as lying there
_PER_INPUT, _MOST_CURVES = 12, 30


@dataclass(frozen=True, eq=False)
class Regressors:
    """A constant, the inputs in deviations, and the leading eigenfunctions of a squared-exponential kernel.

    With weights of unit variance, the last make up a GP of unit variance.
    """

    centre: np.ndarray  # [d]
    inverse_spread: np.ndarray  # [d]; zero for an input that never varied
    length: np.ndarray  # the kernel's, in deviations
    points: np.ndarray  # [m, d], in lengths
    projection: np.ndarray  # [m, curves]

    @classmethod
    def of(cls, inputs: np.ndarray, length: float) -> Regressors:
        """The basis for inputs like these [n, d]."""
        usual = np.clip(inputs, *np.quantile(inputs, [0.002, 0.998], axis=0))
        centre, spread = usual.mean(axis=0), usual.std(axis=0)
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-9 * np.abs(centre))
        # Drawn at random, since even steps could keep time with a manoeuvre.
        points = (usual[np.random.default_rng(0).integers(len(usual), size=_POINTS)] - centre) * inverse
        values, vectors = np.linalg.eigh(kernel(points / length, points / length))
        leading = np.flatnonzero(values > 1e-7 * values[-1])[-min(_PER_INPUT * len(centre), _MOST_CURVES) :]
        return cls(
            centre, inverse, np.array(length), points / length, vectors[:, leading] / values[leading] ** 0.5
        )

    @property
    def lines(self) -> int:
        """The number of columns before the curves."""
        return 1 + len(self.centre)

    def scaled(self, inputs: np.ndarray) -> np.ndarray:
        return np.clip((inputs - self.centre) * self.inverse_spread, -_FARTHEST, _FARTHEST)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        scaled = self.scaled(inputs)
        curves = [
            kernel(scaled[start : start + CHUNK] / self.length, self.points) @ self.projection
            for start in range(0, len(scaled), CHUNK)
        ]
        return np.hstack([np.ones((len(scaled), 1)), scaled, np.vstack(curves)])
