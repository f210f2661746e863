"""A run's labels as the map should take them: other passes outvote a streak, and unrepeatable labels blur.

Distances here are in widths of the ground.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .memory import Memory
from .passes import CUT_OFF, Passes

_SAME_PLACE = (0.015, 0.04)  # the least and most distance at which two passes meet; between them, one stride
_LONGEST_STREAK = 0.15  # of its run's route. Anything longer is taken for a change of the ground
_MAJORITY = 2  # passes against a streak for each one for it, itself included
_MOST_PASSES = 4
_WITNESSES = 8
_BANDWIDTHS = (0.015, 0.03, 0.06)
_UNREPEATABLE = 0.03  # the share of labels in which two passes over the very same place differ
_FEWEST_SPOTS = 100
_PIECES, _HELD, _LONGEST_GAP = 20, 4, 6  # every fourth of twenty pieces is held out; samples, see `held_out`


def agreed(old: Memory, run: Memory, scale: np.ndarray) -> Memory:
    """The run, in the order of time, with the labels that it and the `old` samples agree on."""
    if len(run) < 3 or run.labels.shape[1] == 1:
        return run
    old = old.take(old.runs < run.runs[0])
    passes = Passes.of(run.points / scale, run.runs)
    hard = np.eye(run.labels.shape[1])[run.likeliest]
    if _nugget(passes, hard) > _UNREPEATABLE:
        return _blurred(old, run, scale, _bandwidth(passes, hard))
    return _outvoted(old, run, scale, passes)


def held_out(places: np.ndarray) -> np.ndarray:
    """Mark the stretches of a run on which to judge a map of the rest.

    They are long where other passes lie near, so that a streak cannot vouch for itself. A lone route is known
    from nothing else, so there they are short.
    """
    count = len(places)
    if count < _PIECES:
        return np.zeros(count, bool)
    covered = Passes.of(places, np.zeros(count, int)).distances.min(axis=1) < _BANDWIDTHS[-1]
    length = count // _PIECES if covered.mean() > 0.5 else min(count // _PIECES, _LONGEST_GAP)
    return np.arange(count) // length % _HELD == 1


def _nugget(passes: Passes, hard: np.ndarray) -> float:
    """How often two passes differ at no distance: the variogram's intercept. Sharp borders alone give 0."""
    nearest = passes.distances.min(axis=1)
    met = nearest < _BANDWIDTHS[-1]
    if met.sum() < max(_FEWEST_SPOTS, 0.3 * len(met)):
        return 0.0
    rows, columns = np.nonzero(passes.distances < max(2.5 * np.median(nearest[met]), _SAME_PLACE[0]))
    modes = passes.by_spot(hard).argmax(axis=1)
    differs = modes[rows] != modes[passes.neighbours[rows, columns]]
    distances = passes.distances[rows, columns]
    slope = np.cov(distances, differs)[0, 1] / max(distances.var(), 1e-12)
    return float(differs.mean() - max(slope, 0.0) * distances.mean())


def _bandwidth(passes: Passes, hard: np.ndarray) -> float:
    """The one with which the other passes predict each pass best, by Brier's score."""

    def score(bandwidth: float) -> float:
        votes, covered = passes.votes(hard, bandwidth)
        return float(((np.where(covered[:, None], votes, hard.mean(axis=0)) - hard) ** 2).sum())

    return min(_BANDWIDTHS, key=score)


