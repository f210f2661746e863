"""Asking a model's map, whether or not it has one yet."""

from functools import lru_cache

import numpy as np

from ...runtime.errors import InputError
from .grid import Grid, tabulate
from .learnt import Learnt
from .siren import Siren


def map_grid(model: Learnt) -> Grid:
    """The table that firmware gets: the map itself, or an approximation where the map is a network."""
    if model.map is None:
        return Grid.uniform(len(model.problem.map_over), len(model.modes))
    function = model.map.function
    return function if isinstance(function, Grid) else _tabulated(function, model.problem.mapper.blob_bytes)


@lru_cache(maxsize=1)
def _tabulated(siren: Siren, size: int) -> Grid:
    return tabulate(siren.probabilities, siren.low, siren.high, siren.layers[-1].shape[1], size)


def map_probabilities(model: Learnt, points: np.ndarray) -> np.ndarray:
    """Each mode's probability [n, modes] at `points` [n, map variables]; all equal before any mapping."""
    points = np.asarray(points, dtype=float)
    map_over = list(model.problem.map_over)
    if points.ndim != 2 or points.shape[1] != len(map_over):
        raise InputError(f"map points must be rows of {map_over}, not an array of shape {points.shape}")
    if model.map is None:
        return np.full((len(points), len(model.modes)), 1 / len(model.modes))
    return model.map.probabilities(points)
