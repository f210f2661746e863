"""The generated solver, iterated to convergence, against IPOPT with hard limits."""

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
    for data, result in at_limits[:: 1 + len(at_limits) // 15]:
        solution = solve_stage_data(problem, data)
        assert solution.solved and result.status.solved
        if (np.abs(result.u - solution.u[0]) / span).max() >= ALLOWED[precision]:
            # The problem is not convex. Inputs may differ only where IPOPT stopped in a worse local minimum.
            ours = solve_stage_data(problem, data, first_input=result.u)
            assert ours.solved and ours.cost < 0.999 * solution.cost
