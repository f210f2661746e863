"""The loop and the MAVLink link against stand-ins for PX4 and ArduPilot, in simulated time."""

import csv

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller, InputError
from hgpmpc.runtime.onboard.settings import LoopSettings
from hgpmpc.sim.examples.quad3d import problem as quad3d
from hgpmpc.sim.vehicle.ardupilot import ArduCopter
from hgpmpc.sim.vehicle.flight import AFTERMATH, Flight
from hgpmpc.sim.vehicle.mishaps import random_flight
from hgpmpc.sim.vehicle.px4 import HOLD, Px4

DT, HOVER = quad3d.problem.dt, [quad3d.MASS * quad3d.GRAVITY, 0, 0, 0]
FASTEST = 5.0  # seconds into the lap


class OldPx4(Px4):
    STREAMS = {name: rate for name, rate in Px4.STREAMS.items() if name != "CURRENT_MODE"}


class MutePx4(Px4):
    """It answers nothing, and tells its mode once a second."""

    STREAMS = {"HEARTBEAT": 1, "LOCAL_POSITION_NED": 30, "ATTITUDE_QUATERNION": 50}

    def _answer(self, kind, message):
        pass


def hover(seconds):
    rows = np.ones((round(seconds / DT) + 1, 1))
    return rows * np.r_[0, 0, 1.2, np.zeros(6)], rows * HOVER


def states(flight, since=0.0):
    return np.array([moment.x for moment in flight.rig.trace if moment.time >= since])


def logged(run):
    with open(run.log, newline="") as file:
        return list(csv.DictReader(file))


def rms_error(run, lap):
    positions = np.array([[float(row[name]) for name in "xyz"] for row in logged(run)])
    return np.sqrt(np.mean(np.sum((positions - lap.x[:-1, :3]) ** 2, axis=1)))


def assert_at_rest(flight, most_tilt=40):
    assert np.linalg.norm(flight.autopilot.x[3:6]) < 0.3 and flight.rig.tilts()[-1] < 5
    assert flight.rig.tilts().max() < most_tilt and states(flight)[:, 2].min() > 0.5
    assert not getattr(flight.autopilot, "pulled_back", 0)


def test_quad3d_flies_a_lagging_rate_loop_and_learns_its_drag(flight, lap, tmp_path):
    """The airframe is that of PX4's SIH, and the states come 30 ms late."""
    errors, controller = [], None
    for learnt in (False, True):
        flown = flight(airframe={"drag": 1.0}, controller=controller)
        flown.rig.delay = 0.03
        report = flown.fly(lap.x, lap.u, tmp_path)
        rates = np.array([float(row["roll_rate"]) for row in logged(report.runs[0])])
        assert report.outcome == "finished" and np.abs(rates - lap.u[:-1, 1]).std() < 0.2
        errors.append(rms_error(report.runs[0], lap))
        if not learnt:
            model, _ = fit(quad3d.problem, [read_samples(quad3d.problem, report.runs[0].log, "still")])
            export(model, tmp_path / "learnt")
            controller = Controller.load(tmp_path / "learnt")
    assert errors[1] < 0.08 < errors[0]


@pytest.mark.parametrize("at", [(2.5, 0, 1.2), (12, 0, 1.2)])
def test_a_state_that_goes_stale_before_the_heartbeat_tells_of_offboard(flight, tmp_path, at):
    flown = flight(MutePx4, at)
    flown.autopilot.sticks = (0.0, 1.5, 0.0)
    flown.at("handover", 0.15, lambda: setattr(flown.rig, "downlink", False)).at(
        "handover", 3, flown.loop.stop
    )
    report = flown.fly(*hover(5), tmp_path)
    assert report.outcome == "stopped" and not report.runs
    assert_at_rest(flown)


