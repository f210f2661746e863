"""The sparsity and constants of a problem, which the generated solver is specialised to."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from ...runtime.errors import InputError
from ...runtime.result import Array
from ..problem import Problem
from ..problem.dynamics import symbols
from ..problem.trim import regulator

Entry = float | str
"""An entry of a matrix: a constant, or the C expression that holds it."""


@dataclass(frozen=True, eq=False)
class Structure:
    """The QP of one stage. Its variables are x, the previous value of each rate-limited input, then u."""

    names: list[str]
    ns: int
    nv: int
    limited: list[int]
    """The inputs that have a rate limit."""
    G: list[list[Entry]]
    """[A B], ns x nv."""
    arguments: tuple[ca.SX, ca.SX]
    """z and the parameters, of which `after` and `varying` are functions."""
    after: ca.SX
    varying: list[ca.SX]
    """The entries of G that are not constant, by slot."""
    features: list[int]
    """The GP inputs of all rates, as places in z."""
    slope_slots: list[int]
    """The slot to which the slope in each GP input is added."""

    constraints: Array
    """One row over the variables for each input, row of the problem, and input rate."""
    lower: Array
    upper: Array
    first_stage: list[int]
    on_input: list[bool]
    hard: list[bool]
    bound_of: list[int]
    """The constraint that bounds each entry of z, or -1."""
    settable: list[int]
    """`bound_of`, then the constraint of each linear limit."""
    state_boxes: list[tuple[int, int]]
    state_rows: list[int]
    risky_rows: list[int]
    input_rows: list[int]
    input_faces: Array
    input_centre: Array

    spread: list[int]
    """The variables that the covariance is carried for."""
    spread_names: list[str]
    noisy: list[int]
    """The constraints that are shrunk. Any inputs come first."""
    noisy_inputs: int


def analyse(problem: Problem) -> Structure:
    """Find the structure of a problem."""
    nx, nu, rows = problem.nx, problem.nu, problem.rows
    limited = [problem.inputs.index(name) for name in problem.rate_limits]
    ns = nx + len(limited)
    place = [*range(nx), *range(ns, ns + nu)]  # of each entry of z among the variables
    names = [*problem.states, *(f"previous {problem.inputs[i]}" for i in limited), *problem.inputs]

    x, u, p = symbols(nx, nu, len(problem.parameters))
    z = ca.vertcat(x, u)
    after, jacobian = _differentiate(problem.step(x, u, p), z, p)
    sloped = [(i, j) for i, js in zip(problem.rate_indices, problem.gp_indices, strict=True) for j in js]
    G: list[list[Entry]] = [[0.0] * (ns + nu) for _ in range(ns)]
    slots: dict[object, int] = {}
    varying: list[ca.SX] = []
    for i, j in np.ndindex(nx, nx + nu):
        entry = ca.densify(jacobian[i, j])
        if entry.is_constant() and (i, j) not in sloped:
            G[i][place[j]] = float(entry)
            continue
        key = (i, j) if (i, j) in sloped else entry.element_hash()
        if key not in slots:
            slots[key] = len(varying)
            varying.append(entry)
        G[i][place[j]] = f"a[{slots[key]}]"

    constraints = np.zeros((nu + len(rows.names) + len(limited), ns + nu))
    constraints[: nu + len(rows.names), place] = np.vstack([np.eye(nx + nu)[nx:], rows.matrix])
    for n, i in enumerate(limited):
        G[nx + n][ns + i] = 1.0
        constraints[nu + len(rows.names) + n, [nx + n, ns + i]] = -1, 1
    pattern = np.array([[entry != 0.0 for entry in row] for row in G])

    def row_constraints(mask: NDArray[np.bool_]) -> list[int]:
        return [nu + int(r) for r in np.flatnonzero(mask)]

    bound_of = [nu + rows.names.index(n) if n in problem.bounds else -1 for n in problem.states] + [
        *range(nu)
    ]
    spread = _spread(problem, pattern, constraints[nu : nu + len(rows.names)], place)
    noisy = [j for j in range(nu + len(rows.names)) if constraints[j, spread].any()]
    return Structure(
        names=names,
        ns=ns,
        nv=ns + nu,
        limited=limited,
        G=G,
        arguments=(z, p),
        after=after,
        varying=varying,
        features=[j for _, j in sloped],
        slope_slots=[slots[pair] for pair in sloped],
        constraints=constraints,
        lower=np.concatenate([problem.lower[nx:], rows.lower, problem.dt * problem.rate_lower[limited]]),
        upper=np.concatenate([problem.upper[nx:], rows.upper, problem.dt * problem.rate_upper[limited]]),
        first_stage=_first_stages(problem, pattern, constraints),
        on_input=[bool(row[ns:].any()) for row in constraints],
        hard=[not row[:nx].any() for row in constraints],
        bound_of=bound_of,
        settable=bound_of + [nu + rows.names.index(limit.name) for limit in problem.limits],
        state_boxes=[(i, j) for i, j in enumerate(bound_of[:nx]) if j >= 0],
        state_rows=row_constraints(~rows.has_input),
        risky_rows=row_constraints(rows.has_state),
        input_rows=row_constraints(~rows.has_state),
        input_faces=rows.matrix[~rows.has_state, nx:],
        input_centre=_input_centre(problem),
        spread=spread,
        spread_names=[names[i] for i in spread],
        noisy=noisy,
        noisy_inputs=sum(j < nu for j in noisy),
    )


def _differentiate(after: ca.SX, z: ca.SX, p: ca.SX) -> list[ca.SX]:
    """The model and its Jacobian, by forward or reverse differentiation, whichever is shorter."""
    after = ca.cse(after)
    candidates = [
        ca.cse([after, ca.jacobian(after, z, {"helper_options": {"ad_weight": weight}})]) for weight in (0, 1)
    ]
    return min(candidates, key=lambda results: ca.Function("f", [z, p], results).n_instructions())


def _first_stages(problem: Problem, pattern: NDArray[np.bool_], constraints: Array) -> list[int]:
    """The first stage at which an input can move each constraint; N + 1 for never."""
    ns, seen = len(pattern), constraints != 0
    first = np.full(len(constraints), problem.horizon + 1)
    moved = np.arange(pattern.shape[1]) >= ns
    for k in range(min(problem.horizon, ns) + 1):
        first = np.where(seen @ moved, np.minimum(first, k), first)
        moved[:ns] = pattern @ moved
    return [int(k) for k in first]


def _spread(problem: Problem, pattern: NDArray[np.bool_], rows: Array, place: list[int]) -> list[int]:
    """The variables that the noise reaches and that reach a limit."""
    if problem.controller.feedback and problem.rates:
        return place
    A = pattern[: problem.nx, : problem.nx]
    reached = np.isin(np.arange(problem.nx), problem.rate_indices)
    seen = rows[:, : problem.nx].any(axis=0)
    for _ in range(problem.nx):
        reached, seen = reached | A @ reached, seen | seen @ A
    return [int(i) for i in np.flatnonzero(reached & seen)]


def _input_centre(problem: Problem) -> Array:
    """An input well inside its bounds and the limits on inputs alone, as near to trim as that allows."""
    rows, nx, nu = problem.rows, problem.nx, problem.nu
    trim, alone = regulator(problem).u, ~rows.has_state
    if not alone.any():
        return trim
    faces = np.vstack([np.eye(nu), rows.matrix[alone, nx:]])
    faces = np.vstack([faces, -faces])
    room = np.concatenate([problem.upper[nx:], rows.upper[alone], -problem.lower[nx:], -rows.lower[alone]])
    faces, room = faces[np.isfinite(room)], room[np.isfinite(room)]
    scale = np.where(np.isfinite(span := (problem.upper - problem.lower)[nx:]), span, 1 + np.abs(trim))
    norms = np.linalg.norm(faces * scale, axis=1)
    faces, room = faces * scale / norms[:, None], (room - faces @ trim) / norms
    ball = linprog(
        [0] * nu + [-1], np.c_[faces, np.ones(len(faces))], room, bounds=[(None, None)] * nu + [(None, 1)]
    )
    if not ball.success or ball.x[-1] <= 1e-6:
        names = ", ".join(name for name, chosen in zip(rows.names, alone, strict=True) if chosen)
        raise InputError(f"no input satisfies its bounds and the limits {names} with room to spare")
    nearest = linprog(np.ones(2 * nu), np.c_[faces, -faces], room - ball.x[-1] / 2)
    return trim + scale * (nearest.x[:nu] - nearest.x[nu:])
