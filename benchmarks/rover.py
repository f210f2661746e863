"""The rover's double lane change: a learnt map against the nominal and the fixed-mode controllers.

Goal: in the last run, the default controller costs less than each of them.
"""

from functools import partial
from typing import Any

import numpy as np
import study_common as common

from hgpmpc.codegen.fitting import fit
from hgpmpc.sim import Scenario
from hgpmpc.sim.scenario.logs import training_flights
from hgpmpc.sim.study import flight_samples
from hgpmpc.sim.study.choice import parse_settings

ROWS: dict[str, dict[str, Any]] = {
    "Default, learnt map": {},
    "Nominal model": {"learnt": False},
    "Default, mode fixed over the horizon": {"hold_mode": True},
    "Paper's settings, mode fixed over the horizon": parse_settings(["paper", "hold_mode=true"]),
    "Paper's settings, learnt map": parse_settings(["paper"]),
    "Default, true map": {"maps": "true"},
}
RIVALS = list(ROWS)[1:4]


def fly(bench: common.Bench, scenario: Scenario, options: dict[str, Any], seed: int) -> np.ndarray:
    flights = [result.flight for result in bench.study(scenario, seed, **options)[1:]]
    return np.array([[f.cost, np.abs(f.x - f.x_ref)[:, 1].max(), f.broken_steps] for f in flights])


def main() -> None:
    flags = common.parser(__doc__).parse_args()
    rover = common.example("rover")
    problem, scenario = rover["problem"], rover["scenario"]
    training = training_flights(problem, scenario)
    model, _ = fit(
        problem, [flight_samples(flight, name, labelled=True) for name, flight in training.items()]
    )
    with common.exported(model, flags) as bench:
        means = {
            name: np.mean(common.over_seeds(partial(fly, bench, scenario, options), flags, name), axis=0)
            for name, options in ROWS.items()
        }
    runs = [f"Run {run}" for run in range(2, len(scenario.runs) + 1)]
    common.print_table(
        [f"Controller, {flags.seeds} seeds", *runs, "Last run: largest error in y", "Steps off the road"],
        [
            [name, *(f"{cost:.1f}" for cost in mean[:, 0]), f"{mean[-1, 1]:.3f} m", f"{mean[-1, 2]:.1f}"]
            for name, mean in means.items()
        ],
    )
    ours = means["Default, learnt map"][-1, 0]
    common.conclude([f"{ours:.1f} is not below {name!r}" for name in RIVALS if not ours < means[name][-1, 0]])


if __name__ == "__main__":
    main()
