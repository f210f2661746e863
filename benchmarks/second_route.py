"""Whether the map forgets: quad2d learns the authors' figure 8, then flies another route once.

Accuracy is taken at the points of a further figure 8, which the map never learns from. The default mapper
may lose at most 2 points. The controller is the default one for both mappers.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import study_common as common

from hgpmpc.codegen import MapperSettings
from hgpmpc.sim import Route, Run, Scenario
from hgpmpc.sim.study import map_accuracy

MOST_LOST = 2.0
ROUTES = {
    "Round the walls": Route(
        {"t": [0, 2, 4, 6, 8], "x": [0, 3.8, 3.8, 0.2, 0.2], "z": [0, 0.3, 3.8, 3.8, 0.3]}
    ),
    "Zigzag across the 8": Route(
        {"t": [0, 2, 3.5, 5, 6.5, 8], "x": [0, 1.3, 1.8, 2.5, 3, 2.5], "z": [0, 3.6, 0.4, 3.6, 0.4, 1]}
    ),
    "Inside one zone": Route(
        {"t": [0, 2, 4, 6, 8], "x": [0, 0.7, 0.2, 0.7, 0.3], "z": [0, 0.2, 0.7, 0.7, 0.3]}
    ),
}
MAPPERS = {"Default": MapperSettings(), "Paper's": MapperSettings.paper()}


def fly(bench: common.Bench, first: Scenario, seconds: list[Run], mapper: MapperSettings, seed: int) -> list:
    """Per second route: the accuracy in % along the first route before and after it, and along itself."""
    problem = bench.model.problem.replace(mapper=replace(mapper, seed=seed))
    learnt = replace(bench, model=bench.model.replace(problem=problem)).study(first, seed)[-1]
    bench = replace(bench, model=learnt.model)

    def accuracy(model, result) -> float:
        points = result.flight.x[:, list(problem.map_indices)]
        return 100 * map_accuracy(model, result.run.plant.where, points)

    (again,) = bench.study(Scenario([learnt.run]), 1000 + seed)
    others = [bench.study(Scenario([second]), 2000 + seed)[0] for second in seconds]
    before = accuracy(learnt.model, again)
    return [[before, accuracy(other.model, again), accuracy(other.model, other)] for other in others]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--default-only", action="store_true", help="leave out the paper's slow mapper")
    flags = parser.parse_args()
    quad2d = common.example("quad2d")
    first = Scenario(common.authors_scenario(quad2d).runs[:3])
    seconds = [Run(route, quad2d["before"], name=name) for name, route in ROUTES.items()]
    seconds = [replace(run, reference=run.resolve(quad2d["problem"])) for run in seconds]
    rows, missed = [], []
    with common.exported(common.authors_model(quad2d), flags) as bench:
        for name, mapper in list(MAPPERS.items())[: 1 if flags.default_only else None]:
            seeds = np.array(common.over_seeds(partial(fly, bench, first, seconds, mapper), flags, name))
            for route, (before, after, second) in zip(ROUTES, seeds.transpose(1, 2, 0), strict=True):
                lost = before - after
                figures = [f"{share.mean():.1f}%" for share in (before, after, second)]
                rows.append([name, route, *figures, f"{lost.mean():.1f}", f"{lost.max():.1f}"])
                if name == "Default" and not lost.mean() <= MOST_LOST:
                    missed.append(f"{route}: {lost.mean():.1f} points lost, above {MOST_LOST}")
    headers = [
        f"Mapper, {flags.seeds} seeds",
        "Second route",
        "Figure 8 before",
        "after",
        "On the second route",
    ]
    common.print_table([*headers, "Points lost", "Worst seed"], rows)
    common.conclude(missed)


if __name__ == "__main__":
    main()
