"""What a log holds: its signals, their rates and their gaps."""

from __future__ import annotations

import fnmatch
from dataclasses import dataclass

import numpy as np

from ...runtime.errors import InputError
from .columns import Columns
from .format import LogFormat
from .names import nearest
from .recording import Recording, Signal
from .series import longest_interval, usual_interval
from .sources import Source
from .stream import Stream, samples

_USUAL_STEP = 0.1  # seconds: stands for the problem's step in telling a time's unit
_LABELS_SHOWN = 20


@dataclass(frozen=True)
class SignalSummary:
    """One signal. Times are in seconds; what cannot be known of it is None."""

    name: str
    file: str
    samples: int
    empty: int
    repeated: int
    rate: float | None = None
    start: float | None = None
    end: float | None = None
    gaps: int = 0
    longest_gap: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    labels: tuple[str, ...] | None = None  # the first few, if it is text


@dataclass(frozen=True)
class LogSummary:
    """The files of one run."""

    source: str
    formats: tuple[str, ...]
    signals: tuple[SignalSummary, ...]
    counts: dict[str, int]
    notes: tuple[str, ...]


def summarise(source: Source, form: LogFormat, dt: float | None = None, match: str = "") -> LogSummary:
    """Describes the signals whose name holds `match`. With a step `dt`, gaps far below it are not counted."""
    recording = Recording(source, form)
    pattern = f"*{match.lower().replace('[', '[[]')}*"
    chosen = [signal for signal in recording.signals if fnmatch.fnmatchcase(signal.name.lower(), pattern)]
    if not chosen:
        names = nearest(match, (signal.name for signal in recording.signals))
        raise InputError(f"{recording.where}: no signal matches {match!r}; nearest: {names}")
    texts = []
    for index, table in enumerate(recording.parts):
        if isinstance(table, Columns):
            clock = recording.time_columns(table)
            chosen = [signal for signal in chosen if signal.part != index or signal.column not in clock]
            own = [signal for signal in chosen if signal.part == index]
            table.load([*clock, *(signal.column for signal in own)])
            texts += [signal for signal in own if not table.is_numeric(signal.column)]
    streams = recording.load([signal for signal in chosen if signal not in texts], texts, dt or _USUAL_STEP)
    signals = tuple(_describe(signal, streams[signal.part], form, dt or 0.0) for signal in chosen)
    counts = {name: count for name, count in recording.counts.items() if count}
    return LogSummary(recording.where, tuple(recording.kinds), signals, counts, tuple(recording.notes))


def _describe(signal: Signal, stream: Stream, form: LogFormat, dt: float) -> SignalSummary:
    t, values, repeated = samples(stream, signal.key)
    empty = len(stream.t) - len(t) - repeated
    if not len(t):
        return SignalSummary(signal.name, stream.file, 0, empty, repeated)
    intervals = np.diff(t)
    is_gap = intervals > (form.max_gap or longest_interval(usual_interval(t), dt))
    labels = stream.labels.get(signal.key)
    return SignalSummary(
        signal.name,
        stream.file,
        len(t),
        empty,
        repeated,
        rate=None if is_gap.all() else 1 / float(intervals[~is_gap].mean()),
        start=float(t[0]),
        end=float(t[-1]),
        gaps=int(is_gap.sum()),
        longest_gap=float(intervals.max()) if is_gap.any() else None,
        minimum=None if labels else float(values.min()),
        maximum=None if labels else float(values.max()),
        labels=tuple(filter(None, labels))[:_LABELS_SHOWN] if labels else None,
    )
