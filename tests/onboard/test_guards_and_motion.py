"""The guards, the references that the loop makes and the vehicle's clock, each alone on made-up signals."""

from types import SimpleNamespace

import numpy as np
import pytest

from hgpmpc.runtime.link.clock import VehicleClock
from hgpmpc.runtime.link.hover import HoverThrust
from hgpmpc.runtime.link.interface import Layout, Observation, Path
from hgpmpc.runtime.link.pose import Corrections
from hgpmpc.runtime.onboard.guards import Oscillation, Tilt, Tracking
from hgpmpc.runtime.onboard.motion import Motion
from hgpmpc.runtime.onboard.signs import Signs

DT, FREE = 0.05, (-np.inf, np.inf)
T = DT * np.arange(400)
ROVER = Layout(("x", "y", "yaw"), ("linear_x", "angular_z"), (0.0, 0.0))
COPTER = Layout(("x", "y", "z", "vx", "vy", "vz", "yaw"), ("thrust", "yaw_rate"), (9.81, 0.0))


def described(layout, **limits):
    names = [signal or f"other{i}" for i, signal in enumerate(layout.states + layout.inputs)]
    nx = len(layout.states)
    manifest = SimpleNamespace(
        states=tuple(names[:nx]), inputs=tuple(names[nx:]), dt=DT, horizon=10, angles=()
    )
    bounds = dict.fromkeys(names, FREE) | limits
    return manifest, Motion(layout, manifest, bounds, None), bounds


def first_fault(faults):
    return next((DT * k for k, fault in enumerate(faults) if fault), None)


def oscillates(u, reference=0 * T):
    manifest, _, bounds = described(Layout(("x",), ("",)), other1=(-1, 1))
    guard = Oscillation(manifest, bounds, 0.25)
    return first_fault(
        guard.check(np.array([a]), np.array([r, 0])) for a, r in zip(u, reference, strict=True)
    )


@pytest.mark.parametrize("hertz", [0.4, 1.4, 3])
def test_an_oscillation_is_found_within_a_few_cycles_even_in_noise(hertz):
    u = 0.4 * np.sin(2 * np.pi * hertz * T) + 0.03 * np.random.default_rng(0).normal(size=len(T))
    assert oscillates(u) < max(2.5, 4 / hertz)


def test_chatter_from_limit_to_limit_is_an_oscillation():
    assert oscillates((-1.0) ** np.arange(len(T))) < 2.5


def test_what_is_small_dies_down_is_asked_for_or_is_noise_is_no_oscillation():
    wave = np.sin(2 * np.pi * T)
    assert (
        oscillates(0.2 * wave) is oscillates(wave * np.exp(-0.3 * T)) is oscillates(wave, 0.1 * wave) is None
    )
    random = np.random.default_rng(0)
    assert not any(
        oscillates(np.clip(size * random.normal(size=len(T)), -1, 1)) for size in [0.1, 0.2, 0.4] * 10
    )


def strays(track, reference, signal="x", **limits):
    manifest, motion, bounds = described(Layout((signal,), ("",)), **limits)
    guard, rows = Tracking(manifest, motion, bounds, np.ones(1), 1.0), np.c_[reference, 0 * T]
    windows = (rows[np.minimum(np.arange(k, k + 11), len(T) - 1)] for k in range(len(T)))
    return first_fault(guard.check(np.array([at]), window) for at, window in zip(track, windows, strict=True))


def test_a_large_error_counts_when_it_grows_or_stays_but_not_while_it_shrinks():
    assert strays(0.5 * T, 0 * T) == pytest.approx(2.05)
    assert strays(3 + 0 * T, 0 * T) == pytest.approx(3.05)
    assert strays(np.maximum(0, 5 - 0.3 * T), 0 * T) is None
    assert strays(np.clip(4 * (T - 4.5), 0, 6), 6.0 * (T >= 5)) is None  # it sets off before the step
    assert strays(2 + 0 * T, 9 + 0 * T, x=(-2, 2)) is None  # a goal behind a wall


