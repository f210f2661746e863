"""What it costs a plan to break a soft limit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...runtime.result import Array, StageData
from ..problem import Problem

COST_FLOOR = 0.01
"""Of the typical cost: a plan that costs less counts as this much. It is the solver's FLOOR."""
NEAR_SURCHARGE = 2.0
"""On the first stage's margins, falling with the square of the stage. It is the solver's NEAR_PRICE."""


@dataclass(frozen=True, eq=False)
class Scales:
    """What the solver knows of the problem's size, and has found while solving it."""

    curvature: Array
    """Of the cost along each row under the regulator, [rows]."""
    typical_cost: float
    """That of crossing a limit's range."""
    raised: Array
    """The factor by which each row's penalty has had to be raised, [rows]."""


def plan_cost(data: StageData, xs: Array, us: Array) -> float:
    """What a plan costs, going by the weights' diagonals."""
    errors = (xs - data.x_ref) ** 2
    inputs = ((us - data.u_ref) ** 2).sum(axis=0) @ np.diag(data.R)
    return float(errors[:-1].sum(axis=0) @ np.diag(data.Q) + errors[-1] @ np.diag(data.P) + inputs)


def penalties(problem: Problem, scales: Scales, cost: float, shrunk: NDArray[np.bool_]) -> Array:
    """The cost of a unit of violation, [N + 1, rows], about a warm plan that costs `cost`.

    It is `penalty` times the pull that this cost and the typical one could exert on the row. For the rows
    that are `shrunk` the typical one is left out: chasing the last of a margin at any price takes manoeuvres
    that the learnt model cannot vouch for. Near stages are dearer, or a plan would give up the next step's
    margin, which alone carries the probability, for those of many later ones.
    """
    pulling = cost + scales.typical_cost * np.where(shrunk, COST_FLOOR, 1.0)
    price = 2 * problem.controller.penalty * scales.raised * np.sqrt(scales.curvature * pulling)
    stages = np.maximum(np.arange(problem.horizon + 1), 1)[:, None]
    by_stage = price * (1 + shrunk.any() * NEAR_SURCHARGE / stages**2)
    return np.where(np.isnan(problem.rows.penalty), by_stage, problem.rows.penalty)
