"""The labelled samples that the map rests on, and how a new run joins them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_MOST_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class Memory:
    points: np.ndarray  # [n, map variables]
    labels: np.ndarray  # [n, modes], each row probabilities
    weights: np.ndarray  # [n]: 1 when new, less once later runs have covered or contradicted the sample
    runs: np.ndarray  # [n]: the number of the run that it came from
    passes: np.ndarray  # [n]: how many passes have agreed here; 0 where this one was outvoted

    @classmethod
    def of_run(cls, points: np.ndarray, labels: np.ndarray, run: int) -> Memory:
        return cls(
            points, labels, np.ones(len(points)), np.full(len(points), run, np.int64), np.ones(len(points))
        )

    def __len__(self) -> int:
        return len(self.points)

    @property
    def likeliest(self) -> np.ndarray:
        return self.labels.argmax(axis=1)

    @property
    def finest_cell(self) -> float:
        """As a share of the visited ground's width: about the least that a grid can tell apart."""
        return 1 / 8192 if self.points.shape[1] == 1 else 1 / 1024

    def take(self, chosen: np.ndarray | slice) -> Memory:
        return Memory(*(part[chosen] for part in vars(self).values()))

    def joined(self, other: Memory) -> Memory:
        return Memory(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def thinned(self, scale: np.ndarray, most: int = _MOST_SAMPLES) -> Memory:
        """Samples that share a small cell become one, so that a hover counts once and the size is bounded.

        Dense ground is thinned and sparse ground is left alone: no route is dropped.
        """
        if not len(self):
            return self
        place = (self.points - self.points.min(axis=0)) / scale
        size = self.finest_cell
        while True:
            cells = (place / size).astype(np.int64)
            keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
            distinct, group = np.unique(keys, return_inverse=True)
            if len(distinct) <= most:
                break
            size *= 1.5
        total = np.bincount(group, self.weights)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(group, self.weights * column) / total for column in values.T])

        newest = np.zeros(len(distinct), np.int64)
        np.maximum.at(newest, group, self.runs)
        passes = np.zeros(len(distinct))
        np.maximum.at(passes, group, self.passes * (self.runs == newest[group]))
        return Memory(mean(self.points), mean(self.labels), np.minimum(total, 1.0), newest, passes)

    def weighed(self, factors: np.ndarray) -> Memory:
        """Weights times `factors`, without the samples that then no longer count."""
        weights = self.weights * factors
        return replace(self, weights=weights).take(weights > 0.01)
