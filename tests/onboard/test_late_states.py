"""A state that comes late is carried up to the present."""

from types import SimpleNamespace

import numpy as np
import pytest

from hgpmpc.runtime.onboard.predictor import Predictor
from hgpmpc.sim.vehicle.ardupilot import ArduCopter
from hgpmpc.sim.vehicle.px4 import Px4

from .flights import logged, states


def predictor(delay=0.0, quaternions=()):
    """With a period of 1 s."""
    return Predictor(SimpleNamespace(dt=1.0, delay=delay, states=("a", "b"), quaternions=quaternions), 3.0)


def track(times):
    return np.column_stack([np.sin(0.1 * times), 0.5 * times])


@pytest.mark.parametrize("delay", [0, 1.5])
@pytest.mark.parametrize("age", [0, 0.4, 1, 2.7])
def test_plans_that_are_each_off_by_a_constant_carry_the_state_along_the_track(delay, age):
    carrier = predictor(delay)
    for tick in (3, 4, 5, 6, 7, 9):
        carrier.take_plan(tick, track(tick + delay + np.arange(5)) + tick)
    x, held_at = carrier.carry(track(np.array([10.0 - age]))[0], age, 10)
    np.testing.assert_allclose([*x, held_at], [np.sin(1), 5, 0], atol=2e-3)


@pytest.mark.parametrize(("delay", "left"), [(0, 0), (0.5, 0.5), (3, 1)])
def test_the_usual_age_is_left_to_a_delay_that_covers_it(delay, left):
    carrier = predictor(delay)
    for tick in range(10):
        carrier.take_age(1.0)
        carrier.take_plan(tick, track(tick + delay + np.arange(5)))
    assert carrier.carry(np.zeros(2), 2.0, 10)[0][1] == pytest.approx(0.5 * (2 - left))


def test_a_plan_may_have_the_other_sign_of_a_quaternion():
    carrier = predictor(quaternions=(("a", "b"),))
    carrier.take_plan(0, np.array([[-1, 0], [-1, -0.1]]))
    np.testing.assert_allclose(carrier.carry(np.array([1.0, 0]), 1.0, 1)[0], [1, 0.1])


@pytest.mark.parametrize(("kind", "feedback"), [(Px4, 0), (ArduCopter, 0), (ArduCopter, 1)])
def test_states_just_short_of_stale_are_flown_calmly_and_logged_as_they_came(
    flight, lap, tmp_path, kind, feedback
):
    flown = flight(kind, feedback=feedback)
    flown.at("running", 1, lambda: setattr(flown.rig, "delay", 0.085))
    report = flown.fly(lap.x[:121], lap.u[:121], tmp_path)
    assert report.outcome == "finished"
    rows = logged(report.runs[0])
    rates = np.array([[float(row["roll_rate"]), float(row["pitch_rate"])] for row in rows])
    assert np.abs(rates - lap.u[:120, 1:3])[60:].max() < 0.5
    true_x = states(flown)[:, 0]
    assert max(np.abs(true_x - float(row["x"])).min() for row in rows if row["x"]) < 1e-6
