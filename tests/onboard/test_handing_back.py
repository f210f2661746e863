"""However a flight ends, the vehicle is left level and slowing."""

from types import SimpleNamespace

import numpy as np
import pytest

from hgpmpc.runtime import Controller
from hgpmpc.sim.vehicle.ardupilot import ArduCopter
from hgpmpc.sim.vehicle.flight import AFTERMATH
from hgpmpc.sim.vehicle.mishaps import random_flight
from hgpmpc.sim.vehicle.px4 import HOLD, Px4

from .flights import DT, FASTEST, HOVER, MutePx4, OldPx4, assert_at_rest, hover, logged, states


@pytest.mark.parametrize("kind", [Px4, ArduCopter])
def test_a_signal_at_speed_brakes_to_a_hover_before_handing_back(flight, lap, tmp_path, kind):
    flown = flight(kind)
    report = flown.at("running", FASTEST, flown.loop.stop).fly(lap.x, lap.u, tmp_path)
    after = states(flown, flown.phases["braking"])
    assert report.outcome == "stopped" and np.linalg.norm(after[0, 3:6]) > 2
    assert np.abs(np.diff(after[:, 6:8], axis=0)).max() / 0.005 < 1.5  # rates that a broken link may leave
    assert np.linalg.norm(after[:, :3] - after[0, :3], axis=1).max() < 1.6
    assert np.linalg.norm(states(flown, flown.phases["stopped"])[:, 3:6], axis=1).max() < 0.3
    assert_at_rest(flown)


@pytest.mark.parametrize("at", [1.9, 6.3, 7.9])
def test_braking_begins_with_no_dip_in_a_heavy_vehicles_thrust(flight, lap, tmp_path, at):
    """A link that broke then would leave the dip in force."""
    flown, lifts = flight(airframe={"mass": 1.05 * HOVER[0] / 9.81}), []
    autopilot = flown.at("running", at, flown.loop.stop).autopilot
    for k in range(4):
        flown.at("braking", 0.02 + k * DT, lambda: lifts.append(autopilot.command[0]))
    flown.fly(lap.x, lap.u, tmp_path)
    assert min(lifts) > 0.95 * autopilot.parameters["MPC_THR_HOVER"]


@pytest.mark.parametrize("kind", [Px4, ArduCopter])
def test_blind_at_speed_the_autopilot_is_left_to_brake(flight, lap, tmp_path, kind):
    flown = flight(kind)
    flown.at("running", FASTEST, lambda: setattr(flown.rig, "downlink", False))
    assert flown.fly(lap.x, lap.u, tmp_path).outcome == "stale state"
    assert_at_rest(flown)


def test_ardupilot_gets_a_sinking_vehicle_only_once_thrust_has_caught_it(flight, tmp_path):
    """Its own loops, at 1 m/s², would take 1.1 m."""
    flown = flight(ArduCopter)

    def upset():
        flown.autopilot.reset_estimate((3, 0, 0))
        flown.autopilot.plant.velocity[2] = -1.5

    assert flown.at("running", 0.5, upset).fly(*hover(2), tmp_path).outcome == "estimator reset"
    assert_at_rest(flown)


@pytest.mark.parametrize("end", ["finished", "stale state", "invalid estimate"])
def test_a_biased_velocity_does_not_sink_px4_until_its_timeout(flight, tmp_path, end):
    flown = flight()
    flown.autopilot.wander = SimpleNamespace(at=lambda time: np.r_[0, 0, 0, 0.3, 0, 0.3, 0, 0, 0])
    if end != "finished":
        lost = (flown.rig, "downlink") if end == "stale state" else (flown.autopilot, "has_position")
        flown.at("running", 1, lambda: setattr(*lost, False))
    assert flown.fly(*hover(2), tmp_path).outcome == end
    heights = [m.x[2] for m in flown.rig.trace if m.obeying and m.time > flown.phases[end]]
    assert heights[0] - min(heights) < 0.12


@pytest.mark.parametrize(("kind", "seconds"), [(OldPx4, 0.6), (OldPx4, 1.3), (ArduCopter, 0.8)])
def test_commands_that_go_astray_end_the_flight_and_are_not_logged(flight, lap, tmp_path, kind, seconds):
    flown = flight(kind)
    if kind is ArduCopter:
        flown.autopilot.parameters["GUID_TIMEOUT"] = 0.25
    flown.at("running", 2.02, lambda: flown.rig.set_for(seconds, uplink=False))
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert report.outcome == "control lost" and 37 <= len(logged(report.runs[0])) <= 41
    assert_at_rest(flown)


def test_answers_that_are_lost_with_the_states_do_not_count_against_the_commands(flight, tmp_path):
    flown = flight(patience=0.6)
    flown.autopilot.parameters["COM_OF_LOSS_T"] = 2.0
    flown.at("running", 0.5, lambda: flown.rig.set_for(0.52, downlink=False))
    assert flown.fly(*hover(2), tmp_path).outcome == "finished"


