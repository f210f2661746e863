"""The files of one run: which signals they hold, and loading the wanted ones on one clock."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...runtime.errors import InputError
from .arrays import frame_table
from .clock import TICKS_PER_SECOND, guess_unit, stated_unit, time_column, unit_by_overlap
from .columns import ENCODING_ADVICE, Columns
from .dates import date_seconds
from .format import LogFormat
from .formula import parse_formula
from .names import fold, matches, nearest
from .numbers import restore_single
from .series import Series
from .sources import Source, read_bytes, run_pieces
from .stream import BinaryLog, Stream, in_order
from .table import Table
from .ulog import is_ulog, read_ulog
from .usd import is_usd, read_usd


@dataclass(frozen=True)
class Signal:
    """Where a signal is. `name` is what a formula calls it."""

    name: str
    part: int  # which table, topic or event
    group: str  # that part's name, which may be put before the signal's to tell it from a namesake
    column: str | int

    @property
    def key(self) -> str:
        """Its name among the columns of its loaded stream."""
        return str(self.column)


class Recording:
    """Opens the files of a run, each in the format that its content shows.

    `variables` are the problem's names: a column spelt exactly as one of them is taken for nothing else.
    """

    def __init__(self, source: Source, form: LogFormat, variables: Collection[str] = ()) -> None:
        pieces = run_pieces(source)
        places = [
            str(piece) if isinstance(piece, Path) else f"table{i + 1}" if pieces[1:] else "the table"
            for i, piece in enumerate(pieces)
        ]
        self.where = "+".join(places)
        self.form = form
        self.variables = variables
        self.kinds: list[str] = []
        self.signals: list[Signal] = []
        self.parts: list[Columns | Stream] = []
        self.counts: Counter[str] = Counter()
        self.notes: list[str] = []
        if not pieces:
            raise InputError("a run needs at least one file")
        for piece, place in zip(pieces, places, strict=True):
            if isinstance(piece, Path):
                self._open(piece)
            else:
                self._add_table(frame_table(piece, place), place, "table in memory")

    def _open(self, path: Path) -> None:
        data, where = read_bytes(path), str(path)
        if is_ulog(data):
            self._add_binary(read_ulog(data, where, self.form.time), qualified=True)
        elif is_usd(data):
            self._add_binary(read_usd(data, where), qualified=False)
        else:
            table = Table(data, where, log=True, encoding=self.form.encoding, decimal=self.form.decimal)
            self._add_table(table, path.stem, "text table")

    def _add_table(self, table: Columns, group: str, kind: str) -> None:
        self.signals += [
            Signal(name, len(self.parts), group, i) for i, name in enumerate(table.names) if name
        ]
        self.parts.append(table)
        self.kinds.append(kind)

    def _add_binary(self, log: BinaryLog, qualified: bool) -> None:
        for group, stream in log.streams.items():
            prefix = f"{group}." if qualified else ""
            self.signals += [Signal(prefix + name, len(self.parts), group, name) for name in stream.columns]
            self.parts.append(stream)
        self.kinds.append(log.kind)
        self.counts.update(log.counts)
        self.notes += log.notes

    def search(self, name: str) -> list[Signal]:
        """The signals that answer to a name."""
        names = [signal.name for signal in self.signals]
        for spelling in (name, re.sub(r"^(\w+)\[0\]\.", r"\1.", name)):
            if found := matches(spelling, names, self.variables):
                return [self.signals[i] for i in found]
        # "imu.wz" is the signal wz of a file such as imu_08.csv, or of a uSD event called imu.
        group, _, rest = name.partition(".")
        whole_word = re.compile(rf"(^|[\W_]){re.escape(fold(group))}($|[\W_])")
        inside = [signal for signal in self.signals if rest and whole_word.search(fold(signal.group))]
        inside = [signal for signal in inside if fold(signal.group) == fold(group)] or inside
        return [inside[i] for i in matches(rest, [signal.name for signal in inside])]

    def find(self, name: str, purpose: str) -> Signal:
        """The one signal of this name."""
        found = self.search(name)
        names = [signal.name for signal in self.signals]
        if not found:
            advice = (
                ENCODING_ADVICE if "\ufffd" in "".join(names) else "LogFormat in the problem maps columns"
            )
            raise InputError(
                f"{self.where}: no column {name!r} for {purpose}; nearest: {nearest(name, names)} ({advice})"
            )
        if len({signal.part for signal in found}) > 1:
            choices = " or ".join(f"`{signal.group}.{signal.name}`" for signal in found)
            raise InputError(
                f"{self.where}: several signals are called {name!r}; in LogFormat, write {choices}"
            )
        if len(found) > 1:
            places = " and ".join(str(int(signal.column) + 1) for signal in found if signal.key.isdigit())
            raise InputError(f"{self.where}: columns {places} are each called {name!r}; rename all but one")
        return found[0]

    def time_columns(self, table: Columns) -> list[int]:
        """The columns that a table's time is made from."""
        time = self.form.time
        if time is None:
            return [time_column(table, self.variables)[0]]
        if table.has(time) or not re.search(r"[-+*/`]", time):
            return [table.place(time)]
        return [table.place(name) for name in parse_formula(time, "LogFormat.time").signals]

    def load(self, numbers: Iterable[Signal], labels: Iterable[Signal], dt: float) -> dict[int, Stream]:
        """The parts that hold these signals, in seconds and sorted. `dt` helps to tell a time's unit."""
        numbers, labels = list(numbers), list(labels)
        streams: dict[int, Stream] = {}
        unclear = []
        for index in sorted({signal.part for signal in numbers + labels}):
            part = self.parts[index]
            own = [[signal for signal in signals if signal.part == index] for signals in (numbers, labels)]
            if isinstance(part, Stream):
                with np.errstate(invalid="ignore"):  # a signalling NaN
                    columns = {s.key: part.columns[s.key].astype(float) for s in own[0] + own[1]}
                streams[index] = Stream(part.file, part.t, columns)
            else:
                streams[index], in_seconds = self._load_table(part, *own)
                unclear += [] if in_seconds else [index]
        self._settle_units(streams, unclear, dt)
        for index, stream in streams.items():
            self.counts["rows"] += len(stream.t)
            streams[index], counts = in_order(stream)
            self.counts.update(counts)
            if counts.get("clock_restarts") and len(streams) > 1:
                raise InputError(f"{stream.file}: the clock starts again part-way; split the log there")
        return streams

    def _load_table(self, table: Columns, numbers: list[Signal], labels: list[Signal]) -> tuple[Stream, bool]:
        """The table's stream, and whether its times are known to be seconds."""
        clock = self.time_columns(table)
        table.load([*clock, *(signal.column for signal in numbers)], [signal.column for signal in labels])
        self.counts.update(table.counts)
        columns = {signal.key: restore_single(table.column(signal.column)) for signal in numbers}
        vocabulary = {}
        for signal in labels:
            if signal.key not in columns:
                codes, vocabulary[signal.key] = table.labels(signal.column)
                columns[signal.key] = np.where(np.array(vocabulary[signal.key])[codes] == "", np.nan, codes)
        ticks, unit = self._ticks(table, clock)
        if not np.isfinite(ticks).any():
            raise InputError(f"{table.where}: the time column holds no times")
        return Stream(table.where, ticks / TICKS_PER_SECOND[unit or "s"], columns, vocabulary), bool(unit)

    def _ticks(self, table: Columns, clock: list[int]) -> tuple[np.ndarray, str | None]:
        time = self.form.time
        if time is not None and not table.has(time):
            rows = np.arange(float(len(table)))
            joined = np.ones(len(rows) - 1, bool)
            formula = parse_formula(time, "LogFormat.time")
            value = formula.evaluate(lambda name, _: Series(rows, table.column(name), joined, 1.0))
            if formula.text_signals or not isinstance(value, Series) or len(value.t) != len(rows):
                raise InputError(f"LogFormat.time: {time!r} does not give a time for each row")
            return value.values, self.form.time_unit
        if self.form.time_format or not table.is_numeric(clock[0]):
            return date_seconds(table, clock[0], self.form.time_format), "s"
        return table.column(clock[0]), self.form.time_unit or stated_unit(table, clock[0])

    def _settle_units(self, streams: dict[int, Stream], unclear: list[int], dt: float) -> None:
        """Guesses the unit of the longest table; the others then take the unit that makes them overlap it."""
        settled = [stream.t for index, stream in streams.items() if index not in unclear]
        for index in sorted(unclear, key=lambda i: -len(streams[i].t)):
            stream = streams[index]
            unit = unit_by_overlap(stream.t, settled[0]) if settled else guess_unit(stream.t, dt, stream.file)
            streams[index] = Stream(
                stream.file, stream.t / TICKS_PER_SECOND[unit], stream.columns, stream.labels
            )
            settled.append(streams[index].t)
            if unit != "s":
                self.notes.append(f"{stream.file}: the times were taken to be in {unit}")