def test_stand_by_streams_calm_commands_while_the_pilot_cruises(flight, crazyflie, tmp_path):
    controller, commands = Controller.load(crazyflie), []
    step = controller.step
    controller.step = lambda *arguments: commands.append(step(*arguments)) or commands[-1]
    flown = flight(at=(5, 0, 1.8), controller=controller)
    flown.autopilot.sticks = (1.5, -1.0, 0.0)
    assert flown.fly(*hover(0.5), tmp_path).outcome == "finished"
    u = np.array([result.u for result in commands[20:]])  # from when the pilot has reached speed
    assert np.abs(u[:, 0] - HOVER[0]).max() < HOVER[0] / 3 and np.abs(u[:, 1:]).max() < 2
    assert np.abs(np.diff(u[:6, 1:], 2, axis=0)).max() < 0.3 and np.ptp(states(flown)[:, 2]) < 0.7


def test_stand_by_holds_the_place_and_outlasts_a_drop_out(flight, tmp_path):
    flown = flight(MutePx4, (2, 1, 1.5))
    flown.rig.after(0.1, lambda: flown.rig.set_for(0.6, downlink=False))
    assert flown.fly(*hover(1), tmp_path).outcome == "finished"
    unnoticed = [m.x for m in flown.rig.trace if m.obeying and m.time < flown.phases["leading in"]]
    assert len(unnoticed) > 100 and np.abs(np.array(unnoticed)[:, :3] - [2, 1, 1.5]).max() < 0.05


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


@pytest.mark.parametrize("kind", [Px4, ArduCopter])
def test_blind_at_speed_the_autopilot_is_left_to_brake(flight, lap, tmp_path, kind):
    flown = flight(kind)
    flown.at("running", FASTEST, lambda: setattr(flown.rig, "downlink", False))
    assert flown.fly(lap.x, lap.u, tmp_path).outcome == "stale state"
    assert_at_rest(flown)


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


def test_a_new_start_leaves_a_failsafe_alone(flight, crazyflie, tmp_path):
    first = flight()
    first.fly(*hover(0.5), tmp_path)
    sent = first.autopilot.received["SET_ATTITUDE_TARGET"]
    again = Flight(Controller.load(crazyflie), first.rig, quad3d.FULL_THRUST, LoopSettings(), 60)
    again.rig.after(3, again.loop.stop)
    again.fly(*hover(0.5), tmp_path)
    assert any("in a failsafe" in line for line in again.said)
    assert first.autopilot.failsafe and first.autopilot.received["SET_ATTITUDE_TARGET"] == sent


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[
            (Px4, None, None),
            (Px4, "COM_OF_LOSS_T", 1.0),
            (Px4, "COM_OBL_RC_ACT", 2),
            (Px4, "COM_RC_OVERRIDE", 1),
        ],
        *[(Px4, "COM_RCL_EXCEPT", 4), (Px4, "MPC_THR_HOVER", 0.38)],
        *[(ArduCopter, None, None), (ArduCopter, "GUID_TIMEOUT", 3.0)],
    ],
)
def test_risky_parameters_are_named_and_sound_ones_are_not(flight, tmp_path, kind, name, value):
    flown = flight(kind)
    flown.autopilot.parameters |= {kind.TIMEOUT: 0.25, "COM_RC_OVERRIDE": 3, name: value}
    flown.rig.after(0.5, flown.loop.stop)
    warnings = flown.fly(*hover(1), tmp_path).warnings
    assert [name in warning for warning in warnings] == [True] * bool(name)


def test_parameters_that_are_never_told_are_a_warning(flight, tmp_path):
    report = flight(MutePx4).fly(*hover(2), tmp_path)
    assert report.outcome == "finished" and "does not tell its COM_OF_LOSS_T" in report.warnings[0]
    assert "only once a second" in report.warnings[1]
    assert not any(
        "once a second" in warning for warning in flight(OldPx4).fly(*hover(2.5), tmp_path).warnings
    )


def test_a_failsafe_that_would_disarm_is_not_left_to_act(flight, tmp_path):
    flown = flight()
    flown.autopilot.parameters["COM_OBL_RC_ACT"] = 7
    assert any("disarms" in warning for warning in flown.fly(*hover(0.5), tmp_path).warnings)
    assert flown.autopilot.armed and flown.autopilot.mode == HOLD


