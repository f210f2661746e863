"""`hgpmpc run` at 100 Hz for a minute, over MAVLink on loopback, against RotorPy in real time.

The controller is quad3d's, with a step of 0.01 s and 50 stages, so every one of the 6,000 steps is a whole
solve with the ONNX map. It starts with no map. Meanwhile the first lap's log is mapped, and the new map.onnx
is put in place for the loop to take. Needs two idle cores.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from study_common import conclude, print_table
from workloads import machine

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import map_onnx, update_map
from hgpmpc.codegen.reference import write_reference
from hgpmpc.runtime.files import write_atomic
from hgpmpc.sim import Scenario
from hgpmpc.sim.examples.quad3d import problem as quad3d
from hgpmpc.sim.scenario.logs import training_flights
from hgpmpc.sim.study import flight_samples

DT, HORIZON = 0.01, 50
MISSED_SHARE = 0.001  # of the deadlines, on a general-purpose kernel


def prepare(folder):
    """Fit and export the controller, and write the lap."""
    # At 100 Hz the example's gain would excite the vehicle's lightly damped rate loop, which no model has.
    R = quad3d.problem.R * np.diag([1, 25, 25, 1])
    problem = quad3d.problem.replace(dt=DT, horizon=HORIZON, weights=None, Q=quad3d.problem.Q, R=R)
    runs = [replace(run, plant=quad3d.Crazyflie(run.plant.where, DT)) for run in quad3d.scenario.training]
    flights = training_flights(problem.replace(horizon=2), Scenario(runs, training=runs))
    model = fit(problem, [flight_samples(flight, name, True) for name, flight in flights.items()])[0]
    export(model, folder / "controller")
    lap = quad3d.scenario.runs[-1].resolve(problem)
    write_reference(folder / "lap.csv", problem, lap)
    return model, lap


def flight(folder, model, laps):
    """The reports of the loop and of the vehicle."""
    pipe = {"stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "hgpmpc.sim.vehicle"], **pipe) as vehicle:
        files = [folder / "controller", "--reference", folder / "lap.csv", "--logs", folder]
        link = ["--link", "mavlink", "--address", vehicle.stdout.readline().strip()]
        options = ["--option", "frame=enu", "--option", f"full_thrust={quad3d.FULL_THRUST}"]
        command = [sys.executable, "-m", "hgpmpc.cli", "run", *files, *link, *options]
        with subprocess.Popen([*command, "--runs", str(laps), "--hold", "0", "--json"], **pipe) as loop:
            os.nice(19)
            mapped = False
            while loop.poll() is None and vehicle.poll() is None:
                if not mapped and (folder / "run-002.csv").exists():
                    samples = read_samples(model.problem, folder / "run-001.csv", labels=False)
                    write_atomic(folder / "controller" / "map.onnx", map_onnx(update_map(model, samples)[0]))
                    mapped = True
                time.sleep(0.2)
            loop.terminate()  # it would stand by for ever for a vehicle that has given up
            report = json.loads(loop.stdout.read())
        if not report.get("runs"):
            vehicle.kill()
            sys.exit(f"The loop did not fly. Is the machine too busy for a simulation in real time? {report}")
        return report, json.loads(vehicle.stdout.read())


def lap_row(number, run, lap):
    with open(run["log"], newline="") as file:
        rows = list(csv.DictReader(file))
    table = np.array(
        [[float(row[name] or "nan") for name in ("t", "x", "y", "z", "latency")] for row in rows]
    )
    error = table[:, 1:4] - lap.x[np.round(table[:, 0] / DT).astype(int), :3]
    latency = " / ".join(f"{1e3 * value:.2f}" for value in np.percentile(table[:, 4], [50, 99, 100]))
    label = f"{number}{', new map' if run['new_map'] else ''}"
    stale = run["statuses"].get("stale_state", 0)
    rms = f"{100 * np.sqrt(np.nanmean(np.sum(error**2, axis=1))):.1f}"
    solved = sum(run["statuses"].get(status, 0) for status in ("ok", "margin_unmet", "limit_unmet"))
    return [label, run["steps"], solved, run["missed_deadlines"], stale, latency, rms]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laps", type=int, default=6, help="of 10 s each")
    parser.add_argument("--quick", action="store_const", dest="laps", const=1, help="one lap")
    laps = parser.parse_args().laps
    with tempfile.TemporaryDirectory() as scratch:
        model, lap = prepare(Path(scratch))
        report, vehicle = flight(Path(scratch), model, laps)
        rows = [lap_row(number, run, lap) for number, run in enumerate(report["runs"], start=1)]
    latency = "Latency, ms: median / 99% / worst"
    print_table(
        ["Lap", "Steps", "Solved", "Missed deadlines", "Stale states", latency, "RMS error, cm"], rows
    )
    timing, received = (
        report["timing"],
        vehicle["received"]["SET_ATTITUDE_TARGET"] - 1,
    )  # less the parting one
    print(
        f"With the stand-by: {timing['commands']:,} commands sent, {received:,} "
        f"received, {timing['missed_deadlines']} deadlines missed. The simulator was at most "
        f"{1e3 * vehicle['fell_behind']:.0f} ms behind. {machine()}.\n"
    )
    goals = {
        "the vehicle stays within 0.5 m RMS of every lap": all(float(row[-1]) < 50 for row in rows),
        f"every lap is flown (the outcome was: {report['outcome']})": report["outcome"] == "finished",
        f"at most {MISSED_SHARE:.1%} of the deadlines are missed": timing["missed_deadlines"]
        <= MISSED_SHARE * timing["commands"],
    }
    conclude([goal for goal, met in goals.items() if not met])


if __name__ == "__main__":
    main()
