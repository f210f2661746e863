"""Fit, map, export and validate every shipped example, with default settings."""

import argparse
import sys
import tempfile
from pathlib import Path

from study_common import AUTHORS, conclude, example, print_table

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.mapping import update_map
from hgpmpc.codegen.model import Model
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.scenario.logs import pilot_run, training_flights
from hgpmpc.sim.study import flight_samples
from hgpmpc.sim.validation import Options, Validation, Verdict, validate

SIMULATED = ("planar", "quad2d", "rover", "quad3d", "drone", "racecar")
# For each real robot: the logs to fit on, and one to replay. "{0}" is the data folder.
RECORDED = {
    "crazyflie": (
        ["normal={0}/crazypad/normal/E9_log00", "payload={0}/crazypad/payload/E9_log00"],
        "{0}/crazypad/payload/E9_log02",
    ),
    "husky": (
        [
            "ice={0}/borealtc/ice/imu_08.csv+{0}/borealtc/ice/pro_08.csv",
            "snow={0}/borealtc/snow/imu_06.csv+{0}/borealtc/snow/pro_06.csv",
        ],
        "{0}/borealtc/ice/imu_10.csv+{0}/borealtc/ice/pro_10.csv",
    ),
    "px4": (["flight={0}/px4/mission1.ulg"], "{0}/px4/mission1.ulg"),
}
COLUMNS = (
    "gp",
    "compiled_map",
    "converged",
    "ipopt_input",
    "ipopt_cost",
    "minlp_input",
    "minlp_cost",
    "residuals",
)


def learn(name: str) -> Model:
    names = example(name)
    problem = names["problem"]
    if name in RECORDED:
        samples = [read_samples(problem, log.format(AUTHORS.parent)) for log in RECORDED[name][0]]
        return fit(problem, samples)[0]
    flights = training_flights(problem, names["scenario"])
    model, _ = fit(problem, [flight_samples(flight, key, labelled=True) for key, flight in flights.items()])
    if not problem.map_over:
        return model
    return update_map(model, flight_samples(pilot_run(problem, names["scenario"].runs[0], 0), "survey"))[0]


def check(name: str, flags: argparse.Namespace) -> Validation:
    options = (Options.quick if flags.quick else Options)(other_controller=name in RECORDED)
    with tempfile.TemporaryDirectory() as scratch:
        out = export(learn(name), Path(scratch) / "out", flags.backend).folder
        if name in RECORDED:
            return validate(out, [RECORDED[name][1].format(AUTHORS.parent)], options=options)
        return validate(out, scenario=example_file(name), options=options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[*SIMULATED, *RECORDED])
    parser.add_argument("--backend", default="c", choices=["c", "acados"])
    parser.add_argument("--quick", action="store_true", help="as `hgpmpc validate --quick`")
    flags = parser.parse_args()
    rows, missed = [], []
    for name in flags.only or [*SIMULATED, *RECORDED]:
        print(f"{name} ...", file=sys.stderr)
        report = check(name, flags)
        values = ["" if report[key].value is None else f"{report[key].value:.2g}" for key in COLUMNS]
        limits = report["limits"].figures
        broken = f"{limits['broken']} of {limits['steps']}" if limits else ""
        rows.append([f"`{name}`", *values, broken, "pass" if report.passed else "miss"])
        missed += [
            f"{name}: {f.name} is {f.value} ({f.detail})"
            for f in report.findings
            if f.verdict is Verdict.MISS
        ]
    print_table(["Example", *(f"`{key}`" for key in COLUMNS), "`limits`", "Result"], rows)
    conclude(missed)


if __name__ == "__main__":
    main()
