"""The onboard loop's logs: a plain CSV per run, written row by row off the loop's thread."""

import csv
import io
import os
import queue
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from ..errors import InputError

_SYNC_PERIOD = 1.0  # seconds of log that a power cut may cost
_REVOCABLE = 20_000  # rows


class FlightLog:
    """Writes `run-001.csv`, `run-002.csv`... after the folder's last such file, and overwrites nothing.

    Each row reaches the operating system in one write, so a killed process leaves whole rows. A slow or
    full disk never stops the flight: the fault goes to `warn`.
    """

    def __init__(self, folder: Path, columns: Sequence[str], warn: Callable[[str], None]) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = os.listdir(folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold the logs: {error.strerror}") from error
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: cannot hold the logs: it is not writable")
        numbers = [int(match[1]) for name in names if (match := re.fullmatch(r"run-(\d+)\.csv", name))]
        self._number = max(numbers, default=0)
        self._folder = folder
        self._columns = columns
        self._warn = warn
        self._file: io.FileIO | None = None
        self._row_starts: deque[tuple[float, str, int]] = deque(maxlen=_REVOCABLE)
        self._synced = 0.0
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="flight log", daemon=True)
        self._thread.start()

    def begin(self) -> Path:
        """Start the next run's file."""
        self._number += 1
        path = self._folder / f"run-{self._number:03d}.csv"
        self._jobs.put(lambda: self._open(path))
        return path

    def write(self, when: float, row: Sequence[object]) -> None:
        self._jobs.put(lambda: self._append(when, row))

    def drop_after(self, when: float) -> None:
        """Take back the rows from `when` on, also those of earlier runs, and end this run's file."""
        self._jobs.put(lambda: self._truncate(when))

    def close(self) -> None:
        """Wait until everything is on the disk."""
        self._jobs.put(self._finish)
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job()
            except OSError as error:
                self._file = None
                self._warn(f"{self._folder}: the rest of this run is not logged: {error}")

    def _open(self, path: Path) -> None:
        self._finish()
        self._file = io.FileIO(os.fspath(path), "x")
        self._write_line(self._file, self._columns)

    def _append(self, when: float, row: Sequence[object]) -> None:
        if self._file is None:
            return
        self._row_starts.append((when, str(self._file.name), self._file.tell()))
        self._write_line(self._file, row)
        if time.monotonic() - self._synced > _SYNC_PERIOD:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _truncate(self, when: float) -> None:
        self._finish()
        ends = {}
        while self._row_starts and self._row_starts[-1][0] >= when:
            _, name, start = self._row_starts.pop()
            ends[name] = start
        for name, end in ends.items():
            os.truncate(name, end)

    def _finish(self) -> None:
        if self._file is not None:
            with self._file as file:
                self._file = None
                os.fsync(file.fileno())

    @staticmethod
    def _write_line(file: io.FileIO, cells: Sequence[object]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(cells)
        line, start = text.getvalue().encode(), file.tell()
        if file.write(line) != len(line):
            file.truncate(start)
            raise OSError("the disk is full")
