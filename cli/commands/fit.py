"""hgpmpc fit"""

from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, progress, warn


def command(
    problem_file: Annotated[
        Path, typer.Argument(metavar="PROBLEM.py", help="The file that defines `problem`.")
    ],
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...", help="A log or a table of residuals, with a mode column or as MODE=FILE."
        ),
    ],
    out: Annotated[
        Path, typer.Option("--out", "--output", "-o", metavar="MODEL", help="The model's folder.")
    ],
    modes: Annotated[
        str | None,
        typer.Option(
            metavar="auto|COUNT", help="Find the modes where the logs have no labels, and map them."
        ),
    ] = None,
    test: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOG", help="Score the model on this log, which is not fitted. May be repeated."
        ),
    ] = None,
    add: Annotated[
        bool, typer.Option("--add", help="Keep MODEL's other modes, and add or replace these.")
    ] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Discard the model in MODEL, and its map.")] = False,
    plot: Annotated[
        bool, typer.Option(help="Draw the errors over a horizon and the modes found, into MODEL.")
    ] = True,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the choice of subsets from long logs.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Learn a GP of the model's error for each mode, and report how well they predict."""
    from ...codegen.fitting.job import fit_model

    with progress() as show:
        result = fit_model(
            problem_file,
            logs,
            out,
            modes=modes,
            test=test or (),
            add=add,
            fresh=fresh,
            seed=seed,
            plot=plot,
            progress=show,
        )
    if as_json:
        print_json(result.to_json())
    else:
        print(result.summary())
    warn(result.warnings)
