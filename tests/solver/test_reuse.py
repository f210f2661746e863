"""Steps that solve the last one's QP again."""

import subprocess
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from suite import CASES
from suite.case import fly

from hgpmpc.codegen import Problem
from hgpmpc.runtime import Status

DIAL = Problem(
    name="dial",
    states=["angle", "spin"],
    inputs=["torque"],
    dynamics=lambda x, u, p: ca.vertcat(x[1], p[0] * u[0] - 0.1 * ca.sin(x[1])),
    parameters={"gain": 1},
    angles=["angle"],
    dt=0.1,
    horizon=15,
    weights={"angle": 5, "spin": 1, "torque": 1},
    bounds={"spin": (-4, 4), "torque": (-8, 8)},
    rate_limits={"torque": 30},
)

SETTLING = """
#include <stdio.h>
#include "dial.h"
int main(void) {
    static dial_t c;
    static const float x_ref[(DIAL_N + 1) * DIAL_NX];
    float x[] = {0.5f, 0}, u[1], plan[(DIAL_N + 1) * DIAL_NX];
    dial_init(&c);
    for (int k = 0; k < 60; k++, x[0] = plan[2], x[1] = plan[3]) {
        dial_step(&c, x, x_ref, NULL, u);
        dial_plan(&c, plan, NULL);
        printf("%d %g\\n", dial_info(&c)->linearisations, (double)u[0]);
    }
}
"""


def reused(controller):
    return controller.read_field("linearisations")[0] == 0


@pytest.fixture
def pair(controller_for):
    """A controller that has begun to reuse its QP, and one that converges anew in every step."""
    controller, exact = controller_for(DIAL), controller_for(DIAL)
    exact.configure(sqp_iterations=10)
    for _ in range(5):
        applied = controller.step([0.05, 0], [0, 0]).u
    assert reused(controller)
    exact.step([0.05, 0], [0, 0], applied=applied)
    return controller, exact


@pytest.mark.parametrize("name", ["cartpole", "unicycle", "double_pendulum"])
def test_most_steps_towards_a_set_point_reuse_and_are_near_the_solution(name, controller_for):
    case = CASES[name]()
    controller, exact, gaps = controller_for(case.problem), controller_for(case.problem), []
    exact.configure(sqp_iterations=10)
    span = np.minimum(case.problem.upper - case.problem.lower, 200)[case.problem.nx :]

    def control(*arguments):
        result, converged = controller.step(*arguments), exact.step(*arguments)
        assert not reused(exact)
        if reused(controller):
            assert result.status == Status.OK and result.optimality <= 1e-3
            np.testing.assert_allclose(result.x_plan[0], arguments[0], atol=1e-6)
            gaps.append(np.abs(result.u - converged.u) / span)
        return result.u, True

    fly(case, control)
    assert len(gaps) > case.steps / 2 and np.max(gaps) < 0.03


def test_a_jacobian_that_changes_unseen_is_not_trusted(controller_for):
    """Turning a parked unicycle opens a way to its goal, though the old plan still obeys the model."""
    problem = Problem(
        name="parked",
        states=["x", "y", "heading"],
        inputs=["speed", "turn"],
        dynamics=lambda x, u: ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]),
        dt=0.1,
        horizon=20,
        weights={"x": 1, "y": 1, "heading": 0.01, "speed": 1, "turn": 1},
        bounds={"speed": (-2, 2), "turn": (-2, 2)},
    )
    controller = controller_for(problem)
    for _ in range(6):
        assert abs(controller.step([0, 0.2, 0], np.zeros(3)).u[0]) < 1e-3
    assert reused(controller)
    assert controller.step([0, 0.2, 1], np.zeros(3)).u[0] < -0.1


def test_a_hovering_drone_reuses_only_what_is_near_the_solution(controller_for):
    """Its thrust acts through the pitch, which no straying shows while the plan leaves the thrust alone."""
    problem, random = CASES["planar_quadrotor"]().problem, np.random.default_rng(0)
    controller, exact, gaps = controller_for(problem), controller_for(problem), []
    exact.configure(sqp_iterations=10)
    x = goal = np.array([0.0, 0, 1, 0, 0, 0])
    for k in range(800):
        x = x + (k % 80 == 0) * random.normal(size=6) * [0.1, 0.1, 0.03, 0.1, 0.05, 0.3]
        ours, converged = (each.step(x, goal, [0.1323, 0.1323]) for each in (controller, exact))
        if reused(controller):
            gaps.append(np.abs(ours.u - converged.u) / (problem.upper - problem.lower)[6:])
        x = problem.next_state(x, ours.u)
    assert len(gaps) > 300 and np.max(gaps) < 0.05


