"""hgpmpc init: start from an example."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, progress


def command(
    example: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="By default, the example's name.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Start from an example: its problem.py and what that needs."""
    from ...sim.examples import summaries
    from ...sim.examples.starter import write_starter

    if example is None:
        if as_json:
            print_json({"examples": summaries()})
        else:
            print("\n".join(f"{name:10} {summary}" for name, summary in summaries().items()))
        return
    with progress() as show:
        show("Writing the example", 0, 0)
        starter = write_starter(example, folder or Path(example))
    if as_json:
        print_json(starter)
        return
    print(f"Wrote into {starter.folder}: {', '.join(starter.files)}\n\nNext:")
    for line in (f"cd {shlex.quote(str(starter.folder))}", *starter.commands):
        print(f"  {line}")
    if starter.needs_logs:
        print("\nThis example runs on real logs: the top of problem.py says which.")
