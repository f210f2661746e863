"""ArduPilot's DataFlash logs (.bin).

A record is 0xA3 0x95, its type, and its fields. Records of type FMT describe the others, and pymavlink gives
the meaning of their format letters. Only the places of records are noted until a message is asked for.
"""

from __future__ import annotations

import re
import struct
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....runtime.errors import InputError
from ..stream import RESET_COUNTER, Stream
from ..topics import Topics, records

_MAGIC, _FMT = b"\xa3\x95", 0x80
_FMT_RECORD = struct.Struct("<3xBB4s16s64s")
_CLOCKS = {"TimeUS": 1e6, "T": 1e3, "TimeMS": 1e3}  # in old GPS messages TimeMS is the time of the week
_LAST_PAGE = 528  # bytes of rubbish that a log on a flash chip may end in
_ESTIMATES = re.compile(r"ATT|ANG|POS|CTUN|PSC[NED]?|[XNE]K(F1|F6|Q\d?)")
# The filter logs its last reset of position and its primary core. Events tell of the height and the yaw.
_RESET_FIELDS = {"EV": ["Id"], "ERR": ["Subsys"], "XKF4": ["OFN", "OFE", "PI"], "NKF4": ["OFN", "OFE", "PI"]}
_RESET_CODES = {"Id": (60, 62), "Subsys": (24,)}
_FIRMWARE = {
    "Copter": "multirotor",
    "Plane": "plane",
    "Rover": "rover",
    "Sub": "submarine",
    "Blimp": "airship",
}


def is_dataflash(data: bytes) -> bool:
    """Whether the file starts as a DataFlash log."""
    return data.startswith(_MAGIC + bytes([_FMT]))


@dataclass(frozen=True)
class _Message:
    name: str
    record: np.dtype
    scales: Mapping[str, float]
    starts: array

    @property
    def columns(self) -> tuple[str, ...]:
        return self.record.names or ()

    @property
    def clock(self) -> str | None:
        return next(
            (name for name in _CLOCKS if name in self.columns and self.record[name].kind in "iu"), None
        )


