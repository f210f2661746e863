"""Describing a problem: its model, what is derived from it, and the errors for each mistake."""

import json
import math

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from scipy.stats import norm

from hgpmpc.codegen import ControllerSettings, Limit, Problem, load_problem
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.codegen.step import margins as tightening
from hgpmpc.runtime import InputError

CART = {
    "name": "cart",
    "states": ["p", "v"],
    "inputs": ["f"],
    "dynamics": lambda x, u: ca.vertcat(x[1], u[0] - 2),
    "dt": 0.1,
    "horizon": 10,
    "weights": {"p": 3, "v": 1, "f": 0.1},
    "bounds": {"p": (-1, 1), "f": (0, 5)},
    "residuals": {"v": ["v"]},
    "map_over": ["p"],
}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"name": "my-robot"}, "'my-robot' is not a C identifier"),
        ({"name": "size"}, "'size' is reserved"),
        ({"states": ["p", "v x"]}, "'v x'"),
        ({"states": "pv"}, "must be a list"),
        ({"inputs": ["p"]}, "'p' is listed twice"),
        ({"states": ["t", "v"]}, "'t' names a column"),
        ({"weights": {"pp": 1, "f": 1}}, "did you mean 'p'"),
        ({"weights": {"p": 1}}, "weight of 'f' must be above 0"),
        ({"weights": {"p": -1, "f": 1}}, "weight of 'p'"),
        ({"Q": np.eye(2)}, "both in weights and in Q"),
        ({"weights": {"f": 1}, "Q": np.eye(3)}, "Q must be 2 x 2"),
        ({"weights": {"f": 1}, "Q": [[1, 2], [2, 1]]}, "Q is not positive"),
        ({"P": [[1, 1], [0, 1]]}, "P is not symmetric"),
        ({"bounds": {"p": (1, -1)}}, r"bounds\['p'\].*crossed"),
        ({"bounds": {"p": 1}}, r"bounds\['p'\] must be a pair"),
        ({"bounds": {"p": (math.nan, 1)}}, "lower bound must be a number"),
        ({"limits": [Limit({"q": 1}, upper=1, name="wall")]}, "limit 'wall': 'q'"),
        ({"limits": [Limit({"p": 0}, upper=1)]}, "no term"),
        ({"rate_limits": {"p": 1}}, "'p' is not an input"),
        ({"rate_limits": {"f": (1, 2)}}, "both ways"),
        ({"residuals": {"f": ["v"]}}, "'f' is not a state"),
        ({"residuals": {"v": ["w"]}}, r"residuals\['v'\]: 'w'"),
        ({"map_over": ["q"]}, "map_over: 'q'"),
        ({"angles": ["f"]}, "angles: 'f'"),
        ({"dt": 0}, "dt must be above 0"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**6}, "from 1 to 1000"),
        ({"probability": 1}, "probability"),
        ({"integrator": "rk5"}, "'rk5'"),
        ({"dynamics": lambda x, u: x[0]}, "1 x 1 values, but there are 2 states"),
        ({"dynamics": lambda x, u: ca.vertcat(x[2], u)}, "failed at line"),
        ({"dynamics": lambda x, u: x * ca.SX.sym("mass")}, "'mass'"),
        ({"parameters": {"mass": 1}}, r"dynamics\(x, u, p\) failed"),
    ],
)
def test_a_mistake_is_named(change, named):
    with pytest.raises(InputError, match=named):
        Problem(**CART | change)


def test_a_bad_setting_is_named():
    with pytest.raises(InputError, match="margin_stages"):
        ControllerSettings(margin_stages=0)


