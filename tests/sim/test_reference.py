"""References: their files, and the generator."""

import json

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem, make_reference
from hgpmpc.codegen.reference import Reference, read_reference, write_reference
from hgpmpc.codegen.reference.planner import plan_reference
from hgpmpc.codegen.reference.route import Route, read_route
from hgpmpc.runtime.errors import InputError


def assert_can_be_followed(problem, reference):
    z = np.hstack([reference.x, reference.u])
    np.testing.assert_allclose(problem.next_state(reference.x, reference.u)[:-1], reference.x[1:], atol=1e-6)
    assert (z >= problem.lower).all() and (z <= problem.upper).all()
    values = z @ problem.rows.matrix.T
    assert (values >= problem.rows.lower - 1e-6).all() and (values <= problem.rows.upper + 1e-6).all()


def test_window_holds_the_last_row():
    x, u = Reference([[0.0], [1.0], [2.0]], [[5.0], [6.0], [7.0]]).window(1, 3)
    assert x.ravel().tolist() == [1, 2, 2, 2]
    assert u.ravel().tolist() == [6, 7, 7]


def test_file_round_trip(cart, tmp_path):
    random = np.random.default_rng(0)
    reference = Reference(random.normal(size=(20, 2)), random.normal(size=(20, 1)))
    write_reference(tmp_path / "r.csv", cart, reference)
    again = read_reference(tmp_path / "r.csv", cart)
    np.testing.assert_allclose(
        np.hstack([again.x, again.u]), np.hstack([reference.x, reference.u]), rtol=1e-9
    )


def test_other_times_are_interpolated_and_angles_go_the_short_way(cart, tmp_path):
    (tmp_path / "r.csv").write_text("v,t,p\n3,7.0,0\n-3,7.2,1\n")
    reference = read_reference(tmp_path / "r.csv", cart.replace(angles=["v"], trim={"a": 0.5}))
    np.testing.assert_allclose(reference.x, [[0, 3], [0.5, np.pi], [1, 2 * np.pi - 3]])
    assert reference.u.tolist() == [[0.5]] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,p\n0,0\n0.1,1\n", "none for v"),
        ("t,p,v\n0,0,0\n0.1,,0\n", "line 3"),
        ("t,p,v\n0,0,0\n0.1,1,0\n0.1,1,0\n", "data row 3"),
        ("t,p,v\n0,0,0\n1e9,1,0\n", "seconds"),
        ("Time,p,v\n0,0,0\n5,1,0\n", "'Time' looks like time"),
    ],
)
def test_bad_files_are_named(cart, tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=f"r.csv.*{message}"):
        read_reference(tmp_path / "r.csv", cart)


@pytest.mark.parametrize("seed", range(4))
def test_waypoints_are_passed_from_rest_to_rest(cart, seed):
    points = np.random.default_rng(seed).uniform(0, 4, 4)
    plan = plan_reference(cart, Route({"t": [0, 4, 8, 12], "p": points}))
    assert_can_be_followed(cart, plan.reference)
    np.testing.assert_allclose(plan.reference.x[::40, 0], points, atol=1e-3)
    np.testing.assert_allclose(plan.reference.x[[0, -1], 1], 0, atol=5e-3)
    assert not plan.warnings


def test_too_little_time_gives_the_bang_bang_distance_and_a_warning(cart):
    plan = plan_reference(cart, Route({"p": [0, 4]}, duration=1, headroom=0.25))
    assert np.abs(plan.reference.u).max() == pytest.approx(1.5)
    assert plan.reference.x[-1, 0] == pytest.approx(1.5 * 0.1**2 * 45, abs=0.01)
    assert "more time" in plan.warnings[0]


def test_polytopes_and_rate_limits_are_kept(cart):
    problem = cart.replace(limits=[Limit({"v": 1, "a": 0.5}, upper=1.2)], rate_limits={"a": 3})
    reference = plan_reference(problem, Route({"p": [0, 4]}, duration=4, headroom=0)).reference
    assert_can_be_followed(problem, reference)
    assert (reference.x[:, 1] + 0.5 * reference.u[:, 0]).max() == pytest.approx(1.2, abs=1e-4)
    assert np.abs(np.diff(reference.u[:, 0])).max() == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("phase", [0, 2, np.pi])