class DataFlash(Topics):
    """Instance 0 of a message is called "IMU", and the next "IMU[1]"."""

    kind = "ArduPilot DataFlash"

    def __init__(self, data: bytes, where: str) -> None:
        super().__init__(where)
        self._data = data
        by_type = self._index()
        self._messages = {message.name: message for message in by_type.values() if message.starts}
        units = dict(
            zip(self._column("FMTU", "FmtType").tolist(), self._texts("FMTU", "UnitIds"), strict=False)
        )
        self._topics: dict[str, tuple[_Message, np.ndarray]] = {}
        for kind, message in sorted(by_type.items(), key=lambda item: item[1].name):
            if message.clock and message.starts:
                self.check_rows(message.name, len(message.starts))
                self._add_instances(message, units.get(kind, "").find("#"))
        if not self._topics:
            raise InputError(f"{where}: the DataFlash log holds no messages with a time")
        self.types = {topic: message.name for topic, (message, _) in self._topics.items()}

    def fields(self, topic: str) -> dict[str, bool]:
        message = self._topics[topic][0]
        fields = {
            name: message.record[name].kind == "S"
            for name in message.columns
            if not message.record[name].shape
        }
        return fields | ({RESET_COUNTER: False} if _ESTIMATES.fullmatch(message.name) else {})

    def load(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Stream]:
        streams = {}
        for topic, fields in wanted.items():
            message, starts = self._topics[topic]
            assert message.clock
            t = self._field(message, message.clock, starts) / _CLOCKS[message.clock]
            columns: dict[str, object] = {}
            for name in fields:
                if name not in message.columns:
                    columns[name] = np.searchsorted(self._resets(), t, side="right")
                elif (values := self._field(message, name, starts)).dtype.kind == "S":
                    columns[name] = [_text(value) for value in values]
                else:
                    columns[name] = values * message.scales[name] if name in message.scales else values
            streams[topic] = Stream.of(self.where, t, columns)
        return streams

    def vehicle(self) -> str:
        for text in [*self._texts("VER", "FWS"), *self._texts("MSG", "Message")]:
            if found := re.match(rf"(?:Ardu|APM:)({'|'.join(_FIRMWARE)})\b", text):
                return _FIRMWARE[found[1]]
        return ""

    def _index(self) -> dict[int, _Message]:
        """Finds every record. After damage it goes on from the next place that looks like one."""
        data, position, skipped = self._data, 0, 0
        sizes, end = [0] * 256, len(data)
        sizes[_FMT] = _FMT_RECORD.size
        starts: dict[int, array] = defaultdict(lambda: array("q"))
        messages: dict[int, _Message] = {}
        last: array | None = None
        while position + 3 <= end:
            kind = data[position + 2]
            if not sizes[kind] or not data.startswith(_MAGIC, position):
                following = data.find(_MAGIC, position + 1)
                if following < 0:
                    break
                if last:  # the damage may have begun inside the record before
                    last.pop()
                skipped, position, last = skipped + (end - following > _LAST_PAGE), following, None
                continue
            if position + sizes[kind] > end:
                self.counts["cut_off_rows"] = 1
                break
            if kind == _FMT:
                described, size, *texts = _FMT_RECORD.unpack_from(data, position)
                if not sizes[described] and size >= 3:
                    sizes[described] = size
                    if message := _describe(size, starts[described], *map(_text, texts)):
                        messages[described] = message
            last = starts[kind]
            last.append(position)
            position += sizes[kind]
        if skipped:
            self.counts["damaged_rows"] = skipped
            self.notes.append(f"{self.where}: {skipped} damaged parts of the log were skipped")
        return messages

    def _add_instances(self, message: _Message, place: int) -> None:
        starts = np.asarray(message.starts)
        if not 0 <= place < len(message.columns) or message.record[place].kind not in "iuS":
            self._topics[message.name] = (message, starts)
            return
        instances = self._field(message, message.columns[place], starts)
        for instance in np.unique(instances)[:256].tolist():
            label = _text(instance) if isinstance(instance, bytes) else instance
            name = f"{message.name}[{label}]" if label else message.name
            self._topics[name] = (message, starts[instances == instance])

    def _field(self, message: _Message, name: str, starts: np.ndarray) -> np.ndarray:
        assert message.record.fields
        kind, offset = message.record.fields[name][:2]
        return records(self._data, starts + offset, kind)

    def _column(self, name: str, field: str) -> np.ndarray:
        """A field of all of a message's records; empty if the log has none."""
        message = self._messages.get(name)
        if message is None or field not in message.columns or message.record[field].shape:
            return np.empty(0)
        return self._field(message, field, np.asarray(message.starts))

    def _texts(self, name: str, field: str) -> list[str]:
        return [_text(value) for value in self._column(name, field) if isinstance(value, bytes)]

    def _resets(self) -> np.ndarray:
        """When the estimator reset its position, height or yaw, or another of its cores took over."""
        times = [np.empty(0)]
        wanted = {
            topic: [field for field in fields if field in self.fields(topic)]
            for topic, fields in _RESET_FIELDS.items()
            if topic in self.types
        }
        for stream in self.load(wanted).values():
            for field, values in stream.columns.items():
                codes = _RESET_CODES.get(field)
                times.append(
                    stream.t[np.isin(values, codes) if codes else np.append(False, values[1:] != values[:-1])]
                )
        return np.unique(np.concatenate(times))


def _describe(size: int, starts: array, name: str, letters: str, columns: str) -> _Message | None:
    """The message that an FMT record describes; None if the description is unsound."""
    from pymavlink.DFReader import FORMAT_TO_STRUCT

    names = columns.split(",")
    if len({*names} - {""}) != len(letters) or len(names) != len(letters) or {*letters} - {*FORMAT_TO_STRUCT}:
        return None
    codes, scales, _ = zip(*(FORMAT_TO_STRUCT[letter] for letter in letters), strict=True)
    kinds = [
        np.dtype("(32,)<i2" if letter == "a" else f"S{code[:-1]}" if code.endswith("s") else f"<{code}")
        for letter, code in zip(letters, codes, strict=True)
    ]
    *offsets, end = np.cumsum([3, *(kind.itemsize for kind in kinds)]).tolist()
    if end != size:
        return None
    record = np.dtype({"names": names, "formats": kinds, "offsets": offsets, "itemsize": size})
    return _Message(name, record, {n: scale for n, scale in zip(names, scales, strict=True) if scale}, starts)


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="replace")
