"""The paper's Tables I and II: every controller on `planar`, with the true map.

Each controller flies the figure 8 and the boundary at p = 0.99, at p = 0.9 and with no shrinking. The GPs
are fitted on the authors' 200 samples. docs/paper-tables.md discusses the results.
"""

import argparse
import sys
import tempfile
from dataclasses import asdict, astuple, dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from study_common import authors_model, conclude, example, print_table

from hgpmpc.codegen import ControllerSettings
from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller
from hgpmpc.runtime.errors import InputError, ToolError
from hgpmpc.sim import Reference, Run, fly
from hgpmpc.sim.campaign import run_campaign
from hgpmpc.sim.controllers import Region, make_controller
from hgpmpc.sim.controllers.regions import region_map

TASKS = {"figure8": "Table I: figure 8", "boundary": "Table II: boundary"}
SHRINKING = {"p = 0.99": 0.99, "p = 0.9": 0.9, "none": None}
LEAST_UNSHRUNK = 0.15  # of the steps: more than even p = 0.9 allows
# Slowest first, so that the workers finish together.
CONTROLLERS: dict[str, tuple[str, dict[str, Any]]] = {
    "MINLP, N = 10": ("minlp", {"horizon": 10, "time_limit": 300}),
    "MINLP, N = 6": ("minlp", {"horizon": 6, "time_limit": 300}),
    "Endo": ("endo", {}),
    "Exo": ("exo", {}),
    "`acados`": ("acados", {}),
    "`c`": ("c", {}),
    "`c`, as Exo": ("c", asdict(ControllerSettings.paper())),
}
REGIONS = [
    Region.box("red", [-np.inf, -np.inf], [1, np.inf]),
    Region.box("green", [1, 2], [np.inf, np.inf]),
    Region.box("blue", [1, -np.inf], [np.inf, 2]),
]


@dataclass(frozen=True)
class Job:
    controller: str
    task: str
    shrinking: str
    seed: int


@dataclass(frozen=True)
class Setting:
    """What every run needs."""

    model: Model
    plant: Any
    references: dict[str, Reference]
    exports: Path
    steps: int


def fly_job(setting: Setting, jobs: list[Job], index: int) -> dict[str, float]:
    job, model = jobs[index], setting.model
    (kind, options), probability = CONTROLLERS[job.controller], SHRINKING[job.shrinking]
    shrink = probability is not None
    controller: Any
    if kind in ("c", "acados"):
        controller = Controller.load(setting.exports / kind)
        changes = {key: value for key, value in options.items() if key in controller.options}
        controller.configure(**changes | {"shrink": shrink})
        controller.set_probability(probability or model.problem.probability)
        controller.set_map(region_map(REGIONS, model.modes))
    else:
        controller = make_controller(
            kind, model, regions=REGIONS, probability=probability, shrink=shrink, **options
        )
    flight = fly(
        model.problem, controller, setting.plant, setting.references[job.task], setting.steps, job.seed
    )
    if kind == "minlp":
        controller.close()
    return {
        "cost": flight.cost,
        "time": float(
            np.mean(getattr(controller, "solve_times", [result.time for result in flight.results]))
        ),
        "broken": flight.broken_steps,
        "unsolved": sum(not status.solved for status in flight.statuses),
    }


def plan_jobs(flags: argparse.Namespace) -> list[Job]:
    counts = {"minlp": flags.minlp_seeds, "endo": flags.ipopt_seeds, "exo": flags.ipopt_seeds}
    jobs = []
    for name, (kind, _) in CONTROLLERS.items():
        seeds = min(counts.get(kind, flags.seeds), flags.seeds)
        jobs += [Job(name, *rest) for rest in product(TASKS, SHRINKING, range(seeds))]
    return jobs


def table_rows(results: dict[Job, dict[str, float]], task: str) -> list[list[str]]:
    rows = []
    for shrinking in SHRINKING:
        for name in CONTROLLERS:
            jobs = [job for job in results if astuple(job)[:3] == (name, task, shrinking)]
            if not jobs:
                continue
            mean = {key: np.mean([results[job][key] for job in jobs]) for key in results[jobs[0]]}
            paired = np.mean([results[Job("`c`", task, shrinking, job.seed)]["cost"] for job in jobs])
            figures = (
                mean["cost"],
                mean["cost"] / paired,
                1e3 * mean["time"],
                mean["broken"],
                mean["unsolved"],
            )
            cells = map(format, figures, (".2f", ".3f", ".0f" if mean["time"] > 0.1 else ".3g", ".2f", ".2f"))
            rows.append([shrinking, name, str(len(jobs)), *cells])
    return rows


def missed_goals(results: dict[Job, dict[str, float]], steps: int) -> list[str]:
    """On the boundary, limits must break in at most 1 - p of the steps, and far more often unshrunk."""
    counts: dict[tuple[str, str], list[float]] = {}
    for job, result in results.items():
        if job.task == "boundary":
            counts.setdefault((job.controller, job.shrinking), []).append(result["broken"])
    missed = []
    for (name, shrinking), broken in counts.items():
        rate, probability = np.mean(broken) / steps, SHRINKING[shrinking]
        if rate < LEAST_UNSHRUNK if probability is None else rate > 1 - probability + 1e-9:
            missed.append(f"{name} (shrinking: {shrinking}) breaks a limit in {rate:.1%} of the steps")
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=30, help="for the exported controllers")
    parser.add_argument("--ipopt-seeds", type=int, default=5)
    parser.add_argument("--minlp-seeds", type=int, default=1, help="0 leaves the MINLP out")
    parser.add_argument("--quick", action="store_true", help="one seed and five steps, to see that it runs")
    parser.add_argument("--workers", type=int, default=-1, help="processes; -1 for every core")
    parser.add_argument(
        "--resume", type=Path, metavar="FOLDER", help="keep finished runs here, and skip those it has"
    )
    flags = parser.parse_args()
    flags.seeds, steps = (1, 5) if flags.quick else (flags.seeds, 100)

    planar, jobs = example("planar"), plan_jobs(flags)
    model, plant = authors_model(planar), planar["plant"]
    references = {task: Run(planar[task], plant).resolve(model.problem) for task in TASKS}
    results: dict[Job, dict[str, float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        setting = Setting(model, plant, references, Path(scratch), steps)
        ids = {backend: export(model, Path(scratch) / backend, backend).id for backend in ("c", "acados")}
        # A campaign for each kind of controller, so that a new export does not void the slow runs.
        for kind in dict.fromkeys(kind for kind, _ in CONTROLLERS.values()):
            if not (own := [job for job in jobs if CONTROLLERS[job.controller][0] == kind]):
                continue
            runs = run_campaign(
                partial(fly_job, setting, own),
                range(len(own)),
                flags.resume and flags.resume / f"{kind}{ids.get(kind, '')}",
                flags.workers,
                settings={"list of runs": [*map(astuple, own)], "length": steps},
                progress=lambda done, total: print(f"{done} of {total} runs", end="\r", file=sys.stderr),
            )
            results |= zip(own, runs, strict=True)
    headers = ["Shrinking", "Controller", "Seeds", "Cost", "Against `c`", "Step (ms)", "Broken", "Unsolved"]
    for task, title in TASKS.items():
        print(f"**{title}**\n")
        print_table(headers, table_rows(results, task))
    if not flags.quick:
        conclude(missed_goals(results, steps))


if __name__ == "__main__":
    try:
        main()
    except (InputError, ToolError) as error:
        sys.exit(f"error: {error}")
