"""How step time and memory grow with the horizon and the training samples, and how long the tools take.

python benchmarks/growth.py [--quick] [--only horizon|samples|tools]... [--work FOLDER]
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from workloads import (
    drawn_samples,
    figure,
    learnt_model,
    machine,
    print_table,
    scenario_of,
    with_map,
    work_folder,
    workload,
)

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller
from hgpmpc.sim.scenario.flight import fly
from hgpmpc.sim.study import timing


def measure(models: list[Model], folder: Path, repeats: int) -> list[tuple[timing.Times, float, Controller]]:
    """Each model's step times and mean iterations on quad2d's figure 8, with the models timed in turn."""
    work, runs = workload("quad2d", folder), []
    for index, model in enumerate(models):
        controller = Controller.load(export(model, folder / f"growth-{index}").folder)
        controller.set_map(None)
        runs.append((controller, fly(model.problem, controller, work.plant, work.reference, work.steps)))
    seconds = [[timing.time_calls(c, timing.calls_of(flight)) for c, flight in runs] for _ in range(repeats)]
    return [
        (
            timing.Times.of(np.array(times)),
            float(np.mean([result.iterations for result in flight.results])),
            c,
        )
        for times, (c, flight) in zip(zip(*seconds, strict=True), runs, strict=True)
    ]


def horizon(folder: Path, quick: bool) -> None:
    model, horizons = learnt_model("quad2d", folder), (10, 100) if quick else (10, 30, 100, 300)
    models = [model.replace(problem=model.problem.replace(horizon=n)) for n in horizons]
    rows = [
        [
            n,
            *map(figure, (1e6 * t.median, 1e6 * t.median / n, 1e6 * t.p99, iterations)),
            f"{c.memory:,}",
            c.memory // n,
        ]
        for n, (t, iterations, c) in zip(horizons, measure(models, folder, 3 if quick else 9), strict=True)
    ]
    headers = [
        "Median, µs",
        "µs a stage",
        "99th percentile, µs",
        "Mean iterations",
        "Memory, bytes",
        "Bytes a stage",
    ]
    print_table(["Horizon", *headers], rows)


def samples(folder: Path, quick: bool) -> None:
    problem, counts = scenario_of("quad2d")[0], (200, 2000) if quick else (200, 2000, 20_000)
    models = [with_map("quad2d", fit(problem, [drawn_samples("quad2d", count)])[0]) for count in counts]
    rows = [
        [
            f"{count:,}",
            figure(1e6 * t.median),
            figure(1e6 * t.p99),
            f"{c.memory:,}",
            f"{_object_bytes(c.folder):,}",
        ]
        for count, (t, _, c) in zip(counts, measure(models, folder, 3 if quick else 9), strict=True)
    ]
    print_table(
        ["Samples", "Median, µs", "99th percentile, µs", "Memory, bytes", "GP code and tables, bytes"], rows
    )


def _object_bytes(folder: Path) -> int:
    """The size of the compiled GPs."""
    subprocess.run(
        ["cc", "-O2", "-Iinclude", "-c", "src/quad2d_gp.c", "-o", "../gp.o"], cwd=folder, check=True
    )
    listing = subprocess.run(
        ["size", folder.parent / "gp.o"], capture_output=True, text=True, check=True
    ).stdout
    return int(listing.splitlines()[1].split()[3])


def tools(folder: Path, quick: bool) -> None:
    def seconds(repeats: int, *arguments: object) -> str:
        taken = []
        for _ in range(repeats):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "hgpmpc.cli", *map(str, arguments)], check=True, capture_output=True
            )
            taken.append(time.perf_counter() - began)
        return figure(float(np.median(taken)))

    rows = [["`hgpmpc --help`", seconds(3 if quick else 9, "--help")]]
    for name, what in (("quad2d", "`quad2d`"), ("quad12", "the 12-state model"))[: 1 if quick else 2]:
        learnt_model(name, folder)
        taken = seconds(1 if quick else 3, "export", folder / f"{name}-model", "-o", folder / f"timed-{name}")
        rows.append([f"`hgpmpc export` of {what}, compilation included", taken])
    print_table(["Command", "Median, s"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (horizon, samples, tools)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer sizes and repeats")
    parser.add_argument("--only", action="append", choices=parts, help="by default all")
    parser.add_argument("--work", type=Path, help="keep the fitted models here, and use them again")
    options = parser.parse_args()
    print(f"Measured on {machine()}.\n")
    with work_folder(options.work) as folder:
        for name in options.only or parts:
            parts[name](folder, options.quick)


if __name__ == "__main__":
    main()