def test_a_files_mistake_is_placed(tmp_path):
    path = tmp_path / "problem.py"
    path.write_text("from hgpmpc.codegen import Limit\n\nproblem = Limit(missing)\n")
    with pytest.raises(InputError, match=r"problem\.py, line 3: NameError"):
        load_problem(path)
    path.write_text("x = 1\n")
    with pytest.raises(InputError, match="must define"):
        load_problem(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.py", "import sys\nsys.exit()\n", "p.py, line 2: it exits"),
        ("run.csv", "t,x\n0,1\n", "run.csv, line 1: .*PROBLEM.py"),
    ],
)
def test_a_script_or_a_log_in_place_of_a_problem(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_problem(tmp_path / name)


def test_what_a_problem_file_prints_stays_out_of_the_result(tmp_path, capsys):
    (tmp_path / "p.py").write_text("print('mass 3')")
    with pytest.raises(InputError, match="must define"):
        load_problem(tmp_path / "p.py")
    assert capsys.readouterr() == ("", "mass 3\n")


def test_a_python_condition_in_the_dynamics_names_the_remedy():
    with pytest.raises(InputError, match="ca.if_else"):
        Problem(**CART | {"dynamics": lambda x, u: [x[1], u[0] if x[1] > 0 else 0]})


def test_integrators_against_the_exponential():
    def error(**options):
        problem = Problem(**CART | {"dynamics": lambda x, u: -2 * x} | options)
        return abs(problem.next_state([1, 1], [0])[0] - math.exp(-0.2))

    assert error(integrator="euler") == pytest.approx(math.exp(-0.2) - 0.8)
    assert error() == pytest.approx(0.2**5 / 120, rel=0.05)
    assert error(substeps=2) < error() / 15


def test_a_stored_problem_is_the_same_problem():
    def dynamics(x, u, p):
        return [ca.if_else(x[0] > 0, ca.tanh(x[1]), x[1] ** 3), ca.fmax(u[0], 0.3) / p[0] + ca.atan2(x[0], 2)]

    extra = {"parameters": {"mass": 2}, "rate_limits": {"f": 3}, "limits": [Limit({"p": 1, "f": 2}, upper=4)]}
    problem = Problem(**CART | extra | {"dynamics": dynamics, "integrator": "discrete"})
    stored = json.dumps(problem.to_json(), allow_nan=False)
    loaded = Problem.from_json(json.loads(stored))
    assert json.dumps(loaded.to_json()) == stored
    x, u = np.random.default_rng(0).normal(size=(5000, 2)), np.linspace(-1, 1, 5000)[:, None]
    first = np.where(x[:, 0] > 0, np.tanh(x[:, 1]), x[:, 1] ** 3)
    second = np.maximum(u[:, 0], 0.3) / 2 + np.arctan2(x[:, 0], 2)
    np.testing.assert_allclose(loaded.next_state(x, u), np.c_[first, second], rtol=1e-12, atol=1e-14)


def test_the_terminal_weight_is_the_riccati_solution_at_trim():
    problem = Problem(**CART)
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    found = regulator(problem)
    assert found.u == pytest.approx([2])
    np.testing.assert_allclose(
        found.terminal_weight, scipy.linalg.solve_discrete_are(A, B, problem.Q, problem.R)
    )


def test_without_a_riccati_solution_the_terminal_weight_is_the_stage_weight():
    problem = Problem(**CART | {"dynamics": lambda x, u: ca.vertcat(0, u[0])})
    np.testing.assert_array_equal(regulator(problem).terminal_weight, problem.Q)


@pytest.mark.parametrize("feedback", [False, True])
def test_deviations_against_simulated_noise(feedback):
    settings = ControllerSettings(feedback=feedback, margin_stages=10)
    problem = Problem(**CART, limits=[Limit({"p": 1, "v": 0.5}, upper=2)], controller=settings)
    xs, us, rng = np.zeros((11, 2)), np.full((10, 1), 2.0), np.random.default_rng(0)
    predicted = tightening.deviations(problem, xs, us, np.full((10, 1), 0.3**2))
    x = np.zeros((40_000, 2))
    for k in range(1, 11):
        x = problem.next_state(x, 2 + feedback * x @ regulator(problem).gain.T)
        x += np.outer(0.3 * rng.standard_normal(len(x)), [0.1**2 / 2, 0.1])
        np.testing.assert_allclose((x @ problem.rows.matrix[:, :2].T).std(axis=0), predicted[k], rtol=0.02)
    _, upper = tightening.tightened_bounds(problem, predicted)
    np.testing.assert_allclose(upper[1:], [1, 2] - norm.ppf(1 - 0.01 / 3) * predicted[1:])


def test_a_mistake_on_the_command_line_is_json_too(hgpmpc):
    done = hgpmpc("fit", "problem.py", "log.csv", "--json", check=False)
    assert done.returncode == 2 and "--out" in json.loads(done.stdout)["error"]