def test_a_problem_with_no_positions_is_judged_by_the_width_of_its_limits():
    assert strays(10 * T, 0 * T, "", other0=(-20, 20)) == pytest.approx(4.05)


@pytest.mark.parametrize(("gap", "ends"), [(DT, True), (0.35, False)])
def test_a_tilt_past_the_limit_is_judged_by_its_rate_over_the_time_between_states(gap, ends):
    manifest, motion, bounds = described(Layout(("roll", "pitch"), ("thrust",), (9.81,)), roll=(-0.7, 0.7))
    guard, rows = Tilt(manifest, motion, bounds), np.zeros((1, 3))
    assert guard.check(Observation(np.array([0.55, 0]), 7.0), rows) is None
    for _ in range(2):  # a repeated state changes nothing
        assert bool(guard.check(Observation(np.array([0.72, 0]), 7.0 + gap), rows)) == ends


@pytest.mark.parametrize("seed", range(20))
def test_a_lead_in_is_smooth_gentle_and_arrives_on_the_first_row(seed):
    random, (_, motion, _) = np.random.default_rng(seed), described(COPTER, yaw_rate=(-0.5, 0.5))
    x = random.uniform(-1, 1, 7) * [15, 15, 3, 3, 3, 1, np.pi]
    first = random.uniform(-1, 1, 9) * [1, 1, 0, 2, 2, 0, 9, 0, 0] + x * [0, 0, 1, 0, 0, 0, 0] @ np.eye(7, 9)
    rows = np.vstack([motion.lead_in(motion.brake(x), first), first])
    np.testing.assert_allclose(rows[0, :7], x)
    np.testing.assert_allclose(
        np.diff(rows[:, :2], axis=0) / DT, (rows[1:, 3:5] + rows[:-1, 3:5]) / 2, atol=0.02
    )
    assert np.linalg.norm(np.diff(rows[:, 3:6], axis=0), axis=1).max() / DT < 4.01
    assert np.abs(rows[:-1, 8]).max() < 0.5 and np.ptp(rows[:-1, 6]) <= np.pi
    assert np.cos(rows[-2, 6] - first[6]) > 0.999


@pytest.mark.parametrize("seed", range(20))
def test_braking_goes_on_from_the_present_acceleration_with_little_jerk(seed):
    random, (_, motion, _) = np.random.default_rng(seed), described(COPTER)
    x, push = random.uniform(-4, 4, 7), random.uniform(-4, 4, 3) * [1, 1, 0]
    rows = motion.brake(x, np.array([x, x + DT * np.r_[0, 0, 0, push, 0]]))
    pushes = np.vstack([push, np.diff(rows[:, 3:6], axis=0) / DT])
    assert np.linalg.norm(np.diff(pushes, axis=0), axis=1).max() / DT < 10.01
    assert (
        not rows[-1, 3:6].any()
        and len(rows) * DT < 2.5 + np.linalg.norm(x[3:6]) / 4 + np.linalg.norm(push) / 8
    )


def test_braking_ends_short_of_a_limit_that_it_starts_within():
    motion = described(COPTER, x=(-3, 3), z=(0, 2))[1]
    rows = motion.brake(np.array([4, 0, 1.5, 2, 0, 2, 0]))
    assert rows[-1, 0] > 5 and rows[:, 2].max() == 1.9 and not rows[rows[:, 2] == 1.9, 5].any()


def test_a_rovers_references_can_be_driven_by_their_own_inputs():
    _, motion, _ = described(ROVER, linear_x=(0, 1), angular_z=(-1, 1))
    corner = Path(np.array([[0, 0, 0], [2, 0, 0], [2, 0, 0], [2, 2, 0.0]]), np.zeros(4), None, 3.0)
    path = motion.follow(corner, np.zeros(3), None)
    rows = np.vstack([motion.lead_in(motion.brake(np.array([1, -2, 0.0])), path[0]), path])
    yaw = rows[0, 2] + DT * np.cumsum(rows[:, 4])
    end = rows[0, :2] + DT * rows[:, 3] @ np.c_[np.cos(yaw), np.sin(yaw)]
    np.testing.assert_allclose([*end, yaw[-1]], [2, 2, np.pi / 2], atol=0.12)
    assert 0.69 < rows[:, 3].max() < 0.71 and np.abs(rows[:, 4]).max() < 1 and not rows[-1, 3:].any()


