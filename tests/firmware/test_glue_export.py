"""What `export --firmware` accepts, what it refuses and why, and what it writes."""

import functools
import json
import os
import re
import shutil

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import ControllerSettings, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.export.firmware import plan_glue
from hgpmpc.codegen.reference import Reference
from hgpmpc.runtime import InputError
from hgpmpc.runtime.manifest import Manifest
from hgpmpc.sim.examples.quad2d.problem import problem as quad2d
from hgpmpc.sim.examples.quad3d import problem as example

quad3d = example.problem


def in_other_terms(states=1.0, inputs=1.0, shift=0.0):
    """quad3d, with its states and inputs scaled, and the thrust shifted."""
    s, i = ca.DM(np.ones(9) * states), ca.DM(np.ones(4) * inputs)
    return quad3d.replace(dynamics=lambda x, u: example.dynamics(x * s, u * i + ca.DM([shift, 0, 0, 0])) / s)


def renamed(states, inputs="thrust roll_rate pitch_rate yaw_rate"):
    names = [*states.split(), *inputs.split()]
    limits = {"weights": dict.fromkeys(names, 1), "bounds": dict.fromkeys(names[9:], (-3, 3))}
    return Problem(
        name="own",
        states=names[:9],
        inputs=names[9:],
        dynamics=example.dynamics,
        dt=0.05,
        horizon=5,
        **limits,
    )


def body_velocities(x, u):
    c, s, rates = ca.cos(x[8]), ca.sin(x[8]), example.dynamics(x, u)
    turn = ca.blockcat([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    return ca.vertcat(turn @ x[3:6], turn.T @ rates[3:6], rates[6:])


def linear(x, u):
    return ca.vertcat(x[3:6], 9.81 * x[7], -9.81 * x[6], u[0] / 0.03 - 9.81, u[1:])


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: quad2d, "does not know the input"),
        (lambda: in_other_terms(states=[1] * 7 + [-1, 1]), "a pitch of 0.1 gives an acceleration of .-0.9"),
        (lambda: in_other_terms(states=[1] * 6 + [np.pi / 180] * 3), "a roll of 0.1 gives"),
        (lambda: in_other_terms(states=[1, 1, 1, 1, 1, -1, 1, 1, 1]), "vz = 0.1 gives a velocity"),
        (lambda: in_other_terms(inputs=[1, 1, 1, -1]), "yaw_rate = 0.1 gives a rate of turn"),
        (lambda: in_other_terms(inputs=[1, 3, 3, 1]), "roll_rate = 0.1 gives a rate of turn"),
        (lambda: in_other_terms(shift=0.2943), "not its change from a hover"),
        (lambda: in_other_terms(states=[0.01] * 6 + [1] * 3), "in metres.* falls at 981"),
        (lambda: in_other_terms(inputs=[-1, 1, 1, 1]), "no positive thrust"),
        (lambda: renamed("a b z vx vy vz roll pitch yaw"), "does not know the state a, nor b. It has"),
        (lambda: renamed("x y z vx vy vz pitch roll yaw"), "a roll of 0.1 gives"),
        (lambda: in_other_terms(inputs=[0.48, 1, 1, 1]), "bounds leave no room"),
        (lambda: quad3d.replace(dynamics=body_velocities), "Velocities must be along the world's axes"),
        (lambda: quad3d.replace(dynamics=linear), "linear about one yaw needs bounds"),
        (lambda: quad3d.replace(bounds={"thrust": (0, 1)}), "roll_rate is sent to the vehicle"),
        (lambda: quad3d.replace(weights=dict.fromkeys(["z", *quad3d.inputs], 1)), "x needs a weight"),
    ],
)
def test_a_model_that_would_fly_the_wrong_way_is_refused_with_the_reason(problem, reason):
    with pytest.raises(InputError, match=reason):
        plan_glue(problem(), "px4", None, {})


def test_other_forms_of_a_multirotor_are_recognised(rig):
    bounded = quad3d.replace(dynamics=linear, bounds=quad3d.bounds | {"yaw": (-0.3, 0.3)})
    for problem in (bounded, rig.twelve, quad3d.replace(integrator="euler")):
        vehicle = plan_glue(problem, "crazyflie", None, {}).context["v"]
        assert vehicle.z_up and vehicle.hover == pytest.approx(0.2943)
    vehicle = plan_glue(rig.racer, "px4", None, {"vx": "north_speed", "thrust": "lift"}).context["v"]
    assert not vehicle.z_up and vehicle.hover == pytest.approx(9.81)


