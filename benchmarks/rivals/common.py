"""What the rivals share: recorded steps, their replay, the search for the best settings, the closed loop."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hgpmpc.codegen import Problem
from hgpmpc.runtime.result import Array, StageData, Status, StepResult

ACCURACY = 1e-3
"""How near a first input must be to the exact one, as a share of its range."""
SHARE = 0.99
"""The share of the steps in which a setting must reach that accuracy."""

Settings = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Step:
    """A step's problem, and the trajectory that a solver starts from."""

    data: StageData
    x: Array
    u: Array
    cold: bool
    """Whether the solver has to forget the step before."""


@dataclass(frozen=True, eq=False)
class Answer:
    x: Array
    u: Array
    solved: bool
    seconds: float
    iterations: int


class Solver(Protocol):
    def solve(self, step: Step) -> Answer: ...


def following(data: StageData, plan: tuple[Array, Array] | None) -> Step:
    """The step that starts from the last plan moved on one stage, or else slides onto the reference."""
    if plan is None:
        x, u = data.x_ref + np.linspace(data.x0 - data.x_ref[0], 0, len(data.x_ref)), data.u_ref
    else:
        x, u = (np.vstack([rows[1:], rows[-1:]]) for rows in plan)
    return Step(
        data, np.vstack([data.x0, x[1:]]), np.clip(u, data.input_lower, data.input_upper), plan is None
    )


@contextmanager
def silence() -> Iterator[None]:
    """Drop what C libraries print."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def replay(solver: Solver, steps: Sequence[Step]) -> list[Answer]:
    with silence():
        return [solver.solve(step) for step in steps]


def accurate_share(problem: Problem, answers: Sequence[Answer], exact: Sequence[Answer]) -> float:
    """The share of the steps whose first input is right, among those that have an exact answer."""
    span = (problem.upper - problem.lower)[problem.nx :]
    return float(
        np.mean(
            [
                answer.solved and bool((np.abs(answer.u[0] - wanted.u[0]) <= ACCURACY * span).all())
                for answer, wanted in zip(answers, exact, strict=True)
                if wanted.solved
            ]
        )
    )


def best_settings(
    problem: Problem,
    make: Callable[[Settings], Solver],
    starts: Sequence[Settings],
    choices: Mapping[str, Sequence[Any]],
    steps: Sequence[Step],
    exact: Sequence[Answer],
    passes: int = 2,
) -> tuple[Settings, int]:
    """The settings with the least median time among the accurate ones, and how many were tried.

    From each start, one option at a time takes its best value. Where no setting is accurate, the
    most accurate one wins.
    """
    scores: dict[tuple[tuple[str, Any], ...], tuple[float, float]] = {}

    def score(settings: Settings) -> tuple[float, float]:
        key = tuple(sorted(settings.items()))
        if key not in scores:
            with silence():
                solver = make(settings)
            answers = replay(solver, steps)
            shortfall = max(SHARE - accurate_share(problem, answers, exact), 0.0)
            scores[key] = shortfall, float(np.median([answer.seconds for answer in answers]))
        return scores[key]

    for settings in starts:
        score(settings)
        for option in [option for option in choices if option in settings] * passes:
            settings = min(({**settings, option: value} for value in choices[option]), key=score)
    return dict(min(scores, key=scores.__getitem__)), len(scores)


class InClosedLoop:
    """A controller whose inputs come from a rival. hgpmpc's controller only states each step's problem."""

    def __init__(self, controller: Any, solver: Solver) -> None:
        self._controller, self._solver = controller, solver
        self.reset()

    def reset(self) -> None:
        self._controller.reset()
        self._plan: tuple[Array, Array] | None = None
        self._sent: Array | None = None

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        modes = self._controller.step(x, x_ref, u_ref, self._sent).modes
        step = following(self._controller.stage_data(), self._plan)
        answer = self._solver.solve(step)
        usable = np.isfinite(answer.x).all() and np.isfinite(answer.u).all()
        self._plan = (answer.x, answer.u) if usable else (step.x, step.u)
        self._sent = np.clip(self._plan[1], step.data.input_lower, step.data.input_upper)[0]
        status = Status.OK if answer.solved else Status.OUT_OF_BUDGET
        return StepResult(self._sent, status, *self._plan, modes, answer.seconds, answer.iterations)
