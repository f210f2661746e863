"""Covariance along the horizon, and limits shrunk by it. The generated C is held against this."""

import numpy as np
from scipy.special import ndtri

from ...runtime.result import Array
from ..problem import Problem
from ..problem.residual import sensitivities
from ..problem.trim import regulator


def delay_steps(problem: Problem) -> int:
    """The actuation delay in steps, rounded up."""
    return int(np.ceil(problem.delay / problem.dt - 1e-9))


def transitions(problem: Problem, xs: Array, us: Array, mean: Array | None = None) -> tuple[Array, Array]:
    """A + B K [N, nx, nx] and E [N, nx, rates] at each input of a trajectory, with the residual at `mean`.

    K is the regulator's gain if the controller's `feedback` is set, and otherwise zero.
    """
    mean = np.zeros((len(us), len(problem.rates))) if mean is None else mean
    _, *derivatives = sensitivities(problem)(xs[: len(us)].T, us.T, problem.parameter_values, mean.T)
    A, B, E = (np.stack(np.hsplit(matrix.full(), len(us))) for matrix in derivatives)
    return A + B @ regulator(problem).gain if problem.controller.feedback else A, E


def covariances(
    problem: Problem, transition: Array, gain: Array, variance: Array, correlation: Array | float = 1.0
) -> Array:
    """The state covariance at each stage, [N + 1, nx, nx].

    S+ = F S F' + E diag(variance) E', with F the stage's transition and E its gain. It starts with the noise
    of the actuation delay and stops growing after `margin_stages`. Errors that are correlated over c steps
    add up faster than independent ones: the n-th, from 0, counts min(2 n + 1, c) times.
    """
    waiting = delay_steps(problem)

    def advance(covariance: Array, k: int, count: int) -> Array:
        noise = variance[k] * np.minimum(2 * count + 1, correlation)
        return transition[k] @ covariance @ transition[k].T + gain[k] * noise @ gain[k].T

    result = np.zeros((len(variance) + 1, problem.nx, problem.nx))
    for count in range(waiting):
        result[0] = advance(result[0], 0, count)
    for k in range(len(variance)):
        result[k + 1] = (
            advance(result[k], k, waiting + k) if k < problem.controller.margin_stages else result[k]
        )
    return result


def deviations_of(problem: Problem, rows: Array, covariance: Array) -> Array:
    """sqrt(h' S h) for rows h over [x; u] at each stage, [N + 1, rows]. Stage 0 is certain."""
    h = rows[:, : problem.nx]
    if problem.controller.feedback:
        h = h + rows[:, problem.nx : len(problem.variables)] @ regulator(problem).gain
    result = np.sqrt(np.maximum(((h @ covariance) * h).sum(axis=-1), 0.0))
    result[0] = 0.0
    return result


def deviations(
    problem: Problem, xs: Array, us: Array, variance: Array, correlation: Array | float = 1.0
) -> Array:
    """The standard deviation of each of the problem's rows along a trajectory, [N + 1, rows]."""
    covariance = covariances(problem, *transitions(problem, xs, us), variance, correlation)
    return deviations_of(problem, problem.rows.matrix, covariance)


def input_deviations(
    problem: Problem, xs: Array, us: Array, variance: Array, correlation: Array | float = 1.0
) -> Array:
    """How far the feedback moves each input, [N, nu]; zero without `feedback`."""
    covariance = covariances(problem, *transitions(problem, xs, us), variance, correlation)
    return deviations_of(problem, np.eye(problem.nx + problem.nu)[problem.nx :], covariance)[:-1]


def even_quantile(problem: Problem) -> float:
    """Standard deviations of margin when the risk 1 - p is split evenly over the state limits' sides."""
    rows = problem.rows
    sides = np.isfinite([rows.lower, rows.upper])[:, rows.has_state].sum()
    return float(-ndtri((1 - problem.probability) / max(sides, 1)))


def tightened_bounds(problem: Problem, deviation: Array) -> tuple[Array, Array]:
    """The rows' shrunk bounds with even risk, each [N + 1, rows]; infinite where a row does not apply.

    Where the two margins overlap, lower exceeds upper: that set has shrunk to nothing.
    """
    rows = problem.rows
    margin = even_quantile(problem) * deviation if problem.controller.shrink else 0 * deviation
    applies = rows.applies(len(deviation) - 1)
    return np.where(applies, rows.lower + margin, -np.inf), np.where(applies, rows.upper - margin, np.inf)
