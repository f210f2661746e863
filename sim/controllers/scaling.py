"""Typical sizes of a problem's variables and cost, so that IPOPT sees the same numbers in any units."""

from dataclasses import dataclass

import numpy as np

from ...codegen.problem import Problem
from ...codegen.trim import linearisation
from ...runtime.result import Array, StageData

LOOK_AHEAD = 8


@dataclass(frozen=True, eq=False)
class Scales:
    x: Array
    u: Array
    rows: Array
    cost: float


def typical_scales(problem: Problem, data: StageData, x: Array, u: Array) -> Scales:
    """Scales near the trajectory (x, u). Each changes with its variable's unit and with nothing else.

    An input's scale is its range, or the move that would outweigh the whole cost if that is less. A state's
    is how far those inputs move it in a few steps. The cost's is the least that one input's move costs.
    """
    _, A, B = (np.nan_to_num(m.full()) for m in linearisation(problem)(x[0], u[0], data.parameters))
    responses = [B]
    for _ in range(min(len(u), max(LOOK_AHEAD, problem.nx)) - 1):
        responses.append(A @ responses[-1])
    response = np.array(responses)
    curvature = np.diag(data.R) + np.einsum("kiu,ij,kju->u", response, data.Q, response)

    errors, moves = np.vstack([data.x0, x[1:]]) - data.x_ref, u - data.u_ref
    drift = problem.next_state(x[:-1], u, data.parameters) - x[1:]
    drift[:, problem.rate_indices] += problem.dt * data.mean
    errors = np.nan_to_num(np.vstack([errors, drift]))
    cost = np.einsum("ki,ij,kj->", errors, data.Q, errors) + np.einsum("ki,ij,kj->", moves, data.R, moves)
    worthwhile = np.sqrt(cost / curvature)
    span = np.broadcast_to(data.input_upper - data.input_lower, u.shape)[0] / 2
    span = np.where(span > 0, span, np.inf)
    # Close to the reference nothing is worth a move, yet a limit may still force one.
    inputs = np.where(worthwhile > 1e-4 * span, np.minimum(span, 10 * worthwhile), worthwhile)
    inputs = _positive(np.where(np.isfinite(span), np.maximum(inputs, 1e-6 * span), inputs), u)

    reach = np.sqrt(np.sum((response * inputs) ** 2, axis=(0, 2)))
    states = _positive(np.maximum(reach, np.ptp(np.vstack([data.x0, x]), axis=0) / 10), x)
    rows = np.linalg.norm(problem.rows.matrix * np.concatenate([states, inputs]), axis=1)
    return Scales(states, inputs, rows, float(np.min(curvature * inputs**2)))


def _positive(scale: Array, values: Array) -> Array:
    """Scales above the rounding error of the values, and 1 where nothing says otherwise."""
    scale = np.maximum(scale, 1e-4 * np.abs(values).max(axis=0))
    return np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)


def default_penalty(problem: Problem) -> Array:
    """TEMP"""
    from ...codegen.trim import regulator

    rows = problem.rows
    w = np.concatenate([np.diag(regulator(problem).terminal_weight), np.diag(problem.R)])
    span = np.where(np.isfinite(problem.upper - problem.lower), problem.upper - problem.lower, 1.0)
    return 100 * np.max(w * span**2) / np.linalg.norm(rows.matrix * span, axis=1)
