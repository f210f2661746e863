"""Covariance along the horizon, and limits shrunk by it. The generated C is held against this."""

import numpy as np
from scipy.special import ndtri

from ..runtime.result import Array
from .problem import Problem
from .trim import linearisation, regulator


def covariances(problem: Problem, xs: Array, us: Array, variance: Array) -> Array:
    """The state covariance at each stage of a trajectory, [N + 1, nx, nx].

    S+ = (A + B K) S (A + B K)' + dt^2 Bg diag(variance) Bg', with K = 0 unless the controller's `feedback`
    is set. It starts with the noise of the actuation delay and stops growing after `margin_stages`.
    """
    settings, stages = problem.controller, len(variance)
    gain = regulator(problem).gain if settings.feedback else np.zeros((problem.nu, problem.nx))
    grown = min(stages, settings.margin_stages)
    _, A, B = linearisation(problem)(xs[:grown].T, us[:grown].T, problem.parameter_values)
    A, B = (np.stack(np.hsplit(matrix.full(), grown)) for matrix in (A, B))

    def advance(covariance: Array, transition: Array, k: int) -> Array:
        result = transition @ covariance @ transition.T
        result[problem.rate_indices, problem.rate_indices] += problem.dt**2 * variance[k]
        return result

    result = np.zeros((stages + 1, problem.nx, problem.nx))
    for _ in range(delay_steps(problem)):
        result[0] = advance(result[0], A[0], 0)
    for k in range(stages):
        result[k + 1] = advance(result[k], A[k] + B[k] @ gain, k) if k < grown else result[k]
    return result


def delay_steps(problem: Problem) -> int:
    """The actuation delay in steps, rounded up."""
    return int(np.ceil(problem.delay / problem.dt - 1e-9))


def deviations(problem: Problem, xs: Array, us: Array, variance: Array) -> Array:
    """sqrt(h' S h) for each of the problem's rows h at each stage, [N + 1, rows]."""
    return _along(problem, problem.rows.matrix, covariances(problem, xs, us, variance))


def input_deviations(problem: Problem, xs: Array, us: Array, variance: Array) -> Array:
    """How far the feedback moves each input, [N, nu]; zero without `feedback`."""
    rows = np.eye(problem.nx + problem.nu)[problem.nx :]
    return _along(problem, rows, covariances(problem, xs, us, variance))[:-1]


def _along(problem: Problem, rows: Array, covariance: Array) -> Array:
    on_states = np.repeat(rows[None, :, : problem.nx], len(covariance), axis=0)
    if problem.controller.feedback:  # the first input is applied as planned
        on_states[1:] += rows[:, problem.nx :] @ regulator(problem).gain
    return np.sqrt(np.maximum(np.einsum("kri,kij,krj->kr", on_states, covariance, on_states), 0.0))


def even_quantile(problem: Problem) -> float:
    """Standard deviations of margin when the risk 1 - p is split evenly over the state limits' sides."""
    rows = problem.rows
    sides = (np.isfinite(rows.lower) & rows.has_state).sum() + (
        np.isfinite(rows.upper) & rows.has_state
    ).sum()
    return float(-ndtri((1 - problem.probability) / max(sides, 1)))


def tightened_bounds(problem: Problem, deviation: Array) -> tuple[Array, Array]:
    """The rows' shrunk bounds with even risk, each [N + 1, rows]; infinite where a row does not apply.

    Where the two margins overlap, lower exceeds upper: that set has shrunk to nothing.
    """
    rows = problem.rows
    margin = even_quantile(problem) * deviation if problem.controller.shrink else 0 * deviation
    applies = rows.applies(len(deviation) - 1)
    return np.where(applies, rows.lower + margin, -np.inf), np.where(applies, rows.upper - margin, np.inf)
