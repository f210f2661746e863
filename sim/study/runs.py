"""A study: a scenario's runs flown in order, with the map learnt from each before the next."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from ...codegen.gp.samples import Samples, samples_from_log
from ...codegen.logs import Log
from ...codegen.mapping import map_onnx, map_probabilities, update_map
from ...codegen.model import Model
from ...codegen.problem.expansion import expand
from ...runtime.controller import Controller
from ...runtime.errors import InputError
from ...runtime.result import Stepper
from ..plants.modes import Values, true_map, true_modes
from ..scenario import Run, Scenario
from ..scenario.flight import Flight, fly
from ..scenario.logs import run_seed

ACCURACY_POINTS = 10_000
FADED = 0.5  # below this share of the learnt model, a step is mostly the nominal controller's

Maps = Literal["learn", "keep", "true"]
"""The controller's map: updated after each run, the model's own throughout, or the plant's."""

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True, eq=False)
class RunResult:
    """One run of a study."""

    run: Run
    flight: Flight
    nominal: Flight | None
    """The nominal controller on the same plant with the same noise."""
    model: Model
    """With the map as it stood after this run."""
    accuracy: float | None
    """The share of the map's extent on which that map names the true mode."""
    margins: np.ndarray | None
    """[T, 2, 2, rows]: each step's shrunk limits, at the first and the last stage, lower and upper."""

    def summary(self) -> dict[str, Any]:
        """The run's figures as plain data."""
        flight = self.flight
        broken = zip(flight.problem.rows.names, flight.broken.sum(axis=0).tolist(), strict=True)
        return {
            "name": self.run.name,
            "survey": self.run.survey,
            "steps": flight.steps,
            "diverged": flight.diverged,
            "cost": flight.cost,
            "nominal_cost": None if self.nominal is None else self.nominal.cost,
            "broken_steps": flight.broken_steps,
            "nominal_broken_steps": None if self.nominal is None else self.nominal.broken_steps,
            "broken_limits": {name: count for name, count in broken if count},
            "statuses": dict(Counter(status.name.lower() for status in flight.statuses)),
            "unsolved_steps": sum(not status.solved for status in flight.statuses),
            "unknown_mode_steps": sum(bool(result.unknown_mode) for result in flight.results),
            "faded_steps": sum(result.learnt_share < FADED for result in flight.results),
            "fallback_steps": sum(bool(result.fallback) for result in flight.results),
            "map_accuracy": self.accuracy,
            "median_step_time": float(np.median(flight.times)),
            "worst_step_time": float(flight.times.max()),
        }


def fly_study(
    model: Model,
    scenario: Scenario,
    controller: Any,
    nominal: Stepper,
    seed: int = 0,
    *,
    maps: Maps = "learn",
    detail: bool = False,
    compare: bool = True,
    progress: Progress | None = None,
) -> list[RunResult]:
    """Fly each run with `controller`, or with `nominal` if it is a survey.

    `compare` flies every run with `nominal` as well, and `detail` records the margins.
    """
    problem = model.problem
    has_map = bool(problem.map_over and problem.rates)
    results = []
    for index, run in enumerate(scenario.runs, start=1):
        activity = f"Flying run {index} of {len(scenario.runs)}"
        reference, noise = run.resolve(problem), run_seed(seed, index)
        steps = run.steps or reference.steps
        where = getattr(run.plant, "where", None)
        if has_map and maps == "true":
            if where is None:
                raise InputError(f"The plant of run {index} has no attribute `where`, so no true map to use.")
            controller.set_map(true_map(problem, where, model.modes))
        elif has_map and maps == "learn":
            use_map(controller, model)

        pilot = nominal if run.survey else controller
        watcher = _Watcher(
            pilot if detail else None, expand(problem).rows.has_input, activity, steps, progress
        )
        flight = fly(
            problem, pilot, run.plant, reference, steps, noise, after_step=watcher, parameters=run.parameters
        )
        baseline = flight if run.survey else None
        if compare and not run.survey:
            baseline = fly(problem, nominal, run.plant, reference, steps, noise, parameters=run.parameters)
        if has_map and maps == "learn" and not flight.diverged:
            model, _ = update_map(model, flight_samples(flight, f"run {index}"))
        accuracy = map_accuracy(model, where) if has_map and where and maps != "true" else None
        margins = np.array(watcher.margins) if watcher.margins else None
        results.append(RunResult(run, flight, baseline, model, accuracy, margins))
    return results


def use_map(controller: Any, model: Model) -> None:
    """Give a controller the model's map: the generated one as ONNX, as it would get it on a robot."""
    generated = isinstance(controller, Controller)
    controller.set_map(map_onnx(model) if generated else partial(map_probabilities, model))


class _Watcher:
    """Called after each step, to show progress and to note the margins where the controller tells them."""

    def __init__(
        self, controller: object, has_input: np.ndarray, activity: str, steps: int, progress: Progress | None
    ) -> None:
        self.margins: list[np.ndarray] = []
        self._stage_data = getattr(controller, "stage_data", None)
        self._entries = np.where(has_input, [[0], [-2]], [[1], [-1]]), np.arange(len(has_input))
        self._show = lambda done: progress and progress(activity, done, steps)

    def __call__(self, k: int) -> None:
        if self._stage_data is not None:
            data = self._stage_data()
            self.margins.append(
                np.stack([data.row_lower[self._entries], data.row_upper[self._entries]], axis=1)
            )
        self._show(k + 1)


def flight_samples(flight: Flight, source: str, labelled: bool = False) -> Samples:
    """The residuals of a flight, as `map` or, if `labelled`, `fit` would take them from its log."""
    problem, rows = flight.problem, flight.steps + 1
    log = Log(
        source=source,
        t=np.arange(rows) * problem.dt,
        x=flight.measured,
        u=np.vstack([flight.u, flight.u[-1:]]),
        parameters=flight.parameters,
        modes=np.array([*flight.modes, flight.modes[-1]]) if labelled else None,
        usable=np.ones(flight.steps, dtype=bool),
        counts={},
        digest=hashlib.sha256(flight.measured.tobytes() + flight.u.tobytes()).hexdigest(),
    )
    return samples_from_log(problem, log)


def map_accuracy(
    model: Model, where: Callable[[Values], str], points: np.ndarray | None = None
) -> float | None:
    """The share of `points` at which the map's likeliest mode is the true one; a tie counts in part.

    By default the points are 10,000 drawn evenly from the map's extent. None if the true mode depends on
    more than the map's variables.
    """
    if points is None:
        points = np.random.default_rng(0).uniform(*model.extent, (ACCURACY_POINTS, len(model.extent[0])))
    try:
        truth = true_modes(model.problem, where, points)[:, None] == np.array(model.modes)
    except InputError:
        return None
    probabilities = map_probabilities(model, points)
    likeliest = probabilities == probabilities.max(axis=1, keepdims=True)
    return float(np.mean((likeliest & truth).sum(axis=1) / likeliest.sum(axis=1)))
