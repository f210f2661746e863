"""The reference generator: the nominal model's optimal trajectory along a route."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from ..problem import Problem
from ..problem.expansion import Expanded, expand, source_of
from ..problem.geometry import unwrap
from ..problem.trim import regulator
from .route import Route
from .trajectory import Reference

MAX_PLANNED_STEPS = 50_000
# Factors on the problem's own weights.
AT_A_WAYPOINT = 1e4
BETWEEN_WAYPOINTS = 0.05
EFFORT_ON_A_PATH = 1e-3
INPUT_CHANGE = 0.01
# A miss above this share of the route's size gets a warning.
NOTABLE_MISS = 0.02


@dataclass(frozen=True)
class Plan:
    """A planned reference, and its largest distance from the route in each of the route's states."""

    reference: Reference
    misses: dict[str, float]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        misses = ", ".join(f"{miss:.2g} in {name}" for name, miss in self.misses.items())
        lines = [f"A reference of {self.reference.steps} steps. Largest miss: {misses}."]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])


@dataclass(frozen=True)
class _Targets:
    states: list[int]
    weights: np.ndarray  # per targeted state
    values: np.ndarray  # [steps + 1, targeted states]
    due: np.ndarray  # the steps at which the values must be met
    size: float  # the weighted, squared extent of the route


def plan_reference(problem: Problem, route: Route) -> Plan:
    """A trajectory of the nominal model that keeps every limit and stays as near the route as it can.

    Varying parameters stay at their defaults. Terminal limits play no part: they end a controller's horizon.
    """
    for name in (*route.states, *route.start):
        if name not in problem.states:
            raise InputError(
                f"{route.source}: {name!r} is not a state. The states are {', '.join(problem.states)}."
            )
    targets = _targets(problem, route)
    whole = _solve(expand(problem), route, targets)
    reference = Reference(whole.x[:, : problem.nx], whole.u)
    errors = np.abs(reference.x[:, targets.states] - targets.values)[targets.due]
    warnings = []
    for j, (name, index) in enumerate(zip(route.states, targets.states, strict=True)):
        step = targets.due[errors[:, j].argmax()]
        if errors[:, j].max() > NOTABLE_MISS * np.sqrt(targets.size / targets.weights[j]):
            inside = problem.lower[index] <= targets.values[step, j] <= problem.upper[index]
            cause = "Allow more time, or ease the route." if inside else "That point is out of bounds."
            warnings.append(
                f"The reference misses the route by {errors[:, j].max():.3g} in {name} "
                f"at t = {step * problem.dt:g}. {cause}"
            )
    return Plan(reference, dict(zip(route.states, errors.max(axis=0).tolist(), strict=True)), tuple(warnings))


def _targets(problem: Problem, route: Route) -> _Targets:
    states = [problem.states.index(name) for name in route.states]
    points = np.column_stack([route.points[name] for name in route.states])
    angles = [j for j, index in enumerate(states) if index in problem.angle_indices]
    given = [
        [states.index(i) for i in group] for group in problem.quaternion_indices if {*group} <= {*states}
    ]
    points = unwrap(points, angles, given)
    weights = np.diag(problem.Q)[states]
    weights = np.where(weights > 0, weights, np.diag(problem.Q).max() or 1.0)

    if "t" in route.points:
        progress = np.asarray(route.points["t"])
    else:
        progress = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
        if progress[-1] == 0:
            progress = np.arange(len(points), dtype=float)
    duration = route.duration or progress[-1]
    steps = round(duration / problem.dt)
    if not 1 <= steps <= MAX_PLANNED_STEPS:
        raise InputError(
            f"{route.source}: {duration:g} s is {steps:,} steps of {problem.dt:g} s; "
            f"a plan takes 1 to {MAX_PLANNED_STEPS:,}. Are the times in seconds?"
        )
    at = progress / progress[-1] * steps
    grid = np.arange(steps + 1)
    if not route.follow:
        at = np.round(at)
        clashes = np.flatnonzero((np.diff(at) == 0) & np.diff(points, axis=0).any(axis=1))
        if clashes.size:
            raise InputError(
                f"{route.source}: waypoints {clashes[0] + 1} and {clashes[0] + 2} fall on the same step. "
                "Allow more time, or treat the points as a path to follow."
            )
    values = np.column_stack([np.interp(grid, at, column) for column in points.T])
    size = float(weights @ np.ptp(points, axis=0) ** 2) or float(weights.sum())
    return _Targets(states, weights, values, grid if route.follow else at.astype(int), size)


