"""hgpmpc run"""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from ...runtime.onboard.settings import HELP, LoopSettings
from ..common import JsonFlag, print_json


def command(
    export: Annotated[Path, typer.Argument(help=HELP["export"])],
    logs: Annotated[Path, typer.Option(help=HELP["logs"])],
    link: Annotated[str, typer.Option(help=HELP["link"])],
    reference: Annotated[Path | None, typer.Option(help=HELP["reference"])] = None,
    address: Annotated[str | None, typer.Option(help=HELP["address"])] = None,
    option: Annotated[list[str] | None, typer.Option(help=HELP["option"])] = None,
    map_file: Annotated[Path | None, typer.Option("--map", help=HELP["map"])] = None,
    runs: Annotated[int, typer.Option(help=HELP["runs"])] = LoopSettings.runs,
    hold: Annotated[float, typer.Option(help=HELP["hold"], show_default=False)] = LoopSettings.hold,
    max_age: Annotated[float | None, typer.Option(help=HELP["max_age"])] = None,
    patience: Annotated[float, typer.Option(help=HELP["patience"])] = LoopSettings.patience,
    max_error: Annotated[float, typer.Option(help=HELP["max_error"])] = LoopSettings.max_error,
    max_distance: Annotated[float, typer.Option(help=HELP["max_distance"])] = LoopSettings.max_distance,
    max_swing: Annotated[float, typer.Option(help=HELP["max_swing"])] = LoopSettings.max_swing,
    feedback: Annotated[int, typer.Option(help=HELP["feedback"])] = LoopSettings.feedback,
    as_json: JsonFlag = False,
) -> None:
    """Fly an exported controller at its fixed rate, over a link to the vehicle."""
    from ...runtime.onboard import describe, run_onboard

    settings = LoopSettings(runs, hold, max_age, patience, max_error, max_distance, max_swing, feedback)
    report = run_onboard(export, reference, logs, link, address, option or [], map_file, settings)
    with contextlib.suppress(OSError):  # the terminal may be gone
        if as_json:
            print_json(report)
        else:
            print(describe(report))
    if report.outcome != "finished":
        raise typer.Exit(1)
