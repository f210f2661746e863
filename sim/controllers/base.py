"""What the reference controllers share: a step's stage data, its status, and the input when a solve fails."""

import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from functools import partial
from typing import Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.problem.trim import regulator
from ...codegen.step import margins as tightening
from ...runtime.errors import InputError
from ...runtime.result import Array, StageData, Status, StepResult
from .bonmin import TIME_LIMIT
from .regions import ModeMap
from .scaling import typical_scales
from .transcription import Solution, Trajectory, Transcription, reachable_inputs

Modes = NDArray[np.integer]
ABSURD = 1e12
PRICE = 1000.0  # a limit gives way to this many times the pull of the cost


def learnt_map(model: Model) -> ModeMap:
    from ...codegen.mapping import map_probabilities

    return partial(map_probabilities, model)


class ReferenceController(ABC):
    """A `Stepper` that states each step's problem in NumPy and hands it to a general solver.

    As in the paper, modes are the map's best guess, and modes, GPs and margins are taken along the reference.
    `problem` is the model's own, or a copy with another horizon, probability, weights or bounds.
    """

    def __init__(self, model: Model, problem: Problem, *, learnt: bool, hold_mode: bool = False) -> None:
        self.model, self.problem = model, problem
        self._learnt, self._hold_mode = learnt and bool(problem.rates), hold_mode
        self._map = learnt_map(model)
        self._terminal_weight = regulator(problem).terminal_weight
        self.reset()

    def reset(self) -> None:
        """Forget the plan and the inputs sent."""
        self._plan: Trajectory | None = None
        self._sent: deque[Array] = deque(maxlen=max(1, tightening.delay_steps(self.problem)))
        self._data: StageData | None = None
        self.solution: Solution | None = None
        """What the solver returned at the last step."""

    def set_map(self, mode_map: ModeMap | None) -> None:
        """Use another map from now on; None is the model's own."""
        self._map = mode_map or learnt_map(self.model)

    def stage_data(self) -> StageData:
        """The last step's problem. Where the GPs are inside the solver, its `mean` is zero."""
        if self._data is None:
            raise InputError("there is no stage data before the first step")
        return self._data

    def record(self, u: ArrayLike) -> None:
        """Take note of an input that another controller sent in this one's place."""
        self._sent.append(np.array(u, dtype=float))
        self._plan = None

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Do any work that should not count as part of a step."""

    def close(self) -> None:  # noqa: B027 (optional)
        """Release the solver's process, if it has one. A later step starts it again."""

    def __enter__(self) -> Self:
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

        if not all((np.abs(argument) < ABSURD).all() for argument in arguments):
            status = Status.BAD_INPUT
        else:
            if applied is not None and problem.delay == 0:
                self._sent.append(arguments[3])
            data, modes = self.state_problem(*arguments[:3])
            solution, modes = self.solve(data, modes, self._guess(data))
            self.solution, iterations, status = solution, solution.iterations, self._status(data, solution)
            if solution.solved:
                self._plan = solution.x, solution.u

        x_plan, u_plan = self._plan or self._resting_plan()
        bounds = problem.lower[problem.nx :], problem.upper[problem.nx :]
        u = np.clip(u_plan[0], *reachable_inputs(problem, *bounds, self._last_input()))
        self._sent.append(u.copy())
        return StepResult(
            u, status, x_plan.copy(), u_plan.copy(), modes, time.perf_counter() - start, iterations
        )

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
            arrays.append(array)
        return arrays

    def state_problem(self, x: Array, x_ref: Array, u_ref: Array) -> tuple[StageData, Modes]:
        """The Exo problem from state `x`, and the mode at each of its stages."""
        problem, N = self.problem, self.problem.horizon
        x0 = problem.wrap(self._after_delay(x))
        x_ref, u_ref = self._aligned(x0, x_ref, u_ref)
        modes, mean, variance = self._predict(np.hstack([x_ref[:N], u_ref]))
        lower, upper = self._shrunk_rows(x_ref, u_ref, variance)
        input_lower, input_upper = self._shrunk_inputs(x_ref, u_ref, variance)
        flat = np.zeros((N, sum(map(len, problem.gp_indices))))
        data = StageData(
            x0=x0,
            x_ref=x_ref,
            u_ref=u_ref,
            last_input=self._last_input(),
            mean=mean,
            variance=variance,
            slope=flat,
            anchor=flat,
            input_lower=input_lower,
            input_upper=input_upper,
            row_lower=lower,
            row_upper=upper,
            penalty=np.zeros(len(problem.rows.names)),
            Q=problem.Q,
            R=problem.R,
            P=self._terminal_weight,
            parameters=problem.parameter_values,
        )
        self._data = dataclasses.replace(
            data, penalty=PRICE * typical_scales(problem, data, x_ref, u_ref).pull
        )
        return self._data, modes

    def _aligned(self, x0: Array, x_ref: Array, u_ref: Array) -> tuple[Array, Array]:
        """The reference on the state's turn, as seen from when the new input will start to act."""
        problem, N = self.problem, self.problem.horizon
        x_ref = problem.wrap(x_ref)
        for i in problem.angle_indices:
            if problem.upper[i] - problem.lower[i] >= math.tau:  # else the short way may be out of bounds
                x_ref[:, i] = np.unwrap(np.append(x0[i], x_ref[:, i]))[1:]
        times = np.arange(N + 1) + problem.delay / problem.dt
        return _interpolated(x_ref, times), _interpolated(u_ref, times[:N])

    def _shrunk_rows(self, xs: Array, us: Array, variance: Array) -> tuple[Array, Array]:
        return tightening.tightened_bounds(
            self.problem, tightening.deviations(self.problem, xs, us, variance, self.model.correlation)
        )

    def _shrunk_inputs(self, xs: Array, us: Array, variance: Array) -> tuple[Array, Array]:
        problem = self.problem
        lower, upper = problem.lower[problem.nx :], problem.upper[problem.nx :]
        if not (problem.controller.feedback and problem.controller.shrink):
            return lower, upper
        margin = tightening.even_quantile(problem) * tightening.input_deviations(
            problem, xs, us, variance, self.model.correlation
        )
        margin = np.minimum(margin, 0.4 * (upper - lower))  # as on board, a fifth of the range is kept
        return lower + margin, upper - margin

    def _predict(self, z: Array) -> tuple[Modes, Array, Array]:
        """The likeliest mode at each row of `z`, with that mode's mean and variance."""
        problem, stages = self.problem, np.arange(len(z))
        modes = np.zeros(len(z), int)
        if not self._learnt:
            return modes, np.zeros((len(z), len(problem.rates))), np.zeros((len(z), len(problem.rates)))
        z = problem.wrap(z)
        if problem.map_over:
            probabilities = np.asarray(self._map(z[:, problem.map_indices]))
            if probabilities.shape != (len(z), len(self.model.modes)):
                raise InputError(
                    f"a map must give {len(self.model.modes)} probabilities for each of its {len(z)} points, "
                    f"not an array of shape {probabilities.shape}"
                )
            modes = probabilities.argmax(axis=1)
        if self._hold_mode:
            modes[:] = modes[0]
        mean, variance = self.model.predict(z)
        return modes, mean[stages, modes], variance[stages, modes]

    def _after_delay(self, x: Array) -> Array:
        """The state at which the new input will start to act, given the inputs still on their way."""
        problem, steps = self.problem, tightening.delay_steps(self.problem)
        sent = [regulator(problem).u] * steps + list(self._sent)
        for age in range(steps, 0, -1):
            residual = self._predict(np.append(x, sent[-age])[None])[1][0]
            after = problem.next_state(x, sent[-age], residual=residual)
            x = x + min(1.0, problem.delay / problem.dt - (age - 1)) * (after - x)
        return x

    def _last_input(self) -> Array:
        return self._sent[-1] if self._sent else np.full(self.problem.nu, np.nan)

    def _guess(self, data: StageData) -> Trajectory:
        if self._plan is None:
            return data.x_ref, data.u_ref
        x, angles = self._plan[0].copy(), self.problem.angle_indices
        x[:, angles] += math.tau * np.round((data.x0 - x[0])[angles] / math.tau)
        return x, self._plan[1]

    def _resting_plan(self) -> Trajectory:
        trim, N = regulator(self.problem), self.problem.horizon
        return np.tile(trim.x, (N + 1, 1)), np.tile(trim.u, (N, 1))

    def _status(self, data: StageData, solution: Solution) -> Status:
        if not solution.solved:
            late = solution.message in (TIME_LIMIT, "Maximum_Iterations_Exceeded")
            return Status.OUT_OF_BUDGET if late else Status.NUMERICAL_FAILURE
        rows = self.problem.rows
        values = np.hstack([solution.x, np.vstack([solution.u, solution.u[-1]])]) @ rows.matrix.T
        outside = np.maximum(rows.lower - values, values - rows.upper) > 0
        if (outside[0] & ~rows.has_input).any() or (outside & (solution.violation > 0)).any():
            return Status.LIMIT_UNMET
        return Status.MARGIN_UNMET if solution.violation.any() else Status.OK

    def _transcription(self) -> Transcription:
        rows = self.problem.rows
        applies = rows.applies(self.problem.horizon)
        return Transcription(
            self.problem, applies & np.isfinite(rows.lower), applies & np.isfinite(rows.upper)
        )


