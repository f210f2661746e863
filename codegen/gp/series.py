"""Statistics of samples that follow one another in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_LONGEST_GLITCH = 3  # samples; one bad row of a log spoils the two pairs that it belongs to
_FENCE = 10.0  # in widths of the central 80% of a column
_LONGEST_LAG = 500
_REST_BLOCK = 20  # samples
_STEADY = 0.05  # of an input's range
_QUIET = 1 / 3  # of the usual scatter


def correlation_time(values: np.ndarray, stretch: np.ndarray) -> float:
    """Return how many consecutive values are worth one independent value (at least 1).

    This is 1 + 2 Σ ρ(lag) within stretches, summed until ρ falls into its own sampling noise. The
    values are errors, so their mean counts: it is not subtracted.
    """
    energy = float(values @ values)
    if energy <= 0.0:
        return 1.0
    total = 1.0
    for lag in range(1, min(len(values) // 4, _LONGEST_LAG) + 1):
        together = stretch[lag:] == stretch[:-lag]
        rho = float((values[lag:] * together) @ values[:-lag]) / energy
        if rho < (2.0 if lag == 1 else 1.0) / np.sqrt(len(values)):
            break
        total += 2.0 * rho
    return total


def glitches(excess: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Mark the samples whose `excess` is above 1 only briefly, and rarely.

    An excursion that lasts is something that the robot did, and so is one that happens often.
    """
    rows = np.flatnonzero(excess > 1.0)
    marked = np.zeros(len(excess), dtype=bool)
    if len(rows):
        starts = np.r_[True, (np.diff(rows) > 1) | (np.diff(stretch[rows]) != 0)]
        run = np.cumsum(starts)
        rows = rows[np.bincount(run)[run] <= _LONGEST_GLITCH]
        most = max(min(6, len(excess) // 8), len(excess) * 3 // 100)
        marked[rows[np.argsort(-excess[rows], kind="stable")[:most]]] = True
    return marked


def spikes(columns: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Mark the rows of [n, c] in which some column is briefly far outside its usual range."""
    excess = np.zeros(len(columns))
    for column in columns.T:
        low, middle, high = np.quantile(column, [0.1, 0.5, 0.9])
        if high - low > 1e-9 * abs(middle):
            np.maximum(excess, np.abs(column - middle) / (_FENCE * (high - low)), out=excess)
    return glitches(excess, stretch)


def steady(inputs: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Mark the rows of [n, d] around which every input stays within a small part of its range."""
    return np.asarray((_by_block(np.ptp, inputs) <= _STEADY * ranges).all(axis=1))


def quiet(errors: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """Mark the rows of [n, ..., rates] around which all rates scatter far less than by `usual`."""
    return np.asarray((_by_block(np.std, errors) < _QUIET * usual).all(axis=-1))


def in_place(points: np.ndarray) -> np.ndarray:
    """Mark the rows of [n, d] around which the points only jitter, and get nowhere."""
    travel = _by_block(lambda blocks, axis: np.abs(np.diff(blocks, axis=axis)).sum(axis=axis), points)
    return np.asarray(((_by_block(np.ptp, points) <= travel / 2) & np.isfinite(travel)).all(axis=1))


def resting(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Mark the rows at which the inputs are steady, and the targets far less noisy than at other times."""
    low, high = np.quantile(inputs, [0.001, 0.999], axis=0)
    still = steady(inputs, high - low)
    if np.count_nonzero(~still) < 2 * _REST_BLOCK:
        return np.zeros(len(inputs), bool)
    changes = np.diff(targets, axis=0, prepend=targets[:1])
    return still & quiet(changes, np.median(_by_block(np.std, changes)[~still], axis=0))


def _by_block(statistic: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
    """For each row, a statistic of its block of rows. It is infinite past the last whole block."""
    whole = len(values) // _REST_BLOCK * _REST_BLOCK
    result = np.full(values.shape, np.inf)
    blocks = values[:whole].reshape(-1, _REST_BLOCK, *values.shape[1:])
    result[:whole] = np.repeat(statistic(blocks, axis=1), _REST_BLOCK, axis=0)
    return result


def windows(count: int, most: int, length: int) -> np.ndarray:
    """Return the indices of at most `most` of `count` rows, as evenly spread runs of `length` rows."""
    if count <= most:
        return np.arange(count)
    starts = np.linspace(0, count - length, most // length).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


def restretch(stretch: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Number the stretches of the chosen rows from 0, starting a new one wherever rows were skipped."""
    breaks = (np.diff(rows) != 1) | (np.diff(stretch[rows]) != 0)
    return np.r_[0, np.cumsum(breaks)][: len(rows)]


def lengths(stretch: np.ndarray) -> np.ndarray:
    """Return the number of rows in each stretch."""
    return np.diff(np.flatnonzero(np.r_[True, np.diff(stretch) != 0, True]))
