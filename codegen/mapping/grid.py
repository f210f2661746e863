"""A map as a table: cells that are narrow where the borders are, each naming one of 256 mixtures of modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

PALETTE = 256
HEADER_BYTES, AXIS_BYTES, CHECKSUM_BYTES = 16, 12, 4
_MOST_CELLS = 256  # along one axis, since a byte names the cell
_LEAST_CELLS = 5
_ROUNDS = 4  # of k-means
_BINS = {2: 1024, 3: 512}

Field = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Grid:
    """Variable i falls in bin `(point[i] - low[i]) * scale[i]`, clamped, and so in cell `axes[i][bin]`."""

    low: np.ndarray  # float32 [d]
    scale: np.ndarray  # float32 [d]
    axes: tuple[np.ndarray, ...]  # uint8 [bins]
    cells: np.ndarray  # uint8, one dimension per variable: a row of the palette
    palette: np.ndarray  # uint8 [256, modes]: a mode's probability is proportional to (byte + 1)²

    @classmethod
    def uniform(cls, variables: int, modes: int) -> Grid:
        return cls(
            np.zeros(variables, np.float32),
            np.ones(variables, np.float32),
            (np.zeros(1, np.uint8),) * variables,
            np.zeros((1,) * variables, np.uint8),
            np.full((PALETTE, modes), 255, np.uint8),
        )

    @property
    def mixtures(self) -> np.ndarray:
        """The palette as probabilities."""
        weights = (self.palette + 1.0) ** 2
        return weights / weights.sum(axis=1, keepdims=True)

    def probabilities(self, points: np.ndarray) -> np.ndarray:
        """What the C and ONNX look-ups give. All three find the bin in single precision."""
        with np.errstate(over="ignore"):
            bins = np.nan_to_num((points.astype(np.float32) - self.low) * self.scale)
        cell = np.zeros(len(points), int)
        for i, axis in enumerate(self.axes):
            cell = cell * self.cells.shape[i] + axis[np.clip(bins[:, i], 0, len(axis) - 1).astype(int)]
        return self.mixtures[self.cells.reshape(-1)[cell]]


def palette_bytes(mixtures: np.ndarray) -> np.ndarray:
    """Rows of probabilities as palette rows. Storing roots keeps small probabilities accurate."""
    ratio = mixtures / mixtures.max(axis=1, keepdims=True)
    rounded = np.clip(np.rint(256 * np.sqrt(ratio)) - 1, 0, 254)
    return np.where(ratio > 1 - 1e-9, 255, rounded).astype(np.uint8)  # rounding never makes a tie


def tabulate(field: Field, low: np.ndarray, high: np.ndarray, modes: int, size: int) -> Grid:
    """The grid of at most `size` bytes that follows `field` between `low` and `high`."""
    variables = len(low)
    room = size - HEADER_BYTES - AXIS_BYTES * variables - PALETTE * modes - CHECKSUM_BYTES
    bins = _BINS.get(variables, min(room - PALETTE, 2**16 - 1))
    origin = low.astype(np.float32)
    scale = (bins / np.maximum(high - origin, high - low)).astype(np.float32)

    def sample(edges: Sequence[np.ndarray]) -> np.ndarray:
        centres = [origin[i] + (edge[1:] + edge[:-1]) / 2 / float(scale[i]) for i, edge in enumerate(edges)]
        mesh = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
        return field(mesh.reshape(-1, variables)).reshape(*mesh.shape[:-1], modes)

    if variables == 1:  # the axis table has room to name a mixture for every bin
        palette, entries = _quantise(sample([np.arange(bins + 1)]))
        return Grid(origin, scale, (entries,), np.arange(PALETTE).astype(np.uint8), palette)

    room -= bins * variables
    counts = _share_cells(np.ones(variables), min(room, 4096))
    edges = [_cut(np.ones(bins), count) for count in counts]
    for cells in (min(room, 8192), room):
        values = sample(edges)
        needs = [_need(values, edges, i) for i in range(variables)]
        counts = _share_cells(np.array([need.sum() ** 2 for need in needs]), cells)
        edges = [_cut(need, count) for need, count in zip(needs, counts, strict=True)]
    values = sample(edges)
    palette, entries = _quantise(values.reshape(-1, modes))
    axes = tuple(np.repeat(np.arange(len(edge) - 1), np.diff(edge)).astype(np.uint8) for edge in edges)
    return Grid(origin, scale, axes, entries.reshape(values.shape[:-1]), palette)


def _need(values: np.ndarray, edges: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Per bin, the density of cells that makes the error least: the root of the jumps that cross the axis."""
    jumps = (np.diff(values, axis=axis) ** 2).sum(axis=-1)
    for other in reversed(range(len(edges))):
        if other != axis:
            jumps = np.average(jumps, axis=other, weights=np.diff(edges[other]))
    centres = (edges[axis][1:] + edges[axis][:-1]) / 2
    between = np.searchsorted(centres[1:-1], np.arange(edges[axis][-1]) + 0.5)
    need = np.sqrt(jumps / np.diff(centres))[between]
    return need + 0.2 * need.mean() + 1e-9


def _share_cells(needs: np.ndarray, cells: int) -> np.ndarray:
    """Cells per axis, in proportion to `needs`, whose product is at most `cells`."""
    counts = np.full(len(needs), _LEAST_CELLS)
    while True:
        fits = (counts < _MOST_CELLS) & (counts.prod() // counts * (counts + 1) <= cells)
        if not fits.any():
            return counts
        counts[np.argmax(np.where(fits, needs / counts, -1))] += 1


def _cut(need: np.ndarray, count: int) -> np.ndarray:
    """The edges, in bins, of at most `count` cells of equal need.

    The outermost bins are cells of their own, since they also answer for all ground beyond the grid.
    """
    bins = len(need)
    total = np.concatenate([[0], np.cumsum(need[1:-1])])
    inner = np.interp(np.linspace(0, total[-1], count - 1), total, np.arange(1, bins))
    return np.unique(np.concatenate([[0], np.rint(inner), [bins]]).astype(int))


def _quantise(mixtures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A palette by k-means, and each mixture's row in it. A mixture keeps its likeliest mode."""
    modes = mixtures.shape[1]
    rows, inverse, counts = np.unique(
        palette_bytes(mixtures), axis=0, return_inverse=True, return_counts=True
    )
    palette = np.full((PALETTE, modes), 255, np.uint8)
    if len(rows) <= PALETTE:
        palette[: len(rows)] = rows
        return palette, inverse.reshape(-1).astype(np.uint8)

    from sklearn.cluster import KMeans  # slow to import, and only mapping needs it
    from threadpoolctl import threadpool_limits

    roots = rows + 1.0
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    leads = (rows == 255) & (rows.min(axis=1, keepdims=True) < 255)  # none where the mixture is uniform
    features = np.hstack([roots, 2.0 * (leads & (leads.cumsum(axis=1) == 1))])
    with threadpool_limits(1):  # the same palette on any number of cores
        clusters = KMeans(PALETTE, n_init=1, max_iter=_ROUNDS, random_state=0).fit(
            features, None, np.sqrt(counts)
        )
    centres = np.maximum(clusters.cluster_centers_[:, :modes], 0)
    return palette_bytes(centres**2), clusters.labels_[inverse.reshape(-1)].astype(np.uint8)
