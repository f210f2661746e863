"""Covariance along the horizon, and limits shrunk by it."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...runtime.result import Array
from ..problem import Problem
from ..problem.residual import sensitivities
from ..problem.trim import regulator
from .arguments import delay_steps as delay_steps
from .risk import Risk


def feedback_gain(problem: Problem) -> Array:
    """K, [nu, nx]: the regulator's gain if the controller's `feedback` is set, and otherwise zero."""
    return regulator(problem).gain if problem.controller.feedback else np.zeros((problem.nu, problem.nx))


def linearised(
    problem: Problem, xs: Array, us: Array, mean: Array | None = None
) -> tuple[Array, Array, Array]:
    """A, B and E, each [N, nx, ...], at each input of a trajectory, with the residual at `mean`."""
    mean = np.zeros((len(us), len(problem.rates))) if mean is None else mean
    _, *derivatives = sensitivities(problem)(xs[: len(us)].T, us.T, problem.parameter_values, mean.T)
    A, B, E = (np.stack(np.hsplit(matrix.full(), len(us))) for matrix in derivatives)
    return A, B, E


def transitions(problem: Problem, xs: Array, us: Array, mean: Array | None = None) -> tuple[Array, Array]:
    """A + B K [N, nx, nx] and E [N, nx, rates] along a trajectory."""
    A, B, E = linearised(problem, xs, us, mean)
    return A + B @ feedback_gain(problem), E


def propagate(
    problem: Problem,
    transition: Any,
    gain: Any,
    noise: Callable[[int, int], Any],
    start: Any,
    first: Any = None,
) -> list[Any]:
    """The state covariance at stages 0 to N, from `start` now. All may be arrays or CasADi symbols.

    S+ = F S F' + E diag(noise) E', with F = transition[k] and E = gain[k]. The steps of the actuation delay
    come first, and count as stage 0. `noise(k, n)` is what stage k adds after n earlier steps. `first` is F
    for the very first step, in which no feedback can answer the estimate's error.
    """

    def advance(covariance: Any, k: int, count: int) -> Any:
        added, F = noise(k, count), transition[k] if count or first is None else first
        diagonal = np.diag(added) if isinstance(added, np.ndarray) else ca.diag(added)
        return F @ covariance @ F.T + gain[k] @ diagonal @ gain[k].T

    waiting = delay_steps(problem)
    for count in range(waiting):
        start = advance(start, 0, count)
    result = [start]
    for k in range(len(transition)):
        grows = k < problem.controller.margin_stages
        result.append(advance(result[k], k, waiting + k) if grows else result[k])
    return result


def counted(correlation: Array | float, count: int) -> Array:
    """Errors correlated over c steps add up faster: the n-th, from 0, counts min(2 n + 1, c) times."""
    return np.minimum(2 * count + 1, correlation)


def covariances(
    problem: Problem,
    transition: Array,
    gain: Array,
    variance: Array,
    correlation: Array | float = 1.0,
    state_noise: Array | None = None,
    first: Array | None = None,
) -> Array:
    """The state covariance at each stage, [N + 1, nx, nx]. `state_noise` is by default as declared."""
    declared = [problem.state_noise.get(name, 0.0) for name in problem.states]
    start = np.diag(np.square(declared if state_noise is None else state_noise))
    return np.array(
        propagate(problem, transition, gain, lambda k, n: variance[k] * counted(correlation, n), start, first)
    )


def _along(problem: Problem, xs: Array, us: Array, variance: Array, correlation: Array | float) -> Array:
    A, B, E = linearised(problem, xs, us)
    return covariances(problem, A + B @ feedback_gain(problem), E, variance, correlation, first=A[0])


def directions(problem: Problem, rows: Array) -> Array:
    """Rows over [x; u] as rows over the state alone, which the inputs follow through the feedback."""
    return rows[:, : problem.nx] + rows[:, problem.nx : len(problem.variables)] @ feedback_gain(problem)


def deviations_of(problem: Problem, rows: Array, covariance: Array) -> Array:
    """sqrt(h' S h) for rows h over [x; u] at each stage, [N + 1, rows]. Stage 0 is not shrunk."""
    h = directions(problem, rows)
    result = np.sqrt(np.maximum(((h @ covariance) * h).sum(axis=-1), 0.0))
    result[0] = 0.0
    return result


def deviations(
    problem: Problem, xs: Array, us: Array, variance: Array, correlation: Array | float = 1.0
) -> Array:
    """The standard deviation of each of the problem's rows along a trajectory, [N + 1, rows]."""
    covariance = _along(problem, xs, us, variance, correlation)
    return deviations_of(problem, problem.rows.matrix, covariance)


def input_deviations(
    problem: Problem, xs: Array, us: Array, variance: Array, correlation: Array | float = 1.0
) -> Array:
    """How far the feedback moves each input, [N, nu]; zero without `feedback`."""
    covariance = _along(problem, xs, us, variance, correlation)
    return deviations_of(problem, np.eye(problem.nx + problem.nu)[problem.nx :], covariance)[:-1]


def even_quantile(problem: Problem) -> float:
    """Standard deviations of margin when the risk 1 - p is split evenly over the state limits' sides."""
    return Risk(problem, problem.controller, modes=1).even


def tightened_bounds(problem: Problem, deviation: Array) -> tuple[Array, Array]:
    """The rows' shrunk bounds with even risk, each [N + 1, rows]; infinite where a row does not apply.

    Where the two margins overlap, lower exceeds upper: that set has shrunk to nothing.
    """
    rows = problem.rows
    margin = even_quantile(problem) * deviation if problem.controller.shrink else 0 * deviation
    applies = rows.applies(len(deviation) - 1)
    return np.where(applies, rows.lower + margin, -np.inf), np.where(applies, rows.upper - margin, np.inf)
