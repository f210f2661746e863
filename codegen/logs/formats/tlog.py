"""A ground station's record of MAVLink (.tlog): each packet follows its arrival, in big-endian µs."""

from __future__ import annotations

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ....runtime.errors import InputError
from ..stream import Stream
from ..topics import RECEIVED, Topics, on_one_clock

_V1, _V2 = 0xFE, 0xFD
_MARK = re.compile(rb"[\xfd\xfe]")
_TIME_BYTES = 8
_STAMPS = {"time_boot_ms": 1e3, "time_usec": 1e6}
_NO_AUTOPILOT = 8  # HEARTBEAT.autopilot of a ground station, a gimbal or a companion
_VEHICLES = {  # by MAV_TYPE
    "multirotor": (2, 3, 13, 14, 15, 29, 35, 43),
    "plane": (1,),
    "helicopter": (4,),
    "rover": (10,),
    "boat": (11,),
    "submarine": (12,),
    "VTOL aircraft": range(19, 26),
}


def vehicle_of(mav_type: object) -> str:
    """The kind of vehicle that a MAV_TYPE stands for, or ""."""
    return next((name for name, types in _VEHICLES.items() if mav_type in types), "")


def is_tlog(data: bytes) -> bool:
    """Whether the file starts with two timed packets in a row."""
    size = _packet_size(data, _TIME_BYTES) if data[:1] == b"\0" else 0
    second = _TIME_BYTES + size
    return bool(size and _packet_size(data, second + _TIME_BYTES)) and data[:2] == data[second : second + 2]


def _packet_size(data: bytes, start: int) -> int:
    """The length of the packet that starts here; 0 if none does, or it is cut off."""
    if start + 8 > len(data) or data[start] not in (_V1, _V2):
        return 0
    size = data[start + 1] + (8 if data[start] == _V1 else 25 if data[start + 2] & 1 else 12)
    return size if start + size <= len(data) else 0


class Tlog(Topics):
    """A message is called "ATTITUDE" where the autopilot sent it, and "ATTITUDE[1]" from the next sender."""

    kind = "MAVLink telemetry"

    def __init__(self, data: bytes, where: str) -> None:
        from pymavlink.dialects.v20 import ardupilotmega

        super().__init__(where)
        self._data, self._dialect = data, ardupilotmega
        self._codec = ardupilotmega.MAVLink(None)
        found = self._index()
        self._autopilots = {
            sender: beat.type
            for (message, sender), starts in sorted(found.items(), key=lambda item: -len(item[1]))
            if message == ardupilotmega.MAVLINK_MSG_ID_HEARTBEAT
            for _, beat in self._decode(starts[:1])
            if beat.autopilot != _NO_AUTOPILOT
        }
        ranks = {sender: rank for rank, sender in enumerate(self._autopilots)}
        self._topics: dict[str, tuple[Any, array]] = {}
        senders: dict[int, int] = defaultdict(int)
        for message, sender in sorted(
            found, key=lambda key: (ranks.get(key[1], len(ranks)), -len(found[key]))
        ):
            if kind := ardupilotmega.mavlink_map.get(message):
                name = f"{kind.msgname}[{senders[message]}]" if senders[message] else kind.msgname
                self._topics[name] = (kind, found[message, sender])
                senders[message] += 1
        if not self._topics:
            raise InputError(f"{where}: the telemetry log holds no message that is known")
        self.types = {name: self._topics[name][0].msgname for name in sorted(self._topics)}

    def fields(self, topic: str) -> dict[str, bool]:
        kind = self._topics[topic][0]
        lengths = dict(zip(kind.ordered_fieldnames, kind.array_lengths, strict=True))
        fields: dict[str, bool] = {}
        for name, ctype in zip(kind.fieldnames, kind.fieldtypes, strict=True):
            elements = [] if ctype == "char" else [f"{name}[{i}]" for i in range(lengths[name])]
            fields |= dict.fromkeys(elements or [name], ctype == "char")
        return fields | {RECEIVED: False}

    def load(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Stream]:
        streams, stamps = {}, {}
        for topic, fields in wanted.items():
            kinds, starts = self.fields(topic), self._topics[topic][1]
            self.check_rows(topic, len(starts))
            clock = next((name for name in _STAMPS if name in kinds), None)
            values: dict[str, Any] = {
                name: [] if kinds[name] else array("d") for name in [*fields, *filter(None, [clock])]
            }
            arrivals = values.pop(RECEIVED, array("d"))
            places = [
                (column.append, *name.rstrip("]").partition("[")[::2]) for name, column in values.items()
            ]
            for arrival, message in self._decode(starts):
                arrivals.append(arrival)
                for append, name, index in places:
                    append(getattr(message, name)[int(index)] if index else getattr(message, name))
            self.counts["damaged_rows"] += len(starts) - len(arrivals)
            values[RECEIVED] = arrivals
            streams[topic] = Stream.of(self.where, arrivals, {name: values[name] for name in fields})
            if clock:
                stamps[topic] = np.asarray(values[clock]) / _STAMPS[clock]
        on_boot_clock = sorted(stamps, key=lambda topic: "time_boot_ms" not in self.fields(topic))
        return on_one_clock(streams, {topic: stamps[topic] for topic in on_boot_clock})[0]

    def times(self) -> dict[str, np.ndarray]:
        return {topic: np.array([*map(self._arrival, self._topics[topic][1])]) for topic in self.types}

    def vehicle(self) -> str:
        return vehicle_of(next(iter(self._autopilots.values()), None))

    def _index(self) -> dict[tuple[int, bytes], array]:
        """Where the packets of each message and sender start."""
        data, start = self._data, _TIME_BYTES
        found: dict[tuple[int, bytes], array] = defaultdict(lambda: array("q"))
        in_step = True
        while start < len(data):
            size = _packet_size(data, start)
            # After damage, only a packet with a right checksum shows where the next one starts.
            if not size or data[start - _TIME_BYTES] or not (in_step or any(self._decode([start]))):
                self.counts["damaged_rows"] += in_step
                mark = _MARK.search(data, start + 1)
                start, in_step = mark.start() if mark else len(data), False
                continue
            if data[start] == _V1:
                found[data[start + 5], data[start + 3 : start + 5]].append(start)
            else:
                message = int.from_bytes(data[start + 7 : start + 10], "little")
                found[message, data[start + 5 : start + 7]].append(start)
            start, in_step = start + size + _TIME_BYTES, True
        return found

    def _arrival(self, start: int) -> float:
        return int.from_bytes(self._data[start - _TIME_BYTES : start], "big") / 1e6

    def _decode(self, starts: Sequence[int]) -> Iterator[tuple[float, Any]]:
        """The arrival and message of each of these packets whose checksum is right."""
        for start in starts:
            try:
                message = self._codec.decode(
                    bytearray(self._data[start : start + _packet_size(self._data, start)])
                )
            except self._dialect.MAVError:
                continue
            if message.get_msgId() in self._dialect.mavlink_map:
                yield self._arrival(start), message
