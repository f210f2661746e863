"""hgpmpc's whole step beside other solvers' solves alone, on the same recorded steps. See docs/speed.md.

python benchmarks/compare.py [--quick] [--case NAME]... [--only FAMILY]... [--seeds N] [--work FOLDER]
"""

import argparse
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from rivals import acados, common, linear, nonlinear
from rivals.common import Answer, Settings, Solver, Step
from workloads import CASES, Workload, figure, machine, print_table, work_folder, workload

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.runtime import Controller
from hgpmpc.runtime.result import Array, Stepper
from hgpmpc.sim.scenario.flight import Flight, fly
from hgpmpc.sim.study import timing

FAMILIES = ("hgpmpc", "acados", "nonlinear", "linear")
OURS, PYTHON, CONVERGED = "hgpmpc, single", "hgpmpc, single, from Python", "hgpmpc, double, to convergence"
SOFT, HARD, IPOPT = "acados, soft limits", "acados, hard limits", "IPOPT, soft limits"


@dataclass
class Entry:
    """A row of a table."""

    name: str
    measure: Callable[[], Array]
    """Runs the recorded steps once, and returns the seconds of each."""
    stepper: Callable[[], Stepper]
    settings: str = ""
    slow: bool = False
    seconds: list[Array] = dataclasses.field(default_factory=list)
    flights: list[Flight] = dataclasses.field(default_factory=list)

    @property
    def times(self) -> timing.Times:
        return timing.Times.of(np.array(self.seconds))

    @property
    def cost(self) -> float:
        return float(np.mean([flight.cost for flight in self.flights]))


class Forgetful:
    """A controller that is reset before every step."""

    def __init__(self, inner: Stepper) -> None:
        self.inner, self.reset = inner, inner.reset

    def step(self, *arguments: Any) -> Any:
        self.inner.reset()
        return self.inner.step(*arguments)


