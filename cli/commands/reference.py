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
    from ...codegen.model import Model
    from ...codegen.problem.file import load_problem
    from ...codegen.reference import write_reference
    from ...codegen.reference.planner import plan_reference
    from ...codegen.reference.route import read_route

    if output.resolve() in (route.resolve(), problem.resolve()):
        raise InputError(f"{output} is an input, and would be overwritten. Choose another -o.")
    loaded = Model.load(problem).problem if problem.is_dir() else load_problem(problem)
    first = dict(map(_assignment, start or []))
    wanted, unused = read_route(
        route, loaded, duration=duration, follow=follow, start=first, headroom=headroom
    )
    with progress() as show:
        show("Planning", 0, 0)
        plan = plan_reference(loaded, wanted)
    write_reference(output, loaded, plan.reference)

    warnings = [f"{route}: column {name!r} is not a state, and is ignored." for name in unused] + [
        *plan.warnings
    ]
    warn(warnings)
    steps = plan.reference.steps
    if as_json:
        print_json({"reference": output, "steps": steps, "misses": plan.misses, "warnings": warnings})
    else:
        misses = ", ".join(f"{miss:.2g} in {name}" for name, miss in plan.misses.items())
        print(f"Wrote {output}: {steps} steps, {steps * loaded.dt:g} s. Largest miss: {misses}.")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--start {text}: write STATE=VALUE, with a number as the value.") from None
