"""The runs of a flight: their logs, and the account of each."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ..manifest import Manifest
from .flight_log import FlightLog
from .report import RunReport
from .steering import Step
from .timer import Timer

# The last tells the log reader that the problem's own log format does not apply.
_EXTRA_COLUMNS = ("status", "state_age", "latency", "learnt_share", "plain_log")
_DISTRUSTED = 0.5  # the share of the learnt model in use, below which the operator is told


class Recorder:
    def __init__(self, folder: Path, manifest: Manifest, timer: Timer, warn: Callable[[str], None]) -> None:
        columns = ["t", *manifest.states, *manifest.inputs, *manifest.parameters]
        extras = [name if name not in columns else f"run.{name}" for name in _EXTRA_COLUMNS]
        self._log = FlightLog(folder, columns + extras, warn)
        self._manifest, self._timer, self._warn = manifest, timer, warn
        self._distrusted = False
        self._statuses: Counter[str] = Counter()
        self._missed = 0
        self._ends: list[float] = []
        self.runs: list[RunReport] = []

    @property
    def last_end(self) -> float:
        """When the last step of the last run was due."""
        return self._ends[-1]

    def begin(self, new_map: bool) -> Path:
        path = self._log.begin()
        self._statuses, self._missed, self._distrusted = Counter(), self._timer.missed, False
        self.runs.append(RunReport(str(path), False, new_map, 0, 0, {}))
        self._ends.append(math.inf)
        return path

    def write(self, k: int, step: Step) -> None:
        self._statuses[step.status] += 1
        share = step.result.learnt_share
        if share < _DISTRUSTED and not self._distrusted:
            self._distrusted = True
            self._warn(f"run {len(self.runs)}: the learnt model predicts badly, so {share:.0%} of it is used")
        values = [*step.x.tolist(), *step.applied.tolist(), *self._manifest.parameters.values()]
        cells = [f"{value:.12g}" if math.isfinite(value) else "" for value in values]
        notes = [step.status, f"{step.age:.4f}", f"{self._timer.latency:.6f}", f"{share:.2f}", 1]
        self._log.write(self._timer.due, [f"{k * self._manifest.dt:.12g}", *cells, *notes])

    def end(self, finished: bool) -> None:
        self._ends[-1] = self._timer.due
        self.runs[-1] = dataclasses.replace(
            self.runs[-1],
            finished=finished,
            steps=self._statuses.total(),
            missed_deadlines=self._timer.missed - self._missed,
            statuses=dict(self._statuses),
        )

    def take_back(self, since: float) -> None:
        """The commands from `since` on may not have been obeyed, or the states not have been true."""
        self._log.drop_after(since)
        for i, end in enumerate(self._ends):
            if end >= since:
                self.runs[i] = dataclasses.replace(self.runs[i], finished=False)

    def close(self) -> None:
        self._log.close()
