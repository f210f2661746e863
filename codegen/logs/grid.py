"""Choosing the times, one step apart, at which a run's signals are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.errors import InputError
from .limits import MAX_ROWS
from .series import Series, common_spans

JITTER = 0.05  # of a step: rows this close to one step apart are a pair as they are
_DRIFT = 0.002  # of a step: how far their mean distance may be from it


@dataclass(frozen=True)
class Grid:
    """Times at which every signal is known. `paired[k]`: t[k + 1] is one step after t[k], with no gap."""

    t: np.ndarray
    paired: np.ndarray
    tolerance: float  # times this close are the same time


def step_grid(anchor: Series, signals: Sequence[Series], dt: float, where: str, exact: bool) -> Grid:
    """Steps through each stretch that all signals cover, starting it afresh on a sample of `anchor`.

    If the anchor is already sampled at the step, its own times are used, so that it is not interpolated.
    That loses the rows that are off the step, of which a log that should be `exact` may have more.
    """
    size = float(np.abs(np.median(anchor.t))) if len(anchor.t) else 0.0
    tolerance = min(max(1e-6 * dt, 4 * float(np.spacing(size))), 0.01 * dt)
    starts, ends = common_spans(signals, tolerance)
    first = np.searchsorted(anchor.t, starts)
    last = np.searchsorted(anchor.t, ends, side="right")
    first, last, ends = first[last > first], last[last > first], ends[last > first]
    on_step = _is_on_step(anchor, dt, 0.9 if exact else 0.97)
    lengths = last - first if on_step else np.floor((ends - anchor.t[first]) / dt) + 1
    if lengths.sum() > MAX_ROWS:
        raise InputError(
            f"{where}: more than the limit of {MAX_ROWS:,} steps of {dt:g} s; is the time in seconds?"
        )
    lengths = lengths.astype(int)
    span = np.repeat(np.arange(len(first)), lengths)
    step = np.arange(len(span)) - (np.cumsum(lengths) - lengths)[span]
    t = anchor.t[first[span] + step] if on_step else anchor.t[first[span]] + step * dt
    return Grid(t, (np.diff(span) == 0) & (np.abs(np.diff(t) - dt) <= JITTER * dt), tolerance)


def _is_on_step(signal: Series, dt: float, share: float) -> bool:
    errors = np.diff(signal.t)[signal.joined] / dt - 1
    close = np.abs(errors) <= JITTER
    if not close.any() or close.mean() < share:
        return False
    return bool(abs(errors[close].mean()) <= _DRIFT + 3 * errors[close].std() / np.sqrt(close.sum()))