def test_ardupilot_holds_a_place_and_not_only_a_velocity(flight, tmp_path):
    flown = flight(ArduCopter)
    flown.fly(*hover(0.5), tmp_path)
    flown.autopilot.wander = SimpleNamespace(at=lambda time: np.r_[0, 0, 0, 0.2, 0, 0.2, 0, 0, 0])
    flown.rig.sleep(8)
    np.testing.assert_allclose(flown.autopilot.x[:3], [-0.2, 0, 1.0], atol=0.05)


class NoGpsCopter(ArduCopter):
    """Guided_NoGPS runs only the attitude loop."""

    OURS = 20

    def receive(self, data):
        if int.from_bytes(data[7:10], "little") != self._ids.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED:
            super().receive(data)


@pytest.mark.parametrize("climb", [0.19, 1.0])
def test_where_ardupilot_takes_no_velocity_the_last_thrust_can_stand_for_its_timeout(flight, tmp_path, climb):
    flown = flight(NoGpsCopter)

    def upset():
        flown.autopilot.reset_estimate((3, 0, 0))
        flown.autopilot.plant.velocity[2] = climb

    report = flown.at("running", 1.04, upset).fly(*hover(2), tmp_path)
    flown.rig.sleep(1)
    assert report.outcome == "estimator reset" and any("cannot brake" in line for line in report.warnings)
    assert np.abs(states(flown)[:, 2] - 1.4).max() < 0.6


class RatesOnlyPx4(MutePx4):
    """Its commander never gets round to other loops, and it has no failsafe."""

    def _control(self):
        if not self.obeying:
            self._hold_place()


@pytest.mark.parametrize("blind", [False, True])
def test_until_px4_switches_loops_body_rates_level_the_vehicle(flight, lap, tmp_path, blind):
    flown = flight(RatesOnlyPx4)
    flown.autopilot.streams["ESTIMATOR_STATUS"] = 20
    target = flown.rig if blind else flown.autopilot
    flown.at("running", 2.2, lambda: setattr(target, "downlink" if blind else "has_position", False))
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert flown.rig.tilts(flown.phases[report.outcome])[0] > 12 and flown.rig.tilts()[-1] < 3
    assert not flown.autopilot.command[1:].any()


def test_a_port_that_cannot_be_read_is_still_written(flight, lap, tmp_path):
    def fail(size):
        raise OSError("device reports readiness to read but returned no data")

    flown = flight()
    report = flown.at("running", FASTEST, lambda: setattr(flown.rig, "recv", fail)).fly(
        lap.x, lap.u, tmp_path
    )
    assert report.outcome == "link lost" and "no data" in report.reason
    assert flown.autopilot.received["SET_POSITION_TARGET_LOCAL_NED"]
    assert_at_rest(flown)


def test_a_port_that_is_gone_is_reported(flight, tmp_path):
    flown = flight()
    report = flown.at("running", 0.5, lambda: setattr(flown.rig, "plugged_in", False)).fly(
        *hover(2), tmp_path
    )
    assert report.outcome == "link lost" and "could not be handed back" in report.warnings[-1]


def test_an_exception_hands_back_too(flight, lap, crazyflie, tmp_path):
    controller = Controller.load(crazyflie)
    flown = flight(controller=controller).at("running", FASTEST, lambda: setattr(controller, "step", None))
    with pytest.raises(TypeError):
        flown.fly(lap.x, lap.u, tmp_path)
    flown.rig.sleep(AFTERMATH)
    assert_at_rest(flown)


@pytest.mark.parametrize("kind", [Px4, MutePx4])
@pytest.mark.parametrize("cut", ["stall", "both ways"])
def test_no_setpoint_pulls_px4_out_of_its_failsafe(flight, tmp_path, kind, cut):
    flown = flight(kind)
    cuts = {
        "stall": flown.rig.stall,
        "both ways": lambda s: flown.rig.set_for(s, uplink=False, downlink=False),
    }
    report = flown.at("running", 0.5, lambda: cuts[cut](1.2)).fly(*hover(5), tmp_path)
    assert report.outcome == {"stall": "control lost", "both ways": "stale state"}[cut]
    assert flown.autopilot.failsafe and not flown.autopilot.pulled_back


def test_a_failsafe_that_would_disarm_is_not_left_to_act(flight, tmp_path):
    flown = flight()
    flown.autopilot.parameters["COM_OBL_RC_ACT"] = 7
    assert any("disarms" in warning for warning in flown.fly(*hover(0.5), tmp_path).warnings)
    assert flown.autopilot.armed and flown.autopilot.mode == HOLD


@pytest.mark.parametrize("has_sticks", [True, False])
def test_with_no_sticks_px4_is_not_left_to_descend(flight, tmp_path, has_sticks):
    flown = flight()
    flown.autopilot.has_sticks = has_sticks
    warnings = flown.fly(*hover(0.5), tmp_path).warnings
    assert any("descends" in warning for warning in warnings) == (flown.autopilot.mode == HOLD) != has_sticks
    assert_at_rest(flown)


@pytest.mark.parametrize("seed", range(8))
def test_random_mishaps(crazyflie, lap, tmp_path, seed):
    verdict = random_flight(Controller.load(crazyflie), lap, tmp_path, seed)
    assert verdict.past_limit < 15 and verdict.lowest > 0 and not verdict.false_success
