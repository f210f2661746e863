"""`solve_stage_data` against an active-set solver on the condensed problem, in units of any size."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen.problem import Problem
from hgpmpc.codegen.problem.limits import Limit
from hgpmpc.runtime.result import StageData
from hgpmpc.sim.controllers import solve_stage_data

DT, N = 0.1, 8


def linear_case(seed, decades):
    """One seeded problem with every kind of limit, in units spread over `decades` each way."""
    rng = np.random.default_rng(seed)
    nx, nu = int(rng.integers(2, 7)), int(rng.integers(1, 4))
    A, B = np.eye(nx) + 0.1 * rng.normal(size=(nx, nx)), 0.3 * rng.normal(size=(nx, nu))
    face, x0, target = rng.normal(size=nx + nu), rng.uniform(-1.2, 1.2, nx), rng.uniform(-2, 2, nx)
    mean, slope, anchor = rng.normal(size=(N, 1)), rng.normal(size=(N, 2)), rng.normal(size=(N, 2))
    q, r, last = rng.uniform(0.1, 10, nx), 10 ** rng.uniform(-3, 0, nu), rng.uniform(-1, 1, nu)
    penalty = 10 ** rng.uniform(1, 5)
    unit = 10 ** (decades * rng.uniform(-1, 1, nx + nu + 1))
    sx, su, money = unit[:nx], unit[nx:-1], unit[-1]
    states, inputs = [f"x{i}" for i in range(nx)], [f"u{i}" for i in range(nu)]
    names = states + inputs
    problem = Problem(
        name="linear",
        states=states,
        inputs=inputs,
        dynamics=lambda x, u: sx * (A @ (x / sx) + B @ (u / su)),
        integrator="discrete",
        dt=DT,
        horizon=N,
        Q=np.diag(money * q / sx**2),
        R=np.diag(money * r / su**2),
        bounds={name: (-size, size) for name, size in zip(names, unit, strict=False)},
        limits=[Limit(dict(zip(names, face / unit[:-1], strict=True)), upper=0.5)],
        rate_limits={"u0": 4 * su[0]},
        residuals={"x0": ["x1", "u0"]},
    )
    applies, features = problem.rows.applies(N), np.array([sx[1], su[0]])
    data = StageData(
        x0=x0 * sx,
        x_ref=np.tile(target * sx, (N + 1, 1)),
        u_ref=np.zeros((N, nu)),
        last_input=last * su,
        mean=mean * sx[0],
        variance=np.zeros((N, 1)),
        slope=slope * sx[0] / features,
        anchor=anchor * features,
        input_lower=-su,
        input_upper=su,
        row_lower=np.where(applies, problem.rows.lower, -np.inf),
        row_upper=np.where(applies, problem.rows.upper, np.inf),
        penalty=money * penalty / np.append(sx, 1.0),
        Q=problem.Q,
        R=problem.R,
        P=3 * problem.Q,
        parameters=np.zeros(0),
        damping=money * (seed % 2) * np.array([[0.7, 0.2]] * N) / features**2,
    )
    return problem, data, su, money


def condensed_solution(problem, data):
    """Single shooting and qpOASES: no code in common with the transcription."""
    opti = ca.Opti("conic")
    u, slack = opti.variable(problem.nu, N), opti.variable(len(data.penalty), N + 1)
    opti.subject_to(ca.vec(slack) >= 0)
    x, before, cost = ca.MX(ca.DM(data.x0)), data.last_input[0], ca.sum2(data.penalty[None] @ slack)
    for k in range(N + 1):
        now = u[:, k] if k < N else ca.DM.zeros(problem.nu)
        for row, value in enumerate(ca.vertsplit(problem.rows.matrix @ ca.vertcat(x, now))):
            if np.isfinite(data.row_lower[k, row]):
                opti.subject_to(value + slack[row, k] >= data.row_lower[k, row])
            if np.isfinite(data.row_upper[k, row]):
                opti.subject_to(value - slack[row, k] <= data.row_upper[k, row])
        cost += ca.bilin(data.Q if k < N else data.P, x - data.x_ref[k])
        if k < N:
            cost += ca.bilin(data.R, now)
            opti.subject_to(opti.bounded(data.input_lower, now, data.input_upper))
            opti.subject_to(opti.bounded(-4 * DT, now[0] - before, 4 * DT))
            away = ca.vertcat(x[1], now[0]) - data.anchor[k]
            cost += ca.dot(data.damping[k], away**2)
            rate = data.mean[k, 0] + ca.dot(data.slope[k], away)
            x, before = problem.step(x, now, []) + DT * rate * np.eye(problem.nx)[0], now[0]
    opti.minimize(cost)
    opti.solver("qpoases", {"printLevel": "none", "nWSR": 5000})
    solution = opti.solve()
    return np.reshape(solution.value(u), (problem.nu, N)).T, solution.value(cost)


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_optimum_in_any_units(seed):
    inputs, cost = condensed_solution(*linear_case(seed, 0)[:2])
    for decades in (0, 5):
        problem, data, unit, money = linear_case(seed, decades)
        solution = solve_stage_data(problem, data)
        assert solution.solved, solution.message
        np.testing.assert_allclose(solution.u / unit, inputs, atol=2e-7)
        assert solution.cost / money == pytest.approx(cost, rel=1e-8)


def test_a_held_first_input_costs_more_unless_it_is_the_best():
    problem, data, _, _ = linear_case(1, 0)
    data = dataclasses.replace(data, last_input=np.full(problem.nu, np.nan))
    best = solve_stage_data(problem, data)
    assert solve_stage_data(problem, data, first_input=best.u[0]).cost == pytest.approx(best.cost)
    other = solve_stage_data(problem, data, first_input=-0.5 * best.u[0])
    np.testing.assert_allclose(other.u[0], -0.5 * best.u[0])
    assert other.cost > 1.001 * best.cost
