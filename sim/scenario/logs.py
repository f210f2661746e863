"""A scenario's training and survey logs, flown by a plain regulator so that no compiler is needed."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.problem import Problem
from ...codegen.problem.expansion import expand, expanded_state, stage_parameters
from ...codegen.problem.trim import linearisation, regulator
from ...runtime.errors import InputError
from ...runtime.result import Status, StepResult
from .definition import Run, Scenario
from .flight import Flight, fly


class Pilot:
    """The reference's input plus the finite-horizon LQR gain along the reference, dithered and clipped."""

    def __init__(self, problem: Problem, dither: Mapping[str, float] | None = None, seed: int = 0) -> None:
        for name in dither or {}:
            if name not in problem.inputs:
                raise InputError(
                    f"The dither names {name!r}, which is not an input ({', '.join(problem.inputs)})."
                )
        self._problem, self._whole = problem, expand(problem)
        self._amplitude = np.array([(dither or {}).get(name, 0.0) for name in problem.inputs])
        self._seed = seed
        self._linearise = linearisation(self._whole).map(problem.horizon)
        self._parameters = np.tile(problem.parameter_values, (problem.horizon + 1, 1))
        self.reset()

    def set_parameters(self, parameters: Mapping[str, ArrayLike]) -> None:
        for name, values in parameters.items():
            self._parameters[:, list(self._problem.parameters).index(name)] = values

    def reset(self) -> None:
        self._random = np.random.default_rng([self._seed, 1])  # not the stream of the plant's noise
        self._last: np.ndarray | None = None
        self._actuators: np.ndarray | None = None

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        problem, stages = self._problem, stage_parameters(self._problem, self._parameters)
        x_ref, u_ref = np.asarray(x_ref), np.asarray(u_ref)
        wanted = expanded_state(problem, x_ref[:-1], u_ref, stages)
        last = u_ref[0] if self._last is None else self._last
        behind = 0.0 if self._actuators is None else self._actuators - last
        self._actuators = last + problem.equations.lag_moments(problem.dt)[0] * behind
        error = self._whole.difference(
            expanded_state(problem, x, last, stages[0], self._actuators), wanted[0]
        )
        u = u_ref[0] + self._gain(wanted, u_ref, stages) @ error
        u += self._amplitude * self._random.uniform(-1, 1, problem.nu)
        if self._last is not None:
            u = self._last + np.clip(
                u - self._last, problem.rate_lower * problem.dt, problem.rate_upper * problem.dt
            )
        self._last = u = np.clip(u, problem.lower[problem.nx :], problem.upper[problem.nx :])
        return StepResult(u, Status.OK, x_ref, u_ref, np.zeros(problem.horizon, dtype=int))

    def _gain(self, xs: np.ndarray, us: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        problem = self._whole
        _, by_state, by_input = self._linearise(xs.T, us.T, parameters.T)
        stages = zip(*(np.hsplit(m.full(), problem.horizon) for m in (by_state, by_input)), strict=True)
        # LQR knows no limits, so a full swing of an input must cost as much as a unit of error.
        reach = (problem.upper - problem.lower)[problem.nx :]
        caution = np.divide(np.diag(problem.Q).max(), reach**2, out=np.zeros_like(reach), where=reach > 0)
        R, cost = problem.R + np.diag(caution), regulator(problem).terminal_weight
        for A, B in reversed(list(stages)):
            gain = -np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A)
            cost = problem.Q + A.T @ cost @ (A + B @ gain)
            cost = (cost + cost.T) / 2
        return gain


def pilot_run(problem: Problem, run: Run, seed: int) -> Flight:
    """Fly one run with the `Pilot`."""
    pilot = Pilot(problem, run.dither, seed)
    return fly(problem, pilot, run.plant, run.resolve(problem), run.steps, seed, parameters=run.parameters)


def training_flights(problem: Problem, scenario: Scenario, seed: int = 0) -> dict[str, Flight]:
    """The scenario's training runs, each under a name that is safe for a file."""
    flights = {}
    for index, run in enumerate(scenario.training, start=1):
        flight = pilot_run(problem, run, run_seed(seed, -index))
        if flight.diverged:
            raise InputError(
                f"Training run {index} diverged after {flight.steps} steps. Ease its route or dither."
            )
        name = file_name(run.name) or str(index)
        flights[f"{name}-{index}" if name in flights else name] = flight
    return flights


def run_seed(seed: int, index: int) -> int:
    """A seed for one run of a study. Training runs count down from -1."""
    return int(np.random.SeedSequence([seed, abs(index), index < 0]).generate_state(1)[0])


def file_name(text: str) -> str:
    """`text` reduced to lower-case words joined by hyphens."""
    return "-".join("".join(c if c.isascii() and c.isalnum() else " " for c in text.lower()).split())[:60]


def folder_files(folder: Path) -> dict[str, bytes]:
    """The content of every file below a folder, by relative path."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
