"""The onboard loop with a real controller, on a simulated clock so that every time is exact."""

import csv
import dataclasses

import numpy as np
import pytest

from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import map_onnx, map_probabilities, update_map
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller, InputError
from hgpmpc.runtime.link import Observation
from hgpmpc.runtime.onboard.flight_log import FlightLog
from hgpmpc.runtime.onboard.inputs import MapWatcher, read_full_reference
from hgpmpc.runtime.onboard.loop import Loop
from hgpmpc.runtime.onboard.settings import LoopSettings

DT, STEPS = 0.02, 200
PHASE = np.linspace(0, 2 * np.pi, STEPS + 1)
X_REF = np.column_stack([-np.cos(PHASE), np.pi / 2 * np.sin(PHASE)])
U_REF = np.zeros((STEPS + 1, 1))


class World:
    """A clock that oversleeps, and a link to a cart that is uphill for x > 0. `events` act at given ticks."""

    def __init__(self, **events):
        self.events = {int(name.removeprefix("at")): event for name, event in events.items()}
        self.now, self.tick, self.x, self.u = 0.0, 0, X_REF[0].copy(), 0.0
        self.seen, self.sent, self.closed = None, {}, False
        self.sensing, self.in_control, self.confirmed, self.work, self.error = True, True, None, 0.001, 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 0.0007

    def read(self):
        while (self.tick + 1) * DT <= self.now + 1e-9:
            self.tick += 1
            if self.in_control:
                self.x = self.x + DT * np.array([self.x[1], self.u - np.sign(self.x[0])])
            self.events.get(self.tick, lambda world: None)(self)
        if self.sensing:
            self.seen = Observation(self.x + self.error, self.tick * DT, self.in_control, self.confirmed)
        return self.seen

    def send(self, u):
        self.now += self.work
        self.work, self.u = 0.001, u[0]
        self.sent[self.tick] = (self.now, u[0])

    def close(self):
        self.closed = True


def change(**values):
    return lambda world: vars(world).update(values)


def fly(cart, folder, world, controller=None, maps=None, **settings):
    world.loop = Loop(
        controller or Controller.load(cart), world, LoopSettings(**{"hold": 0} | settings), clock=world
    )
    report = world.loop.fly(X_REF, U_REF, folder, maps)
    assert world.closed
    return report


def rows(run):
    with open(run.log, newline="") as file:
        return list(csv.DictReader(file))


def assert_true_residuals(cart, run, least):
    """Every pair of rows that the log reader takes gives the cart's true residual."""
    samples = read_samples(Model.load(cart / "model").problem, run.log, labels=False)
    assert len(samples) >= least
    np.testing.assert_allclose(samples.residual[:, 0], -np.sign(samples.z[:, 0]), atol=1e-4)
    return samples


def test_the_rate_does_not_drift_and_map_learns_from_the_log(cart, tmp_path):
    world = World()
    report = fly(cart, tmp_path, world, runs=3)
    assert report.outcome == "finished" and report.timing.missed_deadlines == 0
    assert [(run.steps, run.finished) for run in report.runs] == [(STEPS, True)] * 3
    times = np.array([time for time, _ in world.sent.values()])[1:]
    np.testing.assert_allclose(times, DT * np.arange(1, 3 * STEPS + 1) + 0.0017, atol=1e-9)
    assert (
        max(abs(float(row["x"]) - x) for row, x in zip(rows(report.runs[2]), X_REF[:-1, 0], strict=True))
        < 0.05
    )
    model, _ = update_map(Model.load(cart / "model"), assert_true_residuals(cart, report.runs[0], STEPS - 1))
    assert map_probabilities(model, np.array([[-0.7], [0.7]])).argmax(axis=1).tolist() == [0, 1]


def test_missed_deadlines_are_counted_and_never_caught_up(cart, tmp_path):
    world = World(at20=change(work=1.2 * DT), at60=change(work=3.5 * DT))
    report = fly(cart, tmp_path, world)
    assert sorted(set(range(STEPS + 1)) - set(world.sent)) == [61, 62]
    assert report.timing.missed_deadlines == report.runs[0].missed_deadlines == 4  # two late and two skipped
    assert report.timing.worst_latency == pytest.approx(3.5 * DT + 0.0007)
    assert world.sent[STEPS][0] == pytest.approx(STEPS * DT + 0.0017)
    assert_true_residuals(cart, report.runs[0], STEPS - 10)


def test_a_short_loss_of_state_flies_the_last_plan(cart, tmp_path):
    controller, plans = Controller.load(cart), []
    blind = World(at30=change(sensing=False), at38=change(sensing=True))
    step = controller.step
    controller.step = lambda *arguments: plans.append(step(*arguments)) or plans[-1]
    report = fly(cart, tmp_path, blind, controller)
    assert report.outcome == "finished" and report.runs[0].statuses["stale_state"] == 6
    np.testing.assert_array_equal([blind.sent[k][1] for k in range(32, 38)], plans[31].u_plan[1:7, 0])
    assert report.runs[0].statuses["ok"] == STEPS - 6
    assert_true_residuals(cart, report.runs[0], STEPS - 12)


