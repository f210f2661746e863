"""Typical sizes of a problem's variables and cost, so that IPOPT sees the same numbers in any units."""

from dataclasses import dataclass

import numpy as np

from ...codegen.problem import Problem
from ...codegen.problem.trim import linearisation
from ...runtime.result import Array, StageData

LOOK_AHEAD = 8


@dataclass(frozen=True, eq=False)
class Scales:
    x: Array
    u: Array
    rows: Array
    cost: float
    pull: Array
    """About how hard the cost can pull on each row. A penalty far above this is exact."""


def typical_scales(problem: Problem, data: StageData, x: Array, u: Array) -> Scales:
    """Scales near the trajectory (x, u). Each changes with its variable's unit and with nothing else.

    An input's scale is its range, or the move that would outweigh all that is at stake if that is less. A
    state's is how far those inputs move it in a few steps. The cost's is the least that such a move costs.
    """
    x = np.vstack([data.x0, x[1:]])
    _, A, B = (
        np.nan_to_num(m.full()) for m in linearisation(problem)(x[0], u[0], np.atleast_2d(data.parameters)[0])
    )
    responses = [B]
    for _ in range(min(len(u), max(LOOK_AHEAD, problem.nx)) - 1):
        responses.append(A @ responses[-1])
    response = np.array(responses)
    curvature = np.diag(data.R) + np.sum(response * (data.Q @ response), axis=(0, 1))
    on_states, on_inputs = np.hsplit(problem.rows.matrix[:, : len(problem.variables)], [problem.nx])
    compliance = (np.sum((on_states @ response) ** 2, axis=0) + on_inputs**2) @ (1 / curvature)
    stiffness = np.divide(1.0, compliance, out=np.zeros_like(compliance), where=compliance > 0)

    stake = _at_stake(problem, data, x, u, stiffness)
    span = np.broadcast_to(data.input_upper - data.input_lower, u.shape)[0] / 2
    span = np.where(span > 0, span, np.inf)
    inputs = _positive(np.minimum(span, 10 * np.sqrt(stake / curvature)), u)
    reach = np.sqrt(np.sum((response * inputs) ** 2, axis=(0, 2)))
    states = _positive(np.maximum(reach, np.ptp(x, axis=0) / 10), x)
    rows = np.linalg.norm(
        problem.rows.matrix[:, : len(problem.variables)] * np.concatenate([states, inputs]), axis=1
    )
    cost = float(np.min(curvature * inputs**2))
    return Scales(states, inputs, rows, cost, np.maximum(np.sqrt(stake * stiffness), cost / rows))


def _at_stake(problem: Problem, data: StageData, x: Array, u: Array, stiffness: Array) -> float:
    """Roughly what the trajectory costs, and would cost to bring in line with the dynamics and the rows."""
    gaps = problem.next_state(x[:-1], u, data.parameters, data.mean) - x[1:]
    errors, moves = np.nan_to_num(np.vstack([x - data.x_ref, gaps])), u - data.u_ref
    values = np.hstack([x, np.vstack([u, u[-1]])]) @ problem.rows.matrix[:, : len(problem.variables)].T
    broken = np.maximum(np.maximum(data.row_lower - values, values - data.row_upper), 0.0)
    terminal = errors[len(u)] @ data.P @ errors[len(u)]
    tracking = np.sum(errors @ data.Q * errors) + np.sum(moves @ data.R * moves) + terminal
    return float(tracking + np.sum(broken**2 * stiffness))


def _positive(scale: Array, values: Array) -> Array:
    """Scales above the rounding error of the values, and 1 where nothing says otherwise."""
    scale = np.maximum(scale, 1e-4 * np.abs(values).max(axis=0))
    return np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