class Comparison:
    """One workload: the steps of a closed-loop run in single precision, and every solver on them."""

    def __init__(self, case: str, folder: Path, quick: bool) -> None:
        self.work: Workload = workload(case, folder)
        self.problem, self.folder, self.quick = self.work.model.problem, folder, quick
        self._name = case.partition("-")[0]
        controller = self.controller("single")
        flight = self.fly(controller, seed=0)
        self.calls = [
            dataclasses.replace(call, cold=call.cold or self.work.cold) for call in timing.calls_of(flight)
        ]
        self.steps, self.iterations, plan = [], [], None
        for call in self.calls:
            result = timing.replay(controller, call)
            self.steps.append(common.following(controller.stage_data(), None if call.cold else plan))
            self.iterations.append(result.iterations)
            plan = result.x_plan, result.u_plan
        self.at_limits = np.mean(
            [self._limits_reached(s, r) for s, r in zip(self.steps, flight.results, strict=True)], axis=0
        )

    def controller(self, precision: str, onnx: bool = False, **options: Any) -> Controller:
        controller = Controller.load(_exported(self.work.model, self._name, precision, self.folder))
        controller.configure(**options)
        if not onnx:
            controller.set_map(None)
        return controller

    def fly(self, stepper: Any, seed: int) -> Flight:
        work = self.work
        with common.silence():
            return fly(
                self.problem,
                Forgetful(stepper) if work.cold else stepper,
                work.plant,
                work.reference,
                work.steps,
                seed,
            )

    def _row_room(self, step: Step, x: Array, u: Array) -> Array:
        """How far a plan stays inside each shrunk row, as a share of the row's range; negative if outside."""
        rows = self.problem.rows
        values = np.hstack([x, np.vstack([u, u[-1]])]) @ rows.matrix.T
        return np.minimum(values - step.data.row_lower, step.data.row_upper - values) / (
            rows.upper - rows.lower
        )

    def _limits_reached(self, step: Step, result: Any) -> tuple[bool, bool]:
        u, span = result.u_plan, (self.problem.upper - self.problem.lower)[self.problem.nx :]
        room = np.minimum(u - step.data.input_lower, step.data.input_upper - u) / span
        return room.min() < 1e-4, self._row_room(step, result.x_plan, u).min() < 1e-4

    def hgpmpc(self) -> Iterator[Entry]:
        variants: list[tuple[str, dict[str, Any]]] = [
            (OURS, {"precision": "single"}),
            ("hgpmpc, double", {"precision": "double"}),
            (PYTHON, {"precision": "single", "onnx": True}),
            (CONVERGED, {"precision": "double", "sqp_iterations": 30}),
        ]
        for name, options in variants:
            make = partial(self.controller, **options)
            yield Entry(name, partial(timing.time_calls, make(), self.calls, name == PYTHON), make)

    def _rival(
        self,
        name: str,
        make: Callable[[Settings], Solver],
        choice: common.Choice,
        slow: bool = False,
    ) -> Entry:
        steps = self.steps[:: 8 if self.quick else 2] if slow else self.steps

        def measure() -> Array:
            with common.silence():
                return np.array([answer.seconds for answer in common.replay(make(choice.settings), steps)])

        def stepper() -> Stepper:
            with common.silence():
                return common.InClosedLoop(self.controller("double"), make(choice.settings))

        chosen = ", ".join(f"{option}={value}" for option, value in choice.settings.items())
        chosen += f" (best of {choice.tried}{'' if choice.accurate else '; none was accurate enough'})"
        return Entry(name, measure, stepper, chosen if choice.tried else "", slow)

    def _exact(self, hard: bool) -> list[Answer]:
        """Each step's QP, solved tightly."""
        solver = _acados(self.problem, self._name, self.folder).solver(acados.AS_EXPORTED)
        exact = common.replay(solver, self.steps)
        return self._within_limits(self.steps, exact) if hard else exact

    def _within_limits(self, steps: Sequence[Step], exact: Sequence[Answer]) -> list[Answer]:
        """Hard limits are judged only on the steps whose exact answer keeps them."""
        return [
            dataclasses.replace(
                answer, solved=answer.solved and self._row_room(step, answer.x, answer.u).min() > -1e-6
            )
            for step, answer in zip(steps, exact, strict=True)
        ]

    def acados(self) -> Iterator[Entry]:
        builder = _acados(self.problem, self._name, self.folder)
        starts, choices = builder.search_space(self.quick, self.work.cold)
        for name, soft in ((SOFT, True), (HARD, False)):
            these = [start for start in starts if start["soft"] == soft]
            exact = self._exact(hard=not soft)
            if any(answer.solved for answer in exact):
                found = common.best_settings(self.problem, builder.solver, these, choices, self.steps, exact)
                yield self._rival(name, builder.solver, found)
        yield self._rival(
            "acados, as hgpmpc exports it", builder.solver, common.Choice(acados.AS_EXPORTED, 0, True)
        )

    def nonlinear(self) -> Iterator[Entry]:
        program = cache(partial(nonlinear.Program, self.problem, self.steps[0]))

        def make(settings: Settings) -> Solver:
            return built(tuple(sorted(settings.items())))

        built = cache(lambda items: nonlinear.Nonlinear(program(dict(items)["soft"]), dict(items)))
        sample = self.steps[:: len(self.steps) // (3 if self.quick else 8)]
        exact = common.replay(make(nonlinear.EXACT), sample)
        for name in ("fatrop", "IPOPT"):
            starts, choices = nonlinear.search_space(name.lower())
            for start in starts:
                wanted = exact if start["soft"] else self._within_limits(sample, exact)
                found = common.best_settings(
                    self.problem, make, [start], {} if self.quick else choices, sample, wanted
                )
                yield self._rival(
                    f"{name}, {'soft' if start['soft'] else 'hard'} limits", make, found, slow=True
                )

    def linear(self) -> Iterator[Entry]:
        for name, kind in (("OSQP", linear.Osqp), ("DAQP", linear.Daqp), ("TinyMPC", linear.TinyMpc)):
            if self.work.linear and not linear.installed(kind.package):
                print(f"{name} is left out: the package {kind.package} is not installed.\n")
            elif self.work.linear:
                make = partial(kind, linear.Prediction(self.problem, self.steps[0].data))
                found = common.best_settings(
                    self.problem, make, kind.starts, kind.choices, self.steps, self._exact(hard=True)
                )
                yield self._rival(name, make, found)


_made: dict[tuple[str, ...], Any] = {}


def _exported(model: Any, name: str, precision: str, folder: Path) -> Path:
    if (name, precision) not in _made:
        _made[name, precision] = export(model, folder / f"{name}-{precision}", precision=precision).folder
    return _made[name, precision]


def _acados(problem: Problem, name: str, folder: Path) -> acados.Acados:
    if (name,) not in _made:
        _made[name,] = acados.Acados(problem, folder / "acados")
    return _made[name,]


def run(comparison: Comparison, families: Sequence[str], repeats: int, seeds: int) -> dict[str, Entry]:
    """Time the solvers in turn, so that a change in the machine's load meets all of them."""
    entries = [entry for family in families for entry in getattr(comparison, family)()]
    for repeat in range(repeats):
        for entry in entries:
            if not entry.slow or repeat < 2:
                entry.seconds.append(entry.measure())
    for entry in entries:
        entry.flights = [comparison.fly(entry.stepper(), seed) for seed in range(seeds)]
    return {entry.name: entry for entry in entries}


def print_case(case: str, comparison: Comparison, entries: dict[str, Entry]) -> None:
    inputs, states = comparison.at_limits
    print(f"### {CASES[case]}\n")
    print(
        f"{len(comparison.steps)} steps. The plan reaches an input limit in {inputs:.0%} of them and a "
        f"state limit in {states:.0%}.\nhgpmpc's iterations: {np.median(comparison.iterations):g} at the "
        f"median, {max(comparison.iterations)} at most.\n"
    )
    ours, rows = entries[OURS].times, []
    for name, entry in entries.items():
        times = entry.times
        numbers = 1e6 * times.median, 1e6 * times.p99, times.median / ours.median, times.p99 / ours.p99
        broken = np.mean([flight.broken_steps for flight in entry.flights])
        unsolved = np.mean([sum(not status.solved for status in flight.statuses) for flight in entry.flights])
        rows.append([name, *map(figure, numbers), f"{entry.cost:.5g}", f"{broken:.3g}", f"{unsolved:.3g}"])
    headers = [
        "Median, µs",
        "99th percentile, µs",
        "Median ratio",
        "99th ratio",
        "Cost",
        "Steps past a limit",
        "Unsolved",
    ]
    print_table(["Solver", *headers], rows)
    if chosen := [f"- {name}: {entry.settings}" for name, entry in entries.items() if entry.settings]:
        print("\n".join(chosen), end="\n\n", flush=True)


def print_summary(results: dict[str, dict[str, Entry]]) -> None:
    """How many times faster hgpmpc is, against whichever of acados's two rows is the faster."""

    def ratio(
        entries: dict[str, Entry], rivals: Sequence[str], ours: str = OURS, measure: str = "median"
    ) -> str:
        theirs = [getattr(entries[name].times, measure) for name in rivals if name in entries]
        return figure(min(theirs) / getattr(entries[ours].times, measure)) if theirs else "-"

    rows = [
        [
            CASES[case],
            ratio(entries, [SOFT]),
            ratio(entries, [SOFT, HARD]),
            ratio(entries, [SOFT, HARD], measure="p99"),
            ratio(entries, [SOFT, HARD], PYTHON),
            ratio(entries, [IPOPT, "IPOPT, hard limits"]),
            *(
                f"{entries[OURS].cost / entries[name].cost - 1:+.2%}" if name in entries else "-"
                for name in (CONVERGED, IPOPT)
            ),
        ]
        for case, entries in results.items()
    ]
    print("### Summary: the other solver's time over hgpmpc's, in single precision\n")
    headers = [
        "acados, soft",
        "Fastest acados",
        "The same, 99th percentile",
        "The same, hgpmpc from Python",
        "Fastest IPOPT",
    ]
    print_table(["Run", *headers, "Cost over its own converged", "Cost over IPOPT's, soft"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--quick", action="store_true", help="a small search and few repeats; by default quad2d only"
    )
    parser.add_argument("--case", action="append", choices=CASES, help="by default all")
    parser.add_argument("--only", action="append", choices=FAMILIES, help="the solvers to run beside hgpmpc")
    parser.add_argument("--seeds", type=int, default=1, help="closed-loop runs for each cost")
    parser.add_argument("--work", type=Path, help="keep models and builds here, and use them again")
    options = parser.parse_args()
    families = [family for family in FAMILIES if family in ("hgpmpc", *(options.only or FAMILIES))]
    source = "the one at ACADOS_SOURCE_DIR" if os.environ.get("ACADOS_SOURCE_DIR") else "0.2.2"
    print(f"Measured on {machine()}. acados is {source}.\n")
    results = {}
    with work_folder(options.work) as folder:
        for case in options.case or (["quad2d"] if options.quick else CASES):
            print(f"{case} ...", file=sys.stderr, flush=True)
            comparison = Comparison(case, folder, options.quick)
            results[case] = run(comparison, families, 3 if options.quick else 7, max(options.seeds, 1))
            print_case(case, comparison, results[case])
    print_summary(results)


if __name__ == "__main__":
    main()
