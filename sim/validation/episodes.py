"""The steps that an export is checked on. Logs and flights become the same thing, which can be replayed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...codegen.logs import read_log, split_label
from ...codegen.problem import Problem
from ...codegen.problem.trim import regulator
from ...codegen.reference import Reference
from ...runtime.controller import Controller
from ...runtime.errors import InputError
from ...runtime.result import Array, StepResult
from ..plants.modes import ModelPlant
from ..scenario import Run, Scenario
from ..scenario.flight import Flight, fly
from ..scenario.logs import run_seed
from .subject import Subject

HOVER_STEPS = 200
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Episode:
    """Consecutive states, the inputs that were applied between them, and the reference from the first on."""

    flight: Flight
    parameters: Array | None = None
    """[steps, parameters] for a log, whose controller is also told the applied inputs."""


@dataclass(frozen=True, eq=False)
class Step:
    """One replayed step. `before` is the input that its rate limits start from."""

    x: Array
    x_ref: Array
    u_ref: Array
    before: Array | None
    result: StepResult


def replay(problem: Problem, controller: Controller, episodes: Sequence[Episode]) -> Iterator[Step]:
    """Give the controller each recorded state in turn. Its stage data is that of the step just yielded."""
    current = problem.parameter_values
    for episode in episodes:
        flight, logged = episode.flight, episode.parameters
        controller.reset()
        before = None
        for k in range(flight.steps):
            if logged is not None and (logged[k] != current).any():
                current = logged[k]
                controller.set_parameters(dict(zip(problem.parameters, current.tolist(), strict=True)))
            applied = flight.u[k - 1] if logged is not None and k else None
            if applied is not None and problem.delay == 0:
                before = applied
            x_ref, u_ref = flight.reference.window(k, problem.horizon)
            result = controller.step(flight.x[k], x_ref, u_ref, applied)
            yield Step(flight.x[k], x_ref, u_ref, before, result)
            before = result.u


def distinct(episodes: Sequence[Episode]) -> list[Episode]:
    """Without exact repeats, which are no further evidence: a plant with no noise, or a log given twice."""
    return list({(e.flight.x.tobytes(), e.flight.u.tobytes()): e for e in episodes}.values())


def spread_over(total: int, count: int) -> set[int]:
    """Up to `count` indices below `total`, one from each equal share.

    The place within a share varies, or repeats of one run would all be sampled at the same moments.
    """
    count = min(count, total)
    return {int((i + (0.5 + GOLDEN * i) % 1) * total / count) for i in range(count)}


def from_log(
    problem: Problem, source: str, reference: Reference | None
) -> tuple[list[Episode], tuple[str, ...]]:
    """An episode for each unbroken stretch, and the reader's notes. By default a log is its own reference."""
    log = read_log(split_label(source)[1], problem, labels=False)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], log.usable, [0]])))
    episodes = []
    for first, last in edges.reshape(-1, 2):
        x, u = log.x[first : last + 1], log.u[first : last + 1]
        followed = Reference(x, u)
        if reference is not None:
            row = min(round((log.t[first] - log.t[0]) / problem.dt), reference.steps)
            followed = Reference(reference.x[row:], reference.u[row:])
        flight = Flight(problem, followed, x, u[:-1], (), np.zeros(0), (), ())
        episodes.append(Episode(flight, log.parameters[first:last]))
    if not episodes:
        raise InputError(f"{source}: has no two consecutive usable rows to replay")
    return episodes, tuple(f"{source}: {note}" for note in log.notes)


def scenario_runs(scenario: Scenario, reference: Reference | None) -> list[Run]:
    """The scenario's runs, without repeats and without its surveys unless there are no others."""
    runs = [run for run in scenario.runs if not run.survey] or list(scenario.runs)
    if reference is not None:
        runs = [Run(reference, run.plant) for run in runs]
    return list({(run.reference, id(run.plant), run.steps): run for run in runs}.values())


def model_run(subject: Subject, reference: Reference | None) -> Run:
    """The model's own world, along `reference`, else the compiled-in one, else at the trim point."""
    problem, trim = subject.problem, regulator(subject.problem)
    if reference is None and subject.manifest.track_length:
        controller, rows = subject.controller(), []
        for index in range(subject.manifest.track_length):
            controller.track(trim.x, index)
            data = controller.stage_data()
            rows.append(np.concatenate([data.x_ref[0], data.u_ref[0]]))
        reference = Reference(*np.hsplit(np.array(rows), [problem.nx]))
    if reference is None:
        reference = Reference(trim.x[None], trim.u[None])
    return Run(reference, ModelPlant(subject.model), reference.steps or HOVER_STEPS)


def flights(subject: Subject, runs: Sequence[Run], seeds: range) -> Iterator[Episode]:
    problem, controller = subject.problem, subject.controller()
    for seed in seeds:
        for index, run in enumerate(runs, start=1):
            yield Episode(
                fly(problem, controller, run.plant, run.resolve(problem), run.steps, run_seed(seed, index))
            )