@pytest.mark.parametrize(
    ("fault", "outcome", "last"),
    [({"sensing": False}, "stale state", 36), ({"error": np.nan}, "no solution", 34)],
)
def test_a_lasting_fault_stops_the_commands(cart, tmp_path, fault, outcome, last):
    world = World(at30=change(**fault))
    report = fly(cart, tmp_path, world, patience=5 * DT)
    assert (report.outcome, report.runs[0].finished, max(world.sent)) == (outcome, False, last)


def test_it_stands_by_until_it_has_a_state_and_control(cart, tmp_path):
    world = World(at10=change(sensing=True), at50=change(in_control=True))
    world.sensing = world.in_control = False
    report = fly(cart, tmp_path, world)
    assert (min(world.sent), max(world.sent)) == (10, 50 + STEPS)
    assert max(abs(world.sent[k][1]) for k in range(10, 50)) < 0.5  # nothing is learnt from being ignored
    assert_true_residuals(cart, report.runs[0], STEPS - 1)


def test_a_takeover_ends_the_run_and_takes_back_unconfirmed_rows(cart, tmp_path):
    world = World(at50=change(confirmed=50.5 * DT), at80=change(in_control=False))
    report = fly(cart, tmp_path, world)
    assert (report.outcome, max(world.sent), len(rows(report.runs[0]))) == ("control lost", 79, 50)


@pytest.mark.parametrize("end", [change(in_control=False), lambda world: world.loop.stop()])
def test_it_holds_the_last_row_until_relieved(cart, tmp_path, end):
    world = World(at300=end)
    report = fly(cart, tmp_path, world, hold=np.inf)
    assert report.outcome == "finished" and max(world.sent) in (299, 300)
    np.testing.assert_allclose(world.x, X_REF[-1], atol=0.03)


def test_a_new_map_is_taken_between_runs_and_a_broken_one_never(cart, tmp_path):
    model = Model.load(cart / "model")
    learnt, _ = update_map(model, assert_true_residuals(cart, fly(cart, tmp_path, World()).runs[0], 100))
    controller, path, warnings, modes = Controller.load(cart), tmp_path / "map.onnx", [], []
    controller.configure(correction=False)
    step = controller.step
    controller.step = lambda *arguments: modes.append((result := step(*arguments)).modes[0]) or result
    path.write_bytes(map_onnx(model))
    maps = MapWatcher(path, controller.prepare_map, warnings.append)

    def write(content):
        return lambda world: (path.write_bytes(content), maps.poll())

    world = World(at20=write(map_onnx(learnt)), at250=write(map_onnx(learnt)[:100]))
    report = fly(cart, tmp_path, world, controller, maps, runs=3)
    assert [run.new_map for run in report.runs] == [False, True, False]
    assert [modes[k] for k in (100, 300, 500)] == [0, 1, 1]  # at x = 1, which is uphill
    assert len(warnings) == 1 and "not taken" in warnings[0]
    assert report.runs[0].log.endswith("run-002.csv")


@pytest.mark.parametrize("delay", [2, 1.25])
def test_the_log_holds_inputs_as_applied_after_a_delay(cart, tmp_path, delay):
    controller, world = Controller.load(cart), World()
    controller.manifest = dataclasses.replace(controller.manifest, delay=delay * DT)
    logged = [float(row["a"] or "nan") for row in rows(fly(cart, tmp_path, world, controller).runs[0])]
    sent = [u for _, u in world.sent.values()]
    assert np.isnan(logged[0])
    np.testing.assert_allclose(
        logged[1:], np.interp(np.arange(2, STEPS + 1) - delay, range(STEPS + 1), sent), atol=1e-6
    )


def test_a_log_that_cannot_be_written_is_a_warning(tmp_path):
    warnings = []
    log = FlightLog(tmp_path, ["t"], warnings.append)
    (tmp_path / "run-001.csv").write_text("another program's")
    for _ in range(2):
        log.begin()
        log.write(0.0, [1])
    log.close()
    assert len(warnings) == 1 and (tmp_path / "run-001.csv").read_text() == "another program's"
    assert (tmp_path / "run-002.csv").read_text() == "t\n1\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reference_as_a_spreadsheet_saves_it(tmp_path, encoding):
    (tmp_path / "r.csv").write_bytes(
        "My lap\r\nA; t ;x;note\r\n1;5;2;é\r\n\r\n3;5.1;4;\r\n;;;\r\n".encode(encoding)
    )
    x, u = read_full_reference(tmp_path / "r.csv", ["x"], ["a"], 0.1)
    assert (x.tolist(), u.tolist()) == ([[2], [4]], [[1], [3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("t,x\n0,1\n0.1,1\n", "no column a"),
        ("t,x,a,x\n0,1,2,3\n0.1,1,2,3\n", "more than one column x"),
        ("t,x,a\n0,1,2\n", "two rows"),
        ("t,x,a\n0,1,2\n0.1,nan,2\n", "line 3, column x"),
        ("t,x,a\n0,1,2\n0,1,1,2\n", "line 3: 4 cells"),
        ("t,x,a\n0,1,2\n0.2,1,2\n", "line 3: .* 0.1 s apart"),
    ],
)
def test_a_faulty_reference_is_named(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_full_reference(tmp_path / "r.csv", ["x"], ["a"], 0.1)
