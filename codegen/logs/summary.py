"""What a log holds: its topics and signals, their rates and their gaps."""

from __future__ import annotations

import fnmatch
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from .catalogue import Signal
from .columns import Columns
from .format import LogFormat
from .gaps import joined_samples
from .recording import Recording
from .sources import Source
from .stream import Stream, samples
from .topics import Topics

_USUAL_STEP = 0.1  # seconds: stands for the problem's step in telling a time's unit
_SHORTEST_GAP = 0.05  # seconds
_LABELS_SHOWN = 20
_FEW_SIGNALS = 60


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
class TopicSummary:
    """One topic or table. `content` is its type of message, or its first few signals."""

    name: str
    file: str
    content: str
    samples: int
    rate: float | None = None
    start: float | None = None
    end: float | None = None
    gaps: int = 0
    longest_gap: float | None = None


@dataclass(frozen=True)
class LogSummary:
    """The files of one run. A brief summary has no `signals`."""

    source: str
    formats: tuple[str, ...]
    signals: tuple[SignalSummary, ...]
    counts: dict[str, int]
    notes: tuple[str, ...]
    topics: tuple[TopicSummary, ...] = ()


def summarise(
    source: Source, form: LogFormat, dt: float | None = None, match: str = "", brief: bool = False
) -> LogSummary:
    """Describes the signals whose name holds `match`. A `brief` summary of many has only their topics."""
    recording, dt = Recording(source, form), dt or _USUAL_STEP
    parts = range(len(recording.parts))
    has_topics = any(part.is_qualified for part in recording.parts)
    if brief and (has_topics or sum(len(recording.signals_of(i)) for i in parts) > _FEW_SIGNALS):
        signals: tuple[SignalSummary, ...] = ()
        times = _times(recording, dt)
    else:
        signals, times = _signals(recording, match, dt)
    topics = tuple(
        TopicSummary(
            recording.parts[index].name,
            recording.parts[index].owner.where,
            _content(recording, index),
            len(t),
            **_timing(t, form, dt),
        )
        for index, t in sorted(times.items())
    )
    counts = {name: count for name, count in recording.counts.items() if count}
    return LogSummary(
        recording.where, tuple(recording.kinds), signals, counts, tuple(recording.notes), topics
    )


def _times(recording: Recording, dt: float) -> dict[int, np.ndarray]:
    """Each part's sorted times. Topics are not decoded for them, unless a field is to give the time."""
    parts = dict(enumerate(recording.parts))
    loaded = [i for i, part in parts.items() if isinstance(part.owner, Columns) or recording.form.time]
    times = {index: stream.t for index, stream in recording.load([], [], dt, loaded).items()}
    for log in () if recording.form.time else recording.logs:
        own = log.times()
        times |= {index: np.sort(own[part.name]) for index, part in parts.items() if part.owner is log}
        recording.counts["rows"] += sum(map(len, own.values()))
        recording.counts |= log.counts
        recording.notes += [note for note in log.notes if note not in recording.notes]
    return times


def _signals(
    recording: Recording, match: str, dt: float
) -> tuple[tuple[SignalSummary, ...], dict[int, np.ndarray]]:
    pattern = f"*{match.lower().replace('[', '[[]').replace('/', '.')}*"
    signals, left_out = recording.all_signals()
    chosen = [s for s in signals if fnmatch.fnmatchcase(s.name.lower().replace("/", "."), pattern)]
    if not chosen:
        causes = "".join(f"; {cause}" for cause in left_out[:3])
        raise InputError(
            f"{recording.where}: no signal matches {match!r}; nearest: {recording.nearest(match)}{causes}"
        )
    texts = []
    for index, part in enumerate(recording.parts):
        if isinstance(table := part.owner, Columns):
            clock = recording.time_columns(table)
            # An array is listed as its elements.
            own = [
                s
                for s in chosen
                if s.part == index and s.column not in clock and f"{s.name}[0]" not in table.names
            ]
            chosen = [signal for signal in chosen if signal.part != index] + own
            table.load([*clock, *(signal.column for signal in own)])
            texts += [signal for signal in own if not table.is_numeric(signal.column)]
    streams = recording.load([signal for signal in chosen if signal not in texts], texts, dt)
    recording.notes += [] if match else left_out
    described = tuple(_describe(signal, streams[signal.part], recording.form, dt) for signal in chosen)
    return described, {index: stream.t for index, stream in streams.items()}


def _content(recording: Recording, index: int) -> str:
    part = recording.parts[index]
    if isinstance(part.owner, Topics) and "/" in part.owner.types[part.name]:
        return part.owner.types[part.name]
    names = [signal.key if part.is_qualified else signal.name for signal in recording.signals_of(index)]
    names = [*dict.fromkeys(name.partition("[")[0] for name in names if "time" not in name.lower())]
    return ", ".join(names[:5]) + (", ..." if names[5:] else "")


def _timing(t: np.ndarray, form: LogFormat, dt: float) -> dict[str, Any]:
    """The rate is the number of samples a second, outside the pauses of the logger."""
    if not len(t):
        return {}
    intervals = np.diff(t)
    is_gap = ~joined_samples(t, min(dt, _SHORTEST_GAP), form.max_gap)
    # Gaps that come all the time are how this signal is logged.
    is_pause = (
        is_gap & (intervals > 2.5 * np.quantile(intervals, 0.95, method="lower")) if t.size > 1 else is_gap
    )
    logging = float(intervals[~is_pause].sum())
    return {
        "rate": int((~is_pause).sum()) / logging if logging else None,
        "start": float(t[0]),
        "end": float(t[-1]),
        "gaps": int(is_gap.sum()),
        "longest_gap": float(intervals.max()) if is_gap.any() else None,
    }


def _describe(signal: Signal, stream: Stream, form: LogFormat, dt: float) -> SignalSummary:
    t, values, repeated = samples(stream, signal.key)
    empty = len(stream.t) - len(t) - repeated
    summary = SignalSummary(signal.name, stream.file, len(t), empty, repeated, **_timing(t, form, dt))
    if labels := stream.labels.get(signal.key):
        return replace(summary, labels=tuple(filter(None, labels))[:_LABELS_SHOWN])
    return replace(summary, minimum=float(values.min()), maximum=float(values.max())) if len(t) else summary
