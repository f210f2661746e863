"""The phases of a flight: stand by, lead in, run, hold, brake and hand back."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..link.interface import Briefing, Fault, Link, VehicleLink
from ..result import Status
from .guards import Guards
from .inputs import MapWatcher
from .motion import Motion, guess_layout
from .recorder import Recorder
from .report import LoopReport, RunReport
from .room import Authority, Room
from .settings import LoopSettings
from .signs import Signs
from .steering import Halt, Steering, Step, link_errors
from .timer import Clock

__all__ = ["Loop", "LoopReport", "RunReport"]

_AT_REST, _CALM, _SETTLING = 0.1, 0.5, 2.0  # m/s, for this many seconds, waited for at most this many
_LONGEST_DOUBT = 3.0  # seconds to wait for the vehicle to confirm the last run
_CONTROLLER_BRAKES = ("finished", "stopped")  # otherwise it or the state is in doubt, and the link brakes
_IN_DOUBT = ("control lost", "invalid estimate", "estimator reset")  # which the vehicle may report late


class _NewPath(Exception):
    """The link has another reference, which is the argument."""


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
        self._manifest = controller.manifest
        self._extras = link if isinstance(link, VehicleLink) else VehicleLink()
        self._layout = self._extras.layout or guess_layout(self._manifest)
        self._signs = Signs(self._layout, self._manifest)
        self._steering = Steering(controller, link, settings, self._signs, clock)
        self._timer = self._steering.timer
        self._stopping = self._takes_paths = self._in_control = False
        self._phase = self._announced = ""
        self._warnings: list[str] = []
        self._goal: np.ndarray | None = None  # the last row flown

    def stop(self) -> None:
        """Brake and hand back, from the next step on. Safe in a signal handler or another thread."""
        self._stopping = True

    def fly(
        self, x_ref: np.ndarray | None, u_ref: np.ndarray | None, logs: Path, maps: MapWatcher | None = None
    ) -> LoopReport:
        """Follow the reference, which has a row of states and of inputs per step and one for its end.

        With none, follow the paths that the link gives.
        """
        with contextlib.ExitStack() as stack, contextlib.ExitStack() as connection:  # the link closes first
            connection.callback(self._close_link)
            self._recorder = Recorder(logs, self._manifest, self._timer, self._warn)
            stack.callback(self._recorder.close)
            reference = None if x_ref is None or u_ref is None else np.hstack([x_ref, u_ref]).astype(float)
            self._prepare(reference)
            connection.callback(self._room.restore)
            connection.callback(self._authority.narrow, {})
            end = self._attempt(lambda: self._fly(reference, maps))
            if self._in_control and end.outcome in _CONTROLLER_BRAKES:
                braking = self._attempt(self._brake)
                if end.outcome == "finished" and braking.outcome != "control lost":
                    end = braking
            self._announce(end.outcome, end.reason, aloud=False)
        runs = tuple(self._recorder.runs)
        return LoopReport(end.outcome, self._timer.timing(), runs, end.reason, tuple(self._warnings))

    def _prepare(self, reference: np.ndarray | None) -> None:
        self._takes_paths = reference is None
        if self._takes_paths and not self._extras.gives_paths:
            raise InputError("this link gives no reference, so --reference is needed")
        if self._settings.feedback:  # an export without it says so now, and not in the air
            self._controller.feedback(self._steering.x, 0.0)
        self._motion = Motion(self._layout, self._manifest, self._controller.bounds, reference)
        self._room = Room(self._controller, self._motion)
        self._authority = Authority(self._controller, self._warn)
        self._guards = Guards(self._controller, self._motion, self._settings)
        largest = (
            None if reference is None else np.abs(reference[:, len(self._manifest.states) :]).max(axis=0)
        )
        self._extras.begin(
            Briefing(self._manifest.dt, self._steering.max_age, self._motion.rest_input, self._warn, largest)
        )

    def _attempt(self, phases: Callable[[], None]) -> Fault:
        try:
            phases()
        except Halt as halt:
            if halt.outcome in _IN_DOUBT and self._steering.confirmed is not None:
                self._recorder.take_back(self._steering.confirmed)
            return Fault(halt.outcome, halt.reason)
        return Fault("finished", "")

    def _fly(self, reference: np.ndarray | None, maps: MapWatcher | None) -> None:
        while reference is None:
            self._announce("standing by", "waiting for a path")
            self._wait()
            self._steering.read()
            self._steering.skip()
            reference = self._take_path()
        self._stand_by(reference)
        while True:
            try:
                return self._fly_laps(reference, maps)
            except _NewPath as new:
                reference = new.args[0]

    def _stand_by(self, reference: np.ndarray) -> None:
        """An autopilot hands over only to a stream of commands, and may obey them before it says so.

        So stream those that keep the vehicle where it is, and never just let the last one stand.
        """
        steering, motion, rows = self._steering, self._motion, self._window(reference[:1], 0)
        while True:
            self._wait()
            seen = steering.read()
            lack, refused = (seen and seen.fault) or steering.staleness(seen), False
            if seen is not None and lack is None:
                self._signs.restart(reference[0])
                self._authority.narrow(self._extras.input_limits())
                x = steering.accept(seen)
                if motion.can_stop and np.isfinite(x).all():
                    braking = motion.brake(x, walls=False)
                    rows = self._window(braking, 0)
                    self._room.widen(braking)
                result = steering.try_out(rows)
                if result.status >= Status.BAD_INPUT:
                    lack = Fault("no solution", f"the steps end in {result.status.name}")
                elif result.status == Status.LIMIT_UNMET and motion.flies:
                    lack, refused = Fault("refused", "the vehicle is outside the problem's limits"), True
                else:
                    steering.send(result)
                    if seen.in_control:
                        self._in_control = True
                        return
            if lack is None:
                wish = "come nearer" if self._too_far(steering.x, reference[0]) else "hand over control"
                self._announce("standing by", f"waiting for the vehicle to {wish}")
                continue
            self._announce("standing by", f"waiting: {lack.reason}")
            with link_errors():
                held = not steering.has_sent or self._extras.hold()
            obeyed = seen is not None and seen.in_control and (steering.has_sent or refused)
            if lack.outcome == "control lost" or (steering.out_of_patience and (obeyed or not held)):
                raise Halt(*lack)
            if held:
                steering.skip()
            else:
                steering.coast(rows)

    def _fly_laps(self, reference: np.ndarray, maps: MapWatcher | None) -> None:
        motion, lap, last = self._motion, reference[:-1], reference[-1]
        tail = (
            motion.brake(last, reference[-2:])
            if motion.can_stop and motion.is_moving(last)
            else reference[-1:]
        )
        closed = not motion.can_stop or motion.is_near(last, lap[0])
        for left in range(self._settings.runs, 0, -1):
            # Near the end of a run, the horizon reaches into the next.
            laps = min(left, 2 + self._manifest.horizon // len(lap)) if closed else 1
            rows = np.vstack([*[lap] * laps, tail])
            if left == self._settings.runs or not closed:
                self._lead_in(rows)
            self._run(rows, len(lap), maps)
        self._hold(tail)

    def _lead_in(self, rows: np.ndarray) -> None:
        x, motion = self._steering.x, self._motion
        if self._too_far(x, rows[0]):
            distance, most = motion.distance(x, rows[0]), self._settings.max_distance
            raise Halt("refused", f"the start is {distance:.1f} m away, beyond --max-distance {most:g}")
        if motion.can_stop and (self._room.is_widened or not motion.is_near(x, rows[0])):
            braking = motion.brake(x, walls=False)
            way = motion.lead_in(braking, rows[0])
            self._room.widen(braking)
            self._guards.restart(clipped=not self._room.is_widened)
            self._announce("leading in", f"leading in over {motion.distance(x, rows[0]):.1f} m")
            for _ in self._follow(np.vstack([way, rows]), len(way)):
                self._heed()
        self._room.restore()
        self._guards.restart()

    def _run(self, rows: np.ndarray, steps: int, maps: MapWatcher | None) -> None:
        new_map = maps.take() if maps else None
        if new_map is not None:
            self._controller.set_map(new_map)
        path, finished = self._recorder.begin(new_map is not None), False
        number, renewed = len(self._recorder.runs), " with a new map" if new_map else ""
        self._announce("running", f"run {number}{renewed}: logging to {path}")
        try:
            for k, step in self._follow(rows, steps):
                self._recorder.write(k, step)
                self._heed()
            if fault := self._guards.shortfall():
                raise Halt(*fault)
            finished = True
        finally:
            self._recorder.end(finished)

    def _hold(self, rows: np.ndarray) -> None:
        """Until relieved, and in any case until the vehicle has confirmed that it obeyed the whole run."""
        steering, dt = self._steering, self._manifest.dt
        self._announce(
            "holding", "holding the last row: take over, or press Ctrl-C", bool(self._settings.hold)
        )

        def in_doubt() -> bool:
            return steering.confirmed is not None and steering.confirmed <= self._recorder.last_end

        def is_over(steps: int) -> bool:
            if in_doubt() and steps * dt < _LONGEST_DOUBT:
                return False
            return self._stopping or steps * dt >= self._settings.hold

        try:
            if not is_over(0):
                for k, _ in self._follow(rows, math.inf, stoppable=False):
                    if is_over(k + 1):
                        return
                    self._heed()
        except Halt as halt:
            if halt.outcome != "control lost" or in_doubt():
                raise
            self._in_control = False

    def _brake(self) -> None:
        """To rest, within the problem's limits."""
        steering, motion, dt = self._steering, self._motion, self._manifest.dt
        if not motion.can_stop or not motion.is_moving(steering.x):
            return
        self._announce("braking", "braking")
        start = motion.next_row(steering.x, steering.plan, self._goal)
        rows, calm = motion.brake(start, steering.plan), 0
        self._guards.restart(clipped=not self._room.is_widened)
        for _ in self._follow(rows, len(rows) + _SETTLING / dt, stoppable=False):
            calm = calm + 1 if np.linalg.norm(motion.velocity(steering.x)) < _AT_REST else 0
            if calm * dt >= _CALM:
                return

    def _follow(self, rows: np.ndarray, steps: float, stoppable: bool = True) -> Iterator[tuple[int, Step]]:
        """Fly these rows from the next command on. A skipped period skips its row."""
        first = self._steering.next_tick
        while self._steering.next_tick < first + steps:
            self._wait(stoppable)
            k = self._timer.tick - first
            window = self._window(rows, k)
            step, self._goal = self._steering.step(window, self._guards.check), window[0]
            with link_errors():
                self._extras.publish(self._phase, step.status, step.result)
            yield k, step

    def _window(self, rows: np.ndarray, k: int) -> np.ndarray:
        return rows[np.minimum(np.arange(k, k + self._manifest.horizon + 1), len(rows) - 1)]

    def _wait(self, stoppable: bool = True) -> None:
        self._steering.wait()
        if self._stopping and stoppable:
            raise Halt("stopped", "on request")

    def _heed(self) -> None:
        if (reference := self._take_path()) is not None:
            raise _NewPath(reference)

    def _take_path(self) -> np.ndarray | None:
        path = self._extras.take_path() if self._takes_paths else None
        return (
            None if path is None else self._motion.follow(path, self._steering.x, self._steering.last_input)
        )

    def _too_far(self, x: np.ndarray, first: np.ndarray) -> bool:
        known = self._motion.can_stop or self._extras.layout is not None
        return known and self._motion.distance(x, first) > self._settings.max_distance

    def _announce(self, phase: str, message: str, aloud: bool = True) -> None:
        self._phase = phase
        if aloud and message != self._announced:
            self._say(message)
        self._announced = message
        with contextlib.suppress(OSError):
            self._extras.publish(phase, message, None)

    def _warn(self, message: str) -> None:
        self._warnings.append(message)
        self._say(f"warning: {message}")

    def _close_link(self) -> None:
        try:
            self._link.close()
        except OSError as error:
            self._warn(f"the vehicle could not be handed back, so its own failsafe must act: {error}")