def test_a_unicycle_finds_the_heading_and_speed_of_a_circle(phase):
    unicycle = Problem(
        name="unicycle",
        states=["x", "y", "heading"],
        inputs=["speed", "turn"],
        dynamics=lambda x, u: ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]),
        dt=0.1,
        horizon=10,
        weights={"x": 10, "y": 10, "heading": 1, "speed": 0.1, "turn": 0.1},
        bounds={"speed": (0, 3), "turn": (-2, 2)},
        angles=["heading"],
    )
    angle = phase + np.linspace(0, 3 * np.pi, 200)
    route = Route({"x": 2 * np.cos(angle), "y": 2 * np.sin(angle)}, duration=6 * np.pi, follow=True)
    plan = plan_reference(unicycle, route)
    assert_can_be_followed(unicycle, plan.reference)
    np.testing.assert_allclose(plan.reference.u[20:-20], np.tile([1, 0.5], (149, 1)), atol=0.02)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({"q": [0, 1]}, {"duration": 1}, "'q' is not a state"),
        ({"p": [0, 1]}, {}, "column t, or a duration"),
        ({"p": [0, 1], "v": [0]}, {"duration": 1}, "p has 2, v has 1"),
        ({"p": [0, np.nan]}, {"duration": 1}, "point 2 of p"),
        ({"p": [9, 1]}, {"duration": 1}, "starts at p = 9"),
        ({"p": [0, 0.001, 4]}, {"duration": 3}, "waypoints 1 and 2"),
        ({"p": [4.9, 4]}, {"duration": 3, "start": {"v": 9}}, "no trajectory"),
        ({"p": [0, 1]}, {"duration": 1e9}, "in seconds"),
    ],
)
def test_bad_routes_are_named(cart, points, options, message):
    with pytest.raises(InputError, match=message):
        plan_reference(cart, Route(points, **options))


def test_a_route_file_needs_a_state(cart, tmp_path):
    (tmp_path / "w.csv").write_text("t,north\n0,0\n1,1\n")
    with pytest.raises(InputError, match=r"w.csv: no column is named after a state \(p, v\)"):
        read_route(tmp_path / "w.csv", cart)


def test_a_state_called_capital_t_is_not_the_time(cart, tmp_path):
    oven = cart.replace(states=["p", "T"], weights={"p": 1, "a": 1}, residuals={})
    (tmp_path / "w.csv").write_text("T,note\n20,1\n90,2\n")
    route, unused = read_route(tmp_path / "w.csv", oven, duration=3)
    assert (list(route.points), unused) == (["T"], ["note"])


def test_command(hgpmpc, cart_file, cart, tmp_path):
    (tmp_path / "w.csv").write_text("p\n0\n3\n1\n")
    arguments = ["reference", cart_file, tmp_path / "w.csv", "--duration", 5, "--start", "v=0.5", "--json"]
    assert json.loads(hgpmpc(*arguments, "-o", tmp_path / "r.csv").stdout)["steps"] == 50
    x = read_reference(tmp_path / "r.csv", cart).x
    np.testing.assert_allclose([*x[0], x[30, 0], x[50, 0]], [0, 0.5, 3, 1], atol=1e-3)
    assert hgpmpc(*arguments, "-o", tmp_path / "w.csv", check=False).returncode == 2
    assert (tmp_path / "w.csv").read_text() == "p\n0\n3\n1\n"


@pytest.mark.parametrize("follow", [False, True])
def test_a_plan_from_a_table_in_memory_keeps_an_outputs_limit_and_allows_for_a_lag(follow):
    problem = Problem(
        name="puck",
        states=["x", "y", "vx", "vy"],
        inputs=["ax", "ay"],
        dynamics=lambda x, u: ca.vertcat(x[2:], u),
        outputs=lambda x, u: {"clearance": ca.norm_2(x[:2] - ca.DM([2, 0.1])), "grip": ca.sumsqr(u)},
        dt=0.1,
        horizon=10,
        lag={"ay": 0.3},
        weights={"x": 1, "y": 1, "vx": 0.1, "vy": 0.1, "ax": 0.01, "ay": 0.01},
        bounds={"clearance": (0.5, None), "grip": (None, 4)},
        limits=[Limit({"vx": 1}, upper=0, terminal=True)],
    )
    plan = make_reference(problem, {"x": [0, 4], "y": [0, 0], "note": [1, 2]}, duration=4, follow=follow)
    x, u = plan.reference.x, plan.reference.u
    assert np.hypot(x[:, 0] - 2, x[:, 1] - 0.1).min() == pytest.approx(0.5, abs=1e-5)
    assert (np.diff(x[:, 2:], axis=0) ** 2).sum(axis=1).max() <= 4.001 * 0.1**2
    reached, share = u[0, 1], 0.3 / 0.1 * (1 - np.exp(-0.1 / 0.3))
    for k in range(40):
        assert (x[k + 1, 3] - x[k, 3]) / 0.1 == pytest.approx(u[k, 1] + share * (reached - u[k, 1]), abs=1e-5)
        reached = u[k, 1] + np.exp(-0.1 / 0.3) * (reached - u[k, 1])
    assert x[-1, 0] == pytest.approx(4, abs=0.05)
    assert "40 steps" in repr(plan) and "'note' is not a state" in repr(plan)
