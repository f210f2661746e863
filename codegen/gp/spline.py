"""A GP of one or two inputs as a table of cubic splines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from .accuracy import Probes
from .process import GaussianProcess

_MOST_CELLS = 1000  # along one axis
_MOST_NUMBERS = 32_768
# Row j: the powers of the position within a cell that make up the j-th of its four B-splines.
_POWERS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6.0


@dataclass(frozen=True, eq=False)
class Spline:
    """The mean and the variance on a uniform grid, and constant beyond it."""

    axes: tuple[int, ...]  # which of the GP's inputs it reads
    origin: np.ndarray  # [axes]
    scale: np.ndarray  # cells per unit
    cells: tuple[int, ...]
    noise: float  # the least variance
    # One axis: [cells + 1, 2, 4], the powers' coefficients per cell; the last cell holds the end value.
    # Two axes: [cells + 3, cells + 3, 2], the coefficients of the B-splines.
    table: np.ndarray

    @property
    def kind(self) -> str:
        return "curve" if len(self.axes) == 1 else "surface"

    @property
    def numbers(self) -> int:
        return self.table.size

    def evaluate(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        real = inputs.dtype
        table, cells = self.table.astype(real), np.array(self.cells)
        position = (inputs[:, self.axes] - self.origin.astype(real)) * self.scale.astype(real)
        position = np.clip(position, 0, cells.astype(real))
        cell = np.minimum(position.astype(int), cells if self.kind == "curve" else cells - 1)
        t = position - cell.astype(real)
        if self.kind == "curve":
            c = table[cell[:, 0]]
            values = c[..., 0] + t * (c[..., 1] + t * (c[..., 2] + t * c[..., 3]))
        else:
            blend = (t[..., None] ** np.arange(4, dtype=real)) @ _POWERS.T.astype(real)
            values = np.zeros((len(inputs), 2), real)
            for i in range(4):
                row = sum(blend[:, 1, j, None] * table[cell[:, 0] + i, cell[:, 1] + j] for j in range(4))
                values += blend[:, 0, i, None] * row
        return values[:, 0], np.maximum(values[:, 1], real.type(self.noise))


def tabulate(gp: GaussianProcess, probes: Probes, tolerance: float) -> Spline | None:
    """Return the coarsest table that meets the tolerance, or None if it would be too large."""
    axes = tuple(np.flatnonzero(gp.inverse_lengths).tolist())
    low, high = _reach(gp, axes, probes, tolerance)
    for per_length in 1.2 * 1.12 ** np.arange(32):
        cells = np.ceil((high - low) * gp.inverse_lengths[list(axes)] * per_length).astype(int)
        numbers = 8 * (cells[0] + 1) if len(axes) == 1 else 2 * np.prod(cells + 3)
        if cells.max() > _MOST_CELLS or numbers > _MOST_NUMBERS:
            break
        spline = _interpolate(gp, axes, low, high, cells, probes.inputs.dtype)
        if probes.worst(spline) <= tolerance:
            return spline
    return None


def _reach(
    gp: GaussianProcess, axes: tuple[int, ...], probes: Probes, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the box beyond which the posterior is the prior, well within the tolerance."""
    prior = np.sqrt(gp.signal + gp.noise)
    informed = (
        np.maximum(np.abs(probes.mean - gp.offset), prior - probes.deviation) > 0.25 * tolerance * prior
    )
    points = np.vstack([probes.inputs[informed], gp.lower, gp.upper])[:, axes]
    margin = 0.5 * gp.lengths[list(axes)]
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _interpolate(
    gp: GaussianProcess,
    axes: tuple[int, ...],
    low: np.ndarray,
    high: np.ndarray,
    cells: np.ndarray,
    real: np.dtype,
) -> Spline:
    origin = low.astype(real).astype(float)  # the grid is laid where the rounded constants will put it
    scale = (cells / (high - low)).astype(real).astype(float)
    # The knots, and one more site in each end cell: as many conditions as there are coefficients.
    sites = [np.r_[0.0, 0.25, np.arange(1, count), count - 0.25, count] for count in cells]
    inputs = np.tile(gp.centre, (int(np.prod(cells + 3)), 1))
    inputs[:, axes] = origin + np.stack(np.meshgrid(*sites, indexing="ij"), -1).reshape(-1, len(axes)) / scale
    table = np.stack(gp.predict(inputs), -1).reshape(*(cells + 3), 2)
    for axis, (count, at) in enumerate(zip(cells, sites, strict=True)):
        design = BSpline.design_matrix(at, np.arange(-3.0, count + 4), 3).toarray()
        table = np.moveaxis(np.tensordot(np.linalg.inv(design), table, (1, axis)), 0, axis)
    if len(axes) == 1:
        table = np.lib.stride_tricks.sliding_window_view(table, 4, axis=0) @ _POWERS
        table = np.concatenate([table, table[-1:].sum(axis=2, keepdims=True) * [1.0, 0.0, 0.0, 0.0]])
    return Spline(axes, origin, scale, tuple(cells.tolist()), gp.noise, table)
