"""Timing an export: record the calls of one run, then repeat them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter

import numpy as np

from ...codegen.logs import read_log
from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.problem.trim import regulator
from ...codegen.reference import Reference, read_reference
from ...runtime.controller import Controller
from ...runtime.errors import InputError
from ...runtime.result import Array, StepResult
from ..plants.modes import ModelPlant
from ..scenario.flight import Flight, fly

DEFAULT_STEPS = 500
MOST_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of one step."""

    x: Array
    x_ref: Array
    u_ref: Array
    applied: Array | None = None
    cold: bool = False
    """Whether the controller is reset first."""


@dataclass(frozen=True)
class Times:
    """Seconds a step. A step counts with its fastest repeat, which leaves out the system's interruptions."""

    median: float
    p99: float
    worst: float
    worst_seen: float
    """The slowest of all repeats, interruptions included."""

    @classmethod
    def of(cls, seconds: Array) -> Times:
        """From the times [repeats, steps]."""
        fastest = seconds.min(axis=0)
        median, p99 = np.percentile(fastest, [50, 99])
        return cls(float(median), float(p99), float(fastest.max()), float(seconds.max()))


@dataclass(frozen=True)
class BenchReport:
    """What `bench` measured."""

    name: str
    backend: str
    precision: str
    workload: str
    steps: int
    repeats: int
    dt: float
    memory: int
    times: dict[str, Times]
    """Of `step` in C, of `track` along a compiled-in reference, of `cold` starts, and from `python`."""
    iterations: dict[str, float]
    phases: dict[str, float]
    """Each phase's share of the time in C."""
    statuses: dict[str, int]
    warnings: tuple[str, ...]


def calls_of(flight: Flight) -> list[Call]:
    """The calls that a controller got during a flight."""
    horizon = flight.problem.horizon
    return [
        Call(flight.measured[k], *flight.reference.window(k, horizon), cold=k == 0)
        for k in range(flight.steps)
    ]


def replay(controller: Controller, call: Call) -> StepResult:
    """Make one recorded call."""
    if call.cold:
        controller.reset()
    return controller.step(call.x, call.x_ref, call.u_ref, call.applied)


def time_calls(controller: Controller, calls: Sequence[Call], python: bool = False) -> Array:
    """Seconds for each call: in C as firmware runs it, or with `python` for all of `Controller.step`."""
    seconds = np.empty(len(calls))
    controller.keep_variances(python)
    for index, call in enumerate(calls):
        if call.cold:
            controller.reset()
        began = perf_counter()
        controller.step(call.x, call.x_ref, call.u_ref, call.applied)
        seconds[index] = perf_counter() - began if python else controller.compiled_time
    controller.keep_variances()
    return seconds


def phase_shares(controller: Controller, calls: Sequence[Call], repeats: int) -> dict[str, float]:
    """Each phase's share of the time that the calls spend in C."""
    seconds = np.empty((repeats, len(calls), len(controller.manifest.phases)))
    controller.profile(True)
    controller.keep_variances(False)
    for repeat in range(repeats):
        for index, call in enumerate(calls):
            replay(controller, call)
            seconds[repeat, index] = list(controller.phase_times().values())
    controller.profile(False)
    controller.keep_variances()
    totals = seconds.min(axis=0).sum(axis=0)
    return dict(zip(controller.manifest.phases, (totals / (totals.sum() or 1.0)).tolist(), strict=True))


def bench(
    folder: str | Path,
    reference: str | Path | None = None,
    log: str | None = None,
    steps: int | None = None,
    repeats: int = 5,
    seed: int = 0,
) -> BenchReport:
    """Time an export on a log's states, or in closed loop with its own model along a reference."""
    if reference is not None and log is not None:
        raise InputError("give --reference or --log, not both: a log is its own reference")
    for option, value, least, most in (("steps", steps, 1, MOST_STEPS), ("repeats", repeats, 1, 1000)):
        if value is not None and not least <= value <= most:
            raise InputError(f"--{option} must be from {least} to {most}, not {value}")
    if seed < 0:
        raise InputError(f"--seed must not be negative, but is {seed}")
    controller, from_python = Controller.load(folder), Controller.load(folder)
    controller.set_map(None)
    manifest, model = controller.manifest, Model.load(Path(folder) / "model")
    tracks = bool(manifest.track_length) and reference is None and log is None
    warnings = []
    if log is not None:
        workload, calls = f"the states of {log}", _logged_calls(model.problem, log, steps or MOST_STEPS)
    else:
        workload, followed = _reference(controller, model, reference, steps or DEFAULT_STEPS, seed)
        length = steps or min(max(followed.steps, 1), MOST_STEPS)
        flight = fly(model.problem, controller, ModelPlant(model), followed, length, seed)
        calls = calls_of(flight)
        if flight.diverged:
            warnings.append(
                f"the run diverged after {flight.steps} steps: give a --reference that it can follow"
            )

    cold = [replace(call, cold=True) for call in calls]
    measures = {
        "step": lambda: time_calls(controller, calls),
        **({"track": lambda: _time_tracking(controller, calls)} if tracks else {}),
        "cold": lambda: time_calls(controller, cold),
        "python": lambda: time_calls(from_python, calls, python=True),
    }
    times = {name: Times.of(np.array([run() for _ in range(repeats)])) for name, run in measures.items()}
    outcomes = [(result.iterations, result.status) for result in (replay(controller, call) for call in calls)]
    iterations, statuses = zip(*outcomes, strict=True)
    if unsolved := sum(not status.solved for status in statuses):
        warnings.append(f"{unsolved} of {len(calls)} steps were not solved, and their times are included")
    if (worst := max(times["step"].worst, times["cold"].worst)) > manifest.dt:
        warnings.append(
            f"the worst step takes {worst:.3g} s, more than the problem's step of {manifest.dt:g} s"
        )
    return BenchReport(
        name=manifest.name,
        backend=manifest.backend,
        precision=manifest.precision,
        workload=workload,
        steps=len(calls),
        repeats=repeats,
        dt=manifest.dt,
        memory=controller.memory,
        times=times,
        iterations={
            "median": float(np.median(iterations)),
            "mean": float(np.mean(iterations)),
            "worst": max(iterations),
        },
        phases=phase_shares(controller, calls, min(repeats, 3)),
        statuses={status.name.lower(): count for status, count in sorted(Counter(statuses).items())},
        warnings=tuple(warnings),
    )


