"""The MINLP's picture of a mode map: polytopes, given by hand or derived from a map as boxes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.errors import InputError

ModeMap = Callable[[np.ndarray], np.ndarray]
"""Points `[n, len(map_over)]` to mode probabilities `[n, modes]`."""

SAMPLES = 16384
MOST_BOXES = 10
GOOD_MATCH = 0.995
_Box = tuple[int, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Region:
    """The points `y` of the map with `matrix @ y <= upper`, where `mode` holds. A mode may have several."""

    mode: str
    matrix: np.ndarray
    upper: np.ndarray

    def __post_init__(self) -> None:
        matrix, upper = np.array(self.matrix, float, ndmin=2), np.array(self.upper, float, ndmin=1)
        if matrix.ndim != 2 or upper.shape != matrix.shape[:1]:
            raise InputError(
                f"a region of {self.mode!r} has a matrix of shape {matrix.shape} and {upper.size} bounds"
            )
        if not (np.isfinite(matrix).all() and np.isfinite(upper).all() and matrix.any(axis=1).all()):
            raise InputError(f"a region of {self.mode!r} needs finite numbers, and no row of zeros")
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "upper", upper)

    @classmethod
    def box(cls, mode: str, lower: ArrayLike, upper: ArrayLike) -> Region:
        """The box between two corners. An infinite coordinate leaves that side open."""
        low, high = np.array(lower, float, ndmin=1), np.array(upper, float, ndmin=1)
        if low.shape != high.shape or not (low <= high).all():
            raise InputError(
                f"a box of {mode!r} needs a lower corner below its upper one, not {low} and {high}"
            )
        axes = np.eye(low.size)
        bounds = np.concatenate([high, -low])
        closed = np.isfinite(bounds)
        return cls(mode, np.vstack([axes, -axes])[closed], bounds[closed])

    def excess(self, points: np.ndarray) -> np.ndarray:
        """How far each point lies beyond the farthest face: not positive inside."""
        beyond = (points @ self.matrix.T - self.upper) / np.linalg.norm(self.matrix, axis=1)
        return beyond.max(axis=1, initial=-np.inf)


def locate(regions: Sequence[Region], points: np.ndarray) -> np.ndarray:
    """For each point, the index of the region it lies deepest in, or else nearest to."""
    return np.argmin([region.excess(points) for region in regions], axis=0)


def region_map(regions: Sequence[Region], modes: Sequence[str]) -> ModeMap:
    """The regions as a map that is sure of itself."""
    certain = np.eye(len(modes))[[modes.index(region.mode) for region in regions]]
    return lambda points: certain[locate(regions, points)]


def region_match(
    regions: Sequence[Region], modes: Sequence[str], mode_map: ModeMap, points: np.ndarray
) -> float:
    """The share of `points` at which the regions name the map's likeliest mode."""
    named = region_map(regions, modes)(points).argmax(axis=1)
    return float(np.mean(named == np.asarray(mode_map(points)).argmax(axis=1)))


def uniform_points(extent: tuple[np.ndarray, np.ndarray], seed: int = 0) -> np.ndarray:
    lower, upper = extent
    return np.random.default_rng(seed).uniform(lower, upper, (SAMPLES, len(lower)))


def derive_regions(
    mode_map: ModeMap, modes: Sequence[str], extent: tuple[np.ndarray, np.ndarray], most: int = MOST_BOXES
) -> tuple[Region, ...]:
    """At most `most` boxes that tile all space and follow the map's likeliest mode over `extent`.

    They are the leaves of a decision tree. Each box costs the MINLP a binary variable per stage, so the
    tree stops growing once it matches well, and neighbours of one mode are joined.
    """
    from sklearn.tree import DecisionTreeClassifier

    # On a grid, every cut along one border falls on the same number, so its boxes can be joined.
    corner, width = extent[0], extent[1] - extent[0]
    cells = round(SAMPLES ** (1 / len(width)))
    unit = (np.indices([cells] * len(width)).reshape(len(width), -1).T + 0.5) / cells
    labels = np.asarray(mode_map(corner + width * unit)).argmax(axis=1)
    everywhere = np.full(len(width), np.inf)
    best: list[_Box] = [(int(np.bincount(labels).argmax()), -everywhere, everywhere)]
    best_match = float(np.mean(labels == best[0][0]))
    for leaves in range(2, 2 * most + 1):
        if best_match >= GOOD_MATCH:
            break
        tree = DecisionTreeClassifier(max_leaf_nodes=leaves, random_state=0).fit(unit, labels)
        boxes = _joined(_leaves(tree, 0, -everywhere, everywhere))
        if len(boxes) <= most and (match := tree.score(unit, labels)) > best_match:
            best, best_match = boxes, match
    return tuple(
        Region.box(modes[mode], corner + width * low, corner + width * high) for mode, low, high in best
    )


def _leaves(classifier: Any, node: int, lower: np.ndarray, upper: np.ndarray) -> list[_Box]:
    tree, classes = classifier.tree_, classifier.classes_
    if tree.children_left[node] < 0:
        return [(int(classes[tree.value[node].argmax()]), lower, upper)]
    below, above = upper.copy(), lower.copy()
    below[tree.feature[node]] = above[tree.feature[node]] = tree.threshold[node]
    return [
        *_leaves(classifier, tree.children_left[node], lower, below),
        *_leaves(classifier, tree.children_right[node], above, upper),
    ]


def _joined(boxes: list[_Box]) -> list[_Box]:
    """Join boxes of one mode that share a whole face, until none do."""
    for i, (mode, lower, upper) in enumerate(boxes):
        for j, (other_mode, other_lower, other_upper) in enumerate(boxes[:i]):
            differs = (lower != other_lower) | (upper != other_upper)
            touches = (lower == other_upper) | (upper == other_lower)
            if mode == other_mode and differs.sum() == 1 and touches[differs].all():
                rest = [box for k, box in enumerate(boxes) if k not in (i, j)]
                return _joined(
                    [*rest, (mode, np.minimum(lower, other_lower), np.maximum(upper, other_upper))]
                )
    return boxes
