"""A binary log as topics that are decoded only when asked for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.errors import InputError
from .limits import MAX_ROWS
from .stream import Stream

RECEIVED = "received"
"""The field that tells when a recorder took a message in, in seconds."""
STAMP = "header.stamp"
_SAME_CLOCK = 0.2  # seconds: a stamp further than this from its message's arrival is on another clock
_RESTART = 1.0  # seconds that stamps step back when their clock starts again


class Topics(ABC):
    """The topics, messages or events of one log, each with its own fields and times."""

    kind: str
    qualified = True  # a signal is called "topic.field", and not "field"
    time_unit: str | None = None  # of fields that hold a time, if the format fixes it
    clock_names: tuple[str, ...] = ()  # what else `LogFormat.time` may call the usual clock

    def __init__(self, where: str) -> None:
        self.where = where
        self.types: dict[str, str] = {}  # each topic's type of message, or ""
        self.counts: Counter[str] = Counter()
        self.notes: list[str] = []

    @abstractmethod
    def fields(self, topic: str) -> Mapping[str, bool]:
        """A topic's fields, and whether each is text."""

    @abstractmethod
    def load(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Stream]:
        """Decodes these fields of these topics."""

    def times(self) -> dict[str, np.ndarray]:
        """The time of each topic's messages, with as little decoding as the format allows."""
        return {topic: stream.t for topic, stream in self.load(dict.fromkeys(self.types, ())).items()}

    def vehicle(self) -> str:
        """What the log says that it is from, such as "multirotor" or "plane"; "" if it does not say."""
        return ""

    def check_rows(self, topic: str, rows: int) -> None:
        """Refuses a topic that is too long."""
        if rows > MAX_ROWS:
            raise InputError(f"{self.where}: {topic} has more than the limit of {MAX_ROWS:,} rows")


def records(data: bytes, starts: ArrayLike, record: np.dtype) -> np.ndarray:
    """The records of one type that begin at these places."""
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(data, np.uint8), record.itemsize)
    return windows[np.asarray(starts, dtype=np.int64)].view(record)[:, 0]


def on_one_clock(
    streams: Mapping[str, Stream], stamps: Mapping[str, np.ndarray]
) -> tuple[dict[str, Stream], list[str]]:
    """Times messages by their senders' stamps, and not by the arrivals that `streams` come with.

    The first topic with sound stamps sets the clock. If that is not the recorder's, as in a simulator, the
    arrivals of topics that have no stamps on it are mapped to it. Returns the names of those topics too.
    """
    sound = {name: t for name, t in stamps.items() if _are_sound(t)}
    timed = {name: replace(streams[name], t=np.where(t > 0, t, np.nan)) for name, t in sound.items()}
    if all(_agree(timed[name].t, streams[name].t) for name in sound):
        return {**streams, **timed}, []
    leader = next(iter(sound))
    known = np.isfinite(timed[leader].t)
    arrivals, first = np.unique(streams[leader].t[known], return_index=True)
    offsets = timed[leader].t[known][first] - arrivals
    moved = []
    for name, stream in streams.items():
        mapped = stream.t + np.interp(stream.t, arrivals, offsets)
        if name not in sound or not _agree(timed[name].t, mapped):
            timed[name] = replace(stream, t=mapped)
            moved.append(name)
    return timed, moved


def steps_back(stamps: np.ndarray) -> bool:
    """Whether the clock of these stamps starts again."""
    return bool(np.any(np.diff(stamps[stamps > 0]) < -_RESTART))


def _are_sound(stamps: np.ndarray) -> bool:
    """Whether the stamps are filled in, move on, and are of one clock."""
    steps = np.diff(stamps[stamps > 0])
    is_filled = len(steps) > 0 and len(steps) + 1 >= 0.9 * len(stamps)
    return bool(is_filled and np.mean(steps != 0) > 0.3 and not steps_back(stamps))


def _agree(stamps: np.ndarray, arrivals: np.ndarray) -> bool:
    return bool(np.nanquantile(np.abs(stamps - arrivals), 0.75) < _SAME_CLOCK)
