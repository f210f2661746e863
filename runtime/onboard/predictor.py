"""Carrying a late state up to the present, as a Smith predictor does."""

import math
from collections import deque

import numpy as np

from ..manifest import Manifest


class Predictor:
    """Adds to a state the motion that the plans foresaw since it was measured. Times are in periods.

    A log pairs each state with the input that followed its arrival, so the `delay` that `fit` finds includes
    the states' usual age. As much of that age as the problem's delay can cover is left to the controller.
    """

    def __init__(self, manifest: Manifest, max_age: float) -> None:
        self._delay = manifest.delay / manifest.dt
        self._quaternions = [list(map(manifest.states.index, names)) for names in manifest.quaternions]
        kept = math.ceil(max_age / manifest.dt + self._delay) + 2
        self._plans: deque[tuple[float, np.ndarray]] = deque(maxlen=kept)
        self._usual_age, self._ages = 0.0, 0

    def take_age(self, age: float) -> None:
        """Of the state that a step is about to use."""
        self._ages += 1
        self._usual_age += (max(age, 0.0) - self._usual_age) / self._ages

    def take_plan(self, tick: int, states: np.ndarray) -> None:
        """A plan that is being flown. It starts when its first input acts."""
        self._plans.append((tick + self._delay, states))

    def carry(self, x: np.ndarray, age: float, tick: int) -> tuple[np.ndarray, float]:
        """A state that was `age` old at `tick`, brought up to then; and how long after `tick` it holds."""
        since, until = tick - age + min(self._usual_age, self._delay), float(tick)
        for start, states in reversed(self._plans):
            if (begin := max(start, since)) < until:
                change = _between(states, until - start) - _between(states, begin - start)
                for places in self._quaternions:
                    change[places] *= math.copysign(1, states[0, places] @ x[places])
                x, until = x + change, begin
        return x, max(0.0, since - tick)


def _between(states: np.ndarray, stage: float) -> np.ndarray:
    k = min(math.floor(stage), len(states) - 2)
    return states[k] + min(stage - k, 1.0) * (states[k + 1] - states[k])
