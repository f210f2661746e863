"""What each part of the default controller is worth on quad2d, whose zones change after run 3.

Mean closed-loop cost on the authors' samples and references. The first row is held to the goals.
"""

from functools import partial
from typing import Any

import numpy as np
import study_common as common

from hgpmpc.sim import Scenario

GOALS = {2: 43, 3: 30, 4: 41, 5: 41, 6: 38}
ROWS: dict[str, dict[str, Any]] = {
    "Default": {},
    "Without the correction in flight": {"correction": False},
    "Without the GP's slope": {"slope": False},
    "Without either": {"correction": False, "slope": False},
    "Without margins": {"shrink": False},
    "With no map at all": {"maps": "keep"},
    "With the true map": {"maps": "true"},
}


def fly(bench: common.Bench, scenario: Scenario, options: dict[str, Any], seed: int) -> np.ndarray:
    flights = [result.flight for result in bench.study(scenario, seed, **options)[1:]]
    return np.array([[f.cost, f.broken_steps, sum(not s.solved for s in f.statuses)] for f in flights])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--default-only", action="store_true", help="only the first row")
    flags = parser.parse_args()
    quad2d = common.example("quad2d")
    model, scenario = common.authors_model(quad2d), common.authors_scenario(quad2d)
    with common.exported(model, flags) as bench:
        means = {
            name: np.mean(common.over_seeds(partial(fly, bench, scenario, options), flags, name), axis=0)
            for name, options in list(ROWS.items())[: 1 if flags.default_only else None]
        }
    steps = sum(run.steps or 0 for run in scenario.runs[1:])
    common.print_table(
        [
            f"Controller, {flags.seeds} seeds",
            *(f"Run {run}" for run in range(2, 7)),
            "Limit broken",
            "Unsolved",
        ],
        [
            [
                name,
                *(f"{cost:.1f}" for cost in mean[:, 0]),
                *(f"{n / steps:.2%}" for n in mean[:, 1:].sum(axis=0)),
            ]
            for name, mean in means.items()
        ],
    )
    costs = dict(enumerate(means["Default"][:, 0], start=2))
    common.conclude(
        [
            f"run {run} costs {costs[run]:.1f}, above {most}"
            for run, most in GOALS.items()
            if not costs[run] <= most
        ]
    )


if __name__ == "__main__":
    main()
