"""hgpmpc demo: the whole job on the quad2d example."""

from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, progress
from .sim import print_outcome


def command(
    output: Annotated[Path, typer.Option("--output", "--out", "-o", help="The results' folder.")] = Path(
        "hgpmpc-demo"
    ),
    labelled: Annotated[
        bool, typer.Option("--labelled", help="Tell the fit the training logs' modes.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Find the modes in logs with no labels, then fit, export and fly the quad2d example."""
    from ...sim.examples import example_file
    from ...sim.report.job import Seeds, simulate
    from ...sim.study.choice import Choice

    with progress() as show:
        outcome = simulate(
            example_file("quad2d"), output, Choice(), Seeds(), show, modes=None if labelled else "auto"
        )
    print_outcome(outcome, as_json)
