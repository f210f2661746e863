"""One period of the onboard loop: read the state, check it, step the controller and send the command."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..link.interface import Fault, Link, Observation
from ..result import Status, StepResult
from .predictor import Predictor
from .settings import LoopSettings
from .signs import Signs
from .timer import Clock, Timer

Check = Callable[[Observation, np.ndarray, np.ndarray, StepResult], Fault | None]
"""Judges what was seen, the present state, the reference's rows and the step that was solved for them."""


class Halt(Exception):
    """Ends the flight."""

    def __init__(self, outcome: str, reason: str) -> None:
        super().__init__(outcome)
        self.outcome, self.reason = outcome, reason


@dataclass(frozen=True)
class Step:
    """What a log keeps of a period."""

    x: np.ndarray
    """NaN, unless the state was a new one."""
    applied: np.ndarray
    status: str
    age: float
    result: StepResult


@contextlib.contextmanager
def link_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Halt("link lost", str(error) or type(error).__name__) from error


class Steering:
    """Keeps the controller, the link and the clock in step. A reference is a row of x and u per stage."""

    def __init__(
        self, controller: Controller, link: Link, settings: LoopSettings, signs: Signs, clock: Clock
    ) -> None:
        self._controller, self._link, self._signs, self._clock = controller, link, signs, clock
        manifest = controller.manifest
        self.timer = Timer(manifest.dt, clock)
        self.max_age = settings.max_age or max(2 * manifest.dt, 0.05)
        self.x = self._no_state = np.full(len(manifest.states), math.nan)
        """The last fresh state, brought up to its step."""
        self.plan: np.ndarray | None = None
        """The states of the last good plan."""
        self.confirmed: float | None = None
        self.has_sent = False
        self._predictor = Predictor(manifest, self.max_age)
        self._dt, self._feedback = manifest.dt, settings.feedback
        self._patience = min(round(settings.patience / manifest.dt), manifest.horizon - 1)
        self._delay = round(manifest.delay / manifest.dt, 9)
        self._sent: deque[np.ndarray] = deque(maxlen=math.floor(self._delay) + 2)
        self._last_good = self._skipped = self._resets = 0
        self._used_time = -math.inf
        self._served = True

    @property
    def out_of_patience(self) -> bool:
        return self.timer.tick - self._last_good > self._patience

    @property
    def next_tick(self) -> int:
        return self.timer.tick + self._served

    @property
    def last_input(self) -> np.ndarray | None:
        return self._sent[-1] if self._sent else None

    def wait(self) -> None:
        """Until the next period, unless this one still lacks its command."""
        if self._served:
            self._skipped, self._served = self.timer.wait(), False
            if self._sent:
                self._sent.extend([self._sent[-1]] * min(self._skipped, len(self._sent) + 2))

    def skip(self) -> None:
        """Let this period pass with no command."""
        self._served = True

    def read(self) -> Observation | None:
        with link_errors():
            seen = self._link.read()
        if seen is not None:
            if np.shape(seen.x) != self._no_state.shape:
                raise InputError(
                    f"the link's state must have the shape {self._no_state.shape}, not {np.shape(seen.x)}"
                )
            self.timer.follow(seen.clock_rate)
        return seen

    def staleness(self, seen: Observation | None) -> Fault | None:
        if seen is None:
            return Fault("stale state", "no state has arrived")
        if abs(self._clock.monotonic() - seen.time) * min(seen.clock_rate, 1) <= self.max_age:
            return None
        return Fault("stale state", f"the newest state is older than --max-age, {self.max_age:g} s")

    def accept(self, seen: Observation) -> np.ndarray:
        """Go on from this state, whatever resets came before it."""
        self._resets, self.confirmed = seen.resets, seen.confirmed
        self.x = self._signs.state(seen.x)
        return self.x

    def try_out(self, rows: np.ndarray) -> StepResult:
        """Solve for the accepted state, learning nothing from commands that may not have been obeyed."""
        self._controller.reset()
        applied = self.last_input
        if self._sent and self._controller.manifest.hidden:
            # It takes a lagging actuator to have reached this. By the last command alone, it would chatter.
            applied = np.mean(list(self._sent)[-2:], axis=0)
        return self._solve(self.x, rows, applied)

    def send(self, result: StepResult) -> None:
        with link_errors():
            self._link.send(result.u)
        self.timer.done()
        self._sent.append(result.u)
        self._served = self.has_sent = True
        if result.status < Status.BAD_INPUT:
            self._last_good, self.plan = self.timer.tick, result.x_plan

    def coast(self, rows: np.ndarray) -> None:
        """Send the next input of the last good plan."""
        self.send(self._solve(self._no_state, rows, None))

    def step(self, rows: np.ndarray, check: Check) -> Step:
        """A period in control. Raises Halt in place of a command that should not be sent."""
        seen = self.read()
        self._vet(seen)
        stale = self.staleness(seen)
        x = measured = self._no_state if stale or seen is None else self._signs.state(seen.x)
        usable, held_at = bool(np.isfinite(x).all()), 0.0
        if seen is not None and usable:
            self._predictor.take_age(self._age(seen))
            x, held_at = self._predictor.carry(measured, self._age(seen), self.timer.tick)
            self.x = x
        applied = self._applied() if self._feedback else None  # NaN until the delay has passed
        if self._skipped:
            # A step with no state keeps the controller from taking two distant states as neighbours.
            self._solve(self._no_state, rows, None)
            applied = self._sent[-1]
        result = self._solve(x, rows, applied)
        if result.status >= Status.BAD_INPUT and self.out_of_patience:
            raise Halt(*stale or Fault("no solution", f"the steps end in {result.status.name}"))
        if seen is not None and usable and (fault := check(seen, x, rows, result)):
            raise Halt(*fault)
        self.send(result)
        age, is_new = math.inf, False
        if seen is not None:
            age, is_new = self.timer.due - seen.time, seen.time > self._used_time
            self._used_time, self.confirmed = seen.time, seen.confirmed
        if result.status < Status.BAD_INPUT:
            self._predictor.take_plan(self.timer.tick, result.x_plan)
            self._feed_back(held_at)
        status = "stale_state" if stale else result.status.name.lower()
        return Step(measured if is_new else self._no_state, self._applied(), status, age, result)

    def _age(self, seen: Observation) -> float:
        """In periods, when this one began."""
        return (self.timer.due - seen.time) * seen.clock_rate / self._dt

    def _vet(self, seen: Observation | None) -> None:
        if seen is None:
            return
        if not seen.in_control:
            raise Halt("control lost", seen.fault.reason if seen.fault else "the vehicle was taken over")
        if seen.fault:
            raise Halt(*seen.fault)
        if seen.resets != self._resets:
            raise Halt(
                "estimator reset", "the estimate has jumped, so the reference may no longer fit the place"
            )

    def _solve(self, x: np.ndarray, rows: np.ndarray, applied: np.ndarray | None) -> StepResult:
        rows, nx = self._signs.reference(rows), len(self._no_state)
        return self._controller.step(x, rows[:, :nx], rows[:-1, nx:], applied)

    def _feed_back(self, solved: float) -> None:
        """Correct the command for each newer state until the next solve, and note the period's mean input.

        The solve's own state held at the share `solved` of the period.
        """
        mean = u = self._sent[-1]
        newest = self._used_time
        for part in range(1, self._feedback + 1):
            if not self.timer.wait_within(part / (self._feedback + 1), 1 / (self._feedback + 1)):
                continue
            seen = self.read()
            self._vet(seen)
            if seen is None or seen.time <= newest or self.staleness(seen):
                continue
            newest = seen.time
            x, held_at = self._predictor.carry(self._signs.state(seen.x), self._age(seen), self.timer.tick)
            corrected, status = self._controller.feedback(x, min(max(held_at - solved, 0.0), 1.0) * self._dt)
            if status >= Status.BAD_INPUT:
                continue
            with link_errors():
                self._link.send(corrected)
            mean, u = mean + (corrected - u) * max(0.0, 1 - self.timer.share_passed()), corrected
        self._sent[-1] = mean

    def _applied(self) -> np.ndarray:
        """The mean input over the step that starts now: after a delay, a blend of two earlier commands."""
        whole = math.floor(self._delay)
        if len(self._sent) <= math.ceil(self._delay):
            return np.full(len(self._sent[-1]), math.nan)
        newer, overlap = self._sent[-1 - whole], self._delay - whole
        return newer + overlap * (self._sent[-2 - whole] - newer) if overlap else newer
