"""What the other passes over a place say of it. A pass is one crossing: a run may hold many."""

from __future__ import annotations

from dataclasses import dataclass
from math import dist

import numpy as np

STEP = 1 / 200  # of the ground's width: the travel that makes one spot of a route
_NEIGHBOURS = 160  # spots
_MOST_SPOTS = 12_000
_DETOUR = 2.0  # a spot is on another pass if the way to it is this many times the distance
CUT_OFF = 2.5  # bandwidths


@dataclass(frozen=True, eq=False)
class Passes:
    """Routes as spots of equal travel, so that a hover counts once. Distances are in widths of the ground."""

    spot: np.ndarray  # [n], of each sample
    places: np.ndarray  # [spots, map variables]
    neighbours: np.ndarray  # [spots, k], nearest first
    distances: np.ndarray  # [spots, k]; infinite for a neighbour on the spot's own pass

    @classmethod
    def of(cls, places: np.ndarray, runs: np.ndarray) -> Passes:
        """For samples in the order of time, and the number of each one's run."""
        from scipy.spatial import KDTree

        step = STEP
        while (spot := _spots(places, runs, step))[-1] >= _MOST_SPOTS + len(np.unique(runs)):
            step *= 1.2 * spot[-1] / _MOST_SPOTS
        centres = _means(spot, places)
        run = runs[np.searchsorted(spot, np.arange(len(centres)))]
        way = np.r_[0, np.cumsum(np.linalg.norm(np.diff(centres, axis=0), axis=1))]
        distances, near = KDTree(centres).query(centres, list(range(1, min(_NEIGHBOURS, len(centres)) + 1)))
        own = (run[near] == run[:, None]) & (
            np.abs(way[near] - way[:, None]) <= _DETOUR * distances + 4 * step
        )
        return cls(spot, centres, near, np.where(own, np.inf, distances))

    def by_spot(self, values: np.ndarray) -> np.ndarray:
        """The mean of values [n, c] at each spot."""
        return _means(self.spot, values)

    def votes(self, values: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """The other passes' mean of values [n, c] around each sample, and whether [n] there are any."""
        from scipy.sparse import csr_matrix

        rows, columns = np.nonzero(self.distances < CUT_OFF * bandwidth)
        weights = np.exp(-0.5 * (self.distances[rows, columns] / bandwidth) ** 2)
        spots = len(self.places)
        sums = csr_matrix((weights, (rows, self.neighbours[rows, columns])), (spots, spots)) @ self.by_spot(
            values
        )
        total = np.bincount(rows, weights, spots)
        return (sums / np.maximum(total, 1e-300)[:, None])[self.spot], total[self.spot] > 0


def _spots(places: np.ndarray, runs: np.ndarray, step: float) -> np.ndarray:
    numbers, number, start, last = [], -1, (), None
    for place, run in zip(places.tolist(), runs.tolist(), strict=True):
        if run != last or dist(place, start) > step:
            number, start, last = number + 1, place, run
        numbers.append(number)
    return np.array(numbers)


def _means(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (
        np.column_stack([np.bincount(groups, column) for column in values.T]) / np.bincount(groups)[:, None]
    )
