"""A GP of any number of inputs on a few inducing points, placed where they lose the least."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.optimize import minimize

from .accuracy import Probes
from .process import GaussianProcess, kernel

BLOCK = 4  # the C works on this many points at a time
SIZES = (*range(4, 57, 4), 64, 80, 96)
MOST_HALVINGS = 40  # a kernel value stops falling at 2^-40, so nothing becomes subnormal
_TO_BASE_TWO = np.sqrt(0.5 * np.log2(np.e))  # exp(-r²/2) = 2^-(r * this)²
_SAFE_JITTER = 1e-6  # on a kernel matrix: single precision can hold the tables that then follow
_REACH = 7.0  # beyond the outermost point, in those units: the kernel is below 2^-40 there


@cache
def exp2_coefficients(real: np.dtype) -> np.ndarray:
    """Return a polynomial, lowest power first, that is 2^f on [-1/2, 1/2] to 1e-7 or, for doubles, 1e-13."""
    degree = 5 if real == np.float32 else 9
    series = np.polynomial.Chebyshev.interpolate(np.exp2, degree, [-0.5, 0.5])
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(real)


@dataclass(frozen=True, eq=False)
class Inducing:
    """With x = (inputs - centre) * scale and k_j = 2^-|x - points_j|², the mean is offset + k·weights and
    the variance is noise + signal max(0, 1 - |triangle k|²)."""

    axes: tuple[int, ...]  # which of the GP's inputs it reads
    centre: np.ndarray  # [axes]
    scale: np.ndarray  # [axes]
    points: np.ndarray  # [m, axes]
    weights: np.ndarray  # [m]
    triangle: np.ndarray  # [m, m], lower
    offset: float
    signal: float
    noise: float
    kind = "points"

    @property
    def reach(self) -> float:
        """x is held within ± this, which keeps the exponent within an int."""
        return min(float(np.abs(self.points).max()) + _REACH, 2000.0)

    @property
    def point_blocks(self) -> np.ndarray:
        """The points and weights in the order that the C reads them: [blocks, axes + 1, point]."""
        return (
            np.column_stack([self.points, self.weights]).reshape(-1, BLOCK, len(self.axes) + 1).swapaxes(1, 2)
        )

    @property
    def triangle_blocks(self) -> np.ndarray:
        """The triangle in the order that the C reads it: [blocks, column, row]."""
        starts = range(0, len(self.points), BLOCK)
        return np.array(
            [self.triangle[i : i + BLOCK, j : j + BLOCK].T for i in starts for j in starts if j <= i]
        )

    @property
    def numbers(self) -> int:
        return self.point_blocks.size + self.triangle_blocks.size

    def kernel(self, inputs: np.ndarray) -> np.ndarray:
        real = inputs.dtype
        x = (inputs[:, self.axes] - self.centre.astype(real)) * self.scale.astype(real)
        x = np.clip(x, -self.reach, self.reach)
        squared = np.zeros((len(x), len(self.points)), real)
        for column, points in zip(x.T, self.points.T.astype(real), strict=True):
            squared += np.subtract.outer(column, points) ** 2
        halvings = np.floor(squared + 0.5)
        power = np.polynomial.polynomial.polyval(halvings - squared, exp2_coefficients(real))
        return np.ldexp(power, -np.minimum(halvings, MOST_HALVINGS).astype(np.int32))

    def evaluate(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        real = inputs.dtype
        k = self.kernel(inputs)
        known = k @ self.triangle.T.astype(real)
        unknown = np.maximum(1 - np.einsum("ij,ij->i", known, known), 0)
        return self.offset + k @ self.weights.astype(real), self.noise + self.signal * unknown


def sparsify(gp: GaussianProcess, probes: Probes, tolerance: float) -> Inducing:
    """Return the smallest form that meets the tolerance, or else the most accurate one that was found."""
    compression = _Compression(gp, probes)
    points = np.zeros((0, len(compression.axes)))
    best: tuple[float, Inducing] | None = None
    error, failures = np.inf, 0
    for size in SIZES:
        points = compression.improve(compression.grow(points, size), 25 if error > 10 * tolerance else 120)
        form = compression.form(points)
        if size >= len(gp.points) and probes.worst(form) > tolerance:  # its own points lose nothing
            form = min(form, compression.form(compression.grow(compression.exact, size)), key=probes.worst)
        error = probes.worst(form)
        failures = failures + 1 if best and best[0] <= min(error, 0.5) else 0
        if best is None or error < best[0]:
            best = error, form
        if error <= tolerance or failures == 3:  # rounding has set a floor that more points only raise
            break
    assert best is not None
    return best[1]


def exportable(gp: GaussianProcess) -> GaussianProcess:
    """Return the GP on no more points than the C can hold, unless it has so few inputs that a table will do.

    What is lost of the posterior goes into its variance.
    """
    if np.count_nonzero(gp.inverse_lengths) <= 2 or len(gp.points) <= SIZES[-1]:
        return gp
    compression = _Compression(gp, Probes.around(gp, np.float32, 1000, seed=0))
    points = np.zeros((SIZES[-1], len(gp.centre)))
    points[:, compression.axes] = compression.improve(
        compression.grow(points[:0, compression.axes], len(points)), 20
    )
    factor = cholesky(kernel(points, points) + _SAFE_JITTER * np.eye(len(points)), lower=True)
    whitener = solve_triangular(factor, np.eye(len(points)), lower=True)
    projection = kernel(gp.points, points) @ whitener.T
    explained = np.linalg.qr(gp.explained @ projection, mode="r") @ whitener
    # The mean is fitted where the data are, and held near its projection elsewhere.
    seen = np.vstack([gp.scaled(gp.sample_inputs), gp.points])
    features, wanted = kernel(seen, points) @ whitener.T, kernel(seen, gp.points) @ gp.weights
    weights, ridge = gp.weights @ projection, gp.noise / gp.signal * np.eye(len(points))
    weights += np.linalg.solve(features.T @ features + ridge, (wanted - features @ weights) @ features)
    lost = float(np.mean((wanted - features @ weights)[: len(gp.sample_inputs)] ** 2))
    return replace(gp, points=points, weights=weights @ whitener, explained=explained, noise=gp.noise + lost)


class _Compression:
    """Projects the posterior onto the kernel functions of fewer points.

    The exact variance falls by the squares of the functions g = explained k. A projection loses the part
    of each that the new points cannot express; the points are moved to make that loss least, weighted
    towards the places where the exact variance is small.
    """

    def __init__(self, gp: GaussianProcess, probes: Probes) -> None:
        self.gp, self.probes = gp, probes
        self.axes = tuple(np.flatnonzero(gp.inverse_lengths).tolist())
        self.exact = gp.points[:, self.axes]
        scaled = gp.scaled(probes.inputs.astype(float))[:, self.axes]
        self.candidates = np.vstack([self.exact, scaled[:: max(1, len(scaled) // 400)]])
        # Treating the kernel values as this noisy keeps the tables free of sums that cancel.
        self.jitter = 1e-7 if probes.inputs.dtype == np.float32 else 1e-10

        weighted = (
            kernel(scaled, self.exact) @ gp.explained.T * (np.sqrt(gp.signal) / probes.deviation[:, None])
        )
        values, vectors = np.linalg.eigh(weighted.T @ weighted / len(scaled))
        matter = values >= min(1e-7, values[-1])
        functions = gp.explained.T @ (vectors[:, matter] * np.sqrt(values[matter]))
        self.functions = np.column_stack([functions, 0.1 * gp.weights / np.sqrt(gp.signal)])
        self.total = float(np.sum(self.functions * (kernel(self.exact, self.exact) @ self.functions)))

    def _gram(self, points: np.ndarray) -> np.ndarray:
        return kernel(points, points) + self.jitter * np.eye(len(points))

    def grow(self, points: np.ndarray, size: int) -> np.ndarray:
        """Add, one at a time, the candidate that recovers the most."""
        everything = np.vstack([points, self.candidates])
        values = kernel(everything, self.exact) @ self.functions
        left = np.full(len(everything), 1.0 + self.jitter)
        factor = np.zeros((size, len(everything)))
        chosen: list[int] = []
        for j in range(size):
            gain = (values**2).sum(axis=1) / np.maximum(left, self.jitter)
            gain[chosen] = -1.0
            pivot = j if j < len(points) else int(np.argmax(gain))
            column = kernel(everything[pivot : pivot + 1], everything)[0] - factor[:j, pivot] @ factor[:j]
            root = np.sqrt(max(left[pivot], self.jitter))
            factor[j] = column / root
            values -= np.outer(factor[j], values[pivot] / root)
            left -= factor[j] ** 2
            chosen.append(pivot)
        return everything[chosen]

    def improve(self, points: np.ndarray, steps: int) -> np.ndarray:
        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            moved = flat.reshape(points.shape)
            cross, gram = kernel(moved, self.exact), self._gram(moved)
            values = cross @ self.functions
            solved = cho_solve(cho_factor(gram, check_finite=False), values, check_finite=False)
            lost = max(self.total - float(np.sum(values * solved)), 0.0) + 1e-6
            by_cross, by_gram = -2.0 * (solved @ self.functions.T) * cross, 2.0 * (solved @ solved.T) * gram
            pull = by_cross.sum(axis=1) + by_gram.sum(axis=1)
            slope = by_cross @ self.exact + by_gram @ moved - pull[:, None] * moved
            return float(np.log(lost)), slope.ravel() / lost

        result = minimize(loss, points.ravel(), jac=True, method="L-BFGS-B", options={"maxfun": steps})
        return result.x.reshape(points.shape)

    def form(self, points: np.ndarray) -> Inducing:
        gp, real = self.gp, self.probes.inputs.dtype
        # Lay the tables out for the constants as they will be rounded.
        centre = gp.centre[list(self.axes)].astype(real).astype(float)
        scale = gp.inverse_lengths[list(self.axes)] * _TO_BASE_TWO
        shift = (gp.centre[list(self.axes)] - centre) * scale
        stored = (points * _TO_BASE_TWO + shift).astype(real).astype(float)
        stored = stored[dpstrf(self._gram(stored / _TO_BASE_TWO), lower=True)[1] - 1]
        points = (stored - shift) / _TO_BASE_TWO

        # In pivoted order, the rows with large entries are those with small values, so their rounding is
        # harmless. Multiplying by another lower triangle keeps it so.
        identity = np.eye(len(points))
        whitener = solve_triangular(cholesky(self._gram(points), lower=True), identity, lower=True)
        explained = gp.explained @ kernel(self.exact, points) @ whitener.T
        upper = np.linalg.qr(np.vstack([explained, 0.0 * identity])[:, ::-1]).R
        triangle = upper[::-1, ::-1] @ whitener
        form = Inducing(
            self.axes, centre, scale, stored, np.zeros(0), triangle, gp.offset, gp.signal, gp.noise
        )
        return replace(form, weights=self._weights(form, whitener))

    def _weights(self, form: Inducing, whitener: np.ndarray) -> np.ndarray:
        """Fit the mean by least squares, reweighted a few times towards the worst errors."""
        probes = self.probes
        design = form.kernel(probes.inputs) @ whitener.T / probes.deviation[:, None]
        wanted = (probes.mean - self.gp.offset) / probes.deviation
        rounding = 4.0 * np.finfo(probes.inputs.dtype).eps
        ridge = whitener @ whitener.T * rounding**2 / self.gp.noise
        emphasis = np.full(len(wanted), 1.0 / len(wanted))
        for _ in range(5):
            weighted = design.T * emphasis
            solution = np.linalg.lstsq(weighted @ design + ridge, weighted @ wanted, rcond=1e-14)[0]
            misses = np.abs(design @ solution - wanted)
            emphasis *= misses + 0.3 * misses.max() + 1e-12
            emphasis /= emphasis.sum()
        return solution @ whitener
