"""Outputs, a learnt term, a moving obstacle and a lag, in every controller and in `validate`."""

import shutil
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.trim import linearisation, regulator
from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import ToolError
from hgpmpc.sim import fly
from hgpmpc.sim.controllers import make_controller, solve_stage_data, with_fallback
from hgpmpc.sim.cortex import EmulatedController
from hgpmpc.sim.report.job import Seeds, simulate
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.scenario.logs import training_flights
from hgpmpc.sim.study import flight_samples
from hgpmpc.sim.study.choice import Choice, parse_settings
from hgpmpc.sim.validation import Options, Verdict, validate
from hgpmpc.sim.validation.promise import check_scenario

FOLLOWER = """
import casadi as ca, numpy as np
from hgpmpc.codegen import Limit, Problem
from hgpmpc.sim import Mode, ModePlant, Reference, Run, Scenario

def outputs(x, u, p):
    return {"gap": p[0] - x[0] - 0.1 * x[1] ** 2, "power": u[0] * x[1], "air": x[1] + 1, "reach": 2 * x[0]}

problem = Problem(
    name="follower", states=["p", "v"], inputs=["a"], outputs=outputs, dt=0.1, horizon=6, delay=0.15,
    dynamics=lambda x, u, p, *, learnt: ca.vertcat(x[1], (u[0] + learnt["drag"]) / p[1]),
    parameters={"leader": 50, "mass": 1}, varying=["leader"], lag={"a": 0.1},
    weights={"p": 10, "v": 1, "a": 0.1, "power": 0.01}, change_weights={"a": 0.2},
    bounds={"gap": (0.5, None), "power": (None, 4), "a": (-6, 6)},
    limits=[Limit({"v": 1}, upper=1.9, terminal=True), Limit({"v": 1}, upper=1.5, penalty=0.5, name="fine")],
    residuals={"drag": ["air"]}, map_over=["reach"],
)
air = ModePlant(problem, {"air": Mode({"drag": lambda z: -0.5 * z["air"]}, {"drag": 0.1})}, "air")
t = 0.1 * np.arange(121)
weave = Reference(np.c_[2 * np.sin(t), 2 * np.cos(t)], -2 * np.sin(t)[:, None])
cruise = Reference(np.c_[t, 1 + 0 * t], 0 * t[:, None])
leader = {"leader": lambda t: 1.2 + 0.5 * t, "mass": 1.2}
scenario = Scenario([Run(cruise, air, 40, parameters=leader)], [Run(weave, air, dither={"a": 1})])
"""


@pytest.fixture(scope="module")
def follower(tmp_path_factory):
    folder = tmp_path_factory.mktemp("follower")
    (folder / "problem.py").write_text(FOLLOWER)
    problem, scenario = load_scenario(folder / "problem.py")
    (flight,) = training_flights(problem, scenario).values()
    model, _ = fit(problem, [flight_samples(flight, "weave", labelled=True)])
    out, (run,) = export(model, folder / "out").folder, scenario.runs

    def flown(controller, steps=run.steps):
        return fly(problem, controller, run.plant, run.reference, steps, parameters=run.parameters)

    return SimpleNamespace(problem=problem, model=model, out=out, file=folder / "problem.py", fly=flown)


def test_exo_on_ipopt_flies_as_the_c_does_under_the_papers_settings(follower):
    generated = Controller.load(follower.out)
    generated.configure(**parse_settings(["paper"]), sqp_iterations=30)
    ours, theirs = follower.fly(generated), follower.fly(make_controller("exo", follower.model))
    assert 0.5 <= ours.row_values[:, 0].min() < 0.7  # it closes up on the leader
    np.testing.assert_allclose(theirs.x, ours.x, atol=5e-3)


@pytest.mark.parametrize("kind", ["endo", "minlp"])
def test_the_gp_inside_the_solver_takes_an_output(follower, kind):
    options = {"shrink_inside": True} if kind == "minlp" else {}
    generated = Controller.load(follower.out)
    generated.configure(correction=False, sqp_iterations=30)
    with make_controller(kind, follower.model, **options) as controller:
        flight = follower.fly(controller, 4)
    assert all(status.solved for status in flight.statuses)
    assert flight.results[-1].x_plan.shape == (7, 2)
    np.testing.assert_allclose(flight.u, follower.fly(generated, 4).u, atol=0.06)


def test_ipopt_takes_a_plan_without_its_hidden_states(follower):
    controller = Controller.load(follower.out)
    controller.configure(sqp_iterations=50)
    controller.set_parameters({"leader": np.linspace(1.2, 1.3, 7)})
    result = controller.step([0.1, 1.0], [3, 0], [0])
    exact = solve_stage_data(follower.problem, controller.stage_data(), (result.x_plan, result.u_plan))
    assert exact.solved and exact.x[-1, -2] < 0.6
    np.testing.assert_allclose(result.u, exact.u[0], atol=5e-3)


