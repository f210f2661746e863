"""quad2d and quad3d in closed loop on emulated Cortex-M processors, against their budgets and the host."""

import argparse
from pathlib import Path

import numpy as np
from study_common import conclude, print_table
from workloads import learnt_model, scenario_of, work_folder

from hgpmpc.codegen.export import export
from hgpmpc.runtime import Controller
from hgpmpc.sim import fly
from hgpmpc.sim.cortex import TARGETS, EmulatedController

KIB = 1024
# On the Cortex-M4F: flash, RAM and stack in bytes, then instructions at the median and at worst.
BUDGETS = {
    "quad2d": (92 * KIB, 24 * KIB, 2 * KIB, 90_000, 1_600_000),
    "quad3d": (152 * KIB, 28 * KIB, 2 * KIB, 235_000, 1_600_000),
}
COST_GAP = 0.01
MAX_ITERATIONS = {"quad2d": 34, "quad3d": 20}  # as much as fits the worst step


def provoke(controller, problem, steps):
    """Steps that spend the whole iteration cap: jumps to any state, and references far outside the limits."""
    random = np.random.default_rng(0)
    lower, upper = np.clip(problem.lower, -5, None), np.clip(problem.upper, None, 5)
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    for k in range(steps):
        if k % 4 == 0:
            x, goal = (
                middle + reach * half * random.uniform(-1, 1, len(half))
                for reach in (1.2, random.choice([1, 10]))
            )
            x = x[: problem.nx]
        u = controller.step(x, goal[: problem.nx], middle[problem.nx :]).u
        x = problem.next_state(x[None], u[None])[0]


def measure(name, target, folder, quick, max_iterations=None):
    problem, scenario = scenario_of(name)
    run = scenario.runs[1]
    flight = run.plant, run.resolve(problem), 60 if quick else None
    host = Controller.load(folder)
    host.set_map(None)
    with EmulatedController(folder, target) as controller:
        host.configure(max_iterations=MAX_ITERATIONS[name])
        controller.configure(max_iterations=max_iterations or MAX_ITERATIONS[name])
        gap = abs(fly(problem, controller, *flight).cost / fly(problem, host, *flight).cost - 1)
        flown = controller.report()
        provoke(controller, problem, 100 if quick else 1000)
        return flown, controller.report(), gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs, on the Cortex-M4F alone")
    parser.add_argument(
        "--folder", type=Path, help="keep the models and exports here, and use its models again"
    )
    parser.add_argument("--target", choices=TARGETS, help="only this one")
    parser.add_argument("--max-iterations", type=int, help="on the target; the host keeps the usual one")
    flags = parser.parse_args()
    rows, missed = [], []
    with work_folder(flags.folder) as folder:
        for name, budget in BUDGETS.items():
            export(learnt_model(name, folder), folder / name)
            for target in [flags.target] if flags.target else TARGETS[: 1 if flags.quick else None]:
                flown, provoked, gap = measure(name, target, folder / name, flags.quick, flags.max_iterations)
                sizes = flown.flash, flown.ram, provoked.stack
                counts = flown.instructions_median, flown.instructions_worst, provoked.instructions_worst
                cells = *(f"{size / KIB:.1f}" for size in sizes), *(f"{count:,}" for count in counts)
                rows.append([f"`{name}`", target, *cells, f"{gap:.4%}"])
                labels = "flash", "RAM", "stack", "median step", "worst step"
                for label, value, limit in zip(labels, (*sizes, counts[0], counts[2]), budget, strict=True):
                    if target == "cortex-m4" and value > limit:
                        missed.append(f"{name}: {label} is {value:,}, above {limit:,}")
                if gap > COST_GAP:
                    missed.append(f"{name} on {target}: the cost is {gap:.1%} from the host's")
    sizes = "Flash, KiB", "RAM, KiB", "Stack, KiB"
    print_table(
        ["Example", "Target", *sizes, "Median step", "Worst in the run", "Worst provoked", "Cost gap"], rows
    )
    conclude(missed)


if __name__ == "__main__":
    main()
