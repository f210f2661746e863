"""Outputs, learnt terms, lags, tables and stiff models, held against closed forms and SciPy."""

import json
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.problem.expansion import expand, expanded_state
from hgpmpc.codegen.problem.residual import residual_of, residuals_along, sensitivities
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.runtime import InputError

DT = 0.1
CART = {
    "name": "cart",
    "states": ["x", "v"],
    "inputs": ["f"],
    "dynamics": lambda x, u: ca.vertcat(x[1], u[0]),
    "dt": DT,
    "horizon": 10,
    "weights": {"x": 3, "v": 1, "f": 0.1},
}


def boat(x, u, p, *, learnt):
    along, across = u[0] / p[0] + learnt["surge"], learnt["sway"]
    c, s = ca.cos(x[4]), ca.sin(x[4])
    return ca.vertcat(x[2], x[3], c * along - s * across - 0.3 * x[2] ** 2, s * along + c * across, u[1])


BOAT = {
    "name": "boat",
    "states": ["x", "y", "vx", "vy", "heading"],
    "inputs": ["push", "turn"],
    "dynamics": boat,
    "outputs": lambda x, u, p: {"forward": ca.cos(x[4]) * x[2] + ca.sin(x[4]) * x[3], "gap": x[0] - p[1]},
    "parameters": {"mass": 2, "buoy": 9},
    "varying": ["buoy"],
    "angles": ["heading"],
    "dt": DT,
    "horizon": 10,
    "weights": {"x": 1, "y": 1, "push": 1, "turn": 1, "forward": 2},
    "change_weights": {"turn": 3},
    "bounds": {"gap": (None, -1)},
    "limits": [
        Limit({"vx": 1}, upper=0, terminal=True),
        Limit({"forward": 1, "push": 1}, upper=3, penalty=5),
    ],
    "lag": {"push": 0.2},
    "state_noise": {"x": 0.01},
    "residuals": {"surge": ["forward", "push"], "sway": ["vy"]},
}


def integrated(rates, x):
    return solve_ivp(rates, (0, DT), x, method="Radau", rtol=1e-10, atol=1e-12).y[:, -1]


def test_a_learnt_force_moves_the_position_within_the_step():
    problem = Problem(**CART, residuals={"v": ["v"]})
    assert problem.next_state([0, 0], [0], residual=[2]) == pytest.approx([DT**2, 2 * DT])


@pytest.mark.parametrize("older", [{"integrator": "euler"}, {"integrator": "discrete"}, "format 1"])
def test_euler_discrete_and_released_models_add_the_residual_after_the_step(older):
    problem = Problem(**CART, residuals={"v": ["v"]})
    if older == "format 1":
        problem = Problem.from_json({k: v for k, v in problem.to_json().items() if not k.startswith("_")})
        problem = Problem.from_json(problem.replace(horizon=5).to_json())
    else:
        problem = problem.replace(**older)
    assert problem.next_state([0, 0], [0], residual=[2]) == pytest.approx([0, 2 * DT])


def test_learnt_terms_are_found_again_from_transitions():
    problem, rng = Problem(**BOAT | {"lag": None}), np.random.default_rng(0)
    x, u, terms = rng.normal(size=(20, 5)), rng.normal(size=(20, 2)), rng.normal(size=(20, 2))

    def rates(state, u, terms):
        return boat(state, u, [2], learnt=dict(zip(("surge", "sway"), terms, strict=True))).full().ravel()

    after = [integrated(lambda t, z, k=k: rates(z, u[k], terms[k]), x[k]) for k in range(20)]
    np.testing.assert_allclose(residual_of(problem, x, u, problem.wrap(after)), terms, atol=2e-4)


