"""`hgpmpc map`."""

from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, print_table, progress, warn


def command(
    folder: Annotated[Path, typer.Argument(metavar="MODEL", help="The model folder, updated in place.")],
    logs: Annotated[
        list[str] | None, typer.Argument(metavar="LOG...", help="Runs, oldest first. They need no labels.")
    ] = None,
    onnx: Annotated[Path | None, typer.Option(help="Also write the map for the Python runtime.")] = None,
    blob: Annotated[Path | None, typer.Option(help="Also write the map for firmware.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Learn where each mode holds from the logs of runs."""
    from ...codegen.fitting.maps import map_logs
    from ...codegen.mapping import UNKNOWN

    with progress() as report:
        result = map_logs(folder, logs or [], onnx=onnx, blob=blob, progress=report)
    warn(result.warnings)
    if as_json:
        print_json(result)
        return
    names = [*result.modes, UNKNOWN]
    if result.runs:
        print_table(
            ["log", "samples", *names, "map before", "map after"],
            (
                [run.source, run.samples, *(run.counts[name] for name in names)]
                + ["-" if share is None else f"{share:.0%}" for share in (run.before, run.after)]
                for run in result.runs
            ),
        )
        print("map before, after: how often the map names the mode that the run's own residuals show.")
    for run in result.runs:
        if run.repeated:
            print(f"{run.source} is in the map already, and was skipped.")
        if run.retired:
            print(
                f"{run.source} shows that the ground has changed: it replaces {run.retired} earlier samples."
            )
    print(f"The map of {folder} rests on {result.mapped} {'run' if result.mapped == 1 else 'runs'}.")
    for path in result.written:
        print(f"Wrote {path}")
