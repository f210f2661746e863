"""Offset-free tracking: the reference moves to where the learnt push can be held.

The cost pulls the inputs towards their reference, and so against whatever cancels a push d that the reference
does not allow for. So each stage's input reference moves by G d, the input of the steady state that has the
least cost in the states: the target calculation of offset-free MPC. It is the push at the reference that
counts. One that followed the plan would close a further loop, which a late actuator sets swinging.

The Riccati weight P is the cost to go if the reference can be held at no cost. Under a push w on the states,
which is what G d leaves of d, that cost is e'Pe + 2 p'e, with p = sum over j >= 1 of F'^j P w and F the
closed loop. Without the second term a plan lets go towards its end. It is the same as a terminal reference
that is moved by -P^-1 p.

Nor does P know of limits. Towards a reference beyond a bound it rewards speed at the plan's end, for which
the vehicle takes a run-up at every step, and so stands off. So the terminal reference is brought within them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.result import Array
from ..problem import Problem
from ..problem.expansion import source_of
from ..problem.residual import feature_indices, plain_features, residual_of
from ..problem.trim import regulator
from . import constants as c
from .arguments import delay_steps
from .linear import stage_likeness
from .margins import linearised
from .modes import Residual


def lasting_steps(problem: Problem) -> int:
    """The steps in which the closed loop settles; 0 where P is the user's own, which is left alone."""
    wanted = problem.rates and problem.P is None
    return int(min(c.LASTING_HORIZONS * problem.horizon, c.MOST_LASTING)) if wanted else 0


def input_features(problem: Problem) -> list[tuple[int, int, int]]:
    """(rate, place among the GP inputs, input) for each GP input that is an input."""
    owners = [rate for rate, indices in enumerate(problem.gp_indices) for _ in indices]
    user = source_of(problem)
    places = enumerate(zip(owners, plain_features(user), strict=True))
    return [(rate, f, i - user.nx) for f, (rate, i) in places if i >= user.nx]


class Gains(NamedTuple):
    """At the trim point, with a column for a unit of each rate's push."""

    inputs: Array
    """G."""
    for_push: Array
    """The move of the terminal reference for the push itself."""
    for_inputs: Array
    """And that for the inputs that cancel it."""


@lru_cache(maxsize=16)
def gains(problem: Problem) -> Gains:
    trim, steps, nu = regulator(problem), lasting_steps(problem), problem.nu
    A, B, E = (matrix[0] for matrix in linearised(problem, trim.x[None], trim.u[None]))
    P, F = trim.terminal_weight, A + B @ trim.gain

    # Where the regulator settles with a unit added to each input, and then under each push.
    states = before = np.zeros((problem.nx, nu + E.shape[1]))
    for _ in range(steps):
        before, states = states, F @ states + np.hstack([B, E])
    if not (np.abs(trim.gain @ (states - before)[:, :nu]) < c.TARGET_SETTLED).all():
        states = np.zeros(states.shape)
    inputs = trim.gain @ states + np.eye(nu, states.shape[1])
    cost = states.T @ problem.Q @ states + c.TARGET_EFFORT * inputs.T @ problem.R @ inputs
    G = inputs[:, nu:] - inputs[:, :nu] @ _solve(cost[:nu, :nu], cost[:nu, nu:], c.TARGET_DAMPING)

    pushes = np.hstack([E, B @ G])
    costate = np.zeros(pushes.shape)
    for _ in range(steps * trim.riccati):  # any other P is no cost to go
        costate = F.T @ (P @ pushes + costate)
    return Gains(G, *np.hsplit(-_solve(P, costate, c.TERMINAL_DAMPING), 2))


def _solve(matrix: Array, right: Array, damping: float) -> Array:
    diagonal = np.diag(matrix)
    damped = matrix + np.diag(np.where(diagonal > 0, damping * diagonal, 1.0))
    return np.linalg.solve(damped, right) * (diagonal > 0)[:, None]


class Target:
    """A reference may allow for the learnt push already, in whole or in part. That shows in the residual
    which it implies. A step works out only the last, so its share of the push is a running regression."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.allowed, self.power = np.zeros((2, len(problem.rates)))

    def shifts(
        self, x_ref: Array, u_ref: Array, plan: Array, parameters: Array, residuals: Residual
    ) -> tuple[Array, Array]:
        """The moves of the inputs' reference, [N, nu], and of the terminal one."""
        problem, unmoved = self.problem, (np.zeros(u_ref.shape), np.zeros(self.problem.nx))
        if not (lasting_steps(problem) and problem.controller.learnt and problem.controller.correction):
            return unmoved
        k = max(problem.horizon - 1 - delay_steps(problem), 0)  # later ones are cut short by the delay
        implied = residual_of(problem, x_ref[k], u_ref[k], x_ref[k + 1], parameters[k])[0]
        if not np.isfinite(implied).all():
            return unmoved
        likeness = stage_likeness(problem)(*np.split(plan[k], [problem.nx]), parameters[k]).full().ravel()
        valid = np.clip(np.nan_to_num(likeness) / c.TARGET_LIKENESS, 0, 1)
        gain, means = gains(problem), residuals.mean[: k + 1]
        ahead = problem.extend(np.hstack([x_ref[:-1], u_ref]), parameters) - problem.extend(
            plan[:-1], parameters
        )
        ahead[~np.isfinite(ahead)] = 0  # as a slip angle is, where the reference rests
        held = (
            valid
            * self._share(means[k], implied)
            * self._needed(residuals, ahead[:, feature_indices(problem)])
        )

        # A push lasts only as far as it is there at every stage. Whatever else keeps the reference from being
        # held is left as it is without learning.
        lasting = np.minimum(means.max(axis=0), 0), np.maximum(means.min(axis=0), 0)
        terminal = np.clip(x_ref[-1], problem.lower[: problem.nx], problem.upper[: problem.nx]) - x_ref[-1]
        terminal += gain.for_push @ (valid * np.clip(means[k] - implied, *lasting))
        terminal += gain.for_inputs @ np.clip(held[k], *lasting)
        return held @ gain.inputs.T, terminal * regulator(problem).riccati

    def _share(self, mean: Array, implied: Array) -> Array:
        """That of each rate's push for which the inputs' reference moves."""
        problem = self.problem
        pace, most = 1 / lasting_steps(problem), c.OUTLIER * mean**2
        self.allowed += pace * (np.clip(implied * mean, -most, most) - self.allowed)
        self.power += pace * (mean**2 - self.power)
        if problem.controller.along_reference or not problem.controller.slope:  # `_needed` needs the slope
            return np.zeros(len(mean))
        return np.clip(1 - self.allowed / np.maximum(self.power, c.LEAST_SUM), 0, 1)

    def _needed(self, residuals: Residual, ahead: Array) -> Array:
        """Each stage's push at the moved reference. Its GP inputs start `ahead` of the plan's."""
        problem, push, loop = self.problem, residuals.mean.copy(), np.zeros(residuals.mean.shape)
        for f, rate in enumerate(rate for rate, indices in enumerate(problem.gp_indices) for _ in indices):
            push[:, rate] += residuals.slope[:, f] * ahead[:, f]
        for rate, f, i in input_features(problem):
            loop[:, rate] += gains(problem).inputs[i, rate] * residuals.slope[:, f]
        return push / (1 - np.minimum(loop, c.TARGET_LOOP))