def _interpolated(rows: Array, times: np.ndarray) -> Array:
    return np.column_stack([np.interp(times, np.arange(len(rows)), column) for column in rows.T])


def _shifted(rows: Array) -> Array:
    return np.vstack([rows[1:], rows[-1:]])


def wrapped_stages(program: Transcription) -> ca.SX:
    """Each stage's [x, u] on the turn that GPs and map know, [N, nx + nu]. Fill "turns" from `turns`."""
    stages = program.z[: program.horizon, :]
    return stages + program.parameter("turns", *stages.shape)


def turns(problem: Problem, data: StageData, guess: Trajectory) -> Array:
    """The whole turns that wrap the guess. Holding them fixed keeps the solver's problem smooth."""
    z = np.hstack([np.vstack([data.x0, guess[0][1:-1]]), guess[1]])
    return problem.wrap(z) - z


def hybrid_gp(model: Model, stages: ca.SX, weights: ca.SX, *, variance: bool = False) -> ca.SX:
    """The sum over modes of weight times GP mean (or variance), [N, rates]. `weights` is [N, modes]."""
    problem = model.problem
    z = ca.SX.sym("z", problem.nx + problem.nu)
    table = [
        [
            (gp.variance_expression if variance else gp.mean_expression)(z[list(indices)])
            for gp, indices in zip(gps, problem.gp_indices, strict=True)
        ]
        for gps in model.gps
    ]
    by_mode = ca.Function("by_mode", [z], [ca.blockcat(table)])
    return ca.vertcat(*(weights[k, :] @ by_mode(stages[k, :].T) for k in range(stages.shape[0])))
