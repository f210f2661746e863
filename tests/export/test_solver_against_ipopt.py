"""The generated solver, iterated to convergence, against IPOPT with hard limits."""

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen.reference import Reference
from hgpmpc.runtime import Controller, Status
from hgpmpc.sim import fly
from hgpmpc.sim.controllers import solve_stage_data
from hgpmpc.sim.plants.modes import true_map

ALLOWED = {"double": 1e-6, "single": 1e-3}


def gaps_to_ipopt(case, controllers, seed, wanted):
    """For draws with active state limits: each controller's status, and its gap over the input range."""
    nx, rng = case.problem.nx, np.random.default_rng(seed)
    sx, su = case.scale[:nx], case.scale[nx:]
    found = []
    for _ in range(25 * wanted):
        x0, goal = rng.uniform(-0.2, 0.2, nx), rng.uniform(-2, 2, nx) * rng.uniform(0.3, 1)
        results = {}
        for precision, controller in controllers.items():
            controller.reset()
            results[precision] = controller.step(x0 * sx, goal * sx)
        solution = case.ipopt(x0, goal, controllers["double"].stage_data().P)
        if solution is None or not (case.faces @ x0 < case.room).all():
            continue
        if solution[1] > 0 and np.abs(solution[0][0]).min() < 0.99:  # a saturated input would match by itself
            found.append(
                {p: (r.status, np.abs(r.u / su - solution[0][0]).max() / 2) for p, r in results.items()}
            )
        if len(found) == wanted:
            break
    return found


@pytest.mark.parametrize("nx", [2, 3, 5, 8, 12])
def test_first_input_matches_ipopt_on_random_problems(nx, random_problem, exported):
    case = random_problem(nx, seed=0)
    controllers = {precision: Controller.load(exported(case.problem, precision)) for precision in ALLOWED}
    for controller in controllers.values():
        controller.configure(sqp_iterations=100)
    found = gaps_to_ipopt(case, controllers, seed=1, wanted=4)
    assert len(found) == 4
    for draw in found:
        for precision, (status, gap) in draw.items():
            assert status == Status.OK, precision
            assert gap < ALLOWED[precision], precision


def with_outputs(case, seed):
    """The problem with a ball to stay in, a limit on a power and a weighted product; and those, unscaled."""
    problem, rng = case.problem, np.random.default_rng(seed)
    nx, mix = problem.nx, rng.standard_normal((2, problem.nx))

    def plain(x, u):
        return {"ball": ca.sumsqr(x), "power": u[0] * ca.dot(mix[0], x), "twist": x[0] * ca.dot(mix[1], x)}

    def outputs(x, u):
        return {name: 50 * v for name, v in plain(x / case.scale[:nx], u / case.scale[nx:]).items()}

    bounds = problem.bounds | {"ball": (None, 50 * 0.16), "power": (-50 * 0.15, 50 * 0.15)}
    costs = {"Q": problem.Q, "R": problem.R, "P": problem.Q, "weights": {"twist": 2 / 50**2}}
    return problem.replace(outputs=outputs, bounds=bounds, **costs), plain


def ipopt_with_outputs(case, plain, x0, goal, guess):
    """The first input with hard limits, and whether an output is at one; None if there is no solution."""
    opti, horizon, nx = ca.Opti(), case.problem.horizon, case.problem.nx
    x, u = opti.variable(nx, horizon + 1), opti.variable(case.problem.nu, horizon)
    opti.subject_to(x[:, 0] == x0)
    cost, room = ca.bilin(case.Q, x[:, -1] - goal), []
    for k in range(horizon):
        now, later = plain(x[:, k], u[:, k]), plain(x[:, k + 1], u[:, k])
        cost += ca.bilin(case.Q, x[:, k] - goal) + ca.bilin(case.R, u[:, k]) + 2 * later["twist"] ** 2
        room += [0.16 - later["ball"], 0.15 - now["power"], 0.15 + now["power"]]
        opti.subject_to([x[:, k + 1] == case.step(x[:, k], u[:, k]), opti.bounded(-1, u[:, k], 1)])
        opti.subject_to(case.faces @ x[:, k + 1] <= case.room)
    opti.subject_to(ca.vertcat(*room) >= 0)
    opti.minimize(cost)
    opti.set_initial(x, (guess.x_plan / case.scale[:nx]).T)  # the problem is not convex
    opti.set_initial(u, (guess.u_plan / case.scale[nx:]).T)
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0, "mu_init": 1e-6}
    opti.solver("ipopt", {"print_time": False, "expand": True}, settings | {"max_iter": 200})
    try:
        solution = opti.solve()
    except RuntimeError:
        return None
    return np.atleast_1d(solution.value(u[:, 0])), solution.value(ca.vertcat(*room)).min() < 1e-7


@pytest.mark.parametrize("nx", [3, 5])
def test_first_input_matches_ipopt_on_random_problems_with_outputs(nx, random_problem, exported):
    case, rng, compared = random_problem(nx, seed=0), np.random.default_rng(2), 0
    (problem, plain), sx, su = with_outputs(case, nx), case.scale[:nx], case.scale[nx:]
    controllers = {precision: Controller.load(exported(problem, precision)) for precision in ALLOWED}
    for _ in range(10):
        x0, goal, results = rng.uniform(-0.1, 0.1, nx), rng.uniform(-1, 1, nx), {}
        for precision, controller in controllers.items():
            controller.reset()
            controller.configure(sqp_iterations=100)
            results[precision] = controller.step(x0 * sx, goal * sx)
        solution = ipopt_with_outputs(case, plain, x0, goal, results["double"])
        if solution is not None and solution[1]:
            compared += np.abs(solution[0]).min() < 0.99  # a saturated input would match by itself
            for precision, result in results.items():
                assert result.status == Status.OK, precision
                assert np.abs(result.u / su - solution[0]).max() / 2 < ALLOWED[precision], precision
    assert compared >= 2


@pytest.mark.parametrize("precision", ALLOWED)
@pytest.mark.parametrize(("name", "run"), [("quad2d", 1), ("planar", -1)])
def test_first_input_matches_ipopt_on_the_examples(name, run, precision, example_model, exported):
    model, run = example_model(name)[0], example_model(name)[1].runs[run]
    problem, controller = model.problem, Controller.load(exported(model, precision))
    controller.configure(sqp_iterations=100)
    controller.set_map(true_map(problem, run.plant.where, model.modes))
    usual = run.resolve(problem)
    reference, posed = Reference(usual.x - 0.2 * np.eye(problem.nx)[0], usual.u), []  # partly beyond a wall

    def record(k):
        posed.append(controller.stage_data())

    flight = fly(problem, controller, run.plant, reference, start=usual.x[0], after_step=record)
    span, at_limits = (problem.upper - problem.lower)[problem.nx :], []
    for data, result in zip(posed, flight.results, strict=True):
        values = result.x_plan @ problem.rows.matrix[:, : problem.nx].T
        if np.minimum(values - data.row_lower, data.row_upper - values).min() < 1e-4:
            at_limits.append((data, result))
    assert len(at_limits) >= 5
    samples, excepted = at_limits[:: 1 + len(at_limits) // 15], 0
    for data, result in samples:
        solution = solve_stage_data(problem, data)
        assert solution.solved and result.status.solved
        if (np.abs(result.u - solution.u[0]) / span).max() >= ALLOWED[precision]:
            # The problem is not convex. Inputs may differ only where IPOPT stopped in a worse local minimum.
            ours = solve_stage_data(problem, data, first_input=result.u)
            assert ours.solved and ours.cost < 0.999 * solution.cost
            excepted += 1
    assert excepted <= len(samples) // 5
