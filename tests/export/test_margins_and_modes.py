"""The compiled margins against NumPy, both schedules, and the correction in flight."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

from hgpmpc.codegen.export import export
from hgpmpc.codegen.reference import Reference
from hgpmpc.codegen.step import margins as tightening
from hgpmpc.runtime import Controller, Status
from hgpmpc.sim import ModePlant, Regions, Route, Run, fly

PLAIN = {"slope": False, "correction": False, "doubt": False, "focus_risk": False, "along_reference": True}
ICE, MUD = np.eye(2)


def everywhere(probabilities):
    return lambda points: np.tile(probabilities, (len(points), 1))


def ice_then_mud(points):
    return np.where(points < 0, ICE, MUD)


def with_settings(model, **changes):
    settings = dataclasses.replace(model.problem.controller, **changes)
    return model.replace(problem=model.problem.replace(controller=settings))


def ramp(rows):
    position = np.linspace(-1, 1, rows)
    return Reference(np.c_[position, np.full(rows, 0.5)], np.zeros((rows, 1)))


def drive(problem, controller, force, goal, steps, x=(-1.0, 0.0)):
    """The states and results of a run in which the true extra force is force(z)."""
    rng, states, results = np.random.default_rng(0), [np.array(x)], []
    for _ in range(steps):
        results.append(controller.step(states[-1], [goal, 0]))
        extra = force(np.r_[states[-1], results[-1].u]) + 0.05 * rng.standard_normal()
        states.append(problem.next_state(states[-1], results[-1].u, residual=[extra]))
    return np.array(states), results


@pytest.mark.parametrize("feedback", [False, True])
def test_shrunk_limits_match_numpy(feedback, cart_model, cart_folder, exported):
    model = with_settings(cart_model, feedback=feedback, margin_stages=8)
    controller = Controller.load(exported(model) if feedback else cart_folder)
    controller.configure(**PLAIN, margin_stages=8, tolerance=1e-10)
    controller.set_map(ice_then_mud)
    problem, (xs, us) = model.problem, ramp(13).window(0, 12)
    result = controller.step(xs[0], xs, us)
    data, modes = controller.stage_data(), (xs[:-1, 0] >= 0).astype(int)
    mean, variance = (values[np.arange(12), modes] for values in model.predict(np.c_[xs[:-1], us]))

    np.testing.assert_array_equal(result.modes, modes)
    assert (np.abs(data.mean - mean) < 0.05 * np.sqrt(variance)).all()
    np.testing.assert_allclose(data.variance, variance, rtol=0.11)
    deviations = tightening.deviations(problem, xs, us, data.variance, model.correlation)
    lower, upper = tightening.tightened_bounds(problem, deviations)
    assert (upper[-1] < problem.rows.upper - 1e-3).all()
    np.testing.assert_allclose(data.row_lower, lower, atol=1e-8)
    np.testing.assert_allclose(data.row_upper, upper, atol=1e-8)
    inputs = tightening.input_deviations(problem, xs, us, data.variance, model.correlation)
    assert inputs.any() == feedback
    np.testing.assert_allclose(data.input_upper, 4 - tightening.even_quantile(problem) * inputs, atol=1e-8)


def test_the_risks_of_all_sides_add_up_to_the_promise_and_go_to_the_near_one(cart_model, cart_controller):
    problem = cart_model.problem
    cart_controller.configure(slope=False, correction=False, doubt=False)
    cart_controller.set_map(everywhere(ICE))
    for _ in range(3):
        result = cart_controller.step([-1.99, 0], [-2.5, 0])
    data = cart_controller.stage_data()
    deviations = tightening.deviations(
        problem, result.x_plan, result.u_plan, data.variance, cart_model.correlation
    )
    margins = np.stack([data.row_lower[2:] - [-2, -1.5, 0], problem.rows.upper - data.row_upper[2:]])
    risks = norm.sf(np.abs(margins) / deviations[2:])
    assert (risks.sum(axis=(0, 2)) <= 0.05 + 1e-6).all()
    assert risks[0, -1, 0] > 0.045


def test_track_uses_tables_that_equal_the_schedule_on_board(cart_model, exported):
    reference = ramp(40)
    folder = exported(cart_model, reference=reference)
    tables, on_board = Controller.load(folder), Controller.load(folder)
    on_board.configure(**PLAIN)
    x = reference.x[0]
    for k in range(45):
        tracked, stepped = tables.track(x, k), on_board.step(x, *reference.window(k, 12), applied=None)
        exact = cart_model.predict(np.r_[reference.x[min(k, 39)], 0])[0][0, 0]
        np.testing.assert_allclose(tables.stage_data().mean[0], exact, rtol=1e-12)
        np.testing.assert_allclose(tables.stage_data().row_upper, on_board.stage_data().row_upper, atol=5e-3)
        assert tracked.status == Status.OK and tracked.u == pytest.approx(stepped.u, abs=0.01)
        x = tracked.x_plan[1]
    tables.set_map(everywhere(MUD))
    assert (tables.track(x, 5).modes == 1).all()


def test_export_names_a_set_that_shrinks_to_nothing(cart_model, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")  # only the warnings matter here
    problem = cart_model.problem
    narrow = problem.replace(bounds=problem.bounds | {"speed": (-0.03, 0.03)})
    (warning,) = [
        w for w in export(cart_model.replace(problem=narrow), tmp_path / "a").warnings if "shrink" in w
    ]
    variance = cart_model.predict(np.zeros(3))[1].max()
    stage = int(np.ceil((0.03 / (norm.ppf(1 - 0.05 / 5) * 0.1)) ** 2 / variance))
    assert f"'speed' shrinks to nothing at stage {stage} " in warning
    assert not any("shrink" in w for w in export(cart_model, tmp_path / "b").warnings)


@pytest.mark.parametrize("belief", [ICE, [0.5, 0.5]], ids=["wrong map", "no map"])
def test_evidence_overrides_the_map(belief, cart, cart_forces, cart_controller):
    cart_controller.set_map(everywhere(belief))
    states, results = drive(cart, cart_controller, cart_forces["mud"], goal=0.5, steps=50)
    assert all((result.modes == 1).all() and not result.unknown_mode for result in results[2:])
    cart_controller.reset()
    cart_controller.configure(correction=False)
    uncorrected, _ = drive(cart, cart_controller, cart_forces["mud"], goal=0.5, steps=50)
    assert abs(states[-10:, 0].mean() - 0.5) < abs(uncorrected[-10:, 0].mean() - 0.5) / 2


def test_the_mode_does_not_lag_at_a_border_that_the_map_knows(cart, cart_forces, cart_controller):
    cart_controller.set_map(ice_then_mud)
    states, results = drive(
        cart, cart_controller, lambda z: cart_forces["ice" if z[0] < 0 else "mud"](z), 1, 30
    )
    assert [result.modes[0] for result in results] == list(states[:-1, 0] >= 0)
    assert states[-1, 0] > 0.9


def test_doubt_widens_the_margins(cart_controller):
    margins = []
    for belief in (ICE, [0.97, 0.03], [0.5, 0.5]):
        cart_controller.reset()
        cart_controller.set_map(everywhere(belief))
        cart_controller.step([0, 0], [0, 0])
        margins.append(1.5 - cart_controller.stage_data().row_upper[:, 1])
    assert margins[1][1] > 0.1 * 1.2 > 2 * margins[0][1]  # one step in the other mode, which pushes 1.2 less
    assert margins[2][-1] > margins[1][-1] > margins[0][-1]


def test_an_unknown_mode_is_flagged_and_its_offset_cancelled(cart, cart_forces, cart_controller):
    cart_controller.set_map(everywhere(ICE))
    drive(cart, cart_controller, cart_forces["ice"], goal=0, steps=60, x=(0, 0))
    usual = 1.5 - cart_controller.stage_data().row_upper[-1, 1]
    cart_controller.reset()
    states, results = drive(cart, cart_controller, lambda z: 2.0, goal=0, steps=60, x=(0, 0))
    data = cart_controller.stage_data()
    assert all(result.unknown_mode for result in results[4:])
    assert data.mean[:, 0] == pytest.approx(2.0, abs=0.1)
    assert 1.5 - data.row_upper[-1, 1] > 1.5 * usual
    cart_controller.configure(correction=False)
    uncorrected, _ = drive(cart, cart_controller, lambda z: 2.0, goal=0, steps=60, x=(0, 0))
    assert abs(states[-20:, 0].mean()) < abs(uncorrected[-20:, 0].mean()) / 5


def test_one_glitch_is_no_unknown_mode(cart, cart_forces, cart_controller):
    cart_controller.set_map(everywhere(ICE))
    kicks = iter([0] * 10 + [30] + [0] * 10)
    _, results = drive(cart, cart_controller, lambda z: cart_forces["ice"](z) + next(kicks), 0, 12, x=(0, -1))
    assert not any(result.unknown_mode for result in results)


@pytest.mark.parametrize("force", [0.48, 0.72])
def test_a_steady_mode_close_to_a_known_one_is_flagged(force, cart, cart_forces, cart_controller):
    """Ice pushes with 0.6, so these lie within 2.4 deviations of it."""
    cart_controller.set_map(everywhere(ICE))
    _, ordinary = drive(cart, cart_controller, cart_forces["ice"], goal=0, steps=1000, x=(0, 0))
    assert np.mean([result.unknown_mode for result in ordinary]) < 0.005
    cart_controller.reset()
    _, results = drive(cart, cart_controller, lambda z: force, goal=0, steps=30, x=(0, 0))
    assert all(result.unknown_mode for result in results[10:])


def test_a_reference_beyond_a_wall_does_not_pull_quad2d_through_it(example_model, exported):
    """Blue pushes off the wall hardest at no spin, so there its GP's slope misleads the solver most."""
    model, scenario = example_model("quad2d")
    plant = ModePlant(model.problem, scenario.runs[0].plant.modes, Regions("blue", []))
    path = {"t": [0, 1.5, 4.5, 5, 8], "x": [1.5, 0, 0, 0, 0], "z": [0.5, 0.5, 3.5, 3.5, 0.5]}
    start = {"x": 1.5, "vx": 0, "vz": 0, "theta": 0, "omega": 0}
    along = Run(Route(path, follow=True, start=start), plant).resolve(model.problem)
    beyond = along.x.copy()
    beyond[10:, 0] -= 0.2
    controller = Controller.load(exported(model, "single"))
    controller.set_map(everywhere(np.array(model.modes) == "blue"))
    for seed in range(4):
        controller.reset()
        x = fly(model.problem, controller, plant, Reference(beyond, along.u), seed=seed).x[:, 0]
        assert x.min() > -0.03 and x[50:].mean() < 0.1