def test_a_changed_probability_is_heeded_at_once(controller_for):
    noisy = DIAL.replace(name="noisy_dial", state_noise={"spin": 0.3}, probability=0.6)
    controller, x = controller_for(noisy), [0, 3.5]
    controller.set_weights({"angle": 0})
    for _ in range(6):
        before = controller.step(x, x, applied=[0]).u[0]
    assert reused(controller)
    controller.set_probability(0.9999)
    assert controller.step(x, x, applied=[0]).u[0] < before - 1


def test_plain_c_reuses_as_vectors_do(controller_for, tmp_path):
    folder, runs = controller_for(DIAL).folder, []
    (tmp_path / "main.c").write_text(SETTLING)
    for flags in [], ["-DDIAL_NO_VECTORS"]:
        sources = [tmp_path / "main.c", *folder.glob("src/*.c")]
        subprocess.run(
            ["cc", *flags, f"-I{folder}/include", *sources, "-lm", "-o", tmp_path / "main"], check=True
        )
        runs.append(np.loadtxt(subprocess.check_output([tmp_path / "main"], text=True).splitlines()))
    assert all((run[:, 0] == 0).sum() > 40 for run in runs)
    np.testing.assert_allclose(runs[0][:, 1], runs[1][:, 1], atol=1e-3)


def test_reuse_leaves_no_offset(controller_for):
    case = replace(CASES["cartpole"](), start=[0.3, 0.2, 0, 0], steps=900)
    controller = controller_for(case.problem)
    assert np.abs(fly(case, lambda *given: (controller.step(*given).u, True)).x[-1]).max() < 1e-3


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.set_weights({"angle": 50}),
        lambda c: c.set_bounds({"torque": (-0.01, 0.01)}),
        lambda c: c.set_parameters({"gain": -1}),
    ],
)
def test_a_changed_setting_is_heeded_at_once(change, pair):
    for each in pair:
        change(each)
    ours, exact = (each.step([0.05, 0], [0, 0], applied=[0]).u for each in pair)
    np.testing.assert_allclose(ours, exact, atol=2e-3)


def test_any_sequence_of_arguments_gives_the_solution(pair):
    """References that differ in one row, states across the angle's cut, limits, and failures."""
    random, x, goal, effort, count = np.random.default_rng(0), np.zeros(2), np.zeros((16, 2)), None, 0
    applied = np.zeros(1)
    for _ in range(1500):
        match random.integers(40):
            case 0:
                goal = np.tile([random.choice([0, np.pi, 3.1, 1]), 0], (16, 1))
            case 1:
                goal = goal + np.eye(16)[random.integers(16), :, None] * [0, 2]
            case 2:
                effort = random.choice([0, 1]) * np.eye(15)[random.integers(15), :, None] + random.choice(2)
            case 3:
                effort = None
            case 4:
                x = x + random.normal(size=2) * [2, 1]
            case 5:
                pair[0].step([np.nan, 0], goal)
            case 6:
                pair[0].feedback(x, 0.01)
        ours, exact = (each.step(x, goal, effort, applied=applied) for each in pair)
        if reused(pair[0]):
            count += 1
            np.testing.assert_allclose(ours.u_plan, exact.u_plan, atol=0.01 * 16)
            assert ours.status == exact.status
        applied = ours.u
        x = DIAL.next_state(x, applied) + 0.01 * random.normal(size=2)
    assert count > 200


def test_the_feedback_law_is_the_same_after_a_reused_step(pair):
    for each in pair:
        each.step([0.04, 0], [0, 0], applied=[0])
    ours, exact = (each.feedback([0.1, 0.1], 0.05)[0] for each in pair)
    assert reused(pair[0])
    np.testing.assert_allclose(ours, exact, atol=1e-3)