@pytest.mark.skipif(not shutil.which("qemu-system-arm"), reason="QEMU is missing")
def test_an_emulated_processor_takes_the_parameters_too(follower):
    with EmulatedController(follower.out, "cortex-m4") as controller:
        emulated = follower.fly(controller)
    native = follower.fly(Controller.load(follower.out))
    np.testing.assert_allclose(emulated.x, native.x, atol=1e-3)
    assert emulated.results[-1].learnt_share == pytest.approx(native.results[-1].learnt_share, abs=0.01)


def test_the_fallback_follows_settings_by_an_outputs_name(follower):
    with with_fallback(Controller.load(follower.out), follower.model) as controller:
        controller.set_weights({"power": 2, "change of a": 3})
        controller.set_bounds({"gap": (0.7, None)})
        minlp = controller.minlp
        controller.set_parameters({"leader": np.arange(7.0)})
        assert controller.minlp is minlp  # a varying parameter does not start BONMIN again
    assert (minlp.problem.output_weights, minlp.problem.change_weights) == ({"power": 2}, {"a": 3})
    assert minlp.problem.bounds["gap"] == (0.7, np.inf)


def test_it_passes_validation_and_has_a_report(follower, tmp_path):
    report = validate(follower.out, scenario=follower.file, options=Options.quick(minlp_samples=1))
    assert report.passed, [finding for finding in report.findings if finding.verdict is Verdict.MISS]
    assert report["minlp_input"].verdict is Verdict.MEASURED and report["max_gusts"].figures["drag"] > 0
    outcome = simulate(follower.out, tmp_path, Choice(), Seeds(), lambda *_: None, follower.file)
    replayed = validate(follower.out, outcome.logs, options=Options.quick(tolerance_steps=0))
    assert replayed.passed and replayed["limits"].figures["broken"] == outcome.runs[0].broken_steps


def test_a_limit_on_another_expression_or_with_a_waiver_is_not_the_same(follower):
    problem, wall = follower.problem, {"terms": {"p": 1}, "upper": 9}
    other = problem.replace(outputs=lambda x, u, p: problem.outputs(x, u, p) | {"gap": p[0] - x[0]})
    assert "'gap'" in check_scenario(other, problem).detail
    assert "noise of 'v'" in check_scenario(problem.replace(state_noise={"v": 0.1}), problem).detail
    for waiver in ({"terminal": True}, {"penalty": 1}):
        full, less = (problem.replace(limits=[Limit(**wall, **more)]) for more in ({}, waiver))
        assert check_scenario(full, less).verdict is Verdict.MISS
        assert check_scenario(less, full).verdict is Verdict.PASS


def test_a_missing_bonmin_is_an_error_and_validation_says_so(follower, monkeypatch, tmp_path):
    monkeypatch.setattr(ca, "has_nlpsol", lambda name: name != "bonmin")
    for choice in (Choice(kind="minlp"), Choice(fallback=True)):
        with pytest.raises(ToolError, match="needs BONMIN"):
            simulate(follower.out, tmp_path, choice, Seeds(), lambda *_: None, follower.file)
    report = validate(follower.out, options=Options.quick(samples=1, minlp_samples=1, tolerance_steps=0))
    assert report["minlp_cost"].verdict is Verdict.SKIPPED and "BONMIN" in report["minlp_cost"].measure


@pytest.fixture(scope="module")
def dial(tmp_path_factory):
    problem = Problem(
        name="dial",
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=lambda x, u: ca.vertcat(x[1], u[0]),
        dt=0.05,
        horizon=10,
        angles=["angle"],
        weights={"angle": 10, "rate": 1, "torque": 0.1},
        bounds={"angle": (-np.pi, np.pi), "torque": (-50, 50)},
    )
    return problem, export(Model.nominal(problem), tmp_path_factory.mktemp("dial") / "out").folder


@pytest.mark.parametrize("kind", ["exo", "minlp"])
def test_a_bounded_angle_turns_the_long_way_as_in_the_c(dial, kind):
    problem, out = dial
    with make_controller(kind, Model.nominal(problem), horizon=10) as controller:
        theirs = controller.step([3.0, 0], [-3.0, 0], [0]).u
    assert theirs < 0
    np.testing.assert_allclose(Controller.load(out).step([3.0, 0], [-3.0, 0], [0]).u, theirs, rtol=1e-3)


def test_the_delay_tolerated_is_within_the_regulators_delay_margin(dial):
    problem, out = dial
    trim = regulator(problem)
    _, A, B = (matrix.full() for matrix in linearisation(problem)(trim.x, trim.u, []))

    def stable(steps):
        loop = np.eye(2 + steps, k=1)
        loop[:2] = np.c_[A, B, np.zeros((2, steps - 1))]
        loop[-1, :2] = trim.gain
        return np.abs(np.linalg.eigvals(loop)).max() < 1

    margin = problem.dt * next(steps for steps in range(1, 99) if not stable(steps))
    report = validate(out, options=Options.quick(samples=1, tolerance_steps=200, tolerance_flights=4))
    assert 0.3 * margin < report["max_delay"].value < margin
    assert report["max_lag"].value > report["max_delay"].value
    assert "the error is" in report["max_noise"].detail and report["max_noise"].figures["rate"] > 0
