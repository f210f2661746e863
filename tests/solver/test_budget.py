"""What a step may spend, and what becomes of a solve that does not fit."""

from dataclasses import replace

import numpy as np
import pytest
from suite import CASES, recovery
from suite.case import fly, generated

from hgpmpc.codegen.export.work import OPERATIONS, Work
from hgpmpc.runtime import InputError, Status


@pytest.mark.parametrize("iterations", [1, 2, 5, 9, 20, 45, 100])
def test_no_step_spends_more_than_its_budget(iterations, controller_for):
    controller, random, used = (
        controller_for(recovery.quad3d(0).problem),
        np.random.default_rng(iterations),
        [],
    )
    controller.configure(max_iterations=iterations)
    for k in range(300):
        if k % 6 == 0:
            x, goal = random.uniform(-1, 1, (2, 9)) * random.choice([0.1, 1, 5], (2, 1))
            x[6:8] = x[6:8].clip(-1, 1)  # the model is singular at a right angle
        result = controller.step(x, goal)
        budget, spent = controller.read_field("work")
        assert result.iterations <= iterations and result.status <= Status.OUT_OF_BUDGET
        used.append(spent / budget)
        x = result.x_plan[1]
    assert 0.9 < max(used) <= 1 + 1e-6


@pytest.mark.parametrize(("name", "iterations"), [("planar_quadrotor", 3), ("pendulum", 1)])
def test_a_small_budget_costs_little(name, iterations, controller_for, by_ipopt):
    case = CASES[name]()
    controller = controller_for(case.problem)
    controller.configure(max_iterations=iterations)
    run = fly(case, generated(controller))
    assert run.unsolved and run.cost < 1.25 * by_ipopt(name).cost


@pytest.mark.parametrize("iterations", [1, 2, 4])
def test_quad3d_stays_in_its_room_when_sent_far_out_of_it(iterations, controller_for):
    controller = controller_for(recovery.quad3d(0).problem)
    controller.configure(max_iterations=iterations)
    for case in map(recovery.quad3d, (1, 3, 9)):
        run = fly(case, generated(controller))
        assert recovery.recovered(case, run)
        assert np.abs(run.x[:, 6:8]).max() < 0.9 and run.breach[:3].max() < 0.2


def test_one_iteration_is_enough_at_rest(controller_for):
    case = recovery.quad3d(1)
    controller = controller_for(case.problem)
    controller.configure(max_iterations=1)
    assert [controller.step(case.start, *case.reference(0, None)).status for _ in range(3)][-1] == Status.OK


def test_an_eased_problem_is_never_called_solved(controller_for):
    """Whatever is called solved on a small budget is what a large one gives from the same state."""
    case = recovery.quad3d(5)
    small, large, gaps = controller_for(case.problem), controller_for(case.problem), []
    small.configure(max_iterations=8)

    def control(*arguments):
        result, exact = small.step(*arguments), large.step(*arguments)
        if result.status.solved:
            gaps.append(np.abs(result.u - exact.u) / (case.problem.upper - case.problem.lower)[9:])
        return result.u, result.status.solved

    assert fly(case, control).unsolved > 5
    assert np.max(gaps) < 0.05


def test_the_worst_step_follows_from_the_costs():
    costs = dict.fromkeys((operation.name for operation in OPERATIONS), 10.0)
    least = 10 * (4 + 5 + 4)  # opening, posing, judging and concluding; closing; an iteration
    assert Work(costs).worst(1) == least + 10 and Work(costs).worst(11) == least + 410
    assert Work(costs, budget=150).worst(2000) == 150
    with pytest.raises(InputError, match=f"too small.*{least}"):
        Work(costs, least - 1, "cortex-m4")


def solved_and_on_a_budget(case, controller, iterations):
    solved = fly(case, generated(controller))
    controller.configure(max_iterations=iterations)
    return solved, fly(case, generated(controller))


@pytest.mark.parametrize("iterations", [15, 16, 17])
def test_a_first_step_that_runs_out_does_not_drop_the_pendulum(iterations, controller_for):
    """Its search has nearly converged, on a plan that the saturated model cannot fly."""
    case = replace(CASES["double_pendulum"](), steps=100)
    solved, run = solved_and_on_a_budget(case, controller_for(case.problem), iterations)
    assert run.unsolved and run.cost < 1.05 * solved.cost


@pytest.mark.parametrize("iterations", [20, 42, 50, 100])
def test_a_race_car_gets_away_on_a_budget(iterations, controller_for):
    case = replace(CASES["racecar"](), steps=60)
    solved, run = solved_and_on_a_budget(case, controller_for(case.problem), iterations)
    assert run.unsolved and run.breach.max() < 1e-3
    assert run.x[-1, 0] > solved.x[-1, 0] - 0.05
