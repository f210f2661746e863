"""The default mapper's update: keep what other routes showed, and revise what a new run contradicts.

Distances here are in reaches (see `Field`), so they have no unit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .field import Field, choose_reach, depths
from .memory import Memory

SURE = 0.9
_CERTAIN = 0.99  # of a label that is to overturn what earlier runs showed
_SAME_GROUND = (0.03, 0.2)  # the least and most distance at which two routes count as crossing one place
_TRACKING_ERROR = 0.1  # the most by which two runs of one route are taken to differ
_SPREAD = 1.5  # how far from a contradiction its patch is taken to have changed
_AGEING = 0.7  # the share of its weight that a covered sample loses


def revise(old: Memory, run: Memory, scale: np.ndarray, reach: np.ndarray | None) -> tuple[Field, int]:
    """The field after `run`, and how many old samples it overturned.

    `scale` is the ground's width in each variable. A run that is mapped once more keeps its place in time:
    the runs that came after it still have the last word.
    """
    is_later = old.runs > run.runs[0]
    memory, overturned = _join(old.take(~is_later), run.thinned(scale), run.points, scale, reach)
    if is_later.any():
        memory, _ = _join(memory, old.take(is_later), run.points, scale, reach)
    return Field(memory, choose_reach(memory, scale) if reach is None else reach), overturned


def _join(
    old: Memory, new: Memory, route: np.ndarray, scale: np.ndarray, reach: np.ndarray | None
) -> tuple[Memory, int]:
    overturned = 0
    if len(old):
        before = choose_reach(old, scale) if reach is None else reach
        near = _same_ground(route / before, old.joined(new).points / before)
        old, overturned = _overturn(Field(old, before), new, near)
        old = old.weighed(_ageing(old, new, before, near))
    return old.joined(new).thinned(scale), overturned


def _same_ground(route: np.ndarray, ground: np.ndarray) -> float:
    """The distance within which two routes count as crossing one place.

    It is a step's travel along `route`, or a tracking error if that is more. Such an error is small even
    beside the ground's narrowest width, which tells it from the next lane of a long road.
    """
    # One stride from each place on the route, so that standing still does not count.
    _, first = np.unique(np.floor(route[:-1] / _SAME_GROUND[1]), axis=0, return_index=True)
    strides = np.linalg.norm(route[first + 1] - route[first], axis=1)
    stride = np.quantile(strides, 0.75) if len(strides) else 0.0
    centred = ground - ground.mean(axis=0)
    narrowest = np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1][:, 0])
    error = min(_TRACKING_ERROR, narrowest / 20) if ground.shape[1] > 1 else 0.0
    return float(np.clip(max(stride, error), *_SAME_GROUND))


def _ageing(old: Memory, run: Memory, reach: np.ndarray, near: float) -> np.ndarray:
    """The share of its weight that each old sample keeps.

    It loses most where the run came close, and all if the run's samples on both sides name another mode:
    that is how a border that has moved a little is followed.
    """
    from scipy.spatial import KDTree

    gaps, nearest = KDTree(run.points / reach).query(old.points / reach, [1, min(2, len(run))])
    differing = np.abs(old.labels[:, None] - run.labels[nearest]).sum(axis=2).min(axis=1) / 2
    return (1 - _AGEING * np.exp(-((2 * gaps[:, 0] / near) ** 2))) * (1 - differing * (gaps[:, 0] < near))


def _contradictions(field: Field, run: Memory, near: float) -> tuple[np.ndarray, np.ndarray]:
    """Which of the run's samples show that the ground has changed, and the mode it had at each sample.

    Two samples of different modes at one place may merely flank a border. They show a change if neither
    route shows a border nearby, or if the routes go on disagreeing for some way.
    """
    from scipy.spatial import KDTree

    old, place = field.memory, run.points / field.reach
    gap, nearest = _nearest(place, old.points / field.reach)
    was = old.likeliest[nearest]
    differs = (run.labels.max(axis=1) > SURE) & (was != run.likeliest) & (gap < 2 * near)
    changed = differs & (gap < near) & (run.labels.max(axis=1) > _CERTAIN)
    if changed.any():
        depth = np.minimum(depths(run, field.reach), depths(old, field.reach)[nearest])
        around, differing = (
            KDTree(among).query_ball_point(place[changed], 3 * near, return_length=True)
            for among in (place, place[differs])
        )
        changed[changed] = (depth > 2 * gap + near)[changed] | (differing > np.maximum(0.6 * around, 3))
    return changed, was


def _overturn(field: Field, run: Memory, near: float) -> tuple[Memory, int]:
    """The memory with its changed patches revised, and the number of samples in them.

    A patch tends to change as a whole. So a contradiction spreads through its patch, up to halfway to where
    the run still found the old mode. Samples beside the route go; those further off keep the patch's shape,
    and lean to the new mode less and less.
    """
    old = field.memory
    changed, was = _contradictions(field, run, near)
    old_place, new_place = old.points / field.reach, run.points / field.reach
    labels, distance = old.labels.copy(), np.full(len(old), np.inf)
    for mode in np.unique(was[changed]):
        own = np.flatnonzero(old.likeliest == mode)
        seeds = run.take(changed & (was == mode))
        against, seed = _nearest(old_place[own], seeds.points / field.reach)
        confirmed, _ = _nearest(old_place[own], new_place[run.likeliest == mode])
        replaced, _ = _nearest(old_place[own], new_place[(was == mode) & (run.likeliest != mode)])
        inside = (against < _SPREAD) & (replaced < confirmed)
        for part in (1 / 3, 2 / 3):
            between = part * old.points[own] + (1 - part) * seeds.points[seed]
            inside &= (field.probabilities(between).argmax(axis=1) == mode) | (against < near)
        own, against, seed = own[inside], against[inside], seed[inside]
        lean = (0.9 - 0.35 * against / _SPREAD)[:, None]
        labels[own] = lean * seeds.labels[seed] + (1 - lean) * labels[own]
        distance[own] = _nearest(old_place[own], new_place)[0]
    return replace(old, labels=labels).take(distance > 2 * near), int(np.isfinite(distance).sum())


def _nearest(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `points`, the distance to the nearest of `others` (infinite if none), and its index."""
    from scipy.spatial import KDTree

    return KDTree(others).query(points)