def test_a_schedule_is_kept_and_what_cannot_stop_has_one_speed():
    points = np.array([[0, 0, 0], [1, 0, 0], [4, 0, 0.0]])
    timed = described(ROVER)[1].follow(
        Path(points, np.zeros(3), np.array([0, 2, 3.0]), 0.5), np.zeros(3), None
    )
    np.testing.assert_allclose(timed[[20, 40, 50, 60], 0], [0.5, 1, 2.5, 4])
    car = described(Layout(("x", "y", "yaw"), ("",)))[1].follow(
        Path(points, np.zeros(3), None, 10.0), np.zeros(3), None
    )
    np.testing.assert_allclose(np.diff(car[:8, 0]), 0.5)


def test_a_yaw_that_is_not_declared_an_angle_is_kept_on_one_turn():
    signs = Signs(ROVER, described(ROVER)[0])
    signs.restart(np.array([0, 0, 3.0]))
    assert signs.state([0, 0, -3.0])[2] == pytest.approx(2 * np.pi - 3)
    np.testing.assert_allclose(
        signs.reference(np.array([[0, 0, 3.1], [0, 0, -3.1]]))[:, 2], [3.1, 2 * np.pi - 3.1]
    )


@pytest.mark.parametrize("speed", [1, 0.97, 0.5, 3])
@pytest.mark.parametrize("hertz", [30, 200])
def test_the_clocks_speed_is_measured_through_jitter(speed, hertz):
    random, clock, rates, ages = np.random.default_rng(0), VehicleClock(), [], []
    for now in 1000 + T + random.uniform(0, 0.005, len(T)):
        stamp = np.floor((now - 1000 - random.exponential(0.004)) * speed * hertz) / hertz
        ages.append((now - clock.date(stamp, now)) * min(speed, 1))
        rates.append(clock.rate)
    assert np.abs(np.array(rates[100:]) / speed - 1).max() <= (0 if speed == 1 else 0.03)
    assert np.mean(rates[100:]) == pytest.approx(speed, rel=0.01) and max(ages[20:]) < 0.07


def test_noise_and_drop_outs_are_no_jumps_but_a_reset_within_one_is():
    random, corrections = np.random.default_rng(0), Corrections()
    for t in np.r_[np.arange(0, 20, 0.005), np.arange(20.4, 21, 0.005)]:
        corrections.take_motion(t, 2 * np.sin(2 * t) + 0.08 * random.normal(size=3), [4 * np.cos(2 * t)] * 3)
    assert corrections.jumps == 0
    corrections.take_motion(21.3, 2 * np.sin(42.6) + np.array([3, 0, 0]), [4 * np.cos(42.6)] * 3)
    assert corrections.jumps == 1


def test_the_hover_throttle_is_found_while_climbing_and_sinking():
    hover, sink_rate = HoverThrust(0.6), 0.0
    for t in T[:100]:
        throttle = 0.45 + 0.15 * np.sin(3 * t)
        hover.command(throttle)
        sink_rate += DT * 9.81 * (1 - throttle / 0.45)
        hover.take(t + DT, sink_rate, 0)
    assert hover.thrust == pytest.approx(0.45, abs=0.002)


@pytest.mark.parametrize(("noise", "within"), [(0, 0.001), (0.03, 0.15)])
def test_a_position_that_outruns_its_velocity_shows_as_drift(noise, within):
    random, corrections, drift, found = np.random.default_rng(0), Corrections(), np.array([0.4, 0, -0.2]), []
    for t in np.arange(0, 10, 0.02):
        position = np.sin(t) + drift * t + random.normal(0, noise, 3) + (t > 8)
        corrections.take_motion(t, position.tolist(), [np.cos(t)] * 3)
        found.append(corrections.drift)
    assert corrections.jumps == 1 and np.abs(found[250:] - drift).max() < within
