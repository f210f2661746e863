"""Flies other projects' problems at the default settings, beside IPOPT: python -m benchmarks.suite

It fails where a run costs 3% more than IPOPT's, or breaks a limit that IPOPT keeps. With --recovery it flies
two drones from far starts instead, and fails where only IPOPT recovers.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller

from . import CASES, QUICK, recovery
from .case import fly, generated, limits_lost
from .peer import ipopt

MOST_COST = 1.03


def _controller(problem: Problem, flags: argparse.Namespace, scratch: str) -> Controller:
    folder = Path(scratch, problem.name)
    export(Model.nominal(problem), folder, backend=flags.backend, precision=flags.precision)
    controller = Controller.load(folder)
    if flags.max_iterations:
        controller.configure(max_iterations=flags.max_iterations)
    return controller


def _compare(name: str, flags: argparse.Namespace, scratch: str) -> bool:
    case, statuses = CASES[name](), Counter[str]()
    ours = fly(case, generated(_controller(case.problem, flags, scratch), statuses))
    if case.chaotic:
        print(f"| `{name}` | | | {dict(statuses)} |", flush=True)
        return ours.unsolved == 0
    theirs = fly(case, ipopt(case))
    ratio, lost = ours.cost / theirs.cost, limits_lost(case.problem, ours, theirs)
    note = f"; IPOPT failed {theirs.unsolved} times" if theirs.unsolved else ""
    print(f"| `{name}` | {ratio:.3f} | {', '.join(lost) or 'none'} | {dict(statuses)}{note} |", flush=True)
    return ratio <= MOST_COST and not lost


def _recover(name: str, flags: argparse.Namespace, scratch: str) -> bool:
    """IPOPT is slow, so it flies only the seeds that the generated controller fails."""
    cases, statuses = [getattr(recovery, name)(seed) for seed in range(flags.recovery)], Counter[str]()
    controller = _controller(cases[0].problem, flags, scratch)
    failed = [
        seed
        for seed, case in enumerate(cases)
        if not recovery.recovered(case, fly(case, generated(controller, statuses)))
    ]
    print(f"{name}: of {len(cases)} seeds, {failed or 'none'} fail; {dict(statuses)}", flush=True)
    lost = [seed for seed in failed if recovery.recovered(cases[seed], fly(cases[seed], ipopt(cases[seed])))]
    if failed:
        print(f"{name}: IPOPT recovers from {lost or 'none'}")
    return not lost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(CASES)}; with --recovery, crazyflie or quad3d"
    )
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    parser.add_argument("--recovery", type=int, nargs="?", const=200, metavar="SEEDS")
    parser.add_argument("--backend", default="c", choices=["c", "acados"])
    parser.add_argument("--precision", default="single", choices=["single", "double"])
    parser.add_argument("--max-iterations", type=int)
    flags = parser.parse_args()
    known = ("quad3d", "crazyflie") if flags.recovery else tuple(CASES)
    if unknown := set(flags.names) - set(known):
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    names = flags.names or (QUICK if flags.quick and not flags.recovery else known)
    if not flags.recovery:
        print("| Case | Cost over IPOPT's | Limits that only IPOPT keeps | Statuses |\n|---|---:|---|---|")
    with tempfile.TemporaryDirectory(prefix="hgpmpc-suite-") as scratch:
        missed = [
            name for name in names if not (_recover if flags.recovery else _compare)(name, flags, scratch)
        ]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
