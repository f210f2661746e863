"""What a real plant has and its model lacks: noisy sensors, slow actuators, drift and gusts."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.problem import Problem
from ...codegen.problem import checks as check
from ...codegen.problem.trim import regulator
from ...runtime.errors import InputError

MAX_DELAY_STEPS = 10_000
_FORCE = "a state or a learnt term"


def forces(problem: Problem) -> tuple[str, ...]:
    """Where a disturbance can act: on the rate of each state, and in each learnt term."""
    return (*problem.states, *(name for name in problem.rates if name not in problem.states))


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """A plant's flaws. The first three are the truth, and default to what the problem declares.

    sensor_noise: for some states, the standard deviation of the white noise on their measurement.
    lag:          the actuators' time constant in seconds: one for all inputs, or by name.
    delay:        seconds until a command arrives.
    drift:        the change in each second of a state's rate, of a learnt term, or of an input's gain.
    bias:         the standard deviation of those same quantities at the start of a run.
    gusts:        for a state's rate or a learnt term, (standard deviation, correlation time in seconds).
    """

    sensor_noise: Mapping[str, float] | None = None
    lag: Mapping[str, float] | float | None = None
    delay: float | None = None
    drift: Mapping[str, float] | None = None
    bias: Mapping[str, float] | None = None
    gusts: Mapping[str, tuple[float, float]] | None = None


class DelayLine:
    """Commands on their way to the actuators. Until the first arrives, the trim input acts."""

    def __init__(self, problem: Problem, delay: float | None = None) -> None:
        steps = round((problem.delay if delay is None else delay) / problem.dt, 9)
        whole = math.floor(steps)
        self.overlap = steps - whole
        """The share of a step during which the older command still acts."""
        idle = regulator(problem).u if steps else np.zeros(problem.nu)
        self._commands = deque([idle] * (whole + 2), maxlen=whole + 2)

    def push(self, u: np.ndarray) -> np.ndarray:
        """Take a command, and return the input's mean over the step that starts now."""
        self._commands.append(np.array(u, dtype=float))
        older, newer = self.acting
        return newer + self.overlap * (older - newer) if self.overlap else newer

    @property
    def acting(self) -> tuple[np.ndarray, np.ndarray]:
        """The older and the newer command of this step."""
        return self._commands[0], self._commands[1]


class Disturbances:
    """A plant's `Flaws`, checked against its problem, and their course in a run.

    Each kind has a random stream of its own, so that adding a flaw leaves the others' draws as they were.
    """

    def __init__(self, problem: Problem, flaws: Flaws) -> None:
        self._problem, pushed = problem, forces(problem)
        noise = problem.state_noise if flaws.sensor_noise is None else flaws.sensor_noise
        self._noise = _vector(check.sizes(noise, problem.states, "sensor_noise", "a state"), problem.states)
        lag = problem.lag if flaws.lag is None else flaws.lag
        lag = lag if isinstance(lag, Mapping) else dict.fromkeys(problem.inputs, lag)
        self.lag = {n: s for n, s in check.sizes(lag, problem.inputs, "lag", "an input").items() if s}
        self.delay = problem.delay if flaws.delay is None else check.number(flaws.delay, "delay")
        if not 0 <= self.delay <= MAX_DELAY_STEPS * problem.dt:
            raise InputError(f"delay must be from 0 seconds to {MAX_DELAY_STEPS} steps, not {flaws.delay!r}")

        slow, kind = (*pushed, *problem.inputs), f"an input, {_FORCE}"
        drift = check.mapping(flaws.drift, "drift")
        check.among(drift, slow, "drift", kind)
        self._drift = _vector({n: check.number(v, f"drift[{n!r}]") for n, v in drift.items()}, slow)
        self._bias = _vector(check.sizes(flaws.bias, slow, "bias", kind), slow)

        gusts = {name: _gust(name, pair) for name, pair in check.mapping(flaws.gusts, "gusts").items()}
        check.among(gusts, pushed, "gusts", _FORCE)
        self._gust_size = _vector({name: size for name, (size, _) in gusts.items()}, pushed)
        self._kept = _vector(
            {name: math.exp(-problem.dt / time) for name, (_, time) in gusts.items()}, pushed
        )
        self._renewed = self._gust_size * np.sqrt(1 - self._kept**2)
        self._noisy, self._gusty = self._noise.any(), self._gust_size.any()

    def reset(self, seed: int) -> None:
        self._sensors, self._air, flight = (np.random.default_rng([seed, stream]) for stream in (2, 3, 4))
        self._slow = self._bias * flight.standard_normal(len(self._bias)) - self._drift * self._problem.dt / 2
        self._gust = self._gust_size * self._air.standard_normal(len(self._gust_size))

    def advance(self) -> tuple[np.ndarray, np.ndarray]:
        """For the next step: what is added to each of `forces`, and each input's gain."""
        self._slow += self._drift * self._problem.dt
        count = len(self._gust)
        if self._gusty:
            self._gust = self._kept * self._gust + self._renewed * self._air.standard_normal(count)
        return self._slow[:count] + self._gust, 1 + self._slow[count:]

    def measure(self, x: np.ndarray) -> np.ndarray:
        """The state as the sensors give it."""
        if not self._noisy:
            return x.copy()
        seen = x + self._noise * self._sensors.standard_normal(len(x))
        for indices in self._problem.quaternion_indices:
            seen[indices] /= np.linalg.norm(seen[indices])
        return seen


def _vector(values: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    return np.array([values.get(name, 0.0) for name in names], dtype=float)


def _gust(name: str, pair: Any) -> tuple[float, float]:
    what = f"gusts[{name!r}]"
    if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
        raise InputError(f"{what} must be (standard deviation, correlation time), not {pair!r}")
    return check.positive(pair[0], what, or_zero=True), check.positive(pair[1], f"{what}: the time")
