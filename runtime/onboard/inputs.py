"""The files that the onboard loop reads: a reference, and a map that may be replaced during the flight."""

import codecs
import csv
import io
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..onnx_map import MapFunction

_REMEDY = "`hgpmpc reference` writes a complete one"


def read_full_reference(
    path: Path, states: Sequence[str], inputs: Sequence[str], dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Read a CSV with `t`, every state and every input, a row per step. On board, nothing is filled in."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    names = ["t", *states, *inputs]
    rows = _rows_from_header(path, text, names)
    header = rows[0][1]
    for name in names:
        if header.count(name) != 1:
            fault = "more than one column" if name in header else "no column"
            raise InputError(f"{path}: the reference has {fault} {name}; {_REMEDY}")
    if len(rows) < 3:
        raise InputError(f"{path}: a reference needs at least two rows")
    places = [header.index(name) for name in names]
    table = np.empty((len(rows) - 1, len(names)))
    for k, (line, cells) in enumerate(rows[1:]):
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(cells)} cells under {len(header)} headings")
        table[k] = [_number(cells[i], f"{path}, line {line}, column {header[i]}") for i in places]
        if abs(table[k, 0] - table[0, 0] - k * dt) > 0.05 * dt:
            raise InputError(
                f"{path}, line {line}: t is {cells[places[0]]}, but rows must be {dt:g} s apart; {_REMEDY}"
            )
    return table[:, 1 : 1 + len(states)], table[:, 1 + len(states) :]


def _rows_from_header(path: Path, text: str, names: Sequence[str]) -> list[tuple[int, list[str]]]:
    """The header and the filled rows below it, with their line numbers, split by whichever delimiter fits."""
    lowered = [name.lower() for name in names]  # case counts only where it tells two names apart
    spelling = {name.lower(): name for name in names if lowered.count(name.lower()) == 1}
    for delimiter in ",;\t":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: not CSV: {error}") from error
        rows = [row for row in rows if any(row[1])]
        for index, (line, cells) in enumerate(rows):
            header = [spelling.get(cell.lower(), cell) for cell in cells]
            if len(set(names) & set(header)) > 1:
                return [(line, header), *rows[index + 1 :]]
    raise InputError(f"{path}: no header with the columns {', '.join(names)}; {_REMEDY}")


def _number(cell: str, where: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: expected a finite number with a decimal point, found {cell!r}")
    return value


class MapWatcher:
    """Loads and checks each new version of a map file on its own thread, so that no deadline pays for it."""

    def __init__(
        self, path: Path, prepare: Callable[[bytes], MapFunction], warn: Callable[[str], None]
    ) -> None:
        self._path, self._prepare, self._warn = path, prepare, warn
        try:
            self._stamp = self._read_stamp()
            self._content = path.read_bytes()
            self._newest = self._taken = prepare(self._content)
        except (OSError, InputError) as error:
            raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
        self._closed = threading.Event()

    @property
    def current(self) -> MapFunction:
        """The map that was taken last, or the first."""
        return self._taken

    def take(self) -> MapFunction | None:
        """The newest sound map, if it is not the current one."""
        newest = self._newest
        if newest is self._taken:
            return None
        self._taken = newest
        return newest

    def poll(self) -> None:
        """Look at the file once. A missing, half-written or foreign file leaves the map as it is."""
        try:
            stamp = self._read_stamp()
            if stamp == self._stamp:
                return
            self._stamp = stamp
            content = self._path.read_bytes()
        except OSError:
            return
        if content != self._content:
            try:
                self._newest, self._content = self._prepare(content), content
            except InputError as error:
                self._warn(f"{self._path} has changed, but is not taken: {error}")

    def __enter__(self) -> "MapWatcher":
        self._thread = threading.Thread(target=self._watch, name="map watcher", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._closed.wait(0.1):
            self.poll()

    def _read_stamp(self) -> tuple[int, ...]:
        status = self._path.stat()
        return status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns
