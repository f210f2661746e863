"""The default mapper's update: keep what other routes showed, and retire what a new run contradicts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .field import Field, choose_reach, choose_scale, depths
from .memory import Memory

_SURE = 0.9
_NEAR = 0.25  # reaches: two routes this close are taken to cross the same ground
_SPREAD = 1.5  # reaches: how far from a contradiction its patch is taken to have changed
_COVER = 0.1  # reaches: how near a new sample must be to take an old one's place
_AGEING = 0.7  # the share of its weight that a covered sample loses
_CHANGE = 0.2  # the prior probability that the ground has changed since it was last seen


def revise(old: Memory, run: Memory, extent: np.ndarray, reach: np.ndarray | None) -> tuple[Field, int]:
    """The field after `run`, and how many old samples it contradicted. `extent` holds the map's widths."""
    scale = choose_scale(old.joined(run), extent)
    run = run.thinned(scale)
    retired = np.zeros(len(old), bool)
    if len(old):
        before = choose_reach(old, scale) if reach is None else reach
        retired = _contradicted(old, run, before)
        old = old.take(~retired)
        prior = Field(old, before).probabilities(run.points)
        labels = run.labels * ((1 - _CHANGE) * prior + _CHANGE / prior.shape[1])
        run = replace(run, labels=labels / labels.sum(axis=1, keepdims=True))
        gap = _distance(old.points / before, run.points / before)
        old = old.weighed(1 - _AGEING * np.exp(-((gap / _COVER) ** 2)))
    memory = old.joined(run).thinned(scale)
    return Field(memory, choose_reach(memory, scale) if reach is None else reach), int(retired.sum())


def _contradicted(old: Memory, run: Memory, reach: np.ndarray) -> np.ndarray:
    """The old samples in patches whose mode has changed.

    Two sure samples of different modes that lie close together show a change, unless either run shows a
    border about as close. A patch changes as a whole, so the verdict spreads to the old mode's samples
    around, as far as they are nearer to it than to ground where the run still found that mode.
    """
    from scipy.spatial import KDTree

    old_place, new_place = old.points / reach, run.points / reach
    old_mode, new_mode = old.likeliest, run.likeliest
    gap, nearest = KDTree(old_place).query(new_place)
    depth = np.minimum(depths(run, reach), depths(old, reach)[nearest])
    changed = (
        (old_mode[nearest] != new_mode)
        & (np.minimum(run.labels.max(axis=1), old.labels.max(axis=1)[nearest]) > _SURE)
        & (gap < _NEAR)
        & (depth > 2 * gap + _NEAR)
    )
    retired = np.zeros(len(old), bool)
    for mode in np.unique(old_mode[nearest[changed]]):
        own = old_mode == mode
        against = _distance(old_place[own], new_place[changed & (old_mode[nearest] == mode)])
        confirmed = _distance(old_place[own], new_place[new_mode == mode])
        retired[own] = against < np.minimum(confirmed, _SPREAD)
    return retired


def _distance(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each of `points` to the nearest of `others`; infinite if there are none."""
    from scipy.spatial import KDTree

    return KDTree(others).query(points)[0]
