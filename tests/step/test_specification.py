"""The generated C against the NumPy step, along closed-loop runs that meet everything that it can meet."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import ControllerSettings, Limit, Problem, load_problem
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.codegen.step.shadow import Shadow
from hgpmpc.sim.examples import example_file, summaries

NOISE = 0.02

SLED = Problem(
    name="sled",
    states=["x", "v", "heading"],
    inputs=["f", "turn"],
    dynamics=lambda x, u, p, *, learnt: ca.vertcat(
        x[1], u[0] * (1 + ca.cos(x[2]) / 9) + learnt["drag"] / 2, u[1]
    ),
    outputs=lambda x, u, p: {"air": x[1] - p[0], "reach": x[0] + x[1] ** 2 / 4},
    parameters={"wind": 0},
    varying=["wind"],
    angles=["heading"],
    dt=0.1,
    horizon=10,
    delay=0.15,
    lag={"f": 0.12},
    weights={"x": 10, "v": 1, "heading": 1, "f": 0.1, "turn": 0.1},
    change_weights={"turn": 0.1},
    bounds={"f": (-4, 4), "x": (-1, 0.05), "reach": (None, 0.2)},
    limits=[Limit({"v": 1}, upper=0.3, terminal=True)],
    residuals={"drag": ["air"], "heading": ["turn"]},
    map_over=["x"],
    state_noise={"x": 0.002},
)


def two_modes(problem):
    def mode(size):
        return lambda z: np.column_stack(
            [size + 0.1 * np.sin(z[:, inputs[0]]) for inputs in problem.gp_indices]
        )

    return {"calm": mode(0.1), "rough": mode(-0.15)}


def fitted(model_of, problem):
    trim = regulator(problem)
    reach = np.minimum((problem.upper - problem.lower) / 2, 1.0)
    return model_of(problem, two_modes(problem), NOISE, np.r_[trim.x, trim.u], reach, count=40)


def fly(shadow, steps=45):
    """Towards a limit, through a change of mode, a mode that was never fitted, and a lost measurement."""
    problem, rng = shadow.numpy.user, np.random.default_rng(0)
    trim, modes = regulator(problem), two_modes(problem)
    x, goal, sent, results = trim.x.copy(), trim.x.copy(), [trim.u], []
    x[0] = np.clip(x[0], problem.lower[0] + 0.2, problem.upper[0] - 0.2)
    goal[0] = max(x[0] - 0.2, problem.lower[0]) if problem is not SLED else 0.05
    if problem is SLED:
        x[2], goal[2] = 3.0, -3.0
    shadow.numpy.map = lambda points: 0.5 + np.tanh(points[:, :1].sum(axis=1) + 2)[:, None] * [0.49, -0.49]
    for k in range(steps):
        path = np.sin((k + np.arange(problem.horizon + 1.0))[:, None] / 4) if problem.varying else None
        if problem.varying:
            path = problem.parameter_values + path * [name in problem.varying for name in problem.parameters]
            courses = dict(zip(problem.parameters, path.T, strict=True))
            shadow.controller.set_parameters({name: courses[name] for name in problem.varying})
        seen = x * np.nan if k == 8 else x
        results.append(shadow.step(seen, goal, trim.u, sent[-1] if k % 7 == 3 else None, path))
        sent.append(results[-1].u)
        u, now = sent[-1 - (problem.delay > 0)], None if path is None else path[0]
        residual = modes["calm" if k < 15 else "rough"](problem.extend(np.r_[x, u][None], now))[0]
        residual += 0.8 * (25 <= k < 35) + NOISE * rng.standard_normal(len(residual))
        x = problem.next_state(x, u, now, residual)
    return results


def assert_agrees(shadow):
    assert len(shadow.errors) > 10
    assert {name: error for name, error in shadow.errors.items() if not error < 1e-6} == {}


@pytest.mark.parametrize("name", list(summaries()))
def test_the_c_poses_the_specified_problem_in_every_example(name, model_of, controller_of):
    model = fitted(model_of, load_problem(example_file(name)))
    shadow = Shadow(controller_of(model), model)
    results = fly(shadow)
    assert_agrees(shadow)
    assert "penalties" in shadow.errors
    assert {result.modes[0] for result in results} == {0, 1}
    assert any(result.unknown_mode for result in results)


@pytest.fixture(scope="module")
def sled(model_of, controller_of):
    """Its model has every flaw that `fit` can find."""
    model = fitted(model_of, SLED)
    found = {
        "state_noise": [0, 0.001, 0],
        "gust_share": [0, 0.5],
        "gust_time": [0, 0.4],
        "offset": [0.02, 0.02],
        "gain": [0.03, 0.05],
        "delay": [0.03, 0.12],
        "lag": [0, 0.05],
    }
    flaws = dataclasses.replace(model.flaws, drift_time=20.0, **{k: np.array(v) for k, v in found.items()})
    model = model.replace(flaws=flaws)
    return controller_of(model), model


@pytest.mark.parametrize(
    "change",
    [None, "slope", "correction", "doubt", "shrink", "focus_risk", "hold_mode", "along_reference", "learnt"],
)
def test_so_it_does_with_outputs_a_term_a_lag_and_a_delay(sled, change):
    controller, model = sled
    defaults = controller.manifest.options
    controller.configure(**defaults | ({change: not defaults[change]} if change else {}))
    shadow = Shadow(controller, model)
    fly(shadow, 45 if change is None else 30)
    assert_agrees(shadow)


def test_so_it_does_under_feedback(sled, controller_of):
    model = sled[1].replace(
        problem=SLED.replace(controller=ControllerSettings(feedback=True, margin_stages=6))
    )
    shadow = Shadow(controller_of(model), model)
    fly(shadow, 20)
    assert_agrees(shadow)
    assert (shadow.posed.data.input_upper[1:, 0] < 4).all()


SKID = Problem(
    name="skid",
    states=["x", "v", "heading"],
    inputs=["f", "turn"],
    dynamics=lambda x, u: ca.vertcat(x[1], u[0] * (1 + ca.cos(x[2]) / 9), u[1]),
    angles=["heading"],
    trim={"heading": 3},
    dt=0.1,
    horizon=9,
    weights={"x": 10, "v": 1, "heading": 1, "f": 0.1, "turn": 0.1},
    bounds={"f": (-4, 4), "x": (-1, 1), "v": (-0.5, 0.5)},
    residuals={"v": ["heading", "v"]},
    map_over=["heading", "x"],
)


@pytest.mark.parametrize(
    ("changes", "flags"),
    [({}, ""), ({"horizon": 2, "delay": 0.35, "state_noise": {"x": 0.002}}, "-DSKID_NO_VECTORS")],
    ids=["vectors", "plain, with a delay beyond the horizon"],
)
def test_so_it_does_where_the_gps_and_the_map_read_an_angle(changes, flags, model_of, controller_of):
    model = fitted(model_of, SKID.replace(**changes))
    shadow = Shadow(controller_of(model, flags=flags), model)
    fly(shadow, 30)
    assert_agrees(shadow)


def test_a_reference_may_rest_where_a_gps_input_has_no_value(model_of, controller_of):
    problem = SKID.replace(
        outputs=lambda x, u: {"slip": ca.atan(u[1] / x[1])},
        residuals={"v": ["slip"]},
        map_over=["x"],
        trim={"v": 0.3},
    )
    model = model_of(problem, two_modes(problem), NOISE, count=40)
    shadow, x = Shadow(controller_of(model), model), np.array([0, 0.3, 3])
    reference = np.tile(x, (10, 1))
    shadow.step(x, reference, [0, 0])
    reference[4, 1] = 0
    assert shadow.step(x, reference, [0, 0]).status.solved
    assert_agrees(shadow)


def test_single_precision_recovers_from_a_wild_state_as_double_does(model_of, controller_of):
    problem = SKID.replace(residuals={"v": ["v"]}, bounds={"f": (-4, 4)}, dt=0.02)
    model, rng = fitted(model_of, problem), np.random.default_rng(0)
    controller, worst = controller_of(model, "single"), 0
    for size in np.geomspace(1, 100, 12):
        controller.reset()
        shadow, x = Shadow(controller, model), np.array([0, 0, 3.0])
        for k in range(12):
            result = shadow.step(x + [0, size * (k == 3), 0], [0, 0, 3])
            missed = np.abs(controller.stage_data().mean - shadow.posed.data.mean).max()
            worst = max(worst, missed * (k > 5))
            x = problem.next_state(x, result.u, None, [0.1 + NOISE * rng.standard_normal()])
    assert worst < NOISE / 20


def test_so_it_does_with_a_noisy_estimate_and_nothing_learnt(controller_of):
    problem = SLED.replace(dynamics=lambda x, u, p: ca.vertcat(x[1], u), residuals={})
    shadow = Shadow(controller_of(Model.nominal(problem)), Model.nominal(problem))
    shadow.controller.configure(focus_risk=False)
    shadow = Shadow(shadow.controller, Model.nominal(problem))
    for _ in range(3):
        shadow.step([0, 0, 0], [0, 0, 0])
    assert_agrees(shadow)
    assert shadow.posed.data.row_upper[1, 0] < 0.05 - 2 * 0.002


def test_a_controller_that_poses_another_problem_is_found_out(sled):
    controller, model = sled
    controller.configure(**controller.manifest.options)
    shadow = Shadow(controller, model, SLED.replace(probability=0.989))
    fly(shadow, 3)
    assert shadow.errors["row_upper"] > 1e-3
