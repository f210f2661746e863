"""The examples with nonlinear limits, flown as `hgpmpc sim` flies them."""

import sys

import numpy as np
import pytest

from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import ToolError
from hgpmpc.sim import Reference, Scenario, fly
from hgpmpc.sim.controllers import make_controller
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.scenario.logs import Pilot
from hgpmpc.sim.study import fly_study
from hgpmpc.sim.study.choice import nominal_controller
from hgpmpc.sim.study.setup import prepare


def prepared(name, folder):
    return prepare(example_file(name), None, None, folder, lambda *_: None)


def study(setup, runs):
    controllers = Controller.load(setup.export), nominal_controller(setup.export)
    return fly_study(setup.model, Scenario(runs), *controllers)


@pytest.fixture(scope="module")
def drone(tmp_path_factory):
    return prepared("drone", tmp_path_factory.mktemp("drone") / "out")


def test_the_drone_keeps_clear_of_a_ball_that_the_nominal_one_touches(drone):
    (result,) = study(drone, drone.scenario.runs[1:])
    flight, row = result.flight, drone.model.problem.rows.names.index("clearance")
    assert all(status.solved for status in flight.statuses)
    assert flight.broken_steps <= 0.01 * flight.steps < 0.07 * flight.steps < result.nominal.broken_steps
    assert np.median(flight.row_values[:, row]) < 0.61


def test_the_drones_drag_opposes_its_speed_in_the_body_frame(drone):
    problem, north = drone.model.problem, [0, 0, 2, 0, 2, 0]
    facing_east, facing_north = [1, 0, 0, 0], [0.5**0.5, 0, 0, 0.5**0.5]
    z = [[*north, *attitude, 5, 0, 0, 0] for attitude in (facing_east, facing_north)]
    assert problem.rates[:2] == ("drag_x", "drag_y")
    # RotorPy's rotor drag at hover, 4 k_d ω v / m, and its parasitic drag, c v² / m.
    drag = (4 * 1.19e-4 * 469 * 2 + 0.005 * 4) / 0.5
    np.testing.assert_allclose(drone.model.predict(z)[0][:, 0, :2], [[0, -drag], [-drag, 0]], atol=0.15)


def test_ipopt_takes_either_sign_of_a_quaternion(drone):
    controller, x_ref = make_controller("exo", drone.model, horizon=5), np.r_[0, 0, 2, 0, 0, 0, 1, 0, 0, 0]
    x, flip = np.r_[0.1, 0, 2, 0, 0, 0, np.cos(0.1), 0, 0, np.sin(0.1)], np.repeat([1, -1], [6, 4])
    inputs = []
    for state, wanted in ((x, x_ref), (flip * x, x_ref), (x, flip * x_ref)):
        controller.reset()
        inputs.append(controller.step(state, wanted, [4.9, 0, 0, 0]).u)
    assert -1.5 < inputs[0][3] < -0.2
    np.testing.assert_allclose(inputs[1:], [inputs[0]] * 2, atol=1e-6)


def test_a_missing_rotorpy_names_the_extra(monkeypatch):
    problem, scenario = load_scenario(example_file("drone"))
    for name in ["rotorpy", *(name for name in sys.modules if name.startswith("rotorpy."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ToolError, match=r"hgpmpc\[rotorpy\]"):
        fly(problem, Pilot(problem), scenario.runs[0].plant, Reference(np.ones((2, 10)), np.ones((2, 4))))


def test_the_race_car_stays_on_the_wet_bend_that_the_nominal_one_leaves(tmp_path):
    setup = prepared("racecar", tmp_path / "out")
    _, race = study(setup, setup.scenario.runs[:2])
    (offset, grip), flight = race.flight.row_values.T, race.flight
    assert np.abs(offset).max() < 0.4 and np.abs(race.nominal.row_values[:, 0]).max() > 1
    assert flight.broken_steps <= 0.01 * flight.steps and grip.max() > 0.9
    assert flight.x[-1, 0] > 300 and race.accuracy > 0.95
