"""quad3d in RotorPy: the tracking error with a learnt map, with one GP for all zones, and with no learning.

The GPs are fitted on one training flight in each zone's wind. The map is learnt from one lap flown by the
nominal controller. All controllers then fly the same laps, with the same gusts and sensor noise.
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from study_common import conclude, print_table
from workloads import scenario_of

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.mapping import update_map
from hgpmpc.runtime import Controller
from hgpmpc.sim import fly
from hgpmpc.sim.scenario.logs import training_flights
from hgpmpc.sim.study import flight_samples, use_map


def load(model, folder, **options):
    if not folder.exists():
        export(model, folder)
    controller = Controller.load(folder)
    controller.configure(**options)
    return controller


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laps", type=int, default=4)
    parser.add_argument("--quick", action="store_const", dest="laps", const=1, help="one lap")
    laps = parser.parse_args().laps
    problem, scenario = scenario_of("quad3d")
    plant, lap = scenario.runs[-1].plant, scenario.runs[-1].resolve(problem)
    training = [
        flight_samples(flight, name, True) for name, flight in training_flights(problem, scenario).items()
    ]
    zoned = fit(problem, training)[0]
    pooled = fit(problem, [dataclasses.replace(part, modes=np.full(len(part), "all")) for part in training])[
        0
    ]

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        controllers = {
            "Nominal model": load(zoned, folder / "zoned", learnt=False),
            "One GP for all zones": load(pooled, folder / "pooled"),
            "A GP per zone, no map yet": load(zoned, folder / "zoned"),
            "A GP per zone, learnt map": load(zoned, folder / "zoned"),
        }
    nominal, _, _, mapped = controllers.values()
    survey = fly(problem, nominal, plant, lap, seed=1000)
    use_map(mapped, update_map(zoned, flight_samples(survey, "survey"))[0])

    rows, errors = [], []
    for name, controller in controllers.items():
        flights = [fly(problem, controller, plant, lap, seed=seed) for seed in range(laps)]
        distance = np.concatenate([np.linalg.norm((f.x - f.x_ref)[:, :3], axis=1) for f in flights])
        errors.append(np.inf if any(f.diverged for f in flights) else np.sqrt(np.mean(distance**2)))
        unsolved = sum(not status.solved for flight in flights for status in flight.statuses)
        rows.append(
            [
                name,
                f"{100 * errors[-1]:.1f}",
                f"{100 * distance.max():.1f}",
                f"{errors[-1] / errors[0]:.2f}",
                unsolved,
            ]
        )
    print_table(["Controller", "RMS error, cm", "Worst, cm", "RMS against nominal", "Steps not solved"], rows)
    goals = {
        "at most half the nominal controller's error": errors[3] <= errors[0] / 2,
        "less error than with one GP for all zones": errors[3] < errors[1],
    }
    conclude([goal for goal, met in goals.items() if not met])


if __name__ == "__main__":
    main()