def test_a_limit_broken_by_an_unmapped_change_is_given_more_room(cart, cart_forces, cart_controller):
    def breaches(steps):
        """The speed is held at its limit, and every 30 steps the mud gives way to ice for 3."""
        rng, x, broken = np.random.default_rng(0), np.array([-2.0, 1.3]), []
        for k in range(steps):
            u = cart_controller.step(x, [1.5, 3]).u
            force = cart_forces["ice" if k % 30 >= 27 else "mud"](x) + 0.05 * rng.standard_normal()
            x = np.array([-1.5, cart.next_state(x, u)[1] + cart.dt * force])
            broken.append(x[1] > 1.5 + 0.02)
        return np.flatnonzero(broken).tolist()

    def room():
        return 1.5 - cart_controller.stage_data().row_upper[1, 1]

    cart_controller.set_map(everywhere(MUD))
    assert breaches(20) == []
    usual = room()
    cart_controller.reset()
    assert breaches(65) == [27]
    cart_controller.reset()
    breaches(50)
    assert room() > usual + 0.1
    cart_controller.reset()
    breaches(20)
    assert room() == usual


def test_a_start_outside_a_limit_leaves_the_margins_alone(cart, cart_forces, cart_controller):
    margins = []
    for start in (0.0, 2.3):
        cart_controller.reset()
        cart_controller.set_map(everywhere(ICE))
        drive(cart, cart_controller, cart_forces["mud"], goal=0, steps=40, x=(start, 0))
        margins.append(cart_controller.stage_data().row_upper[1])
    np.testing.assert_allclose(margins[1], margins[0], atol=0.01)
