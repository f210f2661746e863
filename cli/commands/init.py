"""hgpmpc init: start from an example, or from a robot's log."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ...runtime.errors import InputError
from ..common import JsonFlag, print_json, progress, warn


def command(
    example: Annotated[
        str | None, typer.Argument(help="Leave it out to list the examples. With --from, the folder.")
    ] = None,
    folder: Annotated[Path | None, typer.Argument(help="By default, the example's name.")] = None,
    log: Annotated[
        str | None,
        typer.Option(
            "--from", help="A log of a PX4, ArduPilot or Crazyflie multirotor, or a ROS ground robot's bag."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a problem.py to start from: an example's, or one that fits your log."""
    from ...sim.examples import summaries
    from ...sim.examples.starter import write_starter, write_starter_from

    if log is not None and (example is None or folder is not None):
        raise InputError("--from takes a log and then one folder: hgpmpc init --from LOG FOLDER")
    if example is None:
        if as_json:
            print_json({"examples": summaries()})
        else:
            print("\n".join(f"{name:10} {summary}" for name, summary in summaries().items()))
        return
    with progress() as show:
        if log is None:
            show("Writing the example", 0, 0)
            starter = write_starter(example, folder or Path(example))
        else:
            show("Measuring the log", 0, 0)
            starter = write_starter_from(log, Path(example))
    warn(starter.warnings)
    if as_json:
        print_json(starter)
        return
    if starter.findings:
        print("Found " + "\n  ".join(starter.findings))
    print(f"Wrote into {starter.folder}: {', '.join(starter.files)}\n\nNext:")
    for line in (f"cd {shlex.quote(str(starter.folder))}", *starter.commands):
        print(f"  {line}")
    if starter.needs_logs:
        print("\nThis example runs on real logs: the top of problem.py says which.")
