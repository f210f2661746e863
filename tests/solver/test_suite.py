"""The quick cases of benchmarks/suite, at the default settings."""

from dataclasses import replace

import numpy as np
import pytest
from suite import CASES, QUICK, recovery
from suite.case import fly, generated, limits_lost
from suite.peer import ipopt

from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.sim.examples.quad2d import problem as quad2d


@pytest.mark.parametrize(("name", "backend"), [*((name, "c") for name in QUICK), ("cartpole", "acados")])
def test_a_run_costs_what_ipopts_does(name, backend, controller_for, by_ipopt):
    case = CASES[name]()
    ours = fly(case, generated(controller_for(case.problem, backend)))
    assert ours.unsolved == 0
    assert ours.cost <= 1.015 * by_ipopt(name).cost
    assert not limits_lost(case.problem, ours, by_ipopt(name))


def test_a_solved_step_is_near_the_solution(controller_for):
    case = replace(CASES["planar_quadrotor"](), steps=90)
    controller, exact, gaps = controller_for(case.problem), ipopt(case), []

    def control(*arguments):
        result = controller.step(*arguments)
        assert result.status.solved and 0 <= result.optimality <= 1e-3
        gaps.append(np.abs(result.u - exact(*arguments)[0]).max())
        return result.u, True

    fly(case, control)
    span = (case.problem.upper - case.problem.lower)[-1]
    assert max(gaps) < 0.1 * span and np.quantile(gaps, 0.9) < 0.03 * span


def test_a_unicycle_parks_straight_to_its_side(controller_for):
    """The first guess is a saddle there: no input lowers the cost to first order."""
    case = replace(CASES["unicycle"](), reference=lambda k, x: ([0, 1, 0, 0, 0], [0, 0]))
    np.testing.assert_allclose(
        fly(case, generated(controller_for(case.problem))).x[-1, :2], [0, 1], atol=0.02
    )


@pytest.mark.parametrize("budget", [6, 20, 2000])
def test_quad3d_comes_back_upright_from_far_outside(budget, controller_for):
    far = replace(recovery.quad3d(0), start=[15, 0, 1.2, 0, 0, 0, 0, 0, 0])
    controller = controller_for(far.problem)
    controller.configure(max_iterations=budget)
    for case in far, *map(recovery.quad3d, range(0, 8, 2)):
        run = fly(case, generated(controller))
        assert recovery.recovered(case, run)
        assert np.abs(run.x[:, 6:8]).max() < 0.9 and run.x[:, 2].min() > min(run.x[0, 2] - 0.3, 0.1)


@pytest.mark.parametrize("budget", [1, 3, 10])
def test_an_unfinished_step_is_no_worse_than_the_last_plan(budget, controller_for):
    case = CASES["unicycle"]()
    problem, controller, goal = case.problem, controller_for(case.problem), np.array([3, -4, 0, 0, 0])

    def cost(x, inputs):
        total = 0.0
        for u in inputs:
            total += (x - goal) @ problem.Q @ (x - goal) + u @ problem.R @ u
            x = problem.next_state(x, u)
        return total + (x - goal) @ problem.P @ (x - goal)

    x, unfinished = np.zeros(5), 0
    last = controller.step(x, x)
    controller.configure(max_iterations=budget)
    for _ in range(80):
        result = controller.step(x, goal)
        if not result.status.solved:
            unfinished += 1
            assert cost(x, result.u_plan) <= 1.001 * cost(x, [*last.u_plan[1:], last.u_plan[-1]]) + 1e-3
        x, last = problem.next_state(x, result.u), result
    assert unfinished and np.abs(x - goal)[:2].max() < 0.1


def test_regularisation_does_not_pass_for_convergence(controller_for):
    """After a kick, what stands in for the model's curvature all but freezes the cheap total thrust."""
    problem, random = (
        quad2d.problem.replace(name="kicked", residuals={}, map_over=[]),
        np.random.default_rng(0),
    )
    controller, exact, gaps = controller_for(problem), controller_for(problem), []
    exact.configure(sqp_iterations=30)
    x = goal = np.array([2.0, 0, 2, 0, 0, 0])
    for k in range(1500):
        x = x + (k % 8 == 7) * random.normal(size=6) * [0.1, 0.3, 0.1, 0.3, 0.1, 0.5]
        ours, converged = (each.step(x, goal, regulator(problem).u) for each in (controller, exact))
        if ours.status.solved and controller.read_field("linearisations")[0] > 1:
            gaps.append(np.abs(ours.u - converged.u) / (problem.upper - problem.lower)[6:])
        x = problem.next_state(x, ours.u)
    assert len(gaps) > 100 and np.max(gaps) < 0.15
