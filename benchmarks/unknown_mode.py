"""How soon `step` flags a mode that was never fitted, and how often it flags an ordinary step.

quad2d on the authors' samples and references. After runs 1 to 3, a fourth mode takes the place of the
zone at the top right. Goals: flagged within 10 steps of entering it; under 1% of ordinary steps flagged.

"Distance" is the RMS error of the best-fitting GP over those 10 steps, in its own deviations. At about 2,
the mode lies within that GP's 95% band.
"""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
import study_common as common

from hgpmpc.sim import Flight, Mode, ModePlant, Run, Scenario
from hgpmpc.sim.study import flight_samples

WITHIN = 10
FALSE_FLAGS = 0.01
# The three fitted modes push x by up to about 1 m/s, with noise of 0.075 to 0.125 m/s.
FOURTH_MODES = {
    "Steady wind of 1.5 m/s": Mode({"x": 1.5}, {"x": 0.1}),
    "Steady wind of -1 m/s": Mode({"x": -1.0}, {"x": 0.1}),
    "Calm": Mode({}, {"x": 0.1}),
    "Gusts of 0.6 m/s": Mode({}, {"x": 0.6}),
}


def flags_of(flight: Flight) -> np.ndarray:
    return np.array([result.unknown_mode for result in flight.results], dtype=bool)


def steps_to(events: np.ndarray) -> float:
    return float(events.argmax()) if events.any() else inf


def fly(bench: common.Bench, scenario: Scenario, strange: list[Run], seed: int) -> dict[str, Any]:
    results = bench.study(scenario, seed)
    trained = replace(bench, model=results[2].model)
    rows = []
    for run in strange:
        (result,) = trained.study(Scenario([run]), seed, compare=True)
        assert result.nominal is not None
        flagged, inside = flags_of(result.flight), np.array(result.flight.modes) == "fourth"
        entered = int(inside.argmax())
        left = entered + int(inside[entered:].argmin())
        # The step after entering is the first that can see the new mode's residual.
        raised, cleared = 1 + steps_to(flagged[entered + 1 : left + 1]), steps_to(~flagged[left:])
        samples, first = flight_samples(result.flight, "fourth"), slice(entered, entered + WITHIN)
        mean, variance = bench.model.predict(samples.z[first])
        distance = np.sqrt(((samples.residual[first, None] - mean) ** 2 / variance).mean(axis=0).min())
        rows.append([distance, raised, cleared, result.flight.cost, result.nominal.cost])
    return {"ordinary": [flags_of(result.flight).mean() for result in results[1:]], "strange": np.array(rows)}


def main() -> None:
    flags = common.parser(__doc__).parse_args()
    quad2d = common.example("quad2d")
    model, scenario = common.authors_model(quad2d), common.authors_scenario(quad2d)
    zones = quad2d["zones"](middle="green", corner="fourth")
    plants = [
        ModePlant(model.problem, quad2d["modes"] | {"fourth": mode}, zones) for mode in FOURTH_MODES.values()
    ]
    strange = [replace(scenario.runs[-1], plant=plant) for plant in plants]
    with common.exported(model, flags) as bench:
        seeds = common.over_seeds(partial(fly, bench, scenario, strange), flags, "quad2d")

    rows, missed = [], []
    for name, figures in zip(
        FOURTH_MODES, np.stack([seed["strange"] for seed in seeds], axis=-1), strict=True
    ):
        distance, raised, cleared, cost, nominal = figures
        in_time = f"{np.sum(raised <= WITHIN)} of {flags.seeds}"
        delays = [
            f"{value:.1f}" if value < inf else "never"
            for value in (raised.mean(), raised.max(), cleared.mean())
        ]
        costs = f"{cost.mean():.0f}", f"{nominal.mean():.0f}"
        rows.append([name, f"{distance.mean():.1f}", *delays[:2], in_time, delays[2], *costs])
        if not raised.mean() <= WITHIN:
            missed.append(f"{name.lower()} is flagged within {WITHIN} steps in {in_time} seeds")
    headers = [
        "Fourth mode",
        "Distance",
        "Steps to the flag",
        "Worst",
        f"Within {WITHIN}",
        "Steps to clear",
        "Cost",
        "Nominal cost",
    ]
    common.print_table(headers, rows)
    ordinary = np.mean([seed["ordinary"] for seed in seeds], axis=0)
    by_run = ", ".join(f"{share:.2%}" for share in ordinary)
    print(f"Ordinary steps flagged: {ordinary.mean():.2%} (runs 2 to 6: {by_run}).\n")
    if ordinary.mean() >= FALSE_FLAGS:
        missed.append(f"{ordinary.mean():.2%} of ordinary steps are flagged")
    common.conclude(missed)


if __name__ == "__main__":
    main()
