"""hgpmpc fit"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common import JsonFlag, print_json, print_table, progress, warn

if TYPE_CHECKING:
    from ...codegen.fitting.report import FitReport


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
    add: Annotated[
        bool, typer.Option("--add", help="Keep MODEL's other modes, and add or replace these.")
    ] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Discard the model in MODEL, and its map.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the choice of subsets from long logs.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Learn a GP of the model's error for each mode, and report how well they predict."""
    from ...codegen.fitting.folder import earlier_model, fit_into
    from ...codegen.gp.samples import read_samples
    from ...codegen.problem.file import load_problem

    problem = load_problem(problem_file)
    earlier_model(out, problem, add, fresh)  # refuses a wrong folder before the logs are read
    with progress() as show:
        samples = []
        for done, log in enumerate(logs):
            show("Reading logs", done, len(logs))
            samples.append(read_samples(problem, log))
        _, report = fit_into(
            out,
            problem,
            samples,
            add=add,
            fresh=fresh,
            seed=seed,
            progress=lambda done, total: show("Fitting GPs", done, total),
        )
    if as_json:
        print_json({"model": out, **report.to_json()})
    else:
        _print_report(report)
        print(f"Saved the model in {out}")
    warn(report.warnings)


def _print_report(report: FitReport) -> None:
    print_table(
        [
            "mode",
            "rate",
            "samples",
            "outliers",
            "nominal",
            "one GP",
            "GP per mode",
            "95% band holds",
            "noise",
        ],
        [
            [
                *(score.mode, score.rate, score.samples, score.outliers, score.nominal_error),
                "-" if score.pooled_error is None else score.pooled_error,
                *(score.error, f"{score.coverage:.1%}", score.noise),
            ]
            for score in report.scores
        ],
        title="RMS error of each rate on held-out stretches",
    )
    if report.confusion:
        print_table(
            ["true mode", *report.modes, "samples in a window", "single samples right"],
            [
                [row.mode, *(f"{share:.0%}" for share in row.windows.values())]
                + [row.window, f"{row.samples[row.mode]:.0%}"]
                for row in report.confusion
            ],
            title="Which mode each held-out window looks like",
        )
    if report.evidence_weight < 0.95:
        print(
            "Errors are correlated in time: "
            f"a sample counts as {report.evidence_weight:.2g} of an independent one."
        )
    for note in report.notes:
        print(f"note: {note}")
