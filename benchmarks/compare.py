"""The whole step of hgpmpc beside the solve alone of acados, on every run. It prints the table of speed.md.

The wheel's acados always runs, and so does the one at ACADOS_SOURCE_DIR if that is set.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from rivals import recorded
from rivals.acados import Acados
from rivals.acados_run import Pilot
from rivals.acados_search import MEASURES, Search, Standard
from rivals.report import Ours, Peer, Row, print_rows, progress
from suite.case import Case, fly
from workloads import RUNS, figure, machine, run_of, with_map, work_folder

from hgpmpc.codegen.export import export
from hgpmpc.codegen.export.backends.acados.installation import find_acados, wheel_acados
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller
from hgpmpc.runtime.result import Array
from hgpmpc.sim.study import timing

PARTS = ("hgpmpc", "acados", "export", "linear", "nonlinear")
BUDGETS = (4, 6, 8, 12, 16, 24, 34, 50, 100, 200)
"""The values of `max_iterations` among which the least that controls as well as the default is sought."""
OTHERS = {"linear": ("planar", "planar-limits"), "nonlinear": ("quad2d",)}
"""The runs on which solvers other than acados are timed."""


class Flown:
    """A run of hgpmpc in single precision, at its default settings but for `options`."""

    def __init__(self, case: Case, exported: Path, **options: Any) -> None:
        self.case, self.controller, self.calls = case, Controller.load(exported), list[timing.Call]()
        self.controller.configure(**options)

        def control(x: Array, x_ref: Array, u_ref: Array) -> tuple[Array, bool]:
            self.calls.append(timing.Call(x, x_ref.copy(), u_ref.copy(), cold=not self.calls))
            result = timing.replay(self.controller, self.calls[-1])
            return result.u, result.status.solved

        with np.errstate(all="ignore"):  # too small a budget may lose control
            self.outcome = fly(case, control)

    def timed(self, seconds: Array) -> Ours:
        budget = self.controller.options["max_iterations"]
        return Ours(seconds, self.outcome.cost, self.outcome.unsolved, budget)

    def measure(self) -> Array:
        return timing.time_calls(self.controller, self.calls)

    def measure_python(self) -> Array:
        """What `Controller.step` adds to each step's time in C."""
        controller, seconds = self.controller, []
        controller.reset()
        for call in self.calls:
            began = perf_counter()
            controller.step(call.x, call.x_ref, call.u_ref)
            seconds.append(perf_counter() - began - controller.compiled_time)
        return np.array(seconds)


def _export_times(name: str, model: Model, scratch: Path) -> list[float]:
    """Seconds of the whole command with an empty cache, and then, if there is a map, with a new one."""
    environment = {**os.environ, "XDG_CACHE_HOME": str(scratch / "cache"), "CCACHE_DISABLE": "1"}

    def timed(model: Model, out: str) -> float:
        model.save(scratch / f"{out}-model")
        command = [sys.executable, "-m", "hgpmpc.cli", "export", f"{out}-model", "-o", out]
        began = perf_counter()
        subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
        return perf_counter() - began

    seconds = [timed(model, "export")]
    if model.problem.map_over:
        seconds.append(timed(with_map(name.partition("-")[0], model, runs=1), "remapped"))
    return seconds


