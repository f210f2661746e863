"""Exports with outputs, varying parameters, lags, tables and quaternions, against problems posed by hand."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.residual import residuals_along
from hgpmpc.runtime import Controller, InputError, Status
from hgpmpc.sim.controllers import solve_stage_data

DT, N, LAG = 0.1, 14, 0.15
HILL = ca.interpolant("hill", "bspline", [np.linspace(-4, 6, 11)], 0.2 * np.sin(np.linspace(-4, 6, 11)))
Q, R, P = np.diag([5, 5, 0.5, 0.5]), np.diag([0.1, 0.1]), np.diag([20, 20, 2, 2])
GOAL, START = np.array([2.5, 0.1, 0, 0]), np.array([0, 0, 0.8, 0])
PATH = np.linspace(1.2, 1.0, N + 1)


def puck_rates(x, u):
    return ca.vertcat(x[2:4], u[0] - HILL(x[0]), u[1])


def puck_outputs(x, u, p):
    return {
        "clearance": ca.norm_2(x[:2] - p),
        "grip": ca.sumsqr(u),
        "swerve": x[2] * x[3],
        "power": u[0] * x[2],
    }


PUCK = Problem(
    name="puck",
    states=["x", "y", "vx", "vy"],
    inputs=["ax", "ay"],
    dynamics=puck_rates,
    outputs=puck_outputs,
    parameters={"bx": 9, "by": -0.2},
    varying=["bx"],
    dt=DT,
    horizon=N,
    Q=Q,
    R=R,
    P=P,
    weights={"swerve": 2, "power": 0.05},
    change_weights={"ay": 0.4},
    bounds={"clearance": (0.5, None), "grip": (None, 9), "ax": (-4, 4), "ay": (-4, 4)},
    limits=[
        Limit({"vx": 1}, upper=0.3, terminal=True, name="arrival"),
        Limit({"power": 1, "vy": 1}, upper=1.5, penalty=0.5, name="budget"),
    ],
)


def by_hand(guess, last, clearance=0.5, swerve=2):
    """The inputs that solve PUCK, written out as its documentation reads."""
    opti = ca.Opti()
    x, u, over = opti.variable(4, N + 1), opti.variable(2, N), opti.variable(N)
    opti.subject_to(x[:, 0] == START)
    cost = ca.bilin(P, x[:, N] - GOAL) + 0.5 * ca.sum1(over)
    for k in range(N):
        now, later = (puck_outputs(x[:, j], u[:, k], ca.DM([PATH[j], -0.2])) for j in (k, k + 1))
        k1 = puck_rates(x[:, k], u[:, k])
        k2 = puck_rates(x[:, k] + DT / 2 * k1, u[:, k])
        k3 = puck_rates(x[:, k] + DT / 2 * k2, u[:, k])
        k4 = puck_rates(x[:, k] + DT * k3, u[:, k])
        opti.subject_to(x[:, k + 1] == x[:, k] + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        opti.subject_to([later["clearance"] >= clearance, now["grip"] <= 9, over[k] >= 0])
        opti.subject_to(now["power"] + x[3, k] <= 1.5 + over[k])
        cost += ca.bilin(Q, x[:, k] - GOAL) + ca.bilin(R, u[:, k])
        cost += swerve * later["swerve"] ** 2 + 0.05 * now["power"] ** 2
        cost += 0.4 * (u[1, k] - (u[1, k - 1] if k else last)) ** 2
    opti.subject_to(x[2, N] <= 0.3)
    opti.minimize(cost)
    opti.set_initial(x, guess.x_plan.T)
    opti.set_initial(u, guess.u_plan.T)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(u).T


@pytest.fixture(scope="module")
def puck_folder(exported):
    return exported(PUCK)


def converged_step(controller):
    controller.configure(sqp_iterations=100, penalty=100)
    controller.set_parameters({"bx": PATH})
    return controller.step(START, GOAL, applied=[0, 0.7])


@pytest.mark.parametrize("backend", ["c", "acados"])
def test_outputs_are_solved_as_they_are_posed(puck_folder, exported, backend):
    controller = Controller.load(puck_folder if backend == "c" else exported(PUCK, backend=backend))
    result = converged_step(controller)
    assert result.status.solved and result.x_plan.shape == (N + 1, 4)
    np.testing.assert_allclose(result.u_plan, by_hand(result, 0.7), atol=2e-3)
    clearance = np.hypot(result.x_plan[:, 0] - PATH, result.x_plan[:, 1] + 0.2)
    assert clearance.min() == pytest.approx(0.5, abs=1e-4)
    assert (result.u_plan**2).sum(axis=1).max() == pytest.approx(9, abs=1e-3)
    assert result.x_plan[-1, 2] == pytest.approx(0.3, abs=1e-4) and result.x_plan[:, 2].max() > 1
    exact = solve_stage_data(PUCK, controller.stage_data(), (result.x_plan, result.u_plan))
    np.testing.assert_allclose(exact.u, result.u_plan, atol=2e-3)


def test_an_outputs_bounds_and_weight_can_be_set(puck_folder):
    controller = Controller.load(puck_folder)
    controller.set_bounds({"clearance": (0.4, None)})
    controller.set_weights({"swerve": 0.5})
    with pytest.raises(InputError, match="refused the weights"):
        controller.set_weights({"swerve": 9, "x": -1})
    result = converged_step(controller)
    np.testing.assert_allclose(result.u_plan, by_hand(result, 0.7, clearance=0.4, swerve=0.5), atol=2e-3)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"bx": [1, 2, 3]}, "shape"),
        ({"bx": []}, "shape"),
        ({"by": PATH}, "not in `varying`"),
        ({"bx": PATH * np.nan}, "not finite"),
    ],
)
def test_a_bad_path_is_refused(puck_folder, given, named):
    with pytest.raises(InputError, match=named):
        Controller.load(puck_folder).set_parameters(given)


def test_a_state_inside_an_obstacle_is_reported(puck_folder):
    controller = Controller.load(puck_folder)
    controller.configure(sqp_iterations=30)
    controller.set_parameters({"bx": [-0.4] + [-9] * N})
    assert controller.step([0, 0, 0, 0], [0, 0, 0, 0]).status == Status.LIMIT_UNMET
    controller.set_parameters({"bx": -9})
    assert controller.step([0, 0, 0, 0], [0, 0, 0, 0]).status == Status.OK


def lagging_cart(z, command, push):
    """The exact step of a cart whose motor lags; z is its position, speed and force."""
    behind, reached = z[2] - command, LAG * (1 - np.exp(-DT / LAG))
    a = command + push
    return np.array(
        [
            z[0] + DT * z[1] + DT**2 / 2 * a + behind * LAG * (DT - reached),
            z[1] + DT * a + behind * reached,
            command + behind * np.exp(-DT / LAG),
        ]
    )


def test_a_lag_a_delay_and_a_learnt_term_on_an_output_are_predicted(exported):
    problem = Problem(
        name="slow",
        states=["x", "v"],
        inputs=["f"],
        dynamics=lambda x, u, p, *, learnt: ca.vertcat(x[1], u[0] + learnt["drag"] / 2),
        outputs=lambda x, u, p: {"air": x[1] - p[0]},
        parameters={"wind": 0},
        varying=["wind"],
        dt=DT,
        horizon=N,
        delay=2 * DT,
        lag={"f": LAG},
        weights={"x": 10, "v": 1, "f": 0.1},
        bounds={"f": (-4, 4), "x": (-3, 3)},
        residuals={"drag": ["air"]},
    )
    rng = np.random.default_rng(0)
    u, wind, z = rng.uniform(-2, 2, (300, 1)), rng.uniform(-3, 3, (300, 1)), [np.zeros(3)]
    z[0][2] = u[0, 0]
    for k in range(299):
        z.append(lagging_cart(z[-1], u[k, 0], 0.5 * (wind[k, 0] - z[-1][1]) + rng.normal(0, 0.002)))
    signals, residual = residuals_along(problem, np.array(z)[:, :2], u, wind)
    steps = np.arange(299)
    model, _ = fit(problem, [Samples("run", DT * steps, signals, residual, None, 0 * steps, "run")])

    controller, z, sent, plans, states = Controller.load(exported(model)), np.zeros(3), [0, 0], [], []
    wind = np.sin(np.arange(100) / 4)
    for k in range(40):
        controller.set_parameters({"wind": wind[k : k + N + 1]})
        result = controller.step(z[:2], [1, 0], applied=[0] if k == 0 else None)
        assert result.status == Status.OK and not result.unknown_mode
        plans.append(result.x_plan[1])
        sent.append(result.u[0])
        z = lagging_cart(z, sent.pop(0), 0.5 * (wind[k] - z[1]))
        states.append(z[:2])
    np.testing.assert_allclose(plans[:-2], states[2:], atol=2e-3)


def spin(x, u):
    w, v = x[0], x[1:4]
    return ca.vertcat(-ca.dot(v, u), w * u + ca.cross(v, u)) / 2


@pytest.fixture(scope="module")
def gimbal_folder(exported):
    names, rates = ["qw", "qx", "qy", "qz"], ["p", "q", "r"]
    problem = Problem(
        name="gimbal",
        states=names,
        inputs=rates,
        dynamics=spin,
        quaternions=[names],
        dt=DT,
        horizon=N,
        weights={**dict.fromkeys(names, 10), **dict.fromkeys(rates, 0.2)},
        bounds=dict.fromkeys(rates, (-2, 2)),
        limits=[Limit({"p": 1, "q": 1}, upper=1)],
    )
    return problem, exported(problem, precision="single")


def heading(degrees):
    return np.array([np.cos(np.radians(degrees) / 2), 0, 0, np.sin(np.radians(degrees) / 2)])


def test_the_signs_of_quaternions_do_not_change_the_command(gimbal_folder):
    (problem, folder), rng = gimbal_folder, np.random.default_rng(0)
    plain, flipped, q, turned = Controller.load(folder), Controller.load(folder), heading(150), 0
    for _ in range(40):
        reference = np.tile(heading(-150), (N + 1, 1))
        result = plain.step(q, reference)
        other = flipped.step(rng.choice([-1, 1]) * q, rng.choice([-1, 1], (N + 1, 1)) * reference)
        np.testing.assert_array_equal(other.u, result.u)
        np.testing.assert_allclose(np.linalg.norm(result.x_plan, axis=1), 1, atol=1e-6)
        assert result.status == Status.OK
        q, turned = problem.next_state(q, result.u), turned + np.degrees(DT * result.u[2])
    assert turned == pytest.approx(60, abs=0.1)
    assert plain.step(np.zeros(4), heading(0)).status == Status.BAD_INPUT


def test_feedback_between_steps_is_the_next_solution_to_first_order(gimbal_folder):
    problem, folder = gimbal_folder
    controller, near = Controller.load(folder), Controller.load(folder)
    assert controller.feedback(heading(0), 0)[1] == Status.BAD_INPUT
    result = controller.step(heading(179), heading(175))
    u, status = controller.feedback(-heading(182), 0)
    assert status == Status.OK and abs(u - result.u).max() > 0.1
    np.testing.assert_allclose(u, near.step(heading(182), heading(175)).u, atol=2e-3)
    on_the_way = (result.x_plan[0] + result.x_plan[1]) / 2
    np.testing.assert_allclose(controller.feedback(on_the_way, DT / 2)[0], result.u, atol=1e-3)
    np.testing.assert_allclose(
        controller.feedback(result.x_plan[1], 1.001 * DT)[0], result.u_plan[1], atol=1e-3
    )
    assert controller.feedback(heading(175), 2.1 * DT)[1] == Status.OUT_OF_BUDGET
    for x, elapsed in ((heading(0) * np.nan, 0), (heading(0), np.nan), (heading(0), -1)):
        u, status = controller.feedback(x, elapsed)
        assert status == Status.BAD_INPUT and np.array_equal(u, result.u)
    for q in np.random.default_rng(0).normal(size=(200, 4)):
        u, _ = controller.feedback(q, abs(q[0]) * DT)
        assert np.abs(u).max() <= 2 and u[0] + u[1] <= 1


def test_feedback_keeps_its_sense_where_the_quaternion_changes_sign_within_the_delay(gimbal_folder, exported):
    controller = Controller.load(exported(gimbal_folder[0].replace(delay=DT), precision="single"))
    result = controller.step(heading(179), heading(190), applied=[0, 0, 1])
    assert result.x_plan[0, 3] < 0
    u, status = controller.feedback(heading(181), 0)
    assert status == Status.OK and u[2] < result.u[2] - 0.05


CART = {
    "name": "cart",
    "states": ["x", "v"],
    "inputs": ["f"],
    "dt": DT,
    "horizon": N,
    "weights": {"x": 10, "v": 1, "f": 0.1},
    "bounds": {"f": (-9, 9)},
}


def test_a_limit_on_a_noisy_state_and_an_input_has_a_margin_at_once(exported):
    limit = Limit({"v": 1, "f": 1}, upper=2)
    problem = Problem(**CART, dynamics=lambda x, u: [x[1], u[0]], limits=[limit], state_noise={"v": 0.1})
    controller = Controller.load(exported(problem))
    controller.configure(focus_risk=False)
    result = controller.step([0, 0.5], [5, 0])
    assert result.status == Status.OK
    assert 0.5 + result.u[0] == pytest.approx(2 - 0.1 * norm.ppf(0.99), abs=0.01)


def test_a_model_that_jumps_is_not_taken_for_linear(exported):
    problem = Problem(**CART, dynamics=lambda x, u: [x[1], u[0] - 2 * ca.sign(x[1])], integrator="euler")
    controller = Controller.load(exported(problem))
    for x in np.random.default_rng(0).uniform(-1, 1, (10, 2)):
        result = controller.step(x, [0, 0])
        gap = np.abs(problem.next_state(result.x_plan[:-1], result.u_plan) - result.x_plan[1:]).max()
        assert result.optimality > 0 or gap < 1e-9


def test_a_far_origin_is_warned_of_and_refused_in_single_precision(tmp_path):
    problem = Problem(
        name="utm",
        states=["north", "v"],
        inputs=["a"],
        dynamics=lambda x, u: ca.vertcat(x[1], u[0] - 0.3 * x[1] * ca.norm_2(x[1])),
        dt=0.05,
        horizon=10,
        weights={"north": 10, "v": 1, "a": 0.1},
        bounds={"north": (3948900, 3949100), "a": (-2, 2)},
    )
    report = export(Model.nominal(problem), tmp_path)
    assert any("'north'" in text and "--precision double" in text for text in report.warnings)
    controller = Controller.load(tmp_path)
    with pytest.warns(RuntimeWarning, match="nearer origin"):
        assert controller.step([3948996, 0], [3948997, 0]).status == Status.BAD_INPUT
    controller.set_bounds({"north": (-5000, 5000)})
    assert controller.step([4000, 0], [4001, 0]).status == Status.OK
