"""The MINLP against enumeration of all region sequences, and what a BONMIN failure costs."""

import dataclasses
import itertools
import os
import signal
import tempfile

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen.step import margins as tightening
from hgpmpc.runtime.errors import InputError
from hgpmpc.runtime.result import Status
from hgpmpc.sim import Reference, fly
from hgpmpc.sim.controllers import Region, make_controller, with_fallback
from hgpmpc.sim.controllers.regions import derive_regions, locate, region_match, uniform_points

N = 4


def line(start, end, steps=N):
    return np.linspace(start, end, steps + 1), np.zeros((steps, 2))


def enumerate_sequences(model, regions, data):
    """The cost and first input of every feasible sequence, each from a plain NLP with hard limits."""
    problem, faces = model.problem, max(len(region.upper) for region in regions)
    opti = ca.Opti()
    u, weights = opti.variable(2, N), opti.parameter(len(model.modes), N)
    matrices, bounds = [opti.parameter(faces, 2) for _ in range(N)], opti.parameter(faces, N)
    x, cost = ca.MX(ca.DM(data.x0)), 0
    for k in range(N):
        cost += ca.bilin(data.Q, x - data.x_ref[k]) + ca.bilin(data.R, u[:, k])
        if k:
            opti.subject_to(matrices[k] @ x <= bounds[:, k])
        rate = ca.dot(weights[:, k], ca.vertcat(*(gps[0].mean_expression(x[1]) for gps in model.gps)))
        x = problem.step(x, u[:, k], []) + problem.dt * ca.vertcat(rate, 0)
        opti.subject_to(opti.bounded(data.row_lower[k + 1], x, data.row_upper[k + 1]))
    opti.subject_to(opti.bounded(-5, u, 5))
    opti.minimize(cost + ca.bilin(data.P, x - data.x_ref[N]))
    options = {"print_level": 0, "sb": "yes", "expect_infeasible_problem": "yes"}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options)
    first = next(i for i, region in enumerate(regions) if (region.matrix @ data.x0 <= region.upper).all())
    found = {}
    for rest in itertools.product(range(len(regions)), repeat=N - 1):
        for k, index in enumerate((first, *rest)):
            region, spare = regions[index], faces - len(regions[index].upper)
            opti.set_value(weights[:, k], np.array(model.modes) == region.mode)
            opti.set_value(matrices[k], np.vstack([region.matrix, np.zeros((spare, 2))]))
            opti.set_value(bounds[:, k], np.append(region.upper, np.ones(spare)))
        try:
            solution = opti.solve()
        except RuntimeError:
            continue
        found[(first, *rest)] = solution.value(opti.f), solution.value(u[:, 0])
    return found


@pytest.fixture(scope="module")
def minlp(planar):
    with make_controller("minlp", planar.model, regions=planar.regions, horizon=N) as controller:
        yield controller


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_enumeration(planar, minlp, seed):
    rng = np.random.default_rng(seed)
    offset = rng.uniform(0.1, 0.25, 2) * [(-1) ** seed, (-1) ** (seed // 2)]
    start = [1, 2] + offset  # beside the corner where all regions meet, heading through it
    minlp.reset()
    result = minlp.step(start, *line(start, [1, 2] - 2 * offset + rng.normal(0, 0.05, 2)))
    found = enumerate_sequences(planar.model, planar.regions, minlp.stage_data())
    cost, first_input = min(found.values(), key=lambda pair: pair[0])
    assert len(found) > 10 and max(pair[0] for pair in found.values()) > 2 * cost
    assert result.status is Status.OK
    assert len(set(result.modes)) > 1
    assert minlp.solution.cost == pytest.approx(cost, rel=1e-4)
    assert found[tuple(minlp.solution.regions)][0] == pytest.approx(cost, rel=1e-4)
    np.testing.assert_allclose(result.u, first_input, atol=2e-3)


def test_margins_inside_follow_the_plan_and_not_the_reference(planar):
    """The plan stays in red against the limit x1 >= 0; margins along it must match the NumPy tightening."""
    model, problem = planar.model, planar.problem.replace(horizon=3)
    x_ref, u_ref = line([-1, 9], [-1, 9], 3)  # far from the data, where the variance is much larger
    plans = {}
    for inside in (True, False):
        with make_controller(
            "minlp", model, regions=planar.regions, horizon=3, shrink_inside=inside
        ) as minlp:
            plans[inside] = minlp.step([0.05, 1.0], x_ref, u_ref)
    plan = plans[True]
    _, variance = model.predict(np.hstack([plan.x_plan[:-1], plan.u_plan]))
    deviations = tightening.deviations(problem, plan.x_plan, plan.u_plan, variance[np.arange(3), plan.modes])
    lower, _ = tightening.tightened_bounds(problem, deviations)
    assert plan.status is Status.OK
    np.testing.assert_allclose(plan.x_plan[1:, 0], lower[1:, 0], atol=1e-5)
    assert (plans[False].x_plan[1:, 0] > 1.5 * plan.x_plan[1:, 0]).all()


def test_boxes_follow_a_map(planar):
    model = planar.model
    minlp = make_controller("minlp", model, mode_map=planar.map)
    assert sorted(region.mode for region in minlp.regions) == ["blue", "green", "red"]
    assert minlp.region_match > 0.995

    def disc(points):
        return np.eye(3)[(np.linalg.norm(points - 2, axis=1) < 1.5).astype(int)]

    minlp.set_map(disc)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 4, 150)] * 2), axis=-1).reshape(-1, 2)
    inside = np.array([(region.matrix @ grid.T <= region.upper[:, None]).all(0) for region in minlp.regions])
    names = np.array([region.mode for region in minlp.regions])[inside.argmax(0)]
    assert len(minlp.regions) <= 10 and (inside.sum(0) == 1).all()
    assert 0.9 < minlp.region_match < 0.99
    truth = np.array(model.modes)[disc(grid).argmax(1)]
    assert np.mean(names == truth) == pytest.approx(minlp.region_match, abs=0.01)


