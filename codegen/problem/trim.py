"""The linear regulator at the trim point: the terminal weight and the feedback gain."""

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np
import scipy.linalg

from ...runtime.errors import InputError
from ...runtime.result import Array
from .definition import Problem
from .expansion import Expanded, expanded_state
from .stiffness import check_stiffness
from .tracing import symbols

TRIM_ITERATIONS = 30
TRIM_DAMPING = 1e-3  # Marquardt's, relative: it settles the share of inputs that act alike


@dataclass(frozen=True, eq=False)
class Regulator:
    """Near the trim point (x, u), the input u + gain (state - x) minimises the cost."""

    x: Array
    u: Array
    terminal_weight: Array
    """The problem's P; else the Riccati solution; else, where there is none, Q."""
    gain: Array
    """The first gain of the horizon, without limits, [nu, nx]."""
    riccati: bool
    """Whether the terminal weight is the Riccati solution."""


@lru_cache(maxsize=16)
def linearisation(problem: Problem) -> ca.Function:
    """The function (x, u, parameters) -> (next x, A, B) of the nominal model."""
    x, u, p = symbols(problem.nx, problem.nu, len(problem.parameters))
    after = problem.step(x, u, p)
    return ca.Function("linearisation", [x, u, p], [after, ca.jacobian(after, x), ca.jacobian(after, u)])


def _linearise(problem: Problem, x: Array, u: Array) -> tuple[Array, Array, Array]:
    after, A, B = (value.full() for value in linearisation(problem)(x, u, problem.parameter_values))
    if not all(np.isfinite(value).all() for value in (after, A, B)):
        point = ", ".join(f"{n} = {v:g}" for n, v in zip(problem.variables, [*x, *u], strict=True))
        raise InputError(
            f"the dynamics or their derivatives are not finite at {point}. "
            "Give an ordinary operating point as trim={name: value}."
        )
    return after.ravel(), A, B


def resting_point(problem: Problem) -> Array:
    """Each variable at its `trim` value; else at 0 if its bounds allow; else between or at its bounds."""
    point = np.clip(0.0, problem.lower, problem.upper)
    for i, name in enumerate(problem.variables):
        # An input starts off its bounds, where models such as thrust = u^2 have no slope.
        on_edge = point[i] != 0 or (i >= problem.nx and 0 in (problem.lower[i], problem.upper[i]))
        if name in problem.trim:
            point[i] = problem.trim[name]
        elif on_edge and np.isfinite(problem.upper[i] - problem.lower[i]):
            point[i] = (problem.lower[i] + problem.upper[i]) / 2
    return point


def trim_point(problem: Problem) -> tuple[Array, Array]:
    """The trim state, and the input that best holds it."""
    if isinstance(problem, Expanded):
        x, u = trim_point(problem.source)
        return expanded_state(problem, x, u), u
    x, u = np.split(resting_point(problem), [problem.nx])
    check_stiffness(problem, x, u)
    free = np.array([name not in problem.trim for name in problem.inputs])
    lower, upper = problem.lower[problem.nx :], problem.upper[problem.nx :]
    for _ in range(TRIM_ITERATIONS):  # damped Gauss-Newton on |f(x, u) - x|, as the generated C does it
        after, _, B = _linearise(problem, x, u)
        normal = (B * free).T @ (B * free)
        normal += np.diag(np.where(np.diag(normal) > 0, TRIM_DAMPING * np.diag(normal), 1.0))
        u = np.clip(u - np.linalg.solve(normal, (B * free).T @ (after - x)), lower, upper)
    return x, u


def output_states(problem: Problem) -> list[int]:
    """The hidden states of the weighted outputs.

    The Riccati equation leaves their weights out: it would turn them into a pull towards the reference state,
    which need not be where the outputs are 0. At the last stage they count as at any other.
    """
    names = problem.source.output_weights if isinstance(problem, Expanded) else ()
    return [problem.states.index(name) for name in names]


@lru_cache(maxsize=16)
def regulator(problem: Problem) -> Regulator:
    """Find the input that best holds the trim state, and solve the Riccati equation there."""
    x, u = trim_point(problem)
    _, A, B = _linearise(problem, x, u)

    apart = np.diag(np.diag(problem.Q) * np.isin(range(problem.nx), output_states(problem)))
    solution = None if problem.P is not None else _riccati(A, B, problem.Q - apart, problem.R)
    solution = None if solution is None else solution + apart
    terminal = next(weight for weight in (problem.P, solution, problem.Q) if weight is not None)
    cost = terminal
    for _ in range(problem.horizon):
        gain = -np.linalg.solve(problem.R + B.T @ cost @ B, B.T @ cost @ A)
        cost = problem.Q + A.T @ cost @ (A + B @ gain)
        cost = (cost + cost.T) / 2
    return Regulator(x, u, terminal, gain.astype(float), riccati=solution is not None)


def _riccati(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The limit of the Riccati recursion started at Q, found by doubling; None if it has none."""
    reach, cost = B @ scipy.linalg.solve(R, B.T, assume_a="pos"), Q
    with np.errstate(all="ignore"):
        for _ in range(22):
            try:
                shared = np.linalg.solve(np.eye(len(A)) + reach @ cost, np.hstack([A, reach]))
            except np.linalg.LinAlgError:
                return None
            closed, spread = np.hsplit(shared, 2)
            growth = A.T @ cost @ closed
            A, reach, cost = A @ closed, reach + A @ spread @ A.T, cost + (growth + growth.T) / 2
            if not np.isfinite(cost).all():
                return None
            if (np.abs(np.diag(growth)) <= 1e-13 * np.diag(cost)).all():
                return cost
    return None
