"""`hgpmpc bench`."""

from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, print_table, warn

_CALLS = {
    "step": "step, in C",
    "track": "track, in C",
    "cold": "step after a reset, in C",
    "python": "Controller.step, from Python",
}


def command(
    folder: Annotated[Path, typer.Argument(metavar="OUT", help="An exported controller.")],
    reference: Annotated[
        Path | None,
        typer.Option(help="Follow this reference (CSV), with the export's own model as the plant."),
    ] = None,
    log: Annotated[
        str | None, typer.Option(help="Replay this log, with its later rows as the reference.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="Steps to time. By default the whole file, or 500.")
    ] = None,
    repeats: Annotated[int, typer.Option(help="How often each step is timed.")] = 5,
    seed: Annotated[int, typer.Option(help="For the plant's noise and the set points.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Time an exported controller on this machine."""
    from ...sim.study.timing import bench

    report = bench(folder, reference, log, steps, repeats, seed)
    warn(report.warnings)
    if as_json:
        print_json(report)
        return
    print(f"{report.name}, {report.backend} back end, {report.precision} precision: {report.workload}")
    print(f"{report.steps} steps, each at its fastest of {report.repeats} repeats, but for the last column")
    print_table(
        ["microseconds", "median", "99th percentile", "worst", "worst seen"],
        (
            [_CALLS[name], *(f"{1e6 * value:.1f}" for value in (t.median, t.p99, t.worst, t.worst_seen))]
            for name, t in report.times.items()
        ),
    )
    print_table(["phase", "share"], ([name, f"{share:.1%}"] for name, share in report.phases.items()))
    print(
        "Solver iterations: " + ", ".join(f"{name} {value:.3g}" for name, value in report.iterations.items())
    )
    print("Statuses: " + ", ".join(f"{name} {count}" for name, count in report.statuses.items()))
    print(
        f"Memory: {report.memory} bytes an instance"
        + (", and acados's heap" if report.backend == "acados" else "")
    )