def test_boxes_for_a_small_site_far_from_the_origin():
    extent = np.array([5e6]), np.array([5e6 + 1])

    def stripes(points):
        return np.eye(2)[(np.abs(points[:, 0] - 5e6 - 0.5) < 0.1).astype(int)]

    regions = derive_regions(stripes, ["a", "b"], extent)
    assert region_match(regions, ["a", "b"], stripes, uniform_points(extent)) > 0.999
    assert [regions[i].mode for i in locate(regions, np.array([[0], [5e6 + 0.5], [1e9]]))] == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": [Region.box("pink", [0, 0], [1, 1])]}, "'pink' is not one of the modes"),
        ({"regions": [Region.box("red", [0], [1])]}, "a column for each of x1, x2"),
        ({"time_limit": 0}, "time limit"),
        ({"horizon": 11}, "longer than the problem's"),
    ],
)
def test_bad_options(planar, options, message):
    with pytest.raises(InputError, match=message):
        make_controller("minlp", planar.model, **options)


class Flaky:
    """Exo, but the chosen steps end unsolved, with an input that is easy to recognise."""

    def __init__(self, planar, failing):
        self.inner, self.failing = make_controller("exo", planar.model, mode_map=planar.map), failing
        self.told = []

    def reset(self):
        self.inner.reset()

    def step(self, x, x_ref, u_ref, applied=None):
        result = self.inner.step(x, x_ref, u_ref, applied)
        self.told.append(applied)
        if len(self.told) - 1 in self.failing:
            return dataclasses.replace(result, u=np.full(2, 0.125), status=Status.OUT_OF_BUDGET)
        return result

    def set_bounds(self, bounds):
        pass


def test_unsolved_steps_go_to_bonmin_and_its_failures_cost_one_step(planar):
    flaky = Flaky(planar, failing={1, 2, 3, 4, 5})
    with with_fallback(flaky, planar.model, planar.map, horizon=2) as controller:

        def sabotage(step):
            bonmin = controller.minlp.bonmin
            bonmin.time_limit = 0.2 if step == 3 else 30.0
            if step in (1, 3):  # a crash before step 2, a hang before step 4
                os.kill(bonmin.pid, signal.SIGKILL if step == 1 else signal.SIGSTOP)

        reference = Reference(np.linspace([0.8, 1], [1.3, 1], 8), np.zeros((8, 2)))
        flight = fly(planar.problem, controller, planar.example.plant, reference, after_step=sabotage)
        worker = controller.minlp.bonmin.pid
    rescued = [False, True, False, True, False, True, False]
    assert [result.fallback for result in flight.results] == rescued
    assert list(flight.log_columns()["solver"][:-1] == "minlp") == rescued
    assert [k for k, status in enumerate(flight.statuses) if not status.solved] == [2, 4]
    assert list(np.flatnonzero(flight.u[:, 0] == 0.125)) == [2, 4]
    np.testing.assert_array_equal(flaky.told[2], flight.u[1])
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_the_fallback_keeps_bounds_set_at_run_time(planar):
    with with_fallback(Flaky(planar, failing={0}), planar.model, planar.map, horizon=2) as controller:
        controller.set_bounds({"u2": (-1, 1)})
        result = controller.step([2, 0.5], *line([2, 3], [2, 3], 10))
    assert result.fallback
    assert result.u[1] == pytest.approx(1, abs=1e-6)


def test_bonmin_reads_no_option_file_and_has_no_folder_to_leave_behind(planar, tmp_path, monkeypatch):
    (tmp_path / "bonmin.opt").write_text("max_iter 0\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    with make_controller("minlp", planar.model, regions=planar.regions, horizon=2) as controller:
        assert controller.step([2, 0.5], *line([2, 1], [2, 1], 2)).status is Status.OK
        assert os.listdir(tmp_path) == ["bonmin.opt"]  # all that a kill at this moment would leave