@pytest.mark.parametrize(("at", "yaw"), [((12, 0, 1.2), 0), ((-4, 5, 6), 3), ((0, 0, 1.2), -2.5)])
def test_it_leads_in_from_afar_and_restores_the_limits(flight, crazyflie, tmp_path, at, yaw):
    controller = Controller.load(crazyflie)
    flown = flight(at=at, yaw=yaw, controller=controller)
    report = flown.fly(*hover(1), tmp_path)
    assert report.outcome == "finished" and report.runs[0].statuses == {"ok": 20}
    np.testing.assert_allclose(
        states(flown, flown.phases["running"])[0, [0, 1, 2, 8]], [0, 0, 1.2, 0], atol=0.1
    )
    assert controller.bounds == controller.manifest.bounds
    assert_at_rest(flown, most_tilt=12)


def test_handed_over_while_flying_through_a_limit_it_brakes_gently(flight, tmp_path):
    flown = flight(at=(1.2, 0, 1.2))
    flown.autopilot.sticks = (2.0, 0.0, 0.0)
    assert flown.fly(*hover(0.5), tmp_path).outcome == "finished"
    assert 2.5 < states(flown, flown.phases["handover"])[0, 0] < 3
    assert_at_rest(flown, most_tilt=30)


def test_it_refuses_to_take_over_from_too_far(flight, tmp_path):
    flown = flight(at=(30, 0, 1.2))
    report = flown.fly(*hover(1), tmp_path)
    assert (report.outcome, report.runs) == ("refused", ()) and "30.0 m" in report.reason
    assert_at_rest(flown, most_tilt=2)


def test_laps_that_do_not_close_are_each_led_in_to(flight, lap, tmp_path):
    flown = flight(runs=2)
    report = flown.fly(lap.x[:60], lap.u[:60], tmp_path)
    assert report.outcome == "finished" and all(abs(float(logged(run)[0]["x"])) < 0.15 for run in report.runs)
    assert_at_rest(flown)


def test_lasting_unsolved_steps_end_the_flight(flight, lap, crazyflie, tmp_path):
    controller = Controller.load(crazyflie)

    def starve():
        controller.configure(max_iterations=1)
        controller.set_bounds({"roll_rate": (-0.01, 0.01), "pitch_rate": (-0.01, 0.01)})

    flown = flight(controller=controller, max_error=np.inf).at("running", 0.5, starve)
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert report.outcome == "no solution" and "OUT_OF_BUDGET" in report.reason
    assert_at_rest(flown)


def test_a_large_error_ends_the_flight(flight, tmp_path):
    flown = flight(airframe={"drag": 1.0}, max_error=0.3)
    flown.at("running", 0.5, lambda: setattr(flown.autopilot.plant, "wind", (4, 0, 0)))
    report = flown.fly(*hover(5), tmp_path)
    assert report.outcome == "large error" and report.runs[0].steps < 40 and flown.rig.tilts().max() < 40


def test_a_sustained_oscillation_ends_the_flight(flight, lap, tmp_path):
    flown = flight(airframe={"rate_lag": (0.2, 0.2, 0.29)})
    flown.rig.delay = 0.02
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert report.outcome == "oscillation" and "Hz" in report.reason
    assert flown.rig.tilts().max() < 50


@pytest.mark.parametrize("kind", [Px4, ArduCopter])
def test_an_invalid_position_ends_the_flight_level(flight, lap, tmp_path, kind):
    flown = flight(kind)
    flown.at("running", 2, lambda: setattr(flown.autopilot, "has_position", False))
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert report.outcome == "invalid estimate" and "horizontal position" in report.reason
    assert 36 <= len(logged(report.runs[0])) <= 40
    assert flown.rig.tilts(flown.phases["running"] + 2.6).max() < 3 and states(flown)[:, 2].min() > 1


@pytest.mark.parametrize(
    ("kind", "shift", "turn"),
    [(Px4, (3, 0, 0), 0), (Px4, (0.05, 0, 0), 0), (ArduCopter, (0, -3, 0), 0), (ArduCopter, (0, 0, 0), 1)],
)
def test_an_estimator_reset_ends_the_flight_where_it_is(flight, tmp_path, kind, shift, turn):
    flown = flight(kind)
    flown.at("running", 1, lambda: flown.autopilot.reset_estimate(shift, turn))
    report = flown.fly(*hover(5), tmp_path)
    assert report.outcome == "estimator reset" and np.abs(states(flown)[:, :2]).max() < 0.05
    assert all(abs(float(row["x"])) < 0.01 for row in logged(report.runs[0]))


