"""The three examples that learn from other people's real logs."""

import itertools
import json
import shutil

import numpy as np
import pytest

from hgpmpc.codegen import load_problem
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.logs import read_log, read_table
from hgpmpc.codegen.mapping import label
from hgpmpc.runtime import Controller, Status
from hgpmpc.sim.examples import example_file


def test_crazyflie_from_binary_logs_to_a_controller(hgpmpc, shared, tmp_path):
    data, model = shared / "data/crazypad", tmp_path / "model"
    hgpmpc("init", "crazyflie", tmp_path / "work")
    logs = [f"{mode}={data / mode / 'E9_log00'}" for mode in ("normal", "payload")]
    hgpmpc("fit", tmp_path / "work/problem.py", *logs, "-o", model)
    shutil.rmtree(tmp_path / "work")  # the model alone must know how to read a log
    hgpmpc("label", model, data / "payload/E9_log02", "-o", tmp_path / "labels.csv")
    modes = read_table(tmp_path / "labels.csv").text("mode")
    assert len(modes) > 130 and np.mean(modes == "payload") >= 0.9

    hgpmpc("export", model, "-o", tmp_path / "out")
    controller, level, hover = (
        Controller.load(tmp_path / "out"),
        np.tile([0.5, 0], (21, 1)),
        np.full((20, 1), 0.63),
    )
    low, high = controller.step([0.3, 0], level, hover), controller.step([0.7, 0], level, hover)
    assert low.status == high.status == Status.OK and low.u[0] > 0.63 > high.u[0]


def test_every_crazyflie_flight_left_out_is_named_and_better_predicted(shared):
    problem, data = load_problem(example_file("crazyflie")), shared / "data/crazypad"
    flights = {
        mode: [read_samples(problem, f"{mode}={path}") for path in sorted((data / mode).glob("E9_log0?"))]
        for mode in ("normal", "payload")
    }
    assert [len(runs) for runs in flights.values()] == [3, 2]
    for training in itertools.product(*flights.values()):
        model, _ = fit(problem, training)
        for mode, runs in flights.items():
            for run in (run for run in runs if run not in training):
                assert np.mean(np.asarray(label(model, run).columns()["mode"]) == mode) >= 0.9
                predicted = model.predict(run.z)[0][:, model.modes.index(mode)]
                assert np.linalg.norm(run.residual - predicted) < np.linalg.norm(run.residual)


def test_binary_and_csv_logs_give_the_same_gps(shared):
    problem, data = load_problem(example_file("crazyflie")), shared / "data/crazypad"
    predictions = []
    for suffix in ("", ".csv"):
        runs = [
            read_samples(problem, f"{mode}={data / mode}/E9_log00{suffix}") for mode in ("normal", "payload")
        ]
        predictions.append(fit(problem, runs)[0].predict(np.vstack([run.z for run in runs])))
    assert np.array_equal(*predictions)


def test_husky_runs_of_two_files(hgpmpc, shared, tmp_path):
    data, runs = shared / "data/borealtc", {"ice": "08", "snow": "06"}
    logs = [f"{mode}={data}/{mode}/imu_{n}.csv+{data}/{mode}/pro_{n}.csv" for mode, n in runs.items()]
    report = json.loads(hgpmpc("fit", example_file("husky"), *logs, "-o", tmp_path / "m", "--json").stdout)
    for score in report["scores"]:
        files = [data / score["mode"] / f"{kind}_{runs[score['mode']]}.csv" for kind in ("imu", "pro")]
        imu, wheels = (np.loadtxt(path, delimiter=",", skiprows=1) for path in files)
        nominal = np.interp(imu[:, 0], wheels[:, 0], (wheels[:, 4] - wheels[:, 3]) / 1.1)
        assert score["nominal_error"] == pytest.approx(
            np.sqrt(np.mean((imu[:, 3] - nominal) ** 2)) / 0.2, rel=0.1
        )
        assert score["error"] < score["nominal_error"]
    # The ice run is one steady spin, so its small error says little, and the report must say so.
    assert any("'ice' hardly varied" in text for text in report["warnings"])


def test_px4_flight(hgpmpc, shared, tmp_path):
    path = shared / "data/px4/mission1.ulg"
    done = hgpmpc("fit", example_file("px4"), f"flight={path}", "-o", tmp_path / "m", "--json")
    report, pairs = json.loads(done.stdout), read_log(path, load_problem(example_file("px4"))).usable.sum()
    assert [(score["rate"], score["samples"]) for score in report["scores"]] == [
        (f"v{a}", pairs) for a in "xyz"
    ]
    assert all(score["error"] < score["nominal_error"] for score in report["scores"])
    # Forty seconds of slowly changing errors are few independent samples, and the report must say so.
    assert report["evidence_weight"] < 0.5 and any("independent" in text for text in report["warnings"])
