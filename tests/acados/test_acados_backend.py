"""Exports through the real acados: ACADOS_SOURCE_DIR's if that is set, else the wheel's."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller, Status
from hgpmpc.sim.controllers import solve_stage_data
from hgpmpc.sim.scenario.flight import fly

UNITS = np.array([1e3, 1e-3, 1.0, 1e-2, 1e4])  # of position, speed, tilt, push and lean


def window(quad2d, k):
    return quad2d.reference.x[k], *quad2d.reference.window(k, quad2d.problem.horizon)


@pytest.mark.parametrize("seed", [0, 1])
def test_both_back_ends_fly_quad2d_at_the_same_cost(quad2d, c_export, acados_export, seed):
    flights = []
    for folder in (c_export, acados_export):
        controller = Controller.load(folder)
        controller.set_map(quad2d.map)
        flights.append(fly(quad2d.problem, controller, quad2d.plant, quad2d.reference, seed=seed))
    assert controller.manifest.backend == "acados"
    assert all(status.solved for status in flights[1].statuses)
    assert flights[1].cost < 45
    assert flights[1].cost == pytest.approx(flights[0].cost, rel=0.02)


def test_both_back_ends_damp_the_gp_inputs_alike(quad2d, c_export, acados_export):
    x, x_ref, u_ref = window(quad2d, 50)
    plans = []
    for folder in (c_export, acados_export):
        controller = Controller.load(folder)
        plans.append(controller.step(x - [1.5, 0, 0.5, 0, 0, 0], x_ref, u_ref))
        assert plans[-1].status.solved and np.max(controller.stage_data().damping) > 0
    np.testing.assert_allclose(plans[0].x_plan, plans[1].x_plan, atol=0.02)


def test_a_qp_cut_short_is_not_called_solved(quad2d, acados_export):
    controller = Controller.load(acados_export)
    controller.configure(max_iterations=1)
    result = controller.step(*window(quad2d, 30))
    assert result.status == Status.OUT_OF_BUDGET
    assert (quad2d.problem.lower[6:] - 1e-7 <= result.u).all() and (
        result.u <= quad2d.problem.upper[6:] + 1e-7
    ).all()


@pytest.mark.parametrize("wild", [np.nan, 1e11, 1e6])
def test_a_wild_state_leaves_nothing_behind(quad2d, acados_export, wild):
    controller = Controller.load(acados_export)
    x, x_ref, u_ref = window(quad2d, 30)
    wanted = controller.step(x, x_ref, u_ref)
    result = controller.step(np.full(6, wild), x_ref, u_ref)
    assert result.status >= Status.LIMIT_UNMET and np.isfinite(result.u).all()
    controller.reset()
    again = controller.step(x, x_ref, u_ref)
    assert again.status == wanted.status == Status.OK
    np.testing.assert_allclose(again.u, wanted.u, atol=1e-6)


@pytest.mark.parametrize("order", ["fatrop acados torch fatrop", "acados fatrop acados"])
def test_acados_shares_a_process_with_casadi_and_torch(acados_export, order):
    script = """
import sys
import casadi as ca, numpy as np
from hgpmpc.runtime import Controller

def fatrop():  # loads CasADi's own BLASFEO
    x = ca.SX.sym("x", 2)
    options = {"print_time": False, "fatrop": {"print_level": 0}}
    solver = ca.nlpsol("s", "fatrop", {"x": x, "f": ca.sumsqr(x - 3), "g": x[0] + x[1]}, options)
    assert np.allclose(solver(lbg=0, ubg=2)["x"], 1, atol=1e-5)

def acados():
    hover = [2, 0, 2, 0, 0, 0]
    assert Controller.load(sys.argv[1]).step(hover, hover, [0.13, 0.13]).status == 0

def torch():
    import torch
    assert torch.linalg.cholesky(4 * torch.eye(40)).trace() == 80

for name in sys.argv[2].split():
    globals()[name]()
