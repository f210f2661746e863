"""The terminal cost under a learnt push that lasts beyond the horizon.

The Riccati weight P is the cost to go if the reference can be held at no cost. Under a push d that the
reference does not allow for, that cost is e'Pe + 2 p'e, with p = sum over j >= 1 of F'^j P d and F the
closed loop. Without the second term a plan lets go towards its end, and the vehicle keeps a steady offset.
The term is the same as a terminal reference that is moved by -P^-1 p.
"""

from functools import lru_cache

import numpy as np

from ...runtime.result import Array
from ..problem import Problem
from ..problem.trim import regulator
from . import constants as c
from .margins import linearised


def lasting_steps(problem: Problem) -> int:
    """The terms of that sum; 0 where P is the user's own, or no cost to go."""
    wanted = problem.rates and regulator(problem).riccati
    return int(min(c.LASTING_HORIZONS * problem.horizon, c.MOST_LASTING)) if wanted else 0


@lru_cache(maxsize=16)
def terminal_shift(problem: Problem) -> Array:
    """How far a unit of each rate's push moves the terminal reference, [nx, rates], at the trim point."""
    trim, steps = regulator(problem), lasting_steps(problem)
    A, B, E = (matrix[0] for matrix in linearised(problem, trim.x[None], trim.u[None]))
    P, F, costate = trim.terminal_weight, A + B @ trim.gain, np.zeros(E.shape)
    for _ in range(steps):
        costate = F.T @ (P @ E + costate)
    diagonal = np.diag(P)
    shift = -np.linalg.solve(P + np.diag(np.where(diagonal > 0, c.TERMINAL_DAMPING * diagonal, 1.0)), costate)
    return shift * (diagonal > 0)[:, None]


def unallowed(means: Array, implied: Array) -> Array:
    """The push at the last of some stages, less the residual that the reference implies there.

    It counts only as far as the learnt push is there at all of them. What comes and goes will not last, and
    whatever else keeps the reference from being held is left as it is without learning.
    """
    return np.clip(means[-1] - implied, np.minimum(means.max(axis=0), 0), np.maximum(means.min(axis=0), 0))
