"""What `hgpmpc bench` reports. No test here depends on how fast the machine is."""

import json

import numpy as np
import pytest

from hgpmpc.codegen.reference import write_reference
from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import InputError
from hgpmpc.sim.plants.modes import ModelPlant
from hgpmpc.sim.scenario.flight import fly
from hgpmpc.sim.study import timing


def test_a_step_counts_with_its_fastest_repeat():
    seconds = np.tile(np.arange(1.0, 102), (2, 1))
    seconds[0, 3] = 1000
    assert timing.Times.of(seconds) == timing.Times(median=51, p99=100, worst=101, worst_seen=1000)


def test_the_report_is_that_of_the_flight(quad2d, c_export, tmp_path):
    write_reference(tmp_path / "reference.csv", quad2d.problem, quad2d.reference)
    report = timing.bench(c_export, reference=tmp_path / "reference.csv", repeats=1, seed=3)
    controller = Controller.load(c_export)
    controller.set_map(None)
    flight = fly(quad2d.problem, controller, ModelPlant(quad2d.model), quad2d.reference, seed=3)
    assert report.steps == flight.steps == sum(report.statuses.values())
    assert report.iterations["mean"] == pytest.approx(
        np.mean([result.iterations for result in flight.results]), rel=0.02
    )
    assert list(report.times) == ["step", "cold", "python"]


def test_a_compiled_in_reference_is_followed_and_tracked(quad2d, c_export, hgpmpc):
    report = json.loads(hgpmpc("bench", c_export, "--repeats", 2, "--json").stdout)
    assert "compiled-in" in report["workload"] and report["steps"] == quad2d.reference.steps
    assert list(report["times"]) == ["step", "track", "cold", "python"]
    for times in report["times"].values():
        assert 0 < times["median"] <= times["p99"] <= times["worst"] <= times["worst_seen"]
    assert sum(report["phases"].values()) == pytest.approx(1) and report["phases"]["solve"] > 0


def test_an_export_needs_no_data_to_be_timed(acados_export, hgpmpc):
    printed = hgpmpc("bench", acados_export, "--steps", 20, "--repeats", 1).stdout
    for part in ("acados back end", "set points", "99th percentile", "margins", "Statuses: ok 20"):
        assert part in printed


def test_set_points_move_only_where_the_system_can_rest(quad2d):
    x = timing._tour(quad2d.problem, 400, seed=0).x
    assert list(np.ptp(x, axis=0) > 0.5) == [True, False, True, False, False, False]
    assert (x > quad2d.problem.lower[:6]).all() and (x < quad2d.problem.upper[:6]).all()


def test_a_log_is_replayed_around_its_gaps(quad2d, c_export, tmp_path):
    log = tmp_path / "log.csv"
    fly(quad2d.problem, Controller.load(c_export), quad2d.plant, quad2d.reference, 60).write_log(log)
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:21] + lines[41:]) + "\n")
    calls = timing._logged_calls(quad2d.problem, str(log), 1000)
    assert len(calls) == 19 + 20 and [k for k, call in enumerate(calls) if call.cold] == [0, 19]
    assert timing.bench(c_export, log=str(log), steps=25, repeats=1).steps == 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "--steps"),
        ({"repeats": -1}, "--repeats"),
        ({"seed": -1}, "--seed"),
        ({"log": "a.csv", "reference": "b.csv"}, "not both"),
        ({"reference": "missing.csv"}, "missing.csv"),
    ],
)
def test_bad_options_are_named(c_export, options, message):
    with pytest.raises(InputError, match=message):
        timing.bench(c_export, **options)


def test_a_folder_that_is_no_export_is_refused(tmp_path, hgpmpc):
    done = hgpmpc("bench", tmp_path, check=False)
    assert done.returncode != 0 and "not an exported controller" in done.stderr
