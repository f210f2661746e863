"""Signs that the controller has lost the vehicle, though states arrive and commands leave."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from ..controller import Controller
from ..link.interface import Fault, Observation
from ..manifest import Manifest
from ..result import StepResult
from .motion import POSITION, Motion
from .settings import LoopSettings

_UNSOLVED_SPAN, _UNSOLVED_STEPS, _UNSOLVED_SHARE = 1.0, 10, 0.8  # seconds, the least steps, and of them
_JUMP = 0.25  # of the allowed error: a kink this large in the reference is a new set point
_PROGRESS, _PROGRESS_SPAN = 0.05, 3.0  # of the allowed error, and the least seconds in which to make it
_TILT_MARGIN = math.radians(10)  # past a limit on roll or pitch
_TILT_PREVIEW = 0.15  # seconds for which it goes on turning: the state's age, a step and the rate loop's lag
_TILT_UNLIMITED = math.radians(75)  # if there is none
_REVERSAL = 0.25  # of the range of a reference's column
_SWINGS, _SWINGING_SPAN, _SWINGING_STEPS = 6, 2.0, 40  # the least of each: three cycles, seconds and steps
_PERIODIC = -0.7  # the autocorrelation at half a period; that of white noise is 0 ± 0.16 over 40 steps
_DECAY = 0.7  # of the widest swing, below which the last ones count as dying down


class Guards:
    """All the checks below, on each step that has a state."""

    def __init__(self, controller: Controller, motion: Motion, settings: LoopSettings) -> None:
        manifest, bounds = controller.manifest, controller.bounds
        weights = np.diag(controller.stage_data().Q)
        self._tracking = Tracking(manifest, motion, bounds, weights, settings.max_error)
        self._tilt, self._unsolved = Tilt(manifest, motion, bounds), Unsolved(manifest.dt, settings.patience)
        self._oscillation = Oscillation(manifest, bounds, settings.max_swing)
        self.restart, self.shortfall = self._tracking.restart, self._tracking.shortfall

    def check(self, seen: Observation, x: np.ndarray, rows: np.ndarray, result: StepResult) -> Fault | None:
        return (
            self._tilt.check(seen, rows)
            or self._tracking.check(x, rows)
            or self._unsolved.check(result)
            or self._oscillation.check(result.u, rows[0])
        )


class Unsolved:
    """Most steps of the last second were not solved, or of a longer patience."""

    def __init__(self, dt: float, patience: float) -> None:
        self._failed: deque[bool] = deque(
            maxlen=max(_UNSOLVED_STEPS, round(max(_UNSOLVED_SPAN, patience) / dt))
        )

    def check(self, result: StepResult) -> Fault | None:
        self._failed.append(not result.status.solved)
        failed, steps = sum(self._failed), self._failed.maxlen or 0
        if failed < _UNSOLVED_SHARE * steps:
            return None
        return Fault(
            "no solution", f"{failed} of the last {steps} steps were not solved ({result.status.name})"
        )


class Tracking:
    """The vehicle strays from the reference, or stays far from it.

    After a far start or a step in the reference, a large error is no fault while it shrinks. So the error is
    measured above the least that it has been since. It is that of the weighted positions. A problem with
    none is judged on its weighted states that have limits, against the width of those.
    """

    def __init__(
        self,
        manifest: Manifest,
        motion: Motion,
        bounds: Mapping[str, tuple[float, float]],
        weights: np.ndarray,
        max_error: float,
    ) -> None:
        limits = np.array([bounds[name] for name in manifest.states])
        self._places = [i for s in POSITION if (i := motion.columns.get(s)) is not None and weights[i] > 0]
        self._scale = np.full(len(self._places), max_error)
        self._in_metres = bool(self._places)
        if not self._in_metres:
            widths = limits[:, 1] - limits[:, 0]
            self._places = [
                i
                for i, name in enumerate(manifest.states)
                if weights[i] > 0 and 0 < widths[i] < math.inf and name not in manifest.angles
            ]
            self._scale = widths[self._places] * (math.inf if max_error == math.inf else 1)
        self._names, self._limits = [manifest.states[i] for i in self._places], limits[self._places]
        self._span = max(_PROGRESS_SPAN / manifest.dt, 2 * manifest.horizon)
        self.restart()

    def restart(self, clipped: bool = True) -> None:
        """A new reference begins. If `clipped`, its rows count only as far as the limits allow."""
        self._clipped = clipped
        self._least = self._mark = math.inf
        self._idle = 0
        self._behind = np.empty((0, len(self._places)))
        self._miss = np.zeros(len(self._places))

    def check(self, x: np.ndarray, rows: np.ndarray) -> Fault | None:
        goal = rows[:, self._places]
        goal = (np.clip(goal, *self._limits.T) if self._clipped else goal) / self._scale
        self._miss = x[self._places] / self._scale - goal[0]
        error = float(np.linalg.norm(self._miss))
        recent = np.vstack([self._behind if len(self._behind) else goal[[0, 0]], goal])
        kinks = np.linalg.norm(np.diff(recent, 2, axis=0), axis=1)
        kinks[kinks < _JUMP] = 0
        self._behind = recent[1:3]
        self._least = min(self._least + kinks[0], error)
        self._idle += 1
        if error <= 1 or error < self._mark - _PROGRESS or kinks.any():
            self._mark, self._idle = error, 0
        if error > self._least + 1 + kinks.max() or self._idle > self._span:
            return self.shortfall()
        return None

    def shortfall(self) -> Fault | None:
        """Whether the last state was too far off to call the reference flown."""
        if np.linalg.norm(self._miss) <= 1:
            return None
        miss = self._miss * self._scale
        if self._in_metres:
            return Fault("large error", f"the vehicle is {np.linalg.norm(miss):.2f} m from the reference")
        worst = int(np.abs(self._miss).argmax())
        return Fault("large error", f"{self._names[worst]} is {abs(miss[worst]):.3g} from its reference")


class Tilt:
    """A multicopter leans well past its limits, or is past them and turning on too fast to stop short.

    It goes by what was measured, since a prediction takes the vehicle to follow the plan.
    """

    def __init__(self, manifest: Manifest, motion: Motion, bounds: Mapping[str, tuple[float, float]]) -> None:
        self._motion, self._dt = motion, manifest.dt
        self._time, self._angles, self._rates = -math.inf, np.zeros(2), np.zeros(2)
        places = [motion.columns.get(signal) for signal in ("roll", "pitch")]
        self._limits = [(-math.inf, math.inf) if i is None else bounds[manifest.states[i]] for i in places]

    def check(self, seen: Observation, rows: np.ndarray) -> Fault | None:
        if not self._motion.flies:
            return None
        x = np.asarray(seen.x, dtype=float)
        angles, seconds = np.array(self._motion.attitude(x)[:2]), (seen.time - self._time) * seen.clock_rate
        if seconds >= self._dt / 2:  # over less, the estimate's noise would pass for a rate
            self._time, self._angles, self._rates = seen.time, angles, (angles - self._angles) / seconds
        for name, angle, rate, (lower, upper) in zip(
            ("roll", "pitch"), angles, self._rates, self._limits, strict=True
        ):
            soon = angle if lower <= angle <= upper else angle + _TILT_PREVIEW * rate
            if min(angle, soon) < lower - _TILT_MARGIN or max(angle, soon) > upper + _TILT_MARGIN:
                return Fault("large error", f"the {name} is {math.degrees(angle):.0f}°, well past its limit")
        tilt = self._tilt(x)
        if tilt > _TILT_UNLIMITED and max(map(self._tilt, rows)) < _TILT_UNLIMITED / 2:
            return Fault("large error", f"the vehicle is tilted by {math.degrees(tilt):.0f}°")
        return None

    def _tilt(self, row: np.ndarray) -> float:
        roll, pitch, _ = self._motion.attitude(row)
        return math.acos(math.cos(roll) * math.cos(pitch))


class _Peaks:
    """The turning points of a signal between which it moves by more than `size`."""

    def __init__(self, size: float, kept: int = 1) -> None:
        self._size = size
        self._high, self._low, self._rising = (0, -math.inf), (0, math.inf), 0
        self.found: deque[tuple[int, float]] = deque(maxlen=kept)

    def take(self, step: int, value: float) -> bool:
        """Whether this value shows an earlier one to have been a turning point."""
        if value > self._high[1]:
            self._high = step, value
        if value < self._low[1]:
            self._low = step, value
        if self._rising >= 0 and value < self._high[1] - self._size:
            peak, self._low, self._rising = self._high, (step, value), -1
        elif self._rising <= 0 and value > self._low[1] + self._size:
            peak, self._high, self._rising = self._low, (step, value), 1
        else:
            return False
        self.found.append(peak)
        return True


class Oscillation:
    """An input swings widely and periodically without dying down, and the reference does not ask for it."""

    def __init__(self, manifest: Manifest, bounds: Mapping[str, tuple[float, float]], swing: float) -> None:
        self._dt, self._inputs = manifest.dt, manifest.inputs
        self._span = max(math.ceil(_SWINGING_SPAN / manifest.dt), _SWINGING_STEPS)
        widths = [bounds[name][1] - bounds[name][0] for name in manifest.inputs]
        self._peaks = [_Peaks(swing * width, self._span + 1) for width in widths]
        self._past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=10 * self._span)
        self._step = 0

    def check(self, u: np.ndarray, row: np.ndarray) -> Fault | None:
        self._step += 1
        self._past.append((u, row))
        for i, value in enumerate(u.tolist()):
            if self._peaks[i].take(self._step, value) and (swing := self._sustained(i)):
                return Fault(
                    "oscillation", f"{self._inputs[i]} swings by {swing}: is a lag or delay left out?"
                )
        return None

    def _sustained(self, i: int) -> str | None:
        """The size and the frequency of an input's last swings, if they are an oscillation."""
        steps, values = np.array(self._peaks[i].found).T
        long_enough = np.flatnonzero(steps[-1] - steps >= self._span)
        if not len(long_enough) or (first := min(long_enough[-1], len(steps) - 1 - _SWINGS)) < 0:
            return None
        sizes, count = np.abs(np.diff(values[first:])), self._step - int(steps[first]) + 1
        if count > len(self._past) or sizes[-2:].mean() < _DECAY * sizes.max():
            return None
        past, half_period = list(self._past)[-count:], (steps[-1] - steps[first]) / len(sizes)
        signal, lag = np.array([u[i] for u, _ in past]), round(half_period)
        if np.corrcoef(signal[lag:], signal[:-lag])[0, 1] > _PERIODIC:
            return None
        if max(map(_reversals, np.array([row for _, row in past]).T)) > len(sizes) / 2:
            return None
        return f"{sizes[-2:].mean():.3g} at {1 / (2 * half_period * self._dt):.1f} Hz"


def _reversals(values: np.ndarray) -> int:
    peaks = _Peaks(max(_REVERSAL * float(np.ptp(values)), 1e-3))
    return sum(peaks.take(step, value) for step, value in enumerate(values.tolist())) - 1
