"""How often limits break on references that lie on a limit: planar's boundary, and quad2d along x = 0.

A hugging step is one whose reference lies on the limit that the noise acts on. Goals: limits break in at
most 1 - p of the steps; with the true map at p = 0.9, also in at least 0.4 (1 - p) of the hugging steps.
"""

from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import numpy as np
import study_common as common
from workloads import drawn_samples

from hgpmpc.codegen.fitting import fit
from hgpmpc.sim import Flight, ModePlant, Regions, Route, Run, Scenario

PROBABILITIES = (0.9, 0.99)
ON_THE_LIMIT = 1e-3
CASES = (
    "True map",
    "Map from the survey",
    "Map after a run",
    "The zone has changed",
    "A patch on the limit has changed",
)


@dataclass(frozen=True)
class Task:
    """Both examples hug 0 with their first state. Each change turns the push there towards the limit."""

    survey: Run
    usual: Run
    changed: tuple[Run, Run]


def make_task(name: str, names: dict[str, Any]) -> Task:
    problem, survey = names["problem"], names["scenario"].runs[0]
    across, along = problem.map_over
    if name == "planar":
        route = names["boundary"]
    else:
        path = {"t": [0, 1.5, 4.5, 5, 8], "x": [1.5, 0, 0, 0, 0], "z": [0.5, 0.5, 3.5, 3.5, 0.5]}
        route = Route(path, follow=True, start={"x": 1.5, "vx": 0, "vz": 0, "theta": 0, "omega": 0})
    reference = Run(route, survey.plant).resolve(problem)

    def with_green(box: dict[str, tuple[float, float]]) -> Run:
        regions = Regions(survey.plant.where.default, [("green", box), *survey.plant.where.patches])
        return Run(reference, ModePlant(problem, names["modes"], regions))

    zone = {across: (-inf, 1.0)}
    changed = with_green(zone), with_green(zone | {along: (1.5, 2.5)})
    return Task(
        Run(survey.resolve(problem), survey.plant, survey=True), Run(reference, survey.plant), changed
    )


def count(flight: Flight) -> list[float]:
    broken, hugging = flight.broken.any(axis=1), flight.x_ref[1:, 0] < ON_THE_LIMIT
    return [flight.steps, broken.sum(), hugging.sum(), (flight.broken[:, 0] & hugging).sum(), flight.cost]


def fly(bench: common.Bench, task: Task, probability: float, seed: int) -> np.ndarray:
    (true,) = bench.study(Scenario([task.usual]), seed, "true", probability)
    _, first, second = bench.study(
        Scenario([task.survey, task.usual, task.usual]), seed, "learn", probability
    )
    trained = common.Bench(second.model, bench.folder, bench.settings)
    shifted = [trained.study(Scenario([run]), seed, "learn", probability)[0] for run in task.changed]
    return np.array([count(result.flight) for result in (true, first, second, *shifted)])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--example", choices=["planar", "quad2d"], help="only this one")
    parser.add_argument("--samples", type=int, help="fit on this many drawn samples, not the authors' 200")
    flags = parser.parse_args()
    rows, missed = [], []
    for name in [flags.example] if flags.example else ["planar", "quad2d"]:
        names = common.example(name)
        task = make_task(name, names)
        if flags.samples:
            model, _ = fit(names["problem"], [drawn_samples(name, flags.samples)])
        else:
            model = common.authors_model(names)
        with common.exported(model, flags) as bench:
            for p in PROBABILITIES:
                totals = np.sum(
                    common.over_seeds(partial(fly, bench, task, p), flags, f"{name}, p = {p}"), axis=0
                )
                for case, (steps, broken, hugging, broken_hugging, cost) in zip(CASES, totals, strict=True):
                    overall, near = broken / steps, broken_hugging / hugging
                    rows.append(
                        [f"`{name}`", p, case, f"{overall:.2%}", f"{near:.2%}", f"{cost / flags.seeds:.1f}"]
                    )
                    if overall > 1 - p + 1e-12:
                        missed.append(
                            f"{name}, p = {p}, {case.lower()}: limits break in {overall:.2%} of the steps"
                        )
                    if (p, case) == (0.9, CASES[0]) and near < 0.4 * (1 - p):
                        missed.append(
                            f"{name}, p = {p}, true map: only {near:.2%} of the hugging steps break"
                        )
    common.print_table(
        ["Example", "p", f"Case, {flags.seeds} seeds", "Of all steps", "Of hugging steps", "Cost"], rows
    )
    common.conclude(missed)


if __name__ == "__main__":
    main()