def _blurred(old: Memory, run: Memory, scale: np.ndarray, bandwidth: float) -> Memory:
    """Each label as the mean of those around it. The earlier runs together count as much as this one."""
    from scipy.spatial import KDTree

    def around(memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        # One vote for each small cell, so that a hover counts once.
        _, cell = np.unique(np.floor(2 * memory.points / scale / bandwidth), axis=0, return_inverse=True)
        parts = np.column_stack([np.ones(len(memory)), memory.points / scale, memory.labels])
        sums = np.column_stack([np.bincount(cell.reshape(-1), memory.weights * part) for part in parts.T])
        places, labels = np.hsplit(sums[:, 1:] / sums[:, :1], [len(scale)])
        pairs = KDTree(run.points / scale).sparse_distance_matrix(
            KDTree(places), CUT_OFF * bandwidth, output_type="ndarray"
        )
        weights = np.exp(-0.5 * (pairs["v"] / bandwidth) ** 2)
        votes = [np.bincount(pairs["i"], weights * column[pairs["j"]], len(run)) for column in labels.T]
        return np.transpose(votes), np.bincount(pairs["i"], weights, len(run))[:, None]

    votes, total = around(run)
    if len(old):
        earlier, weight = around(old)
        share = np.minimum(total / np.maximum(weight, 1e-300), 1.0)
        votes, total = votes + share * earlier, total + share * weight
    return replace(run, labels=votes / total)


def _outvoted(old: Memory, run: Memory, scale: np.ndarray, passes: Passes) -> Memory:
    """Give each streak to the passes that meet it, if enough of them name one other mode.

    Earlier runs may be out of date. So they vote only on an island within the ground that they name, and
    not where the last of them was outvoted for the same reason.
    """
    modes = passes.by_spot(run.labels).argmax(axis=1)
    strides = np.linalg.norm(np.diff(passes.places, axis=0), axis=1)
    near = float(np.clip(np.quantile(strides, 0.75) if len(strides) else 0.0, *_SAME_PLACE))
    was, before = _earlier(old, scale, passes.places, near)
    labels, count = (
        run.labels.copy(),
        np.where(was == modes, np.minimum(before + 1, _MOST_PASSES), 1)[passes.spot],
    )
    edges = np.r_[0, np.flatnonzero(np.diff(modes)) + 1, len(modes)]
    stays = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        if end - start > _LONGEST_STREAK * len(modes):
            continue
        mode, stay = modes[start], slice(start, end)
        witnesses = np.unique(passes.neighbours[stay][passes.distances[stay] < near])
        witnesses = witnesses[(witnesses < start) | (witnesses >= end)]
        votes = np.zeros(labels.shape[1])
        voters = [np.unique(stays[crossing]) for crossing in _groups(witnesses)]
        votes[mode] = sum(mode in modes[edges[own]] for own in voters)
        against = [number for own in voters if mode not in modes[edges[own]] for number in own]
        for number, crossings in zip(*np.unique(np.array(against, int), return_counts=True), strict=True):
            # A streak that crosses a longer stay many times is still one witness against it.
            votes[modes[edges[number]]] += crossings if edges[number + 1] - edges[number] > end - start else 1
        island = start > 0 and end < len(modes) and modes[start - 1] == modes[end]
        seen = np.flatnonzero(was[stay] >= 0) + start
        repeated = 2 * np.count_nonzero(before[seen] == 0) > len(seen)
        for crossing in _groups(seen):
            named = np.bincount(was[crossing]).argmax()
            if mode in was[crossing] or repeated:
                votes[mode] += _MOST_PASSES
            elif island and named == modes[end]:
                votes[named] += np.median(before[crossing])
        votes[mode] += 1
        if votes.max() >= _MAJORITY * votes[mode]:
            rows = (passes.spot >= start) & (passes.spot < end)
            labels[rows], count[rows] = votes / votes.sum(), 0
    return replace(run, labels=labels, passes=count)


def _earlier(
    old: Memory, scale: np.ndarray, places: np.ndarray, near: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each place, the mode (or -1) and the count of passes of the latest old sample that is near."""
    from scipy.spatial import KDTree

    if not len(old):
        return np.full(len(places), -1), np.zeros(len(places))
    gaps, index = KDTree(old.points / scale).query(
        places, list(range(1, _WITNESSES + 1)), distance_upper_bound=near
    )
    index = np.minimum(index, len(old) - 1)
    latest = index[np.arange(len(places)), np.where(np.isfinite(gaps), old.runs[index], -1).argmax(axis=1)]
    return np.where(np.isfinite(gaps[:, 0]), old.likeliest[latest], -1), old.passes[latest]


def _groups(spots: np.ndarray) -> list[np.ndarray]:
    """Rising numbers of spots, split into those of one pass."""
    return np.split(spots, np.flatnonzero(np.diff(spots) > 2) + 1) if len(spots) else []
