"""hgpmpc reference: plan a reference trajectory."""

from pathlib import Path
from typing import Annotated

import typer

from ...runtime.errors import InputError
from ..common import JsonFlag, print_json, progress, warn


def command(
    problem: Annotated[Path, typer.Argument(help="A problem file, or a model folder.")],
    route: Annotated[Path, typer.Argument(help="A CSV file: a column for some states, and optionally t.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The reference's CSV file.")],
    follow: Annotated[
        bool, typer.Option("--follow", help="The rows are a sampled path to stay on, not waypoints.")
    ] = False,
    duration: Annotated[float | None, typer.Option(help="Seconds from the first row to the last.")] = None,
    start: Annotated[
        list[str] | None, typer.Option(metavar="STATE=VALUE", help="Fix a state in the first row.")
    ] = None,
    headroom: Annotated[float, typer.Option(help="The share of each input's reach left to feedback.")] = 0.1,
    as_json: JsonFlag = False,
) -> None:
    """Turn waypoints or a path into a trajectory that the nominal model can follow."""
    from ...codegen.reference.job import make_reference

    first = dict(map(_assignment, start or []))
    with progress() as show:
        show("Planning", 0, 0)
        plan = make_reference(
            problem, route, output, duration=duration, follow=follow, start=first, headroom=headroom
        )
    warn(plan.warnings)
    steps = plan.reference.steps
    if as_json:
        print_json({"reference": output, "steps": steps, "misses": plan.misses, "warnings": plan.warnings})
    else:
        misses = ", ".join(f"{miss:.2g} in {name}" for name, miss in plan.misses.items())
        print(f"Wrote {output}: {steps} steps. Largest miss: {misses}.")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--start {text}: write STATE=VALUE, with a number as the value.") from None