def _fastest(measures: Sequence[Callable[[], Array]], repeats: int) -> list[Array]:
    """Each step's fastest repeat. The measures take turns, so that a change in load meets all of them.

    A turn has two passes. The first brings the code into the caches, which would otherwise be done for
    those that follow a measure with the same code, and not for the others.
    """
    runs = [[np.minimum(measure(), measure()) for measure in measures] for _ in range(-(-repeats // 2))]
    return [np.min(seconds, axis=0) for seconds in zip(*runs, strict=True)]


def compare(
    name: str, releases: Sequence[Acados], folder: Path, scratch: Path, flags: argparse.Namespace
) -> Row:
    model, case = run_of(name, folder)
    export_times = _export_times(name, model, scratch) if "export" in flags.only else []
    exported = scratch / "export" if export_times else export(model, scratch / "export").folder
    default = Flown(case, exported)
    standard, most = Standard.of(case, default.outcome), default.controller.options["max_iterations"]
    smaller = (Flown(case, exported, max_iterations=budget) for budget in BUDGETS if budget < most)
    budgeted = next((flown for flown in smaller if standard.miss(flown.outcome) == 0), default)

    searches = [
        Search(Pilot(acados, case, default.controller, folder), standard, acados.folder / f"{name}.json")
        for acados in releases
    ]
    wanted = [search for search in searches if flags.search or not search.trials]
    for search in wanted + wanted[:-1]:  # each release gets to try what the other has found
        search.search([hint for other in searches for hint in other.hints(search.acados)])
    finalists = [search.finalists() for search in searches]

    measures = [default.measure, budgeted.measure, default.measure_python]
    measures += [finalist.measure for these in finalists for finalist in these]
    seconds = iter(_fastest(measures, flags.repeats))
    ours = default.timed(next(seconds)), budgeted.timed(next(seconds))
    row = Row(name, *ours, float(np.median(next(seconds))), export_times)
    for acados, these in zip(releases, finalists, strict=True):
        steps = [next(seconds) for _ in these]
        times = {measure: [float(of(each)) for each in steps] for measure, of in MEASURES.items()}
        row.peers[acados.name] = Peer(
            {measure: min(times[measure]) for measure in MEASURES},
            {measure: these[np.argmin(times[measure])].trial for measure in MEASURES},
            matched=standard.miss(these[0].trial) == 0,
        )
    return row


def print_others(family: str, name: str, folder: Path, scratch: Path, repeats: int) -> None:
    model, case = run_of(name, folder)
    fixed_matrices = {"slope": False} if family == "linear" else {}
    ours = Flown(case, export(model, scratch / "export").folder, **fixed_matrices)
    steps = recorded.record(ours.controller, ours.calls)
    rivals = dict(getattr(recorded, f"{family}_rivals")(case.problem, steps))
    own, *theirs = map(np.median, _fastest([ours.measure, *rivals.values()], repeats))
    ratios = ", ".join(f"{rival} {figure(time / own)}" for rival, time in zip(rivals, theirs, strict=True))
    print(f"On `{name}`, the median solve over hgpmpc's median step is: {ratios or 'none is installed'}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help=f"by default all: {', '.join(RUNS)}")
    parser.add_argument("--only", action="append", choices=PARTS, help="by default all but nonlinear")
    parser.add_argument(
        "--work", type=Path, help="keep models, builds and acados's trials here, for next time"
    )
    parser.add_argument("--search", action="store_true", help="search again, even where trials are kept")
    parser.add_argument("--repeats", type=int, default=8, help="they are made in pairs")
    flags = parser.parse_args()
    if unknown := set(flags.runs) - set(RUNS):
        parser.error(f"no run is called {', '.join(sorted(unknown))}")
    if flags.repeats < 1:
        parser.error("--repeats must be 1 or more")
    flags.only = flags.only or PARTS[: 3 if flags.runs else 4]
    with work_folder(flags.work) as folder, work_folder(None) as scratch:
        found = [find_acados(), wheel_acados()] if "acados" in flags.only else []
        releases = [Acados(each, folder) for each in dict.fromkeys(found)]
        releases = releases[:1] + [each for each in releases[1:] if each.name != releases[0].name]
        rows = []
        for name in (flags.runs or RUNS) if set(flags.only) - set(OTHERS) else ():
            rows.append(compare(name, releases, folder, scratch / name, flags))
            print(progress(rows[-1], folder), file=sys.stderr, flush=True)
        print(f"Measured on {machine()}.\n")
        if rows:
            print_rows(rows)
        for family in (part for part in flags.only if part in OTHERS):
            for name in OTHERS[family]:
                print_others(family, name, folder, scratch / name, flags.repeats)


if __name__ == "__main__":
    main()