@pytest.mark.parametrize("kind", [Px4, OldPx4, ArduCopter])
@pytest.mark.parametrize("seconds", [0.1, 0.4])
def test_a_short_takeover_is_noticed_and_not_logged(flight, lap, tmp_path, kind, seconds):
    flown = flight(kind)
    flown.at("running", 2.02, flown.autopilot.take_over).at(
        "running", 2.02 + seconds, flown.autopilot.hand_over
    )
    report = flown.fly(lap.x, lap.u, tmp_path)
    assert report.outcome == "control lost" and 37 <= len(logged(report.runs[0])) <= 40
    assert_at_rest(flown)


def test_a_takeover_that_is_told_after_the_last_step_is_no_success(flight, tmp_path):
    flown = flight(MutePx4, runs=2)
    report = flown.at("running", 0.2, flown.autopilot.take_over).fly(*hover(0.4), tmp_path)
    assert report.outcome == "control lost" and [run.finished for run in report.runs] == [False, False]
    assert not any(map(logged, report.runs))


@pytest.mark.parametrize(("override", "outcome"), [(1, "finished"), (3, "control lost")])
def test_the_sticks_take_over_only_if_px4_is_set_so(flight, tmp_path, override, outcome):
    flown = flight()
    flown.autopilot.parameters["COM_RC_OVERRIDE"] = override
    flown.at("running", 0.3, lambda: flown.autopilot.move_sticks((0.5, 0, 0)))
    assert flown.fly(*hover(1), tmp_path).outcome == outcome


@pytest.mark.parametrize(
    ("kind", "speed"), [(Px4, 0.3), (Px4, 2), (MutePx4, 0.97), (MutePx4, 0.85), (MutePx4, 1)]
)
def test_the_loop_keeps_the_pace_of_the_vehicles_clock(flight, tmp_path, kind, speed):
    flown = flight(kind)
    flown.rig.speed = speed
    report = flown.fly(*hover(6), tmp_path)
    assert report.outcome == "finished" and report.runs[0].statuses == {"ok": 120}
    assert flown.phases["holding"] - flown.phases["running"] == pytest.approx(6, abs=0.07)


def test_a_simulator_may_slow_down_in_flight(flight, tmp_path):
    flown = flight(MutePx4)
    assert (
        flown.at("running", 2, lambda: setattr(flown.rig, "speed", 0.85)).fly(*hover(6), tmp_path).outcome
        == "finished"
    )


def test_a_queue_that_grows_is_not_taken_for_a_slow_clock(flight, tmp_path):
    flown = flight()
    for k in range(200):
        flown.at("running", k * DT, lambda k=k: setattr(flown.rig, "delay", 0.05 * k * DT))
    assert flown.fly(*hover(10), tmp_path).outcome == "stale state" and flown.rig.delay < 0.5
    assert flown.phases["stale state"] - flown.phases["running"] < 4.5


@pytest.mark.parametrize("kind", [Px4, ArduCopter])
@pytest.mark.parametrize(("airframe", "name"), [(1, "FIXED_WING"), (10, "ROVER"), (21, "VTOL")])
def test_only_a_multicopter_is_flown(flight, tmp_path, kind, airframe, name):
    flown = flight(kind)
    flown.autopilot.airframe = airframe
    with pytest.raises(InputError, match=f"not a multicopter.*{name}"):
        flown.fly(*hover(1), tmp_path)
    assert set(flown.autopilot.received) == {"HEARTBEAT"}


@pytest.mark.parametrize(
    ("options", "message"), [({"GUID_OPTIONS": 1}, "set it to 9"), ({}, "does not tell")]
)
def test_ardupilot_gets_no_thrust_that_it_may_take_for_a_climb_rate(flight, tmp_path, options, message):
    flown = flight(ArduCopter)
    del flown.autopilot.parameters["GUID_OPTIONS"]
    flown.autopilot.parameters |= options
    with pytest.raises(InputError, match=message):
        flown.fly(*hover(1), tmp_path)
    assert not flown.autopilot.received["SET_ATTITUDE_TARGET"]


