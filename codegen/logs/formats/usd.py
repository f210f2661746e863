"""The binary log of the Crazyflie's uSD deck, versions 1 and 2.

All numbers are little-endian, and names end in a zero byte.

    header   0xBC, version (u16), number of events (u16)
    event    id (u16), name, number of variables (u16), then each variable as "name(c)", c a `struct` code
    record   event id (u16), time (version 1: u32 milliseconds; version 2: u64 microseconds), its variables
    end      CRC-32 of all that precedes (u32)
"""

from __future__ import annotations

import re
import zlib
from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from ....runtime.errors import InputError
from ..stream import Stream
from ..topics import Topics, records

_CLOCKS = {1: ("<u4", 1e3), 2: ("<u8", 1e6)}
_TYPES = dict(zip("bBhHiIlLqQefd?", "i1 u1 i2 u2 i4 u4 i4 u4 i8 u8 f2 f4 f8 u1".split(), strict=True))  # noqa: SIM905
_CRC_BYTES = 4
_TIMER = 0xFFFF  # the event `fixedFrequency`
_TIME = "\0time"  # no variable's name holds a zero


def is_usd(data: bytes) -> bool:
    """Whether the file starts as a uSD log."""
    return data[:1] == b"\xbc" and data[2:3] == b"\0"


class UsdLog(Topics):
    """A wrong CRC is refused; a log that stops short of its CRC is read, with a note."""

    kind = "Crazyflie uSD"
    qualified = False
    clock_names = ("t", "time", "timestamp")

    def __init__(self, data: bytes, where: str) -> None:
        super().__init__(where)
        version = int.from_bytes(data[1:3], "little")
        if version not in _CLOCKS:
            raise InputError(f"{where}: a Crazyflie uSD log of version {version}; versions 1 and 2 are read")
        clock, self._ticks_per_second = _CLOCKS[version]
        listed, position = _read_header(data, clock, where)
        intact = zlib.crc32(memoryview(data)[:-_CRC_BYTES]) == int.from_bytes(data[-_CRC_BYTES:], "little")
        # Of an event that is listed twice, the firmware writes the first entry; of its timer, the last.
        events = {event: entries[-1 if event == _TIMER else 0] for event, entries in listed.items()}
        starts, whole = _index(
            data, position, {e: record.itemsize for e, (_, record) in events.items()}, intact, where
        )
        self._rows: dict[str, np.ndarray] = {}
        for event, (name, record) in events.items():
            if starts[event]:
                self.check_rows(name, len(starts[event]))
                self._rows[f"{name}[{event}]" if name in self._rows else name] = records(
                    data, starts[event], record
                )
        if not self._rows:
            raise InputError(f"{where}: the Crazyflie uSD log holds no records")
        self.types = dict.fromkeys(self._rows, "")
        self.counts["cut_off_rows"] = int(not whole)
        if not intact:
            self.notes.append(f"{where}: the log is cut off before its CRC, so it could not be checked")

    def fields(self, topic: str) -> dict[str, bool]:
        return dict.fromkeys((self._rows[topic].dtype.names or ())[2:], False)

    def load(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Stream]:
        return {
            event: Stream(
                self.where, rows[_TIME] / self._ticks_per_second, {f: rows[f] for f in wanted[event]}
            )
            for event, rows in self._rows.items()
            if event in wanted
        }


def _index(
    data: bytes, position: int, sizes: Mapping[int, int], intact: bool, where: str
) -> tuple[dict[int, array], bool]:
    """Where each event's records start, and whether the last of them is whole."""
    end = len(data) - _CRC_BYTES if intact else len(data)
    starts = {event: array("q") for event in sizes}
    while position + 2 <= end:
        event = data[position] | data[position + 1] << 8
        if event not in sizes:
            if end - position < _CRC_BYTES and not intact:
                break
            cause = "" if end - position == _CRC_BYTES else f" near byte {position}"
            state = "its records do not match its header" if intact else "its CRC does not match"
            raise InputError(f"{where}: the Crazyflie uSD log is damaged{cause}: {state}")
        if position + sizes[event] > end:
            break
        starts[event].append(position)
        position += sizes[event]
    return starts, position >= end


def _read_header(data: bytes, clock: str, where: str) -> tuple[dict[int, list[tuple[str, np.dtype]]], int]:
    """Each event's names and record types by its id, and where the records start."""
    position = 3

    def damaged() -> InputError:
        return InputError(f"{where}: the Crazyflie uSD log's header is damaged or cut off at byte {position}")

    def number() -> int:
        nonlocal position
        if position + 2 > len(data):
            raise damaged()
        position += 2
        return int.from_bytes(data[position - 2 : position], "little")

    def text() -> str:
        nonlocal position
        start, stop = position, data.find(b"\0", position, position + 256)
        if stop < 0:
            raise damaged()
        position = stop + 1
        return data[start:stop].decode(errors="replace")

    events: dict[int, list[tuple[str, np.dtype]]] = {}
    for _ in range(number()):
        event, name = number(), text()
        fields = {"\0event": "<u2", _TIME: clock}
        for _ in range(number()):
            variable = re.fullmatch(r"(.+)\((.)\)", text())
            if not variable or variable[2] not in _TYPES:
                raise damaged()
            # A deck's configuration may list a variable twice.
            key = variable[1] if variable[1] not in fields else f"{variable[1]}#{len(fields)}"
            fields[key] = "<" + _TYPES[variable[2]]
        events.setdefault(event, []).append((name, np.dtype(list(fields.items()))))
    return events, position
