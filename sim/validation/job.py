"""`validate`: gather the steps, and run every check on them."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen.reference import Reference, read_reference
from ...runtime.errors import InputError
from ..scenario import Scenario, compare_problems, load_scenario
from . import episodes, learnt, posing, solvers
from .episodes import Episode
from .findings import Validation, Verdict
from .hybrid import check_minlp
from .promise import check_limits, check_residuals, check_scenario
from .subject import Subject
from .tolerance import check_tolerance

Progress = Callable[[str, int, int], None]
SHADOWED = 10  # steps that the NumPy step follows, for each sample


@dataclass(frozen=True, kw_only=True)
class Options:
    """How thorough and how strict a validation is. docs/validate.md describes each."""

    seeds: int = 3
    samples: int = 20
    minlp_samples: int = 3
    minlp_horizon: int = 6
    minlp_time_limit: float = 10.0
    max_cost_gap: float = 0.05
    max_minlp_gap: float | None = None
    max_unexplained: float = 0.05
    prove: bool = False
    other_controller: bool = False
    tolerance_steps: int = 200
    tolerance_flights: int = 4

    @classmethod
    def quick(cls, **changes: Any) -> "Options":
        """Fewer steps for every check, and no MINLP."""
        few = {"seeds": 1, "samples": 5, "minlp_samples": 0, "tolerance_steps": 100, "tolerance_flights": 3}
        return cls(**few | changes)

    def __post_init__(self) -> None:
        least = {
            "seeds": 1,
            "samples": 1,
            "minlp_horizon": 1,
            "minlp_time_limit": 1e-3,
            "tolerance_flights": 1,
        }
        for name, value in vars(self).items():
            if value is not None and not value >= least.get(name, 0):
                raise InputError(
                    f"--{name.replace('_', '-')} must be at least {least.get(name, 0)}, not {value}"
                )
        if self.max_minlp_gap is not None and not self.minlp_samples:
            raise InputError("--max-minlp-gap needs --minlp-samples of 1 or more")
        if self.prove and self.other_controller:
            raise InputError(
                "--prove needs this controller's own steps, so it cannot go with --other-controller"
            )


def validate(
    folder: str | Path,
    logs: Sequence[str | Path] = (),
    scenario: str | Path | None = None,
    reference: Reference | str | Path | None = None,
    options: Options | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Check the export in `folder`, which is compiled and run but not changed.

    The steps come from `logs`, or from flying the plants in the file `scenario`, or with neither from flying
    the export's own model.
    """
    options, show = options or Options(), progress or (lambda activity, done, total: None)
    if logs and scenario:
        raise InputError("give either logs or --scenario: their broken limits cannot be counted together")
    if options.other_controller and not logs:
        raise InputError("--other-controller says who flew the logs, but none were given")
    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as scratch:
        show("compiling the sources", 0, 0)
        subject = Subject(Path(folder), Path(scratch))
        problem = subject.problem
        if isinstance(reference, str | Path):
            reference = read_reference(reference, problem)
        warnings: list[str] = []
        written, world, source = None, None, ", ".join(map(str, logs)) or "the export's own model"
        if scenario:
            (written, world), source = load_scenario(scenario), f"the plant in {scenario}"
            warnings += compare_problems(written, problem, Path(scenario), Path(folder))
        runs = _gather(subject, logs, world, reference, options, show, warnings)

        total = sum(run.flight.steps for run in runs)
        chosen, few = (episodes.spread_over(total, n) for n in (options.samples, options.minlp_samples))
        controller, steps, posed = subject.controller(), [], {}
        for index, step in enumerate(episodes.replay(problem, controller, runs)):
            steps.append(step)
            if index in chosen or index in few:
                posed[index] = step, controller.stage_data()
        ranges = solvers.input_ranges(problem, steps)
        visited = np.vstack([run.flight.signals[:-1] for run in runs])
        samples, minlp_samples = ([posed[index] for index in sorted(some)] for some in (chosen, few))

        show("comparing the maps, GPs and margins", 0, 0)
        findings = (
            subject.check_files(),
            check_scenario(written, problem),
            solvers.check_library(subject, runs, ranges),
            *learnt.check_maps(subject, visited),
            *learnt.check_gps(subject, visited),
            posing.check_problem(subject, runs, SHADOWED * options.samples, [step for step, _ in samples]),
            posing.check_tables(subject),
            *solvers.check_steps(problem, steps, ranges),
            solvers.check_converged(subject, runs, chosen, ranges, partial(show, "converging beside IPOPT")),
            *solvers.check_real_time(
                problem, samples, ranges, options.max_cost_gap, partial(show, "comparing with IPOPT")
            ),
            *check_minlp(
                subject.model,
                minlp_samples,
                ranges,
                options.minlp_horizon,
                options.minlp_time_limit,
                options.max_minlp_gap,
                partial(show, "comparing with the MINLP"),
            ),
            check_residuals(subject.model, runs, options.max_unexplained),
            check_limits(
                [run.flight for run in runs], judge=not options.other_controller, prove=options.prove
            ),
            *check_tolerance(
                subject,
                max((run.flight for run in runs), key=lambda flight: flight.steps),
                ranges,
                options.tolerance_steps,
                options.tolerance_flights,
                partial(show, "trying flaws"),
            ),
        )
    missed = [finding.name for finding in findings if finding.verdict is Verdict.MISS]
    if logs and "limits" in missed:
        warnings.append(
            "the limits were counted in the logs; if this export did not fly them, add --other-controller"
        )
    manifest = subject.manifest
    return Validation(
        manifest.name,
        manifest.backend,
        manifest.precision,
        source,
        total,
        not missed,
        findings,
        tuple(warnings),
    )


def _gather(
    subject: Subject,
    logs: Sequence[str | Path],
    scenario: Scenario | None,
    reference: Reference | None,
    options: Options,
    show: Progress,
    warnings: list[str],
) -> list[Episode]:
    """The episodes to check. What the user should know about them is added to `warnings`."""
    found: list[Episode] = []
    for done, log in enumerate(logs):
        show("reading the logs", done, len(logs))
        stretches, notes = episodes.from_log(subject.problem, str(log), reference)
        found += stretches
        warnings += notes
    if not logs:
        if scenario:
            runs = episodes.scenario_runs(scenario, reference)
        else:
            runs = [episodes.model_run(subject, reference)]
            warnings.append(
                "no log or --scenario was given, so this says nothing about how well the model fits the robot"
            )
        for episode in episodes.flights(subject, runs, range(options.seeds)):
            found.append(episode)
            show("flying", len(found), options.seeds * len(runs))
    kept = episodes.distinct(found)
    if len(kept) < len(found):
        warnings.append(
            f"{len(found) - len(kept)} of {len(found)} runs repeat another exactly, and do not count"
        )
    return kept
