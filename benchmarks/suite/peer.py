"""IPOPT as a predictive controller: multiple shooting, exact Hessian, converged at every step."""

import casadi as ca
import numpy as np

from hgpmpc.codegen.problem.expansion import expand, expanded_reference, expanded_state
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.runtime.result import Array

from .case import Case, Control

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 500}


def ipopt(case: Case) -> Control:
    """It starts from the state held still, and then from its last solution."""
    problem, user = expand(case.problem), case.problem
    n, nx, nu, rows, trim = problem.horizon, problem.nx, problem.nu, problem.rows, regulator(problem)
    x, u = ca.MX.sym("x", nx, n + 1), ca.MX.sym("u", nu, n)
    x_ref, u_ref = ca.MX.sym("x_ref", nx, n + 1), ca.MX.sym("u_ref", nu, n)
    slack, applies = ca.MX.sym("slack", len(rows.names), n + 1), rows.applies(n).T

    error, effort = x - x_ref, u - u_ref
    Q, R, P, faces = (
        ca.sparsify(ca.DM(matrix))
        for matrix in (problem.Q, problem.R, trim.terminal_weight, rows.matrix[:, : nx + nu])
    )
    cost = ca.dot(error[:, :n], Q @ error[:, :n]) + ca.dot(effort, R @ effort) + ca.bilin(P, error[:, n])
    cost += case.penalty * ca.sum1(ca.vec(slack))
    gaps = problem.step.map(n)(x[:, :n], u, problem.parameter_values) - x[:, 1:]
    constraints, least = [ca.vec(gaps)], [np.zeros(nx * n)]
    for row, stages in enumerate(np.flatnonzero(mask).tolist() for mask in applies):
        value = (faces[row, :] @ ca.vertcat(x, ca.horzcat(u, u[:, -1])))[stages]
        for sign, bound in (1, rows.lower[row]), (-1, rows.upper[row]):
            if np.isfinite(bound):
                constraints.append(ca.vec(sign * value + slack[row, stages]))
                least.append(np.full(len(stages), sign * bound))
    nlp = {
        "x": ca.veccat(x, u, slack),
        "p": ca.veccat(x_ref, u_ref),
        "f": cost,
        "g": ca.vertcat(*constraints),
    }
    solver = ca.nlpsol(
        "peer", "ipopt", nlp, {"print_time": False, "show_eval_warnings": False, "ipopt": _OPTIONS}
    )

    soft = (applies & rows.has_state[:, None]).T.ravel()
    lower = np.r_[np.full(nx * (n + 1), -np.inf), np.tile(problem.lower[nx:], n), np.zeros(len(soft))]
    upper = np.r_[np.full(nx * (n + 1), np.inf), np.tile(problem.upper[nx:], n), np.where(soft, np.inf, 0)]
    sides = {"lbg": np.concatenate(least), "ubg": np.r_[least[0], np.full(sum(map(len, least[1:])), np.inf)]}
    last, plan = trim.u, None

    def control(state: Array, x_wanted: Array, u_wanted: Array) -> tuple[Array, bool]:
        nonlocal last, plan
        lower[:nx] = upper[:nx] = expanded_state(user, state, last)
        xs, us = plan or (np.tile(lower[:nx], (n + 1, 1)), u_wanted)
        wanted = expanded_reference(user, x_wanted, np.vstack([u_wanted, u_wanted[-1]]))
        guess = np.r_[xs.ravel(), us.ravel(), np.zeros(len(soft))]
        found = solver(x0=guess, p=np.r_[wanted.ravel(), u_wanted.ravel()], lbx=lower, ubx=upper, **sides)
        xs, us, _ = np.split(found["x"].full().ravel(), np.cumsum([nx * (n + 1), nu * n]))
        xs, us = xs.reshape(-1, nx), us.reshape(-1, nu)
        last, plan = us[0], (np.vstack([xs[1:], xs[-1]]), np.vstack([us[1:], us[-1]]))
        return last, bool(solver.stats()["success"])

    return control