@pytest.mark.parametrize("lag", [0.001, 0.03, 0.5])
def test_a_declared_lag_is_no_residual(lag):
    u, states = np.random.default_rng(0).normal(size=(12, 1)), [np.zeros(3)]
    states[0][2] = u[0, 0]
    for command in u[:-1, 0]:
        states.append(integrated(lambda t, z, c=command: [z[1], z[2], (c - z[2]) / lag], states[-1]))
    states = np.array(states)
    problem = Problem(**CART, lag={"f": lag}, residuals={"v": ["f"]})
    signals, residual = residuals_along(problem, states[:, :2], u)
    np.testing.assert_allclose(residual, 0, atol=1e-7)
    np.testing.assert_allclose(signals[:, 2], np.diff(states[:, 1]) / DT, atol=1e-7)
    np.testing.assert_allclose(expand(problem).next_state(states[:-1], u[:-1]), states[1:], atol=1e-8)


def test_a_problem_with_every_feature_is_stored_whole():
    problem = Problem(**BOAT)
    stored = json.dumps(problem.to_json(), allow_nan=False)
    loaded = Problem.from_json(json.loads(stored))
    assert json.dumps(loaded.to_json()) == stored
    x = expanded_state(problem, [1, 2, 0.3, 0.4, 0.5], [1, 0])
    for copy in (expand(loaded), pickle.loads(pickle.dumps(expand(problem)))):
        after = copy.next_state(x, [0.5, 1], residual=[1, 2])
        np.testing.assert_array_equal(after, expand(problem).next_state(x, [0.5, 1], residual=[1, 2]))


def test_without_residuals_a_learnt_term_is_zero():
    problem = Problem(**BOAT)
    for source in (problem, Problem.from_json(problem.to_json())):
        nominal = source.replace(residuals={}).next_state(np.ones(5), [1, 1])
        np.testing.assert_array_equal(nominal, problem.next_state(np.ones(5), [1, 1], residual=[0, 0]))


def test_a_problem_that_needs_no_hidden_state_is_its_own_expansion():
    problem = Problem(**CART, residuals={"v": ["v"]}, state_noise={"x": 0.1})
    assert expand(problem) is problem


def test_a_weighted_output_does_not_pull_the_last_stage_to_the_reference_state():
    problem = Problem(
        **CART | {"weights": {"v": 1, "f": 1, "miss": 7}}, outputs=lambda x, u: {"miss": x[0] - 4}
    )
    terminal = regulator(expand(problem)).terminal_weight
    assert (terminal[0, 0], terminal[2, 2]) == (0, 7)


@pytest.mark.parametrize(
    "norm", [ca.norm_2, lambda v: ca.sqrt(v[0] * v[0] + 2 * v[1] ** 2), lambda v: ca.hypot(v[0], v[1])]
)
def test_quadratic_drag_has_derivatives_at_rest(norm):
    problem = Problem(**CART | {"dynamics": lambda x, u: u - x * norm(x)})
    _, A, B, _ = sensitivities(problem)([0, 0], 0, [], [])
    np.testing.assert_allclose(ca.horzcat(A, B).full(), [[1, 0, DT], [0, 1, DT]], atol=1e-12)


def test_the_implicit_integrator_follows_a_stiff_model_that_rk4_is_refused_for():
    def rates(x, u):
        return [-x[0] * x[1] + u[0], 1e5 * (ca.cos(x[0]) - x[1])]

    problem = Problem(**CART | {"dynamics": rates}, substeps=16)
    with pytest.raises(InputError, match="stiff.*integrator='implicit'"):
        regulator(problem)
    exact = integrated(lambda t, x: rates(x, [2]), [1, np.cos(1)])
    errors = [
        np.abs(
            problem.replace(integrator="implicit", substeps=n).next_state([1, np.cos(1)], [2]) - exact
        ).max()
        for n in (1, 2)
    ]
    assert errors[0] < 1e-3 and errors[1] < errors[0] / 6


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("axes", [1, 2])
def test_a_table_and_its_slope_are_casadis(kind, axes):
    rng = np.random.default_rng(0)
    grids = [np.sort(rng.uniform(-2, 2, 7 + axis)) for axis in range(axes)]
    table = ca.interpolant("table", kind, grids, rng.normal(size=2 * np.prod([len(grid) for grid in grids])))
    problem = Problem(**CART | {"dynamics": lambda x, u: table(x[:axes]) + u}, integrator="discrete")
    problem = Problem.from_json(json.loads(json.dumps(problem.to_json())))
    point = ca.MX.sym("point", 2)
    slope = ca.Function("slope", [point], [ca.jacobian(table(point[:axes]), point)])
    for x in rng.uniform(-2.5, 2.5, (40, 2)):
        after, A, _, _ = sensitivities(problem)(x, 0, [], [])
        np.testing.assert_allclose(
            ca.horzcat(after, A).full(), ca.horzcat(table(x[:axes]), slope(x)).full(), rtol=1e-6, atol=1e-6
        )


