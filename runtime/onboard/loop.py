"""The onboard loop: read the state, step the controller and send the command, once every `dt`."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..controller import Controller
from ..link import Link, Observation
from ..result import Status, StepResult
from .flight_log import FlightLog
from .inputs import MapWatcher
from .settings import LoopSettings
from .timer import Clock, Timer, Timing

# The last tells the log reader that the problem's own log format does not apply.
_EXTRA_COLUMNS = ("status", "state_age", "latency", "plain_log")


@dataclass(frozen=True)
class RunReport:
    """One pass over the reference."""

    log: str
    finished: bool
    new_map: bool
    steps: int
    missed_deadlines: int
    statuses: dict[str, int]
    """Steps by the controller's status, or "stale_state"."""


@dataclass(frozen=True)
class LoopReport:
    outcome: str
    """"finished", "stopped", "control lost", "stale state" or "no solution"."""
    timing: Timing
    runs: tuple[RunReport, ...]


class _Halt(Exception):
    """Ends the loop; the argument is the outcome."""


class Loop:
    """Stands by until the vehicle obeys, flies the runs, then holds. Call `fly` once."""

    def __init__(
        self,
        controller: Controller,
        link: Link,
        settings: LoopSettings,
        say: Callable[[str], None] = lambda message: None,
        clock: Clock = time,
    ) -> None:
        self._controller, self._link, self._settings, self._say = controller, link, settings, say
        self._manifest = manifest = controller.manifest
        self._clock = clock
        self._timer = Timer(manifest.dt, clock)
        self._max_age = settings.max_age or max(2 * manifest.dt, 0.05)
        self._patience = min(round(settings.patience / manifest.dt), manifest.horizon - 1)
        self._no_state = np.full(len(manifest.states), math.nan)
        self._delay = round(manifest.delay / manifest.dt, 9)
        self._sent: deque[np.ndarray] = deque(maxlen=math.floor(self._delay) + 2)
        self._last_good = 0
        self._used_time = -math.inf
        self._confirmed: float | None = None
        self._stopping = False
        self._runs: list[RunReport] = []

    def stop(self) -> None:
        """End the loop at its next step. Safe in a signal handler or another thread."""
        self._stopping = True

    def fly(
        self, x_ref: np.ndarray, u_ref: np.ndarray, logs: Path, maps: MapWatcher | None = None
    ) -> LoopReport:
        """Follow the reference, which has a row of states and of inputs per step and one for its end."""
        manifest = self._manifest
        columns = ["t", *manifest.states, *manifest.inputs, *manifest.parameters]
        extras = [name if name not in columns else f"run.{name}" for name in _EXTRA_COLUMNS]
        log = FlightLog(logs, columns + extras, self._say)
        outcome, rows, horizon = "finished", len(x_ref), manifest.horizon
        try:
            self._stand_by(x_ref[[0] * (horizon + 1)], u_ref[[0] * horizon])
            for left in range(self._settings.runs, 0, -1):
                # Near the end of a run, the horizon reaches into the next.
                order = np.arange(rows + horizon)
                order = np.where(order < left * (rows - 1), order % (rows - 1), rows - 1)
                self._run(x_ref[order], u_ref[order], rows - 1, log, maps)
            self._hold(x_ref[[-1] * (horizon + 1)], u_ref[[-1] * horizon])
        except _Halt as halt:
            outcome = halt.args[0]
        finally:
            try:
                self._link.close()
            finally:
                log.close()
        return LoopReport(outcome, self._timer.timing(), tuple(self._runs))

    def _stand_by(self, x_ref: np.ndarray, u_ref: np.ndarray) -> None:
        """An autopilot hands over only to a stream of commands: send those that lead to the start."""
        announced = ""
        while True:
            self._next_tick()
            seen = self._link.read()
            waiting_for = "a fresh state"
            if seen is not None and self._is_fresh(seen):
                self._controller.reset()  # it must learn nothing from commands that were not obeyed
                result = self._controller.step(seen.x, x_ref, u_ref, self._sent[-1] if self._sent else None)
                waiting_for = "a state that the controller accepts"
                if result.status < Status.BAD_INPUT:
                    self._send(result)
                    waiting_for = "the vehicle to hand over control"
                    if seen.in_control:
                        self._confirmed = seen.confirmed
                        return
            if waiting_for != announced:
                announced = waiting_for
                self._say(f"waiting for {waiting_for}")

    def _run(
        self, x_ref: np.ndarray, u_ref: np.ndarray, steps: int, log: FlightLog, maps: MapWatcher | None
    ) -> None:
        new_map = maps.take() if maps else None
        if new_map is not None:
            self._controller.set_map(new_map)
        path = log.begin()
        self._say(f"run {len(self._runs) + 1}{' with a new map' if new_map else ''}: logging to {path}")
        timer, manifest = self._timer, self._manifest
        first, missed, finished = timer.tick + 1, timer.missed, False
        statuses: Counter[str] = Counter()
        try:
            while timer.tick < first + steps - 1:
                skipped = self._next_tick()
                k = min(timer.tick - first, steps)
                window = x_ref[k : k + manifest.horizon + 1], u_ref[k : k + manifest.horizon]
                x, status, age = self._control(*window, skipped)
                statuses[status] += 1
                values = [*x.tolist(), *self._applied().tolist(), *manifest.parameters.values()]
                cells = [f"{value:.12g}" if math.isfinite(value) else "" for value in values]
                t = f"{(timer.tick - first) * manifest.dt:.12g}"
                log.write(timer.due, [t, *cells, status, f"{age:.4f}", f"{timer.latency:.6f}", 1])
            finished = True
        except _Halt as halt:
            if halt.args[0] == "control lost" and self._confirmed is not None:
                log.drop_after(self._confirmed)  # these inputs may never have been applied
            raise
        finally:
            counts = statuses.total(), timer.missed - missed, dict(statuses)
            self._runs.append(RunReport(str(path), finished, new_map is not None, *counts))

    def _hold(self, x_ref: np.ndarray, u_ref: np.ndarray) -> None:
        end = self._timer.tick + self._settings.hold / self._manifest.dt
        if self._settings.hold:
            self._say("holding the reference's last row: take over, or press Ctrl-C")
        try:
            while self._timer.tick < end:
                self._control(x_ref, u_ref, self._next_tick())
        except _Halt as halt:
            if halt.args[0] not in ("stopped", "control lost"):
                raise

    def _next_tick(self) -> int:
        skipped = self._timer.wait()
        if self._stopping:
            raise _Halt("stopped")
        if self._sent:
            self._sent.extend([self._sent[-1]] * min(skipped, len(self._sent) + 2))
        return skipped

    def _control(self, x_ref: np.ndarray, u_ref: np.ndarray, skipped: int) -> tuple[np.ndarray, str, float]:
        """One step in control. Returns the state if it is a new one (else NaN), the status and the age."""
        seen = self._link.read()
        if seen is not None and not seen.in_control:
            raise _Halt("control lost")
        fresh = seen is not None and self._is_fresh(seen)
        x = seen.x if seen is not None and fresh else self._no_state
        applied = None
        if skipped:
            # A step with no state keeps the controller from taking two distant states as neighbours.
            self._controller.step(self._no_state, x_ref, u_ref)
            applied = self._sent[-1]
        result = self._controller.step(x, x_ref, u_ref, applied)
        if result.status >= Status.BAD_INPUT and self._timer.tick - self._last_good > self._patience:
            raise _Halt("no solution" if fresh else "stale state")
        self._send(result)
        if seen is None:
            return x, "stale_state", math.inf
        is_new, self._used_time, self._confirmed = seen.time > self._used_time, seen.time, seen.confirmed
        status = result.status.name.lower() if fresh else "stale_state"
        return np.asarray(x) if is_new else self._no_state, status, self._timer.due - seen.time

    def _is_fresh(self, seen: Observation) -> bool:
        return abs(self._clock.monotonic() - seen.time) <= self._max_age

    def _send(self, result: StepResult) -> None:
        self._link.send(result.u)
        self._timer.done()
        self._sent.append(result.u)
        if result.status < Status.BAD_INPUT:
            self._last_good = self._timer.tick

    def _applied(self) -> np.ndarray:
        """The mean input over the step that starts now: after a delay, a blend of two earlier commands."""
        whole = math.floor(self._delay)
        if len(self._sent) <= math.ceil(self._delay):
            return np.full(len(self._manifest.inputs), math.nan)
        newer, overlap = self._sent[-1 - whole], self._delay - whole
        return newer + overlap * (self._sent[-2 - whole] - newer) if overlap else newer