"""
    done = subprocess.run(
        [sys.executable, "-c", script, acados_export, order], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_cmake_example_runs(acados_export, tmp_path):
    subprocess.run(["cmake", "-S", acados_export, "-B", tmp_path, "-DCMAKE_BUILD_TYPE=Debug"], check=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True)
    subprocess.run([tmp_path / "quad2d_example"], check=True)


def cart_problem():
    """Every kind of limit, a parameter, a full Q and two learnt rates, in units seven decades apart."""

    def dynamics(x, u, p):
        (_, speed, tilt), (push, lean) = ca.vertsplit(x / UNITS[:3]), ca.vertsplit(u / UNITS[3:])
        return ca.vertcat(speed, push / p[0] + ca.sin(tilt) - 0.1 * speed**3, lean - tilt) * UNITS[:3]

    def limit(terms, **sides):
        return Limit(dict(zip(names, np.array(terms) / UNITS, strict=True)), **sides)

    names = ["position", "speed", "tilt", "push", "lean"]
    weights = np.array([[8, 1, 0], [1, 1, 0], [0, 0, 0.5]])
    return Problem(
        name="cart",
        states=names[:3],
        inputs=names[3:],
        dynamics=dynamics,
        dt=0.1,
        horizon=13,
        Q=weights / np.outer(UNITS[:3], UNITS[:3]),
        R=np.diag(0.1 / UNITS[3:] ** 2),
        bounds={"speed": (-0.9 * UNITS[1], None), "tilt": (-0.5, 0.5), "push": (-UNITS[3], UNITS[3])},
        limits=[
            limit([1, 1, 0, 0, 0], upper=2),
            limit([0, 0, 1, 0, 0.5], lower=-1, upper=1),
            limit([0, 0, 0, 1, 1], upper=1.6),
        ],
        rate_limits={"push": (-6 * UNITS[3], 4 * UNITS[3])},
        parameters={"mass": 1.0},
        residuals={"speed": ["speed", "push"], "tilt": ["tilt"]},
    )


@pytest.fixture(scope="module")
def cart_model():
    problem, random, order = cart_problem(), np.random.default_rng(1), np.arange(60)
    z = random.uniform(-1.5, 1.5, (60, 5))
    residual = random.normal(np.column_stack([0.2 * z[:, 3] - 0.3 * z[:, 1], 0.2 + 0.3 * z[:, 2]]), 0.03)
    model, _ = fit(
        problem, [Samples("cart", order * 1.0, z * UNITS, residual * UNITS[1:3], None, order, "cart")]
    )
    return model


@pytest.fixture(scope="module")
def cart(cart_model, tmp_path_factory):
    return cart_model.problem, export(cart_model, tmp_path_factory.mktemp("cart"), "acados", "double").folder


@pytest.mark.parametrize("seed", range(8))
def test_the_converged_input_is_ipopts(cart, seed):
    problem, folder = cart
    random, controller = np.random.default_rng(seed), Controller.load(folder)
    controller.configure(sqp_iterations=60)
    if seed % 2:
        controller.set_weights({"tilt": 3.0, "push": 0.3 / UNITS[3] ** 2})
        controller.set_parameters({"mass": 1.3})
        controller.set_bounds(
            {"lean": (-0.9 * UNITS[4], 0.8 * UNITS[4]), "speed": (-0.7 * UNITS[1], UNITS[1])}
        )
    target = np.array([3.0 if seed % 4 < 2 else -3.0, 0, 0]) * UNITS[:3]
    x = random.uniform(-0.4, 0.4, 3) * UNITS[:3]
    active = False
    for _ in range(3):
        result = controller.step(x, target, np.zeros(2))
        data = controller.stage_data()
        exact = solve_stage_data(problem, data, (result.x_plan, result.u_plan))
        assert result.status.solved and exact.solved
        np.testing.assert_allclose(result.u_plan / UNITS[3:], exact.u / UNITS[3:], atol=1e-4)
        x = result.x_plan[1]
        values = np.hstack([exact.x[:-1], exact.u]) @ problem.rows.matrix.T
        active |= (np.minimum(values - data.row_lower[:-1], data.row_upper[:-1] - values) < 1e-7).any()
    assert active and np.abs(data.slope).max() > 0, "the case exercises too little"


@pytest.mark.parametrize("side", [-3.0, 3.0])
def test_both_back_ends_damp_by_the_same_multipliers(cart_model, cart, side, tmp_path):
    ours = export(cart_model, tmp_path, "c", "double").folder
    target, x, dampings = np.array([side, 0, 0]) * UNITS[:3], np.array([1.0, 0, 0]) * UNITS[:3], []
    controllers = [Controller.load(folder) for folder in (ours, cart[1])]
    for controller in controllers:
        controller.configure(max_iterations=200)
    for _ in range(4):
        results = [controller.step(x, target, np.zeros(2)) for controller in controllers]
        dampings.append([controller.stage_data().damping for controller in controllers])
        x = results[0].x_plan[1]
    assert dampings[-1][0].max() > 0
    np.testing.assert_allclose(dampings[-1][1], dampings[-1][0], rtol=0.01)


def test_a_limit_that_cannot_be_kept_is_reported(cart):
    result = Controller.load(cart[1]).step(np.array([4.0, 0.5, 0]) * UNITS[:3], np.zeros(3), np.zeros(2))
    assert result.status == Status.LIMIT_UNMET
    assert result.u[0] == pytest.approx(-UNITS[3], rel=1e-5)


def test_a_problem_with_no_limits_and_nothing_learnt_gives_the_regulator(tmp_path):
    problem = Problem(
        name="bare",
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: x + u,
        integrator="discrete",
        dt=1.0,
        horizon=1,
        weights={"x": 1, "u": 1},
    )
    controller = Controller.load(export(Model.nominal(problem), tmp_path, "acados", "double").folder)
    gain = (5**0.5 - 1) / 2
    for x in (1.0, -5e4, 3e7):  # far beyond the bounds that stand in for none in acados 0.2.2
        result = controller.step([x], [0.0], [0.0])
        assert result.status == Status.OK and result.u[0] == pytest.approx(-gain * x, rel=1e-6)
