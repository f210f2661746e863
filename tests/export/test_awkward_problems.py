"""Problems whose bounds, limits or names are not what the examples have."""

import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller, InputError, Status

CART = {
    "name": "controller",
    "states": ["x", "v"],
    "inputs": ["u"],
    "dynamics": lambda x, u: ca.vertcat(x[1], u[0]),
    "dt": 0.1,
    "horizon": 15,
    "weights": {"x": 10, "v": 1, "u": 0.1},
}


def run(problem, controller, x, goal, steps=60):
    states, statuses = [np.array(x, dtype=float)], []
    for _ in range(steps):
        result = controller.step(states[-1], goal)
        states.append(problem.next_state(states[-1], result.u))
        statuses.append(result.status)
    return np.array(states), statuses


@pytest.fixture(scope="module")
def open_cart(exported):
    problem = Problem(**CART, bounds={"x": (None, None)})
    return problem, exported(problem, "single")


@pytest.mark.parametrize(
    ("bounds", "start", "goal", "end"),
    [
        ({}, 0, 0, 0),
        ({}, 0, 1e4, 1e4),
        ({"x": (None, 1), "u": (-1e6, 1e6)}, 0, 0.5, 0.5),
        ({"x": (None, 1), "u": (-1e9, 1e9)}, 0, 2, 1),
        ({"x": (None, 0), "u": (-1e9, 1e9)}, -1, 2, 0),
        ({"x": (1e-6, None)}, 1, 3, 3),
        ({"x": (-1e-3, 1e-3)}, 0, 2e-3, 1e-3),
    ],
)
def test_bounds_that_say_nothing_of_the_scale(bounds, start, goal, end, open_cart):
    problem, controller = open_cart[0], Controller.load(open_cart[1])
    controller.set_bounds(bounds)
    states, statuses = run(problem, controller, [start, 0], [goal, 0])
    assert set(statuses) == {Status.OK}
    assert states[-1, 0] == pytest.approx(end, abs=1e-3 * abs(goal))
    assert states[:, 0].max() <= (bounds.get("x", (0, None))[1] or np.inf if end else 0)


def test_a_limit_that_is_nonlinear_in_the_input_holds_whenever_a_step_is_ok(exported):
    heating = {
        "dynamics": lambda x, u: ca.vertcat(u[0], u[0] ** 2 - x[1]),
        "weights": {"x": 10, "u": 0.1},
        "bounds": {"u": (-2, 2)},
        "limits": [Limit({"v": 1}, upper=0.1)],
    }
    problem = Problem(**CART | heating)
    controller = Controller.load(exported(problem, "single"))
    for iterations in (20, 1):
        controller.reset()
        controller.configure(sqp_iterations=iterations)
        states, statuses = run(problem, controller, [0, 0], [1, 0])
        assert (states[1:, 1][np.array(statuses) == Status.OK] <= 0.1001).all()
    assert states[-1, 0] == pytest.approx(1, abs=0.01) and states[:, 1].max() < 0.101


def test_a_bounded_angle_goes_the_long_way_round(exported):
    with pytest.raises(InputError, match="within a turn"):
        Problem(**CART, angles=["x"], bounds={"x": (-5, 5)})
    problem = Problem(**CART, angles=["x"], bounds={"x": (-np.pi, np.pi)})
    controller = Controller.load(exported(problem, "single"))
    assert run(problem, controller, [3, 0], [-2.5, 0])[0][-1, 0] == pytest.approx(-2.5, abs=1e-3)
    with pytest.raises(InputError, match="angle's turn"):
        controller.set_bounds({"x": (2.5, 4)})


def test_a_new_parameter_reaches_the_inputs_assumed_before_the_first_step(exported):
    hover = {"dynamics": lambda x, u, p: ca.vertcat(x[1], u[0] / p[0] - 9.8), "parameters": {"mass": 1}}
    controller = Controller.load(exported(Problem(**CART | hover, delay=0.2)))
    controller.set_parameters({"mass": 2})
    assert controller.step([0, 0], [0, 0], [19.6]).u == pytest.approx([19.6])


@pytest.mark.parametrize(("nx", "precision"), [(7, "single"), (9, "double"), (20, "single")])
def test_a_dense_stage_keeps_its_stack_frames_small(nx, precision, random_problem, tmp_path):
    problem = random_problem(nx, seed=0).problem
    dense = problem.replace(integrator="rk4")
    for path, content in generate(Model.nominal(dense), "c", precision, None).files.items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_bytes(content)
    for compiler in filter(shutil.which, ("gcc", "clang")):
        flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wframe-larger-than=1024", "-Werror", "-Iinclude"]
        subprocess.run([compiler, *flags, "-c", f"src/{problem.name}_riccati.c"], cwd=tmp_path, check=True)