def test_other_spellings_are_recognised_and_a_keyword_is_refused():
    own = renamed("pos_x P_y Z v_x Vy z_dot phi theta psi", "T_cmd omega_x u_q yawRate")
    vehicle = plan_glue(own, "px4", None, {}).context["v"]
    assert vehicle.states + vehicle.inputs == tuple(quad3d.variables)
    with pytest.raises(InputError, match="'new' cannot name a field"):
        plan_glue(renamed("x y new vx vy vz roll pitch yaw"), "px4", None, {"z": "new"})


def test_a_model_with_no_lag_and_no_budget_is_warned_of():
    assert not plan_glue(quad3d, "px4", None, {}).warnings
    careless = quad3d.replace(lag={}, controller=ControllerSettings(max_iterations=500))
    assert ["oscillate" in text for text in plan_glue(careless, "px4", None, {}).warnings] == [True, False]
    assert len(plan_glue(careless, "px4", None, {}, has_budget=True).warnings) == 1


JUMP = Reference(np.outer(np.arange(20) > 9, np.eye(9)[0]) + np.eye(9)[2], np.zeros((20, 4)))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"firmware": "betaflight"}, "must be crazyflie or px4"),
        ({"precision": "double"}, "single precision"),
        ({"backend": "acados"}, "the c back end"),
        ({"firmware": None, "options": {"frame": "enu"}}, "options are for --firmware"),
        ({"options": {"frame": "ned"}}, "the model's is enu"),
        ({"options": {"colour": "red"}}, "--option colour"),
        ({"options": {"max_error": "-1"}}, "a number above 0"),
        ({"options": {"full_thrust": 0.3}}, "a throttle of 98%"),
        ({"reference": JUMP}, "jumps by 1 m at 0.5 s"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(arguments, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        export(quad3d, tmp_path / "out", **{"firmware": "crazyflie", **arguments})
    assert not list(tmp_path.iterdir())


def test_the_crazyflie_is_told_the_scale_of_a_thrust_that_is_not_in_newtons(rig):
    with pytest.raises(InputError, match="--option full_thrust"):
        plan_glue(rig.racer, "crazyflie", None, {"vx": "north_speed", "thrust": "lift"})


def test_quad3d_leaves_the_crazyflie_its_ram_and_a_longer_horizon_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("hgpmpc.runtime.compiler.FLAGS", ("-std=c99",))
    assert export(quad3d, tmp_path / "out", firmware="crazyflie").memory
    with pytest.raises(InputError, match="Shorten the horizon"):
        export(quad3d.replace(horizon=30), tmp_path / "long", firmware="crazyflie")


def test_the_solvers_task_has_the_stack_for_its_deepest_calls(with_glue, rig, cross_tools, tmp_path):
    app = with_glue("twelve", "crazyflie") / "crazyflie"
    flags = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-O3", "-fno-math-errno", "-fcallgraph-info=su", "-S"]
    uncached = os.environ | {"CCACHE_DISABLE": "1"}
    rig.run("arm-none-eabi-gcc", *flags, *app.glob("controller/*.c"), cwd=tmp_path, env=uncached)
    graph = "".join(file.read_text() for file in tmp_path.glob("*.ci"))
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = set(re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph))

    @functools.cache
    def depth(function):
        below = [depth(callee) for caller, callee in calls if caller == function]
        return int(frames.get(function, 0)) + max(below, default=0)

    stack = 4 * int(re.search(r"STACKSIZE=(\d+)", (app / "app-config").read_text())[1])
    assert 1000 < depth("twelve_pilot_solve") < stack - 600  # for libm, the app and an interrupt's registers


def test_the_command_writes_the_glue_and_the_next_export_takes_it_away(
    with_glue, hgpmpc, tmp_path, monkeypatch
):
    monkeypatch.setenv("CC", "no-such-compiler")
    out = shutil.copytree(with_glue("quad3d", "crazyflie"), tmp_path / "out")
    (out / "crazyflie/Makefile").write_text("mine")
    done = hgpmpc(
        "export", example.__file__, "-o", out, "--firmware", "px4", "--option", "full_thrust=0.575", "--json"
    )
    assert "a throttle of 51%" in json.loads(done.stdout)["notes"][0]
    assert [path.name for path in (out / "crazyflie").iterdir()] == ["Makefile"]
    written = {path.relative_to(out).as_posix() for path in out.glob("px4/**/*") if path.is_file()}
    assert "px4/src/modules/hgpmpc/hgpmpc.c" in written and written <= set(Manifest.load(out).files)
