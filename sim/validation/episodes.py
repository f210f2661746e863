"""The steps that an export is checked on. Logs and flights become the same thing, which can be replayed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...codegen.logs import read_log, split_label
from ...codegen.problem import Problem
from ...codegen.problem.trim import regulator
from ...codegen.reference import Reference
from ...codegen.step.shadow import Shadow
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
    parameters: Array
    """[N + 1, parameters], from now on."""
    before: Array | None
    result: StepResult


def replay(
    problem: Problem, controller: Controller, episodes: Sequence[Episode], shadow: Shadow | None = None
) -> Iterator[Step]:
    """Give the controller each measured state in turn. Its stage data is that of the step just yielded.

    With a `shadow` of the controller, the steps go through that.
    """
    current = np.tile(problem.parameter_values, (problem.horizon + 1, 1))
    ahead = np.outer(np.arange(problem.horizon + 1), [name in problem.varying for name in problem.parameters])
    for episode in episodes:
        flight = episode.flight
        (shadow or controller).reset()
        before = None
        for k in range(flight.steps):
            rows = np.minimum(k + ahead.astype(int), len(flight.parameters) - 1)
            parameters = np.take_along_axis(flight.parameters, rows, axis=0)
            set_parameters(problem, controller, parameters, (parameters != current).any(axis=0))
            current = parameters
            applied = flight.u[k - 1] if episode.parameters is not None and k else None
            if applied is not None and problem.delay == 0:
                before = applied
            given = (flight.measured[k], *flight.reference.window(k, problem.horizon))
            result = shadow.step(*given, applied, parameters) if shadow else controller.step(*given, applied)
            yield Step(*given, parameters, before, result)
            before = result.u


def set_parameters(problem: Problem, controller: Controller, table: Array, changed: np.ndarray) -> None:
    """Give a controller the `changed` columns of a table [N + 1, parameters]."""
    if changed.any():
        columns = zip(problem.parameters, table.T, changed, strict=True)
        controller.set_parameters({n: v if n in problem.varying else v[0] for n, v, new in columns if new})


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
        flight = Flight(
            problem, followed, x, u[:-1], (), np.zeros(0), (), (), parameters=log.parameters[first : last + 1]
        )
        episodes.append(Episode(flight, log.parameters[first:last]))
    if not episodes:
        raise InputError(f"{source}: has no two consecutive usable rows to replay")
    return episodes, tuple(f"{source}: {note}" for note in log.notes)


def scenario_runs(scenario: Scenario, reference: Reference | None) -> list[Run]:
    """The scenario's runs, without repeats and without its surveys unless there are no others."""
    runs = [run for run in scenario.runs if not run.survey] or list(scenario.runs)
    if reference is not None:
        runs = [Run(reference, run.plant, parameters=run.parameters) for run in runs]
    told = [id(run.parameters) if run.parameters else None for run in runs]
    return list({(r.reference, id(r.plant), r.steps, p): r for r, p in zip(runs, told, strict=True)}.values())


def model_run(subject: Subject, reference: Reference | None) -> Run:
    """The model's own world, along `reference`, else the compiled-in one, else at the trim point."""
    problem, trim = subject.problem, regulator(subject.problem)
    if reference is None and subject.manifest.track_length:
        controller, rows = subject.controller(), []
        for index in range(subject.manifest.track_length):
            controller.track(trim.x, index)
            data = controller.stage_data()
            rows.append(np.concatenate([data.x_ref[0, : problem.nx], data.u_ref[0]]))
        reference = Reference(*np.hsplit(np.array(rows), [problem.nx]))
    if reference is None:
        reference = Reference(trim.x[None], trim.u[None])
    return Run(reference, ModelPlant(subject.model), reference.steps or HOVER_STEPS)


def flights(subject: Subject, runs: Sequence[Run], seeds: range) -> Iterator[Episode]:
    problem, controller = subject.problem, subject.controller()
    for seed in seeds:
        for index, run in enumerate(runs, start=1):
            yield Episode(
                fly(
                    problem,
                    controller,
                    run.plant,
                    run.resolve(problem),
                    run.steps,
                    run_seed(seed, index),
                    parameters=run.parameters,
                )
            )
