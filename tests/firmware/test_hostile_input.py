"""Whatever a step is given, on either back end, its status is true and its input within the limits."""

import numpy as np
import pytest

from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.runtime import Controller, Status
from hgpmpc.sim.plants.modes import ModelPlant

GOALS = {"quad2d": [2.5, 0, 2.5, 0, 0, 0], "boat": [0.8, 0, 0, 0]}
ELSEWHERE = {"quad2d": [0.7, 1, 3.3, -1, 0.6, 0], "boat": [-1.2, 0.4, 0.5, 0]}
OUTSIDE = {"quad2d": [4.6, 0, -0.5, 0, 0, 0], "boat": [2.6, 0, 1.4, 0]}


class Trial:
    """A closed loop that checks every input's limits, and those of every plan called OK."""

    def __init__(self, model, folder):
        self.problem = problem = model.problem
        self.controller, self.plant = Controller.load(folder), ModelPlant(model)
        self.goal = np.array(GOALS[problem.name], dtype=float)
        self.arguments = {
            "x_ref": np.tile(self.goal, (problem.horizon + 1, 1)),
            "u_ref": np.tile(regulator(problem).u, (problem.horizon, 1)),
        }
        self.x, self.last = self.plant.reset(0.8 * self.goal, 0), None

    def step(self, **changes):
        problem, nx = self.problem, self.problem.nx
        result = self.controller.step(**{"x": self.x, **self.arguments, **changes})
        assert (np.float32(result.u) >= np.float32(problem.lower[nx:])).all()
        assert (np.float32(result.u) <= np.float32(problem.upper[nx:])).all()
        rows, on_inputs = problem.rows, ~problem.rows.matrix[:, :nx].any(axis=1)
        assert (rows.matrix[on_inputs, nx:] @ result.u <= rows.upper[on_inputs] + 1e-6).all()
        assert (
            self.last is None
            or (np.abs(result.u - self.last) <= problem.dt * problem.rate_upper + 1e-6).all()
        )
        assert (
            result.iterations <= self.controller.options["max_iterations"]
            or self.controller.manifest.backend != "c"
        )
        if result.status <= Status.MARGIN_UNMET:
            values = np.hstack([result.x_plan[:-1], result.u_plan]) @ rows.matrix.T
            assert not np.argwhere((values < rows.lower - 1e-3) | (values > rows.upper + 1e-3)).tolist()
        self.x, self.last = self.plant.step(result.u), result.u
        return result

    def steps(self, count, **changes):
        return [self.step(**changes).status for _ in range(count)]

    def settles(self):
        statuses = self.steps(100)
        assert max(statuses) <= Status.OUT_OF_BUDGET and max(statuses[-20:]) == Status.OK, statuses
        assert abs(self.x[0] - self.goal[0]) < 0.25


@pytest.fixture(params=[(name, backend) for name in GOALS for backend in ("c", "acados")], ids="-".join)
def trial(request, models, exported):
    return Trial(models[request.param[0]], exported(*request.param))


@pytest.mark.parametrize("argument", ["x", "x_ref", "u_ref", "applied"])
def test_a_bad_number_anywhere_is_bad_input_and_the_next_step_recovers(trial, argument):
    trial.steps(10)
    for value in (np.nan, np.inf, -np.inf, 1e30, -1e30, 1e300):
        for place in (0, -1, slice(None)):
            spoilt = {"x": trial.x, "applied": trial.last, **trial.arguments}[argument].copy()
            spoilt.reshape(-1)[place] = value
            assert trial.step(**{argument: spoilt}).status == Status.BAD_INPUT
            assert trial.step().status == Status.OK
    trial.settles()


def test_a_bad_first_step_gives_the_trim_input(trial):
    result = trial.step(x=np.full_like(trial.x, np.nan))
    assert result.status == Status.BAD_INPUT
    np.testing.assert_allclose(result.u, regulator(trial.problem).u, atol=1e-5)
    trial.settles()


def test_with_no_state_the_last_good_plan_is_flown_to_its_end(trial):
    trial.steps(3)
    plan, nowhere = trial.step().u_plan, np.full_like(trial.x, np.nan)
    flown = [trial.step(x=nowhere).u for _ in plan[1:]]
    np.testing.assert_allclose(flown, plan[1:], atol=1e-3)
    assert set(trial.steps(5, x=nowhere)) == {Status.BAD_INPUT}


def test_with_no_reference_the_plan_has_feedback(trial):
    """A small push off a plan at rest is answered as it would be with a good reference."""
    trial.controller.configure(learnt=False)
    inputs = {}
    for x_ref in (trial.goal, np.nan * trial.goal):
        trial.controller.reset()
        trial.last = None
        at_rest = trial.step(x=trial.goal).u
        result = trial.step(x=trial.goal + 0.01 * np.eye(len(trial.goal))[0], x_ref=x_ref)
        inputs[result.status] = result.u - at_rest
    assert np.abs(inputs[Status.OK]).max() > 1e-4
    np.testing.assert_allclose(inputs[Status.BAD_INPUT], inputs[Status.OK], rtol=0.02)


def test_a_start_outside_the_limits_is_reported_and_left(trial):
    trial.x = trial.plant.reset(OUTSIDE[trial.problem.name], 0)
    statuses = trial.steps(3)
    assert Status.LIMIT_UNMET in statuses and set(statuses) <= {Status.LIMIT_UNMET, Status.OUT_OF_BUDGET}
    trial.settles()


@pytest.mark.parametrize("distance", [10, 1e3, 1e6])
def test_an_impossible_reference_over_and_over(trial, distance):
    impossible, bound, reached = trial.arguments["x_ref"].copy(), trial.problem.upper[0], []
    impossible[:, 0] = distance
    for _ in range(100):
        assert trial.step(x_ref=impossible).status != Status.BAD_INPUT
        reached.append(trial.x[0])
    assert max(reached) < bound + 0.3
    assert distance > 10 or max(reached[-40:]) > bound - 0.5  # the boat cannot stop, and may circle there
    trial.settles()


@pytest.mark.parametrize("lasting", [True, False])
def test_a_jump_in_the_state_estimate(trial, lasting):
    trial.steps(20)
    elsewhere = np.array(ELSEWHERE[trial.problem.name], dtype=float)
    if lasting:
        trial.plant.x = trial.x = elsewhere
    assert trial.step(x=elsewhere).status <= Status.OUT_OF_BUDGET
    assert min(trial.steps(3)) <= Status.LIMIT_UNMET
    trial.settles()


def test_too_small_a_budget_is_not_called_solved(trial):
    trial.controller.configure(max_iterations=1)
    assert trial.step(x=ELSEWHERE[trial.problem.name]).status == Status.OUT_OF_BUDGET


def test_a_state_that_breaks_the_model_is_not_called_solved(trial):
    trial.steps(5)
    assert not trial.step(x=np.full_like(trial.x, 1e4) * [1e7, 1, *[1e7] * (len(trial.x) - 2)]).status.solved
    assert trial.step().status == Status.OK
