"""Signals that share a clock, and putting their rows in order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .names import tidy_label

RESET_COUNTER = "reset_counter"
"""A column whose name ends so changes when an estimator makes its estimate jump."""
_RESTART_ROWS = 8
_MAX_RESTARTS = 1000


@dataclass(frozen=True)
class Stream:
    """A table or a topic, with its rows as the file has them. NaN is a missing value."""

    file: str
    t: np.ndarray  # seconds
    columns: Mapping[str, np.ndarray]
    labels: Mapping[str, list[str]] = field(default_factory=dict)  # what a column's codes stand for

    @classmethod
    def of(cls, file: str, t: ArrayLike, values: Mapping[str, Any]) -> Stream:
        """A stream from arrays of numbers and lists of texts. An empty text is a missing value."""
        columns, labels = {}, {}
        for name, column in values.items():
            if isinstance(column, list):
                seen: dict[str, int] = {}
                texts = (tidy_label(text) if isinstance(text, str) else "" for text in column)
                column = [seen.setdefault(text, len(seen)) if text else np.nan for text in texts]
                labels[name] = list(seen)
            columns[name] = np.asarray(column)
        return cls(file, np.asarray(t), columns, labels)


def in_order(stream: Stream) -> tuple[Stream, dict[str, int]]:
    """The stream sorted by time, without rows that have none, and counts of what that took."""
    timed = np.abs(stream.t) < 1e15
    counts = {"rows_without_time": int((~timed).sum())}
    if not timed.all():
        stream = _rows(stream, timed)
    if np.any(np.diff(stream.t) < 0):
        stream, counts["clock_restarts"] = _after_restarts(stream)
        counts["out_of_order_rows"] = int((np.diff(stream.t) < 0).sum())
        stream = _rows(stream, np.argsort(stream.t, kind="stable"))
    return stream, counts


def samples(stream: Stream, name: str) -> tuple[np.ndarray, np.ndarray, int]:
    """One signal of a sorted stream: its times, its values, and how many repeats of a time were left out."""
    t, values = stream.t, np.asarray(stream.columns[name], dtype=float)
    known = np.isfinite(values)
    if not known.all():
        t, values = t[known], values[known]
    first = np.diff(t, prepend=-np.inf) > 0
    return (t, values, 0) if first.all() else (t[first], values[first], int((~first).sum()))


def _rows(stream: Stream, rows: np.ndarray) -> Stream:
    return replace(stream, t=stream.t[rows], columns={name: v[rows] for name, v in stream.columns.items()})


def _after_restarts(stream: Stream) -> tuple[Stream, int]:
    """Moves each run that began again on the same clock to after the one before; sorting would mix them.

    A step back is a restart if the rows after it give other values for times that are already filled.
    Rows that are merely late fill a hole, and rows that are repeated give the same values.
    """
    t = stream.t.copy()
    rises = np.diff(t)
    period = float(np.median(rises[rises > 0])) if np.any(rises > 0) else 0.0
    jumps = np.flatnonzero(rises < -(_RESTART_ROWS - 1.5) * period) + 1
    # With steps back all over the file, the rows are shuffled.
    if not 0 < len(jumps) <= min(_MAX_RESTARTS, len(t) / _RESTART_ROWS):
        return stream, 0
    restarts, begin = 0, 0
    for jump, end in zip(jumps, [*jumps[1:], len(t)], strict=True):
        if end - jump < _RESTART_ROWS or jump - begin < _RESTART_ROWS:
            continue
        earlier = begin + np.argsort(t[begin:jump], kind="stable")
        if _clashes(stream, t, earlier, np.arange(jump, end), 0.6 * period) >= _RESTART_ROWS:
            t[jump:] += np.ceil(t[earlier[-1]] - t[jump] + max(10.0, 100 * period))
            restarts, begin = restarts + 1, int(jump)
    return replace(stream, t=t), restarts


def _clashes(stream: Stream, t: np.ndarray, earlier: np.ndarray, later: np.ndarray, reach: float) -> int:
    """How many later rows contradict the earlier row that is nearest in time, if it is within reach."""
    times = t[earlier]
    twins = earlier[np.searchsorted((times[1:] + times[:-1]) / 2, t[later])]
    differs = np.zeros(len(later), bool)
    for values in stream.columns.values():
        old, new = values[twins], values[later]
        differs |= np.isfinite(old) & np.isfinite(new) & (old != new)
    return int((differs & (np.abs(t[twins] - t[later]) <= reach)).sum())