def test_ardupilot_flies_as_px4_does_with_or_without_its_angle_boost(flight, lap, tmp_path):
    heights = []
    for kind, boost in ((Px4, 0), (ArduCopter, 0), (ArduCopter, 1)):
        flown = flight(kind)
        flown.autopilot.parameters["ATC_ANGLE_BOOST"] = boost
        run = flown.fly(lap.x[:80], lap.u[:80], tmp_path).runs[0]
        heights.append([float(row["z"]) for row in logged(run)])
    np.testing.assert_allclose(heights[1:], heights[:1] * 2, atol=0.01)


def test_feedback_between_solves_answers_a_gust_sooner_and_is_logged(flight, tmp_path):
    dips = []
    for feedback in (0, 4):
        flown = flight(feedback=feedback, airframe={"drag": 1.0})
        plant, thrusts = flown.autopilot.plant, []
        flown.at("running", 0.56, lambda plant=plant: plant.velocity.__setitem__(2, -1.0))
        for k in range(200):
            flown.at(
                "running", 0.005 * k + 0.001, lambda a=flown.autopilot, t=thrusts: t.append(a.command[0])
            )
        report = flown.fly(*hover(1.5), tmp_path)
        dips.append(1.2 - states(flown)[:, 2].min())
        assert report.outcome == "finished" and not report.timing.missed_deadlines
    assert dips[1] < 0.95 * dips[0]
    means = quad3d.FULL_THRUST * np.reshape(thrusts[9:199], (19, 10)).mean(axis=1)
    np.testing.assert_allclose(
        [float(row["thrust"]) for row in logged(report.runs[0])[:19]], means, atol=1e-5
    )


def test_an_undeclared_quaternion_never_turns_the_long_way(flight, tmp_path):
    def dynamics(x, u):
        (w, a, b, c), (thrust, p, q, r) = ca.vertsplit(x[6:10]), ca.vertsplit(u)
        up = ca.vertcat(2 * (a * c + w * b), 2 * (b * c - w * a), 1 - 2 * (a * a + b * b))
        turn = ca.vertcat(
            -a * p - b * q - c * r, w * p + b * r - c * q, w * q + c * p - a * r, w * r + a * q - b * p
        )
        return ca.vertcat(x[3:6], thrust / quad3d.MASS * up - ca.DM([0, 0, quad3d.GRAVITY]), turn / 2)

    names, inputs = [*quad3d.problem.states[:6], "qw", "qx", "qy", "qz"], quad3d.problem.inputs
    weights = dict(zip([*names, *inputs], [*[20] * 3, *[4] * 3, *[20] * 4, 100, 3, 3, 1], strict=True))
    problem = Problem(
        name="q",
        states=names,
        inputs=inputs,
        dynamics=dynamics,
        dt=DT,
        horizon=15,
        weights=weights,
        trim={"qw": 1},
    )
    export(Model.nominal(problem), tmp_path / "q")
    for heading, sign, sweep in ((179, 1, 0), (181, 1, 0), (181, -1, 0), (180, 1, 2 * np.pi)):
        yaw = np.pi + np.linspace(0, sweep, 121 if sweep else 21)
        x, u = hover(DT * (len(yaw) - 1))
        x, u[:, 3] = np.c_[x[:, :6], sign * np.cos(yaw / 2), 0 * x[:, :2], sign * np.sin(yaw / 2)], sweep / 6
        flown = flight(yaw=np.radians(heading), controller=Controller.load(tmp_path / "q"), runs=3)
        assert flown.fly(x, u, tmp_path).outcome == "finished"
        turned = np.unwrap(states(flown)[:, 8]) - states(flown)[0, 8]
        assert turned[-1] == pytest.approx(3 * sweep, abs=0.5) and turned.min() > -0.1


@pytest.mark.parametrize("seed", range(8))
def test_random_mishaps(crazyflie, lap, tmp_path, seed):
    verdict = random_flight(Controller.load(crazyflie), lap, tmp_path, seed)
    assert verdict.past_limit < 15 and verdict.lowest > 0 and not verdict.false_success
