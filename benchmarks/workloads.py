"""The models and runs that the speed benchmarks share."""

import dataclasses
import platform
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples, read_samples
from hgpmpc.codegen.mapping import update_map
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.reference import Reference
from hgpmpc.sim import Scenario
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.plants.modes import Plant
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.scenario.flight import Flight
from hgpmpc.sim.scenario.logs import pilot_run, training_flights

CASES = {
    "quad2d": "`quad2d`, figure 8",
    "quad2d-limits": "`quad2d`, a figure 8 too large and too fast for its limits",
    "quad2d-cold": "`quad2d`, figure 8, every step a cold start",
    "rover": "`rover`, double lane change",
    "quad12": "12 states, 4 inputs, 3 learnt rates, figure 8",
    "planar": "`planar`, figure 8, without the GP's slope",
    "planar-limits": "`planar`, along its limits, without the GP's slope",
}


@dataclass(frozen=True, eq=False)
class Workload:
    model: Model
    plant: Plant
    reference: Reference
    steps: int
    cold: bool = False
    linear: bool = False


@contextmanager
def work_folder(given: Path | None) -> Iterator[Path]:
    """The folder that the caller named, or one that is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="hgpmpc-benchmark-") as scratch:
        yield Path(given or scratch).resolve()


@cache
def scenario_of(name: str) -> tuple[Problem, Scenario]:
    return load_scenario(Path(__file__).with_name("quad12.py") if name == "quad12" else example_file(name))


def _samples(flight: Flight, labelled: bool) -> Samples:
    with tempfile.TemporaryDirectory() as scratch:
        flight.write_log(Path(scratch, "log.csv"), labelled)
        return read_samples(flight.problem, Path(scratch, "log.csv"))


def drawn_samples(name: str, count: int) -> Samples:
    """The true residuals of quad2d or planar with their noise, at `count` inputs, shared among the modes."""
    problem, scenario = scenario_of(name)
    truth, random = scenario.runs[0].plant.modes, np.random.default_rng(count)
    (rate,), ((column,),) = problem.rates, problem.gp_indices
    z = np.zeros((count, len(problem.variables)))
    z[:, column] = random.uniform(-5, 5, count)
    modes, residual = np.resize(list(truth), count), np.empty((count, 1))
    for label, mode in truth.items():
        drawn = random.normal(
            mode.residual[rate]({problem.variables[column]: z[:, column]}), mode.noise[rate]
        )
        residual[modes == label, 0] = drawn[modes == label]
    order = np.arange(count)
    return Samples("drawn", problem.dt * order, z, residual, modes, stretch=order, digest=str(count))


def with_map(name: str, model: Model) -> Model:
    """The model after mapping the scenario's first three runs."""
    problem, scenario = scenario_of(name)
    for seed, run in enumerate(scenario.runs[:3], start=100):
        model, _ = update_map(model, _samples(pilot_run(problem, run, seed), labelled=False))
    return model


@cache
def learnt_model(name: str, folder: Path) -> Model:
    """A scenario's fitted and mapped model. One that `folder` already holds is used again."""
    place = folder / f"{name}-model"
    if not place.exists():
        problem, scenario = scenario_of(name)
        logs = [_samples(flight, labelled=True) for flight in training_flights(problem, scenario).values()]
        with_map(name, fit(problem, logs)[0]).save(place)
    return Model.load(place)


def workload(case: str, folder: Path) -> Workload:
    name, _, variant = case.partition("-")
    problem, scenario = scenario_of(name)
    model, run = learnt_model(name, folder), scenario.runs[-1 if case == "planar-limits" else 1]
    reference = run.resolve(problem)
    steps = run.steps or reference.steps
    if case == "quad2d-limits":
        reference = _beyond_limits(reference)
        steps = reference.steps
    if name == "planar":
        settings = dataclasses.replace(model.problem.controller, slope=False)
        model = model.replace(problem=model.problem.replace(controller=settings))
    return Workload(model, run.plant, reference, steps, cold=variant == "cold", linear=name == "planar")


def _beyond_limits(reference: Reference) -> Reference:
    """quad2d's positions a quarter further out, there and back at one and a half times the pace."""
    rows = np.round(np.arange(0, reference.steps, 1.5)).astype(int)
    positions = 1.25 * reference.x[np.concatenate([rows, rows[::-1]])][:, [0, 2]]
    x = np.zeros((len(positions), reference.x.shape[1]))
    x[:, [0, 2]] = positions
    return Reference(x, np.tile(reference.u.mean(), (len(x), reference.u.shape[1])))


def machine() -> str:
    """The processor and the compiler, for a table's caption."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    compiler = subprocess.run(["cc", "--version"], capture_output=True, text=True).stdout.partition("\n")[0]
    return f"{names[0].partition(': ')[2] if names else platform.machine()}, {compiler}"


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table with its first column to the left."""
    for row in (headers, ["---", *["---:"] * (len(headers) - 1)], *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return (
        f"{float(f'{value:.3g}'):,.{max(0, 2 - int(np.floor(np.log10(value))))}f}"
        if 0 < value < np.inf
        else f"{value:g}"
    )
