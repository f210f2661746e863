"""With PX4's default timeout, body rates travel as attitudes, which are safe to leave in force."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hgpmpc.runtime import Controller
from hgpmpc.runtime.link.setpoints import attitude_for
from hgpmpc.sim.vehicle.px4 import Px4

from .flights import hover, logged, states

ROLLING = 7.35  # seconds into the lap: it rolls at 0.85 rad/s


def test_a_proportional_loop_turns_the_attitude_back_into_the_rates():
    random = np.random.default_rng(0)
    for _ in range(100):
        now = Rotation.from_euler("xyz", random.uniform(-1, 1, 3) * [0.9, 0.9, 3])
        rates, gains = random.uniform(-1, 1, 3) * [3, 3, 1], random.uniform(4, 12, 2)
        target, turn_rate = attitude_for(np.roll(now.as_quat(), 1), rates, gains)
        *error, scalar = (now.inv() * Rotation.from_quat(np.roll(target, -1))).as_quat()
        made = 2 * np.sign(scalar) * np.r_[gains, 2.8] * error + turn_rate * now.inv().apply([0, 0, 1])
        np.testing.assert_allclose(made, rates, atol=1e-9)


@pytest.mark.parametrize(("delay", "feedback"), [(0, 0), (0.015, 0), (0.01, 1)])
def test_the_rate_loop_gets_the_rates_that_are_logged(flight, lap, tmp_path, delay, feedback):
    flown, in_force = flight(yaw=0.5, feedback=feedback), []
    flown.rig.delay = delay
    flown.autopilot.parameters |= {"MC_ROLL_P": 8.0, "MC_PITCH_P": 4.0}
    for k in range(1200):
        flown.at("running", 0.005 * k + 0.001, lambda: in_force.append(flown.autopilot.command[1:]))
    run = flown.fly(lap.x[:121], lap.u[:121], tmp_path).runs[0]
    sent = np.array(
        [[float(row[f"{axis}_rate"]) for axis in ("roll", "pitch", "yaw")] for row in logged(run)]
    )
    means = np.reshape(in_force[10:1200], (119, 10, 3)).mean(axis=1)
    assert 0.001 < np.abs(means - sent[:119]).mean(axis=0).max() < 0.02  # of rates up to 0.9 rad/s


@pytest.mark.parametrize("only_rates", [False, True])
def test_a_link_that_breaks_in_a_roll_overturns_the_vehicle_only_by_rates(flight, lap, tmp_path, only_rates):
    flown = flight(only_rates=only_rates)
    flown.at("running", ROLLING, lambda: setattr(flown.rig, "plugged_in", False))
    assert flown.fly(lap.x, lap.u, tmp_path).outcome == "link lost"
    if only_rates:
        assert flown.rig.tilts().max() > 50
    else:
        assert flown.rig.tilts().max() < 35 and states(flown)[:, 2].min() > 0.8


@pytest.mark.parametrize(
    ("release", "changes", "delay", "by_attitude"),
    [
        ((1, 16), {}, 0, True),
        ((1, 16), {}, 0.05, False),
        ((1, 17), {}, 0, False),
        ((0, 0), {}, 0, False),
        ((1, 16), {"MC_PITCH_P": 1.0}, 0, False),
        ((1, 16), {"COM_OF_LOSS_T": 0.25}, 0, False),
    ],
)
def test_only_a_known_loop_with_a_long_timeout_on_a_quick_link_is_sent_attitudes(
    flight, tmp_path, release, changes, delay, by_attitude
):
    flown, kinds = flight(Px4), []
    flown.autopilot.release, flown.rig.delay = release, delay
    flown.autopilot.parameters |= changes
    flown.at("running", 0.2, lambda: kinds.append(flown.autopilot.loops))
    warnings = [line for line in flown.fly(*hover(0.5), tmp_path).warnings if "COM_OF_LOSS_T" in line]
    assert kinds == ["attitude" if by_attitude else "rates"]
    assert ["overturn" not in line for line in warnings] == [by_attitude] * ("COM_OF_LOSS_T" not in changes)


@pytest.mark.parametrize(("setting", "value"), [("MC_PITCHRATE_MAX", 60.0), ("MC_PITCH_P", 2.0)])
def test_the_controller_commands_no_rate_that_the_attitude_loop_would_clip(
    flight, crazyflie, tmp_path, setting, value
):
    controller, most = Controller.load(crazyflie), np.radians(value) if "MAX" in setting else value
    flown = flight(controller=controller)
    flown.autopilot.parameters[setting] = value
    flown.at("running", 0.2, lambda: flown.autopilot.plant.velocity.__setitem__(0, 0.9))
    x, u = hover(2)
    x[20:, 0] = 0.8
    report = flown.fly(x, u, tmp_path)
    rates = [abs(float(row["pitch_rate"])) for row in logged(report.runs[0])]
    assert max(rates) == pytest.approx(most, rel=1e-3) and controller.bounds == controller.manifest.bounds
    assert sum("pitch_rate is kept within" in line and setting in line for line in report.warnings) == 1


def test_a_reference_that_the_attitude_loop_would_clip_is_flown_by_rates(flight, lap, tmp_path):
    flown, kinds = flight(), []
    flown.autopilot.parameters["MC_ROLLRATE_MAX"] = 60.0
    flown.at("running", 0.1, lambda: (kinds.append(flown.autopilot.loops), flown.loop.stop()))
    flown.fly(lap.x, lap.u, tmp_path)
    assert kinds == ["rates"]
