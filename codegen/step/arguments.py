"""From a step's arguments to what its stages see: the delay, the actuators, and the angles' turns."""

import math

import numpy as np

from ...runtime.result import Array
from ..problem import Problem, geometry
from ..problem.dynamics import lag_response
from ..problem.expansion import expanded_reference, source_of


def split_delay(problem: Problem) -> tuple[int, float]:
    """An input acts this many whole steps, and this fraction of one, after it is returned."""
    steps = round(problem.delay / problem.dt, 9)
    return math.floor(steps), steps % 1


def delay_steps(problem: Problem) -> int:
    """The actuation delay in steps, rounded up."""
    whole, fraction = split_delay(problem)
    return whole + (fraction > 0)


class Inputs:
    """The inputs that were returned, latest first, and what the actuators have made of them."""

    def __init__(self, problem: Problem, trim: Array) -> None:
        self.problem, (self.whole, self.fraction) = problem, split_delay(problem)
        self.sent, self.count = np.tile(trim, (self.whole + 2, 1)), 0
        self.actuators = trim.copy()

    def record(self, u: Array) -> None:
        self.sent, self.count = np.vstack([u, self.sent[:-1]]), min(self.count + 1, len(self.sent))

    @property
    def last(self) -> Array:
        """The input that a rate limit counts from; NaN before the first."""
        return self.sent[0].copy() if self.count else np.full(self.problem.nu, np.nan)

    def recall(self, applied: Array | None) -> tuple[Array, bool]:
        """The input held since the last step, and whether it is known. The actuators follow it."""
        first = self.count == 0
        if applied is None:
            held = self.sent[self.whole] + self.fraction * (self.sent[self.whole + 1] - self.sent[self.whole])
        elif self.problem.delay == 0:
            held = self.sent[0] = applied
            self.count = 1
        else:
            held = self.sent[self.count :] = applied
            self.count = len(self.sent)
        decay = source_of(self.problem).equations.lag_moments(self.problem.dt)[0]
        self.actuators = held + (0 if first else decay * (self.actuators - held))
        return held, applied is not None or self.count > delay_steps(self.problem)

    def on_their_way(self) -> list[tuple[Array, float, float]]:
        """Each input that has yet to act, oldest first: when it starts and how long it lasts, in steps."""
        partial = [(self.sent[self.whole], 0.0, self.fraction)] * (self.fraction > 0)
        return partial + [(self.sent[self.whole - 1 - k], self.fraction + k, 1.0) for k in range(self.whole)]


def interpolated(rows: Array, times: np.ndarray) -> Array:
    """Rows, one for each step from now, at other times. The last one holds for ever."""
    before = np.minimum(np.floor(times).astype(int), len(rows) - 1)
    after = np.minimum(before + 1, len(rows) - 1)
    return rows[before] + (times - before)[:, None] * (rows[after] - rows[before])


def aligned_reference(problem: Problem, start: Array, x_ref: Array, u_ref: Array) -> tuple[Array, Array]:
    """The reference of the expanded problem as seen from when the input will act, on the side of `start`.

    It has N + 1 rows of states and of inputs. An angle goes the short way round unless it has bounds.
    """
    N, (whole, fraction) = problem.horizon, split_delay(problem)
    rows = np.arange(N + 1) + whole
    u = u_ref[np.minimum(rows, N - 1)]
    x = problem.wrap(expanded_reference(problem, x_ref[np.minimum(rows, N)], u))
    free = [i for i in problem.angle_indices if np.isinf(problem.upper[i] - problem.lower[i])]
    x = geometry.unwrap(np.vstack([start, x]), free, problem.quaternion_indices)[1:]
    times = np.arange(N + 1) + fraction
    return interpolated(x, times), interpolated(u, times)


def aligned_plan(problem: Problem, start: Array, xs: Array) -> Array:
    """Planned states, moved as a whole onto the turn, and to the quaternions' signs, of `start`."""
    xs, angles = xs.copy(), problem.angle_indices
    xs[:, angles] += math.tau * np.round((start - xs[0])[angles] / math.tau)
    for indices in problem.quaternion_indices:
        xs[:, indices] *= -1 if xs[0, indices] @ start[indices] < 0 else 1
    return xs


class Retiming:
    """What acted, for the inputs that the logs showed to be later or slower than declared."""

    def __init__(self, problem: Problem, delay: Array, lag: dict[int, float]) -> None:
        self.problem, self.delay, self.lag = problem, delay, lag
        self.history = np.zeros((int(delay.max()) + 2, problem.nu))
        self.reached = np.zeros(problem.nu)

    def acted(self, x: Array, held: Array, continued: bool) -> tuple[Array, Array]:
        """The last step's state and input, with each such input and its actuator at their mean over it."""
        self.history = np.vstack([held, self.history[:-1]]) if continued else 0 * self.history + held
        x, u = x.copy(), held.copy()
        for i, lag in self.lag.items():
            arrived = interpolated(self.history, self.delay[[i]])[0, i]
            behind = self.reached[i] - arrived if continued else 0.0
            decay, mean = lag_response(lag, self.problem.dt)
            u[i], self.reached[i] = arrived + mean * behind, arrived + decay * behind
            if i in self.problem.lag_states:
                x[self.problem.lag_states[i]] = u[i]
        return x, u
