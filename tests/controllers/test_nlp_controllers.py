"""The controllers on IPOPT: each must plan with the model that its name promises."""

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.runtime.errors import InputError
from hgpmpc.runtime.result import Status
from hgpmpc.sim import Mode, ModePlant, Reference, fly
from hgpmpc.sim.controllers import make_controller

X_REF, U_REF = np.linspace([0.7, 1.6], [1.5, 2.6], 11), np.zeros((10, 2))


@pytest.mark.parametrize("kind", ["nominal", "exo", "endo", "fixed-mode"])
def test_the_plan_follows_the_promised_model(planar, kind):
    problem, model = planar.problem, planar.model
    result = make_controller(kind, model, mode_map=planar.map).step([0.5, 0.8], X_REF, U_REF)
    modes = planar.map(X_REF[:-1]).argmax(axis=1)
    assert len(set(modes)) > 1
    if kind == "fixed-mode":
        modes[:] = modes[0]
    states = result.x_plan if kind == "endo" else X_REF
    mean = model.predict(np.hstack([states[:-1], U_REF]))[0][np.arange(10), modes, 0] * (kind != "nominal")
    rates = (result.x_plan[1:] - problem.next_state(result.x_plan[:-1], result.u_plan)) / problem.dt
    assert result.status is Status.OK
    np.testing.assert_allclose(rates, np.column_stack([mean, 0 * mean]), atol=1e-6)


def test_on_the_boundary_limits_hold_with_shrinking_and_not_without(planar):
    edge = Reference(np.linspace([0, 0.2], [0, 2.2], 61), np.zeros((61, 2)))
    broken = {}
    for shrink in (True, False):
        controller = make_controller("exo", planar.model, mode_map=planar.map, probability=0.9, shrink=shrink)
        broken[shrink] = fly(planar.problem, controller, planar.example.plant, edge).broken_steps
    assert broken[True] <= 6 and broken[False] >= 18


def cart(**changes):
    arguments = {
        "name": "cart",
        "states": ["angle", "rate"],
        "inputs": ["torque"],
        "dynamics": lambda x, u: ca.vertcat(x[1], u[0]),
        "dt": 0.1,
        "horizon": 8,
        "weights": {"angle": 10, "rate": 1, "torque": 0.1},
    }
    return Model.nominal(Problem(**{**arguments, **changes}))


@pytest.mark.parametrize("kind", ["exo", "endo", "minlp"])
def test_without_limits_or_learning_it_is_the_linear_regulator(kind):
    model = cart()
    with make_controller(kind, model) as controller:
        result = controller.step([1.0, -0.5], [0, 0], [0])
    np.testing.assert_allclose(result.u, regulator(model.problem).gain @ [1.0, -0.5], rtol=1e-6)


def test_angles_wrap():
    controller = make_controller("exo", cart(angles=["angle"]))
    short_way = controller.step([3.0, 0], [-3.0, 0], [0]).u
    assert short_way > 0
    np.testing.assert_allclose(controller.step([3.0 + 4 * np.pi, 0], [-3.0, 0], [0]).u, short_way, rtol=1e-6)


def test_a_delay_is_compensated():
    """With the delay known, the motion is the undelayed one, three steps later."""
    goal, flights = Reference([[0, 0]], [[0]]), []
    for model in (cart(), cart(delay=0.3)):
        plant = ModePlant(model.problem, {"only": Mode()}, "only")
        flights.append(
            fly(model.problem, make_controller("exo", model), plant, goal, 12, start=np.array([1, 0]))
        )
    np.testing.assert_allclose(flights[1].x[3:], flights[0].x[:-3], atol=1e-6)


def test_statuses_and_the_input_after_bad_input():
    model = cart(bounds={"angle": (-1, 1), "torque": (-2, 2)}, rate_limits={"torque": 5})
    controller = make_controller("exo", model)
    good = controller.step([0.5, 0], [0, 0], [0], applied=[1.0])
    assert good.status is Status.OK and good.u == pytest.approx(0.5)
    bad = controller.step([np.nan, 0], [0, 0], [0])
    assert bad.status is Status.BAD_INPUT and bad.u == pytest.approx(good.u_plan[1], abs=1e-6)
    assert controller.step([0.9, 3], [0, 0], [0]).status is Status.LIMIT_UNMET
    assert controller.step([0, 0], [0, 0], [0]).status is Status.OK
    with pytest.raises(InputError, match=r"x_ref must have the shape \(9, 2\)"):
        controller.step([0, 0], np.zeros((3, 2)), [0])


def test_an_unknown_kind_lists_the_known_ones():
    with pytest.raises(InputError, match="nominal, exo, endo"):
        make_controller("pid", cart())