def _time_tracking(controller: Controller, calls: Sequence[Call]) -> Array:
    controller.reset()
    controller.keep_variances(False)
    seconds = np.empty(len(calls))
    for index, call in enumerate(calls):
        controller.track(call.x, index)
        seconds[index] = controller.compiled_time
    controller.keep_variances()
    return seconds


def _logged_calls(problem: Problem, source: str, steps: int) -> list[Call]:
    """A call for each usable row, with the rows that follow it as the reference, up to the next gap."""
    log = read_log(source, problem, labels=False)
    calls: list[Call] = []
    edges = np.flatnonzero(np.diff(np.concatenate([[0], log.usable, [0]]).astype(int)))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        inputs = np.vstack([log.u[first:end], log.u[end - 1]])
        stretch = Reference(log.x[first : end + 1], inputs)
        for k in range(min(end - first, steps - len(calls))):
            window = stretch.window(k, problem.horizon)
            calls.append(Call(stretch.x[k], *window, stretch.u[k - 1] if k else None, cold=k == 0))
    if not calls:
        raise InputError(f"{source}: has no two usable rows in a row")
    return calls


def _reference(
    controller: Controller, model: Model, path: str | Path | None, steps: int, seed: int
) -> tuple[str, Reference]:
    """What to follow, and how to describe it."""
    problem = model.problem
    if path is not None:
        return f"closed loop along {path}", read_reference(path, problem)
    if not controller.manifest.track_length:
        return "closed loop between random set points", _tour(problem, steps, seed)
    rows = [np.concatenate([regulator(problem).x, regulator(problem).u])]
    for index in range(controller.manifest.track_length):
        controller.track(rows[-1][: problem.nx], index)
        data = controller.stage_data()
        rows.append(np.concatenate([data.x_ref[0, : problem.nx], data.u_ref[0]]))
    return "closed loop along the compiled-in reference", Reference(
        *np.hsplit(np.array(rows[1:]), [problem.nx])
    )


def _tour(problem: Problem, steps: int, seed: int) -> Reference:
    """Smooth moves between set points in the middle of the bounds, each as long as two horizons."""
    trim, nx = regulator(problem), problem.nx
    span = problem.upper - problem.lower
    # A state without bounds moves as far as makes the regulator use half the range of an input.
    effort = (np.abs(trim.gain) / np.where(span[nx:] > 0, span[nx:], np.inf)[:, None]).max(axis=0)
    reach = np.where(np.isfinite(span[:nx]), 0.3 * span[:nx], 0.5 / np.where(effort > 0, effort, 0.5))
    centre = trim.x.copy()
    bounded = np.isfinite(span[:nx])
    centre[bounded] = problem.lower[:nx][bounded] + span[:nx][bounded] / 2

    # Move the states at which the system can rest, such as positions; failing those, all that have a weight.
    moved = trim.x + np.diag(reach)
    drift = (
        problem.next_state(moved, np.tile(trim.u, (nx, 1)))
        - moved
        - (problem.next_state(trim.x, trim.u) - trim.x)
    )
    weighted = np.diag(problem.Q) > 0
    restful = weighted & (np.abs(drift) <= 1e-9 * reach).all(axis=1)
    moving = restful if restful.any() else weighted

    leg = max(2 * problem.horizon, 20)
    points = centre + reach * np.random.default_rng(seed).uniform(-1, 1, (steps // leg + 2, nx))
    index, within = np.divmod(np.arange(steps + 1), leg)
    blend = (1 - np.cos(np.pi * within / leg))[:, None] / 2
    x = np.where(moving, points[index] + blend * (points[index + 1] - points[index]), trim.x)
    return Reference(x, np.tile(trim.u, (steps + 1, 1)))
