"""Statistics of samples that follow one another in time."""

from __future__ import annotations

import numpy as np

_LONGEST_GLITCH = 3  # samples; one bad row of a log spoils the two pairs that it belongs to
_FENCE = 10.0  # in widths of the central 80% of a column
_LONGEST_LAG = 500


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
