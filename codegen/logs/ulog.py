"""PX4's ULog files, through pyulog."""

from __future__ import annotations

import contextlib
import io
from collections import Counter

from ...runtime.errors import InputError
from .stream import BinaryLog, Stream


class _Circling(Exception):
    """pyulog has come back to the same place too often."""


class _OneWayFile(io.BytesIO):
    """Stops pyulog, which can go round for ever when a damaged message's length points past the end."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._size = len(data)
        self._returns: Counter[int] = Counter()

    def seek(self, offset: int, whence: int = 0, /) -> int:
        from_end = self.tell() >= self._size
        position = super().seek(offset, whence)
        if from_end:
            self._returns[position] += 1
            if self._returns[position] > 10:
                raise _Circling
        return position


def is_ulog(data: bytes) -> bool:
    """Whether the file starts as a ULog."""
    return data.startswith(b"ULog\x01\x12\x35")


def read_ulog(data: bytes, where: str, time: str | None) -> BinaryLog:
    """Decodes a log into a stream for each topic instance: "topic" for the first, "topic[1]" for the next.

    A topic is timed by its field called `time` if it has one, else by "timestamp".
    """
    from pyulog import ULog

    try:
        # pyulog prints its warnings, which would spoil a command's JSON.
        with contextlib.redirect_stdout(io.StringIO()):
            log = ULog(_OneWayFile(data))
    except _Circling:
        raise InputError(f"{where}: the ULog is damaged: a message runs past the end of the file") from None
    except Exception as error:  # pyulog has no error type of its own
        raise InputError(f"{where}: the ULog is damaged ({type(error).__name__}: {error})") from None
    streams = {}
    for topic in log.data_list:
        clock = time if time in topic.data else "timestamp"
        if clock in topic.data:
            name = f"{topic.name}[{topic.multi_id}]" if topic.multi_id else topic.name
            fields = {key: values for key, values in topic.data.items() if "_padding" not in key}
            streams[name] = Stream(where, topic.data[clock] / 1e6, fields)
    if not streams:
        raise InputError(f"{where}: the ULog holds no data")
    notes = (f"{where}: parts of the ULog are damaged and were skipped",) if log.file_corruption else ()
    return BinaryLog("PX4 ULog", streams, {"logger_dropouts": len(log.dropouts)}, notes)
