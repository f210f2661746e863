"""`hgpmpc map`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, progress, warn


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
    from ...codegen.fitting.maps import learn_map

    with progress() as report:
        result = learn_map(folder, logs or [], onnx=onnx, blob=blob, progress=report)
    warn(result.warnings)
    if as_json:
        print_json(result.to_json())
    else:
        print(replace(result, warnings=()))