def _solve(problem: Problem, route: Route, targets: _Targets) -> Reference:
    nx, count = problem.nx, len(targets.values)
    rest = regulator(problem)
    trim = np.r_[rest.x, rest.u]
    goal = np.tile(trim, (count, 1))
    goal[:, targets.states] = targets.values
    goal[:, list(problem.weighted_states.values())] = 0
    lower, upper = (np.tile(side, (count, 1)) for side in _box(problem, trim, route.headroom))
    for index, value in _start(problem, route, goal[0], lower[0], upper[0]).items():
        lower[0, index] = upper[0, index] = value
    # Standing still is a saddle point for a wheeled robot, so start a little off it.
    guess = np.clip(goal + np.random.default_rng(0).uniform(1e-3, 1e-2, len(trim)), lower, upper)

    z, pull = ca.MX.sym("z", len(trim), count), ca.MX.sym("pull")
    following = problem.step.map(count)(z[:nx, :], z[nx:, :], problem.parameter_values)
    cost = _cost(problem, route, targets, goal, z, following)
    headings = [index for index in problem.angle_indices if index not in targets.states]
    if headings:
        cost += pull * ca.sumsqr(z[headings, :] - _facing(problem, targets, guess, headings).T)
    constraints = _constraints(problem, route, z, following)
    options = {"print_level": 0, "sb": "yes", "max_iter": 500, "honor_original_bounds": "yes", "tol": 1e-9}
    solver = ca.nlpsol(
        "reference",
        "ipopt",
        {"x": ca.vec(z), "p": pull, "f": cost, "g": ca.vertcat(*(ca.vec(g) for g, _, _ in constraints))},
        {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": options},
    )
    solve = partial(
        solver,
        lbx=lower.ravel(),
        ubx=upper.ravel(),
        lbg=np.concatenate([np.tile(low, g.shape[1]) for g, low, _ in constraints]),
        ubg=np.concatenate([np.tile(high, g.shape[1]) for g, _, high in constraints]),
    )

    # A free heading has a local optimum for every count of turns, so also start from one facing the route.
    starts = [guess.ravel(), *([solve(x0=guess.ravel(), p=targets.size)["x"]] if headings else [])]
    solutions = [one for start in starts if (one := solve(x0=start, p=0)) and solver.stats()["success"]]
    if not solutions:
        raise InputError(
            f"{route.source}: found no trajectory that keeps the limits from this start "
            f"(IPOPT: {solver.stats()['return_status']}). Allow more time, or change the start."
        )
    planned = np.asarray(min(solutions, key=lambda one: float(one["f"]))["x"]).reshape(count, -1)
    if route.follow:
        planned[-1, nx:] = planned[-2, nx:]  # the last input moves nothing, so the cost does not settle it
    return Reference(planned[:, :nx], planned[:, nx:])


def _cost(
    problem: Problem, route: Route, targets: _Targets, goal: np.ndarray, z: ca.MX, following: ca.MX
) -> ca.MX:
    nx, effort = problem.nx, EFFORT_ON_A_PATH if route.follow else 1.0
    weights = np.tile(effort * np.r_[np.diag(problem.Q), np.diag(problem.R)], (len(goal), 1))
    weights[:, problem.angle_indices] = 0  # a heading has no value to prefer
    emphasis = np.full(len(goal), BETWEEN_WAYPOINTS)
    emphasis[targets.due] = 1.0 if route.follow else AT_A_WAYPOINT
    weights[:, targets.states] = np.outer(emphasis, targets.weights)
    cost = ca.dot(ca.DM(weights.T), (z - goal.T) ** 2)

    reach = (problem.upper - problem.lower)[nx:]
    per_reach = np.divide(1, reach, out=np.zeros_like(reach), where=reach > 0)
    cost += effort * INPUT_CHANGE * targets.size * ca.sumsqr(ca.diag(per_reach) @ (z[nx:, 1:] - z[nx:, :-1]))
    if not route.follow:
        # The last row is held for ever, so it should be an equilibrium.
        stillness = np.diag(problem.Q).copy()
        stillness[targets.states] = targets.weights
        cost += AT_A_WAYPOINT * ca.dot(ca.DM(stillness), (following[:, -1] - z[:nx, -1]) ** 2)
    return cost


def _constraints(
    problem: Problem, route: Route, z: ca.MX, following: ca.MX
) -> list[tuple[ca.MX, np.ndarray, np.ndarray]]:
    """The dynamics, the polytopes and the rate limits: each a column per step, with its two sides."""
    nx, rows = problem.nx, problem.rows
    constraints = [(z[:nx, 1:] - following[:, :-1], np.zeros(nx), np.zeros(nx))]
    coupled = (np.count_nonzero(rows.matrix, axis=1) > 1) & ~rows.terminal
    if coupled.any():
        faces = ca.sparsify(ca.DM(rows.matrix[coupled, : z.shape[0]]))
        constraints.append((faces @ z, rows.lower[coupled], rows.upper[coupled]))
    if isinstance(problem, Expanded) and nx > (measured := problem.source.nx):
        first = problem.completion(z[:nx, 0], z[nx:, 0], problem.parameter_values)
        for state, i in problem.input_copies:
            first[state] = z[nx + i, 0]
        constraints.append(((z[:nx, 0] - first)[measured:], np.zeros(nx - measured), np.zeros(nx - measured)))
    for group in problem.quaternion_indices if route.follow else ():  # the model keeps the later rows' norm
        constraints.append((ca.sumsqr(z[group, 0]), np.ones(1), np.ones(1)))
    per_step = (1 - route.headroom) * problem.dt
    for name, (low, high) in problem.rate_limits.items():
        u = z[problem.variables.index(name), :]
        constraints.append((u[1:] - u[:-1], np.array([low * per_step]), np.array([high * per_step])))
    return constraints


def _box(problem: Problem, trim: np.ndarray, headroom: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each variable, with the limits on a single variable folded in and the inputs drawn in."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    rows = problem.rows
    for row, low, high, terminal in zip(rows.matrix, rows.lower, rows.upper, rows.terminal, strict=True):
        if np.count_nonzero(row) == 1 and not terminal:
            index = np.flatnonzero(row)[0]
            low, high = sorted((low / row[index], high / row[index]))
            lower[index], upper[index] = max(lower[index], low), min(upper[index], high)
    centre = np.clip(trim, lower, upper)[problem.nx :]
    for bound in (lower, upper):
        bound[problem.nx :] = centre + (1 - headroom) * (bound[problem.nx :] - centre)
    return lower, upper


def _start(
    problem: Problem, route: Route, first: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[int, float]:
    """The states that are fixed in the first row."""
    fixed = {} if route.follow else dict(enumerate(first[: source_of(problem).nx].tolist()))
    fixed |= {problem.states.index(name): value for name, value in route.start.items()}
    for index, value in fixed.items():
        if not lower[index] <= value <= upper[index]:
            raise InputError(
                f"{route.source}: it starts at {problem.states[index]} = {value:g}, "
                f"outside the bounds {lower[index]:g} to {upper[index]:g}."
            )
    return fixed


def _facing(problem: Problem, targets: _Targets, guess: np.ndarray, headings: list[int]) -> np.ndarray:
    """[steps + 1, headings]: the angles at which each step of the guess ends nearest to the next target."""
    z, candidates = guess.copy(), np.linspace(-np.pi, np.pi, 16, endpoint=False)
    for index in headings:
        errors = []
        for angle in candidates:
            z[:, index] = angle
            reached = problem.next_state(*np.hsplit(z[:-1], [problem.nx]))[:, targets.states]
            errors.append((reached - targets.values[1:]) ** 2 @ targets.weights)
        best = candidates[np.argmin(errors, axis=0)]
        z[:, index] = np.unwrap(np.r_[guess[0, index], best, best[-1]])[1:]
    return z[:, headings]