def test_an_mx_model_gets_advice_that_works():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    rates = ca.vertcat(x[1], u)
    for dynamics in (lambda *_: rates, lambda x, _: x * u):
        with pytest.raises(InputError, match=r"do not mix with MX.*\.expand\(\)"):
            Problem(**CART | {"dynamics": dynamics})
    f = ca.Function("f", [x, u], [rates]).expand()
    assert Problem(**CART | {"dynamics": lambda x, u: f(x, u)}).next_state([0, 1], [0]) == pytest.approx(
        [DT, 1]
    )


def test_an_integrator_in_the_dynamics_gets_advice():
    y = ca.SX.sym("y", 2)
    step = ca.integrator("step", "cvodes", {"x": y, "ode": -y}, 0, DT)
    with pytest.raises(InputError, match="states' rates"):
        Problem(**CART | {"dynamics": lambda x, u: step(x0=x)["xf"]})


def test_q_and_minus_q_are_one_state():
    problem = Problem(
        **CART | {"states": list("abcd"), "dynamics": lambda x, u: u * x, "weights": {"f": 1}},
        quaternions=[list("abcd")],
    )
    q = np.array([[0.5, -0.5, 0.5, 0.5], [0, -0.6, 0.8, 0]])
    np.testing.assert_allclose(problem.wrap(-2 * q), problem.wrap(q))
    np.testing.assert_allclose(problem.difference(-q, q), 0)
    np.testing.assert_allclose(np.linalg.norm(problem.next_state(q, [3.0]), axis=1), 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"outputs": lambda x, u, p: {"x": x[0]}}, "output 'x' has the name of a variable"),
        ({"outputs": lambda x, u, p: {"both": x[:2]}}, "'both' has 2 values"),
        ({"outputs": lambda x, u, p: x}, "must return a dictionary"),
        ({"outputs": lambda x, u, p: {"a": x[9]}}, r"outputs\(x, u, p\) failed at line"),
        ({"residuals": {"surge": ["vx"], "swy": ["vy"]}}, "'sway' is not a key of residuals.*'swy'"),
        ({"residuals": {"surge": ["vx"], "sway": ["vy"], "yaw": ["vy"]}}, "'yaw' is not a state, nor a term"),
        ({"varying": ["boy"]}, "did you mean 'buoy'"),
        ({"quaternions": ["x", "y", "vx", "vy"]}, "quaternions must be like"),
        ({"quaternions": [["x", "y", "vx", "heading"]]}, "'heading' is not a plain state"),
        ({"lag": {"x": 1}}, "lag: 'x' is not an input"),
        ({"state_noise": {"x": -1}}, r"state_noise\['x'\] must be 0 or more"),
        ({"limits": [Limit({"push": 1, "x": 1}, upper=1, terminal=True)]}, "last stage has no input"),
        ({"limits": [Limit({"push": 1}, upper=1, penalty=1)]}, "hard and takes no penalty"),
    ],
)
def test_a_mistake_is_named(change, named):
    with pytest.raises(InputError, match=named):
        Problem(**BOAT | change)
