"""What the closed-loop benchmarks share: their flags, the authors' data, and one export for all seeds."""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.file import run_file
from hgpmpc.codegen.reference import read_reference
from hgpmpc.runtime import Controller
from hgpmpc.sim import Scenario
from hgpmpc.sim.campaign import run_campaign
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.study import Maps, RunResult, fly_study
from hgpmpc.sim.study.choice import nominal_controller, parse_settings

# The GP samples and references of D'Souza, Pant and Fischmeister (CL2-UWaterloo/AdaptiveHGPMPC_ECC25).
AUTHORS = Path(__file__).resolve().parents[2] / "shared" / "data" / "paper"


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--seeds", type=int, default=30)
    flags.add_argument("--quick", action="store_const", dest="seeds", const=2, help="two seeds")
    flags.add_argument("--workers", type=int, default=1, help="processes; -1 for every core")
    flags.add_argument("--backend", default="c", choices=["c", "acados"])
    flags.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a default setting"
    )
    return flags


@dataclass(frozen=True)
class Bench:
    """A model and its export. Maps and settings are swapped at run time."""

    model: Model
    folder: Path
    settings: dict[str, Any]

    def study(
        self,
        scenario: Scenario,
        seed: int,
        maps: Maps = "learn",
        probability: float | None = None,
        compare: bool = False,
        **settings: Any,
    ) -> list[RunResult]:
        controller = Controller.load(self.folder)
        controller.configure(**(self.settings | settings))
        if probability is not None:
            controller.set_probability(probability)
        nominal = nominal_controller(self.folder)
        return fly_study(self.model, scenario, controller, nominal, seed, maps=maps, compare=compare)


@contextmanager
def exported(model: Model, flags: argparse.Namespace) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as scratch:
        export(model, Path(scratch) / "controller", backend=flags.backend)
        yield Bench(model, Path(scratch) / "controller", parse_settings(flags.set))


def example(name: str) -> dict[str, Any]:
    """All that an example's file defines."""
    return run_file(example_file(name))


def authors_model(names: dict[str, Any]) -> Model:
    """An example's GPs, fitted on the authors' 200 samples."""
    if not AUTHORS.is_dir():
        sys.exit(f"This benchmark needs the authors' data in {AUTHORS}: see docs/study.md.")
    problem = names["problem"]
    return fit(problem, [read_samples(problem, AUTHORS / f"{problem.name}-residuals.csv")])[0]


def authors_scenario(quad2d: dict[str, Any]) -> Scenario:
    """The six runs of quad2d on the authors' references: 100 steps of survey, then 160 of figure 8."""
    survey, figure8 = (
        read_reference(AUTHORS / f"quad2d-{n}.csv", quad2d["problem"]) for n in ("survey", "figure8")
    )
    first, *later = quad2d["scenario"].runs
    return Scenario(
        [
            replace(first, reference=survey, steps=100),
            *(replace(run, reference=figure8, steps=160) for run in later),
        ]
    )


def over_seeds(
    function: Callable[[int], Any], flags: argparse.Namespace, label: str, **options: Any
) -> list[Any]:
    def show(done: int, total: int) -> None:
        if sys.stderr.isatty() or not done:
            print(
                f"{label}: {done} of {total} seeds",
                end="\r" if sys.stderr.isatty() else "\n",
                file=sys.stderr,
            )

    return run_campaign(function, range(flags.seeds), workers=flags.workers, progress=show, **options)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def conclude(missed: Sequence[str]) -> None:
    """Name the goals that were missed, and exit with 1 if there are any."""
    print("\n".join(f"Missed: {goal}" for goal in missed) or "Every goal is met.")
    sys.exit(1 if missed else 0)
