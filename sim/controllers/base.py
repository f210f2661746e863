"""What the reference controllers share: a step's stage data, its status, and the input when a solve fails."""

from __future__ import annotations

import dataclasses
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...codegen.mapping import map_probabilities
from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.problem.expansion import expand
from ...codegen.problem.settings import ControllerSettings
from ...codegen.problem.trim import regulator
from ...codegen.step import Step
from ...codegen.step.arguments import aligned_plan
from ...runtime.errors import InputError
from ...runtime.result import ABSURD, Array, StageData, Status, StepResult
from ..scenario.schedule import with_fixed, with_parameters
from .bonmin import TIME_LIMIT
from .regions import ModeMap
from .scaling import typical_scales
from .transcription import Solution, Trajectory, Transcription, reachable_inputs

Modes = NDArray[np.integer]
_Self = TypeVar("_Self", bound="ReferenceController")
PRICE = 1000.0  # a limit gives way to this many times the pull of the cost


class ReferenceController(ABC):
    """A `Stepper` that poses each step's problem through the NumPy step and hands it to a general solver.

    As in the paper, modes are the map's best guess, and modes, GPs and margins are taken along the reference.
    `problem` is the model's own, or a copy with another horizon, probability, weights or bounds. The solver
    sees `expanded`, which has the hidden states too.
    """

    def __init__(
        self, model: Model, problem: Problem, *, learnt: bool, hold_mode: bool = False, shrink: bool = True
    ) -> None:
        self.model, self.problem, self._learnt = model, problem, learnt and bool(problem.rates)
        own = problem.controller
        settings = ControllerSettings.paper(
            learnt=learnt,
            hold_mode=hold_mode,
            shrink=shrink and own.shrink,
            margin_stages=own.margin_stages,
            feedback=own.feedback,
        )
        self._step = Step(model, problem, settings)
        self.expanded = self._step.problem
        self._parameters = np.tile(problem.parameter_values, (problem.horizon + 1, 1))
        self._terminal_weight = regulator(self.expanded).terminal_weight
        self.reset()

    def reset(self) -> None:
        """Forget the plan and the inputs sent."""
        self._step.reset()
        self._plan: Trajectory | None = None
        self._data: StageData | None = None
        self._last_input, self._squeezed = np.full(self.problem.nu, np.nan), False
        self.solve_times: list[float] = []
        """Seconds in each solve so far, without the NumPy step, which is written to be read and is slow."""
        self.solution: Solution | None = None
        """What the solver returned at the last step."""

    def set_map(self, mode_map: ModeMap | None) -> None:
        """Use another map from now on; None is the model's own."""
        self._step.map = mode_map or partial(map_probabilities, self.model)

    def set_parameters(self, parameters: Mapping[str, ArrayLike]) -> None:
        """As the generated controller's. Values beyond this one's horizon are ignored."""
        problem, names = self.problem, list(self.problem.parameters)
        table = with_parameters(self._parameters, names, problem.varying, parameters)
        if not parameters.keys() <= set(problem.varying):
            self._terminal_weight = regulator(expand(with_fixed(problem, table[0]))).terminal_weight
        self._parameters = table

    def stage_data(self) -> StageData:
        """The last step's problem. Where the GPs are inside the solver, its `mean` is zero."""
        if self._data is None:
            raise InputError("there is no stage data before the first step")
        return self._data

    def record(self, u: ArrayLike) -> None:
        """Take note of an input that another controller sent in this one's place."""
        self._step.skip(u)
        self._last_input, self._plan = np.array(u, dtype=float), None

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Do any work that should not count as part of a step."""

    def close(self) -> None:  # noqa: B027 (optional)
        """Release the solver's process, if it has one. A later step starts it again."""

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def solve(self, data: StageData, modes: Modes, guess: Trajectory) -> tuple[Solution, Modes]:
        """The solution, and the modes that it uses."""

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        """Compute the input for state `x`. A reference may be one row, or longer than the horizon."""
        self.prepare()
        start = time.perf_counter()
        problem = self.problem
        arguments = self._checked(x, x_ref, u_ref, applied)
        modes, iterations = np.zeros(problem.horizon, int), 0
        if self._plan is not None:
            self._plan = _shifted(self._plan[0]), _shifted(self._plan[1])

        usable = all((np.abs(argument) < ABSURD).all() for argument in arguments) and all(
            arguments[0][indices].any() for indices in problem.quaternion_indices
        )
        status = Status.BAD_INPUT
        if usable:
            data, modes = self.state_problem(*arguments)
            posed = time.perf_counter()
            solution, modes = self.solve(data, modes, self._guess(data))
            self.solve_times.append(time.perf_counter() - posed)
            self.solution, iterations, status = solution, solution.iterations, self._status(data, solution)
            self._last_input = data.last_input
            if solution.solved:
                self._plan = solution.x, solution.u

        x_plan, u_plan = self._plan or self._resting_plan()
        bounds = problem.lower[problem.nx :], problem.upper[problem.nx :]
        u = self._last_input = np.clip(u_plan[0], *reachable_inputs(problem, *bounds, self._last_input))
        if usable:
            self._step.record(u, status.solved)
        else:
            self._step.skip(u)
        plans = x_plan[:, : problem.nx].copy(), u_plan.copy()
        return StepResult(u.copy(), status, *plans, modes, time.perf_counter() - start, iterations)

    def _checked(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None
    ) -> list[Array]:
        N, nx, nu = self.problem.horizon, self.problem.nx, self.problem.nu
        wanted = {"x": (x, (nx,)), "x_ref": (x_ref, (N + 1, nx)), "u_ref": (u_ref, (N, nu))}
        if applied is not None:
            wanted["applied"] = (applied, (nu,))
        arrays = []
        for name, (value, shape) in wanted.items():
            array = np.array(value, dtype=float)
            if len(shape) == 2 and array.shape == shape[1:]:
                array = np.tile(array, (shape[0], 1))
            longer = array.ndim == 2 and array[: shape[0]].shape == shape
            if array.shape != shape and not longer:
                raise InputError(f"{name} must have the shape {shape}, not {array.shape}")
            arrays.append(array[: shape[0]])
        return arrays

    def state_problem(
        self, x: Array, x_ref: Array, u_ref: Array, applied: Array | None = None
    ) -> tuple[StageData, Modes]:
        """The Exo problem from state `x`, and the mode at each of its stages."""
        self._step.observe(x, applied, self._parameters)
        posed = self._step.pose(self._step.reference(x_ref, u_ref))
        data, own = dataclasses.replace(posed.data, P=self._terminal_weight), self.expanded.rows.penalty
        exact = PRICE * typical_scales(self.expanded, data, data.x_ref, data.u_ref).pull
        self._data = dataclasses.replace(data, penalty=np.where(np.isnan(own), exact, own))
        self._squeezed = posed.squeezed
        return self._data, posed.modes

    def _guess(self, data: StageData) -> Trajectory:
        if self._plan is None:
            return data.x_ref, data.u_ref
        return aligned_plan(self.expanded, data.x0, self._plan[0]), self._plan[1]

    def _resting_plan(self) -> Trajectory:
        trim, N = regulator(self.expanded), self.problem.horizon
        return np.tile(trim.x, (N + 1, 1)), np.tile(trim.u, (N, 1))

    def _status(self, data: StageData, solution: Solution) -> Status:
        if not solution.solved:
            late = solution.message in (TIME_LIMIT, "Maximum_Iterations_Exceeded")
            return Status.OUT_OF_BUDGET if late else Status.NUMERICAL_FAILURE
        rows, z = self.expanded.rows, np.hstack([solution.x, np.vstack([solution.u, solution.u[-1]])])
        values = z @ rows.matrix[:, : z.shape[1]].T
        outside = np.maximum(rows.lower - values, values - rows.upper) > 0
        already = outside[0] & ~self.problem.rows.has_input & ~rows.terminal
        if already.any() or (outside & (solution.violation > 0)).any():
            return Status.LIMIT_UNMET
        return Status.MARGIN_UNMET if self._squeezed or solution.violation.any() else Status.OK

    def _transcription(self) -> Transcription:
        rows = self.expanded.rows
        applies = rows.applies(self.problem.horizon)
        return Transcription(
            self.expanded, applies & np.isfinite(rows.lower), applies & np.isfinite(rows.upper)
        )


def _shifted(rows: Array) -> Array:
    return np.vstack([rows[1:], rows[-1:]])
