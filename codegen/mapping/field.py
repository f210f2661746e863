"""From remembered samples to probabilities everywhere: sharp along the routes, uniform far from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .memory import Memory

_NEIGHBOURS = 6
_POWER = 4  # of inverse-distance weighting
_SOFTENING = 0.03  # reaches; nearer samples count alike
_LEAST_REACH = 10.24  # of the memory's finest cells
_MOST_REACH = 0.2  # of the visited ground's width
_REACH_PER_DEPTH = 1.5
FADE = 2.5  # reaches, at which a sample's word has faded to nothing
_ALIKE_UNITS = 100.0
_TEST_SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Field:
    memory: Memory
    reach: np.ndarray  # per map variable

    def probabilities(self, points: np.ndarray) -> np.ndarray:
        """The nearest samples of each mode vote by inverse distance, so a border runs midway between them."""
        from scipy.spatial import KDTree

        modes = self.memory.labels.shape[1]
        votes = np.full((len(points), modes), 1e-300)
        confidence = np.zeros(len(points))
        likeliest = self.memory.likeliest
        for mode in np.unique(likeliest):
            own = self.memory.take(likeliest == mode)
            distance, index = KDTree(own.points / self.reach).query(
                points / self.reach, list(range(1, _NEIGHBOURS + 1)), distance_upper_bound=FADE
            )
            index = np.minimum(index, len(own) - 1)
            fade = np.maximum(1 - (distance / FADE) ** 2, 0) ** 6
            weight = own.weights[index] * fade / (distance**2 + _SOFTENING**2) ** (_POWER / 2)
            votes += np.einsum("nk,nkm->nm", weight, own.labels[index])
            confidence = np.maximum(confidence, fade[:, 0])
        votes /= votes.sum(axis=1, keepdims=True)
        return confidence[:, None] * votes + (1 - confidence[:, None]) / modes


def depths(memory: Memory, scale: np.ndarray) -> np.ndarray:
    """Each sample's distance, in units of `scale`, to the nearest one of another mode."""
    from scipy.spatial import KDTree

    place, likeliest = memory.points / scale, memory.likeliest
    result = np.full(len(memory), np.inf)
    for mode in np.unique(likeliest):
        own = likeliest == mode
        if not own.all():
            result[own] = KDTree(place[~own]).query(place[own])[0]
    return result


def choose_reach(memory: Memory, scale: np.ndarray) -> np.ndarray:
    """Small patches so far mean that unseen borders may be near: the reach follows the patches' size."""
    typical = np.minimum(depths(memory, scale), 1.0).mean()
    return scale * np.clip(_REACH_PER_DEPTH * typical, _LEAST_REACH * memory.finest_cell, _MOST_REACH)


def choose_scale(memory: Memory, extent: np.ndarray, same_kind: bool = True) -> np.ndarray:
    """Per map variable, the length that counts as the visited ground's width.

    The variables may share a unit, or be comparable as shares of the extent's widths `extent`, or neither.
    The first reading is taken that predicts a sample's label from its neighbours about as well as any.
    """
    size = np.abs(memory.points).max(axis=0)
    visited = np.maximum(np.ptp(memory.points, axis=0), 1e-6 * np.maximum(size, extent))
    if not same_kind:  # an extent that the runs have outgrown says nothing about how the variables compare
        extent = np.maximum(extent, visited)
    candidates = [extent * (visited / extent).max(), visited]
    if same_kind and extent.max() <= _ALIKE_UNITS * extent.min():
        candidates.insert(0, np.full(len(extent), visited.max()))
    errors = [_neighbour_error(memory, scale) for scale in candidates]
    return next(s for s, error in zip(candidates, errors, strict=True) if error <= 1.25 * min(errors) + 0.02)


def _neighbour_error(memory: Memory, scale: np.ndarray) -> float:
    """The mean share of a sample's label that differs from those of its nearest neighbours."""
    from scipy.spatial import KDTree

    if len(memory) <= _NEIGHBOURS:
        return 0.0
    tested = memory.take(slice(None, None, 1 + len(memory) // _TEST_SAMPLES))
    _, index = KDTree(memory.points / scale).query(tested.points / scale, _NEIGHBOURS + 1)
    return float(np.abs(memory.labels[index[:, 1:]] - tested.labels[:, None]).sum(axis=2).mean() / 2)
