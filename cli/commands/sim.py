"""hgpmpc sim: fly a controller against a simulated plant."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...runtime.errors import InputError
from ..common import JsonFlag, print_json, print_table, progress, warn

if TYPE_CHECKING:
    from ...sim.report.job import Outcome


def command(
    source: Annotated[
        Path, typer.Argument(help="An export folder, a model folder, or a problem file with a scenario.")
    ],
    scenario: Annotated[Path | None, typer.Option(help="A Python file that defines `scenario`.")] = None,
    reference: Annotated[
        Path | None,
        typer.Option(help="Fly this CSV file once: on the scenario's last plant, else on the model itself."),
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The results' folder.")] = Path("results"),
    maps: Annotated[
        str | None,
        typer.Option(
            "--map", metavar="learn|keep|true", help="Learn it after each run, keep it, or use the plant's."
        ),
    ] = None,
    modes: Annotated[
        str | None,
        typer.Option(metavar="auto|COUNT", help="Withhold the training runs' labels, and find the modes."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A controller setting, or the preset `paper`."),
    ] = None,
    track: Annotated[
        bool, typer.Option("--track", help="Call `track`, on the tables of an export made with --reference.")
    ] = False,
    controller: Annotated[
        str,
        typer.Option(
            metavar="KIND", help="generated, or on IPOPT and BONMIN: nominal, exo, endo, fixed-mode, minlp."
        ),
    ] = "generated",
    fallback: Annotated[
        str | None,
        typer.Option(metavar="minlp", help="Let BONMIN answer the steps that the controller fails."),
    ] = None,
    minlp_horizon: Annotated[
        int | None, typer.Option(min=1, help="The MINLP's horizon; by default 6.")
    ] = None,
    minlp_time_limit: Annotated[float, typer.Option(min=0, help="Seconds for one MINLP solve.")] = 30.0,
    shrink_inside: Annotated[
        bool, typer.Option("--shrink-inside", help="Shrink the limits inside the MINLP.")
    ] = False,
    target: Annotated[
        str | None,
        typer.Option(metavar="cortex-m4|cortex-m7", help="Run the C code on an emulated processor."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="The first seed of the plant's noise.")] = 0,
    seeds: Annotated[int, typer.Option(min=1, max=10**6, help="Fly the scenario this many times.")] = 1,
    workers: Annotated[int, typer.Option(help="Processes to share the seeds; -1 for every core.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler for the seeds.")
    ] = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep finished seeds here, and skip those it has.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Fly the controller against a simulated plant, and write logs and a report."""
    from ...sim.report.job import Seeds, simulate
    from ...sim.study.choice import Choice, parse_settings

    if fallback not in (None, "minlp"):
        raise InputError(f"--fallback takes minlp; not {fallback!r}.")
    learns = target is None and not track and (scenario is not None or source.is_file())
    choice = Choice(
        kind=controller,
        maps=maps or ("learn" if learns else "keep"),  # type: ignore[arg-type]
        settings=parse_settings(settings or []),
        track=track,
        fallback=fallback is not None,
        target=target,
        minlp_horizon=minlp_horizon,
        minlp_time_limit=minlp_time_limit,
        shrink_inside=shrink_inside,
    )
    with progress() as show:
        campaign = Seeds(seed, seeds, workers, scheduler, resume)
        outcome = simulate(source, output, choice, campaign, show, scenario, reference, modes)
    print_outcome(outcome, as_json)


def print_outcome(outcome: "Outcome", as_json: bool) -> None:
    """Print the table of runs, and where the results are."""
    from ...sim.study.results import table

    warn(outcome.warnings)
    if as_json:
        print_json(outcome)
        return
    for note in outcome.notes:
        print(note)
    print_table(
        *table(outcome.runs), title=f"Means over {outcome.seeds} seeds" if outcome.seeds > 1 else None
    )
    if outcome.target is not None:
        print_table(["On the target", ""], outcome.target.rows())
    places = {
        "Logs": outcome.logs[0].parent,
        "Model": outcome.model,
        "Report": outcome.report,
        "C code": outcome.controller,
    }
    for label, path in places.items():
        if path is not None:
            print(f"{label + ':':8}{path}")
