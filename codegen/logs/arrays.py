"""Tables whose columns are arrays: data frames, mappings, and the files that hold such."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from .columns import Columns
from .limits import MAX_COLUMNS, MAX_ROWS
from .names import quoted, split_unit, tidy
from .numbers import parse_numbers


class ArrayTable(Columns):
    """A table of `rows` rows whose column at each place is `fetch(place)`, asked for only when needed."""

    def __init__(self, where: str, names: Sequence[str], rows: int, fetch: Callable[[int], np.ndarray]):
        if rows > MAX_ROWS or len(names) > MAX_COLUMNS:
            raise InputError(f"{where}: more than the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns")
        if not rows or not names:
            raise InputError(f"{where}: the table is empty")
        self.where, self.counts = where, {}
        self.names = tuple(map(tidy, names))
        self.units = tuple(split_unit(name)[1] for name in self.names)
        self._rows, self._fetch = rows, fetch
        self._arrays: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self._rows

    def load(self, numbers: Iterable[str | int] = (), texts: Iterable[str | int] = ()) -> None:
        for place in {*map(self.place, [*numbers, *texts])} - {*self._arrays}:
            values = self._fetch(place)
            seconds = _seconds(values)
            self._arrays[place] = values if seconds is None else seconds
            if seconds is not None:
                self.units = (*self.units[:place], "s", *self.units[place + 1 :])

    def column(self, name: str | int) -> np.ndarray:
        values, text = self._numbers(self.place(name))
        if text.sum() > np.isfinite(values).sum():
            row = int(text.argmax())
            cell = quoted(_text(self._array(name)[row]))
            raise InputError(f"{self._cell_at(row, self.place(name))}: {cell} is not a number")
        return values

    def is_numeric(self, name: str | int) -> bool:
        values, text = self._numbers(self.place(name))
        return bool(text.sum() <= np.isfinite(values).sum())

    def cells(self, name: str | int) -> tuple[np.ndarray, list[str]]:
        seen: dict[str, int] = {}
        codes = [seen.setdefault(_text(cell), len(seen)) for cell in self._array(name).tolist()]
        return np.array(codes), list(seen)

    def _array(self, name: str | int) -> np.ndarray:
        self.load([name])
        return self._arrays[self.place(name)]

    def _numbers(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """The column's numbers, and which of its cells are other text."""
        array = self._array(place)
        if array.dtype.kind in "biuf":
            with np.errstate(invalid="ignore"):  # a signalling NaN
                return np.where(np.isfinite(array), array.astype(float), np.nan), np.zeros(len(array), bool)
        codes, cells = self.cells(place)
        values, unreadable = parse_numbers(cells, ".")
        return values[codes], np.isin(codes, unreadable)

    def _cell_at(self, row: int, place: int) -> str:
        return f"{self.where}, row {row}, column {quoted(self.names[place])}"


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)) or repr(cell) in ("<NA>", "NaT"):
        return ""
    return cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)


def _seconds(values: np.ndarray) -> np.ndarray | None:
    """Dates, counted from 1970 and in UTC if they name no zone, or durations; None for anything else."""
    if values.dtype.kind in "mM":
        return (values - np.datetime64(0, "s") if values.dtype.kind == "M" else values) / np.timedelta64(
            1, "s"
        )
    if values.dtype.kind != "O" or not isinstance(next(filter(_text, values), None), datetime | timedelta):
        return None

    def seconds(cell: Any) -> float:
        if not _text(cell) or not isinstance(cell, datetime | timedelta):
            return math.nan
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        return (cell if cell.tzinfo else cell.replace(tzinfo=timezone.utc)).timestamp()

    return np.array([seconds(cell) for cell in values])


def is_frame(source: object) -> bool:
    """Whether this is a log in memory: a mapping, a data frame or a structured array."""
    is_structured = isinstance(source, np.ndarray) and bool(source.dtype.names)
    return is_structured or isinstance(source, Mapping) or hasattr(source, "columns")


def frame_table(frame: Any, where: str) -> ArrayTable:
    """The table of a log in memory. A column of rows, such as `q` [n, 4], gives `q[0]` to `q[3]`."""
    if isinstance(frame, np.ndarray):
        keys = frame.dtype.names or ()
    else:
        keys = frame if isinstance(frame, Mapping) else getattr(frame, "column_names", None) or frame.columns
    given = [(".".join(map(str, key)) if isinstance(key, tuple) else str(key), frame[key]) for key in keys]
    if len({name for name, _ in given}) < len(given):
        raise InputError(f"{where}: two columns have one name; rename one")
    index = getattr(frame, "index", None)
    if hasattr(index, "dtype"):  # pandas keeps the time there
        name = index.name or ("time" if index.dtype.kind in "mMf" else None)  # type: ignore[union-attr]
        given += [(str(name), index)] if name and name not in keys else []
    columns: dict[str, np.ndarray] = {}
    for name, values in given:
        try:
            array = np.asarray(values)
        except ValueError:
            raise InputError(f"{where}: the rows of column {quoted(name)} differ in length") from None
        if np.ma.isMaskedArray(values):
            array = np.where(np.ma.getmaskarray(values), np.array(None), array)
        if array.ndim not in (1, 2):
            raise InputError(f"{where}: column {quoted(name)} must hold a value for each row")
        columns |= split_array(name, array)
    if len({len(array) for array in columns.values()}) > 1:
        lengths = {len(array): name for name, array in columns.items()}
        shown = ", ".join(f"{quoted(name)} has {length}" for length, name in lengths.items())
        raise InputError(f"{where}: the columns differ in their number of rows: {shown}")
    arrays = list(columns.values())
    return ArrayTable(where, list(columns), len(arrays[0]) if arrays else 0, arrays.__getitem__)


def split_array(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    """A vector as it is, and a matrix as its columns."""
    if array.ndim == 1 or array.shape[1] == 1:
        return {name: array.reshape(-1)}
    return {f"{name}[{i}]": column for i, column in enumerate(array.T)}
