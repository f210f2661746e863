"""`hgpmpc label`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..common import JsonFlag, print_json, warn


def command(
    folder: Annotated[Path, typer.Argument(metavar="MODEL", help="The model folder; it is not changed.")],
    log: Annotated[str, typer.Argument(metavar="LOG", help="One run. Its own labels are not used.")],
    output: Annotated[Path, typer.Option("--output", "--out", "-o", help="The CSV file to write.")],
    as_json: JsonFlag = False,
) -> None:
    """Name the mode of each sample in a log, or mark it unknown."""
    from ...codegen.fitting.maps import label_run

    labels = label_run(folder, log, output)
    warn(labels.warnings)
    samples = len(labels.t)
    if as_json:
        print_json(
            {"output": output, "samples": samples, "counts": labels.counts, "warnings": labels.warnings}
        )
        return
    print(replace(labels, warnings=()))
    print(f"Wrote {output}")
