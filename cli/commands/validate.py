"""hgpmpc validate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..common import JsonFlag, print_json, progress, warn

MISSED = 3


def command(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="An exported folder, of either back end.")],
    logs: Annotated[list[str] | None, typer.Argument(metavar="[LOG]...", help="Logs to replay.")] = None,
    scenario: Annotated[Path | None, typer.Option(help="A problem file whose scenario is flown.")] = None,
    reference: Annotated[
        Path | None, typer.Option(help="The trajectory (CSV) to fly, or that the logs followed.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="How often each run is flown; by default 3.")] = None,
    samples: Annotated[
        int | None, typer.Option(help="Steps to solve again with IPOPT; by default 20.")
    ] = None,
    max_cost_gap: Annotated[
        float, typer.Option(help="The share of the cost that may be lost to IPOPT.")
    ] = 0.05,
    minlp_samples: Annotated[
        int | None, typer.Option(help="Steps to solve again with BONMIN; by default 3, and 0 for none.")
    ] = None,
    minlp_horizon: Annotated[
        int, typer.Option(help="Stages whose modes BONMIN chooses; halved on a time-out.")
    ] = 6,
    minlp_time_limit: Annotated[float, typer.Option(help="Seconds for one BONMIN solve.")] = 10.0,
    max_minlp_gap: Annotated[
        float | None, typer.Option(help="The share of the cost that may be lost to the MINLP.")
    ] = None,
    max_unexplained: Annotated[
        float, typer.Option(help="The share of steps whose residuals may fit no mode.")
    ] = 0.05,
    prove: Annotated[
        bool, typer.Option("--prove", help="Require the whole confidence interval to be within 1 - p.")
    ] = False,
    other_controller: Annotated[
        bool,
        typer.Option(
            "--other-controller", help="Another controller flew the logs: do not judge their limits."
        ),
    ] = False,
    tolerance_steps: Annotated[
        int | None, typer.Option(help="Steps of each flight with a flaw; by default 200, and 0 for none.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer steps for every check, and no MINLP.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Check an export against its model, IPOPT, the MINLP and its probability, and try it with flaws."""
    from ...sim.validation import Options, Verdict, validate

    counts = {
        "seeds": seeds,
        "samples": samples,
        "minlp_samples": minlp_samples,
        "tolerance_steps": tolerance_steps,
    }
    given: dict[str, Any] = {name: count for name, count in counts.items() if count is not None}
    options = (Options.quick if quick else Options)(
        **given,
        minlp_horizon=minlp_horizon,
        minlp_time_limit=minlp_time_limit,
        max_cost_gap=max_cost_gap,
        max_minlp_gap=max_minlp_gap,
        max_unexplained=max_unexplained,
        prove=prove,
        other_controller=other_controller,
    )
    with progress() as advance:
        report = validate(out, logs or (), scenario, reference, options, advance)
    warn(report.warnings)
    if as_json:
        print_json(report)
    else:
        build = f"{report.backend}, {report.precision} precision"
        print(f"{report.name} ({build}), on {report.steps} steps of {report.source}\n")
        print(f"{'':9} {'check':13} {'value':>8} {'allowed':>8}")
        for finding in report.findings:
            verdict = "MISS" if finding.verdict is Verdict.MISS else finding.verdict.value
            value, allowed = ("" if n is None else f"{n:.2g}" for n in (finding.value, finding.allowed))
            print(f"{verdict:9} {finding.name:13} {value:>8} {allowed:>8}  {finding.measure}")
            if finding.detail:
                print(f"{'':43}({finding.detail})")
        missed = [finding.name for finding in report.findings if finding.verdict is Verdict.MISS]
        print(f"\nMissed: {', '.join(missed)}." if missed else "\nPassed.")
    if not report.passed:
        raise typer.Exit(MISSED)
