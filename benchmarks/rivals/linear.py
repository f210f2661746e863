"""OSQP, DAQP and TinyMPC, for a linear model with box limits and a residual that has no slope.

All three get hard state limits, their cheapest form, and matrices that are factorised once. A step's time
is that of the solve alone: forming and passing its vectors is left out.
"""

import importlib.util
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from hgpmpc.codegen import Problem
from hgpmpc.codegen.problem.residual import sensitivities
from hgpmpc.runtime.result import Array, StageData

from .common import Answer, Settings, Step

LARGE = 1e17


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


class Prediction:
    """x[1..N] = drift + response u[0..N-1], where the drift is what x0 and the residual do alone."""

    def __init__(self, problem: Problem, data: StageData) -> None:
        if problem.limits or problem.rate_limits or data.slope.any():
            raise ValueError("the QP solvers are set up for box limits and a residual without slope")
        N, nx, nu = problem.horizon, problem.nx, problem.nu
        self.problem = problem
        offset, self.A, self.B, self._noise_gain = (
            m.full() for m in sensitivities(problem)(np.zeros(nx), np.zeros(nu), data.parameters, 0)
        )
        self._offset = offset.ravel()
        self.response = np.zeros((N * nx, N * nu))
        for age in range(N):
            self.response += np.kron(np.eye(N, k=-age), np.linalg.matrix_power(self.A, age) @ self.B)
        self.state_weight = scipy.linalg.block_diag(*[data.Q] * (N - 1), data.P)
        self.input_weight = np.kron(np.eye(N), data.R)

    def pushes(self, data: StageData) -> Array:
        """What is added to A x + B u at each stage, [N, nx]."""
        return self._offset + data.mean @ self._noise_gain.T

    def drift(self, data: StageData, x0: Array) -> Array:
        states = [x0]
        for push in self.pushes(data):
            states.append(self.A @ states[-1] + push)
        return np.array(states)

    def states(self, data: StageData, u: Array) -> Array:
        x = self.drift(data, data.x0)
        x[1:] += (self.response @ u.ravel()).reshape(len(u), -1)
        return x

    def boxes(self, data: StageData) -> tuple[Array, Array]:
        """Lower and upper sides of the states, [2, N + 1, nx], and of the inputs, [2, N, nu]."""
        states = np.array([-LARGE, LARGE])[:, None, None] * np.ones_like(data.x_ref)
        states[:, :, self.problem.rows.matrix.argmax(axis=1)] = np.clip(
            [data.row_lower, data.row_upper], -LARGE, LARGE
        )
        return states, np.array(
            [np.broadcast_to(s, data.u_ref.shape) for s in (data.input_lower, data.input_upper)]
        )


class Osqp:
    """The sparse form, started from the last plan and its multipliers, both moved on by one stage."""

    package = "osqp"
    starts: Sequence[Settings] = ({"tolerance": 1e-5, "check_every": 5, "rho": 0.1, "adaptive": True},)
    choices: dict[str, Sequence[Any]] = {
        "tolerance": (1e-6, 1e-5, 1e-4, 1e-3),
        "check_every": (2, 5, 10, 25),
        "rho": (0.01, 0.1, 1.0, 10.0, 100.0),
        "adaptive": (True, False),
    }

    def __init__(self, model: Prediction, settings: Settings) -> None:
        import osqp

        self._model, N = model, model.problem.horizon
        states, inputs = model.response.shape
        moves = sparse.hstack(
            [
                sparse.eye(states) - sparse.kron(sparse.eye(N, k=-1), model.A),
                -sparse.kron(sparse.eye(N), model.B),
            ]
        )
        matrix = sparse.csc_matrix(sparse.vstack([moves, sparse.eye(states + inputs)]))
        self._weight = sparse.csc_matrix(2 * scipy.linalg.block_diag(model.state_weight, model.input_weight))
        self._dual = np.zeros(matrix.shape[0])
        upper = np.concatenate([np.zeros(states), np.ones(states + inputs)])
        self._solver = osqp.OSQP()
        self._solver.setup(
            *(self._weight, np.zeros(states + inputs), matrix, -upper, upper),
            verbose=False,
            eps_abs=settings["tolerance"],
            eps_rel=settings["tolerance"],
            check_termination=settings["check_every"],
            rho=settings["rho"],
            adaptive_rho=settings["adaptive"],
        )

    def solve(self, step: Step) -> Answer:
        data, model, size = step.data, self._model, step.x[1:].size
        pushes = model.pushes(data)
        pushes[0] += model.A @ data.x0
        states, inputs = model.boxes(data)
        lower, upper = (
            np.concatenate([pushes, states[side, 1:], inputs[side]], axis=None) for side in (0, 1)
        )
        slope = -self._weight @ np.concatenate([data.x_ref[1:], data.u_ref], axis=None)
        self._solver.update(q=slope, l=np.minimum(lower, upper), u=upper)
        parts = [part.reshape(len(step.u), -1) for part in np.split(self._dual, [size, 2 * size])]
        dual = np.concatenate([np.vstack([part[1:], part[-1:]]) for part in parts], axis=None)
        self._solver.warm_start(np.concatenate([step.x[1:], step.u], axis=None), dual * (not step.cold))
        result = self._solver.solve(raise_error=False)
        solved = result.info.status == "solved"
        self._dual = result.y if solved else np.zeros_like(dual)
        u = result.x[size:].reshape(step.u.shape) if solved else step.u
        return Answer(model.states(data, u), u, solved, result.info.solve_time, result.info.iter)


class Daqp:
    """The condensed form, started from the last active set, as it was or moved on by one stage."""

    package = "daqp"
    starts: Sequence[Settings] = ({"shift": False},)
    choices: dict[str, Sequence[Any]] = {"shift": (False, True)}

    def __init__(self, model: Prediction, settings: Settings) -> None:
        import daqp

        self._model, self._shift = model, settings["shift"]
        self._gradient = 2 * model.response.T @ model.state_weight
        hessian = self._gradient @ model.response + 2 * model.input_weight
        self._dual = np.zeros(sum(model.response.shape))
        self._solver, sides = daqp.Model(), np.ones_like(self._dual)
        self._solver.setup(hessian, np.zeros(len(hessian)), model.response, sides, -sides)

    def solve(self, step: Step) -> Answer:
        data, model = step.data, self._model
        drift = model.drift(data, data.x0)
        states, inputs = model.boxes(data)
        lower, upper = (
            np.concatenate([inputs[side], (states[side] - drift)[1:]], axis=None) for side in (0, 1)
        )
        slope = (
            self._gradient @ (drift - data.x_ref)[1:].ravel() - 2 * model.input_weight @ data.u_ref.ravel()
        )
        sense = None
        if self._shift or step.cold:
            parts = [part.reshape(len(step.u), -1) for part in np.split(self._dual, [step.u.size])]
            dual = np.concatenate([np.vstack([part[1:], part[-1:]]) for part in parts], axis=None) * (
                not step.cold
            )
            sense = ((dual != 0) + 2 * (dual < 0)).astype(
                np.intc
            )  # DAQP's flags for active, and at the lower side
        self._solver.update(f=slope, bupper=upper, blower=lower, sense=sense)
        inputs, _, outcome, info = self._solver.solve()
        self._dual = np.array(info["lam"]) * (outcome > 0)
        u = np.array(inputs).reshape(step.u.shape) if outcome > 0 else step.u
        return Answer(model.states(data, u), u, outcome > 0, info["solve_time"], info["iterations"])


class TinyMpc:
    """ADMM with cached gains, timed around its C++ call. It uses its own terminal weight.

    It has no residual that varies along the horizon, so the residual's effect is taken off its reference
    and its bounds, which states the same problem.
    """

    package = "tinympc"
    starts: Sequence[Settings] = ({"tolerance": 1e-4, "rho": 1e-3}, {"tolerance": 1e-3, "rho": 1.0})
    choices: dict[str, Sequence[Any]] = {
        "rho": (1e-3, 0.03, 1.0, 3.0),
        "tolerance": (1e-5, 1e-4, 1e-3, 1e-2, 1e-1),
    }

    def __init__(self, model: Prediction, settings: Settings) -> None:
        import tinympc

        self._model, self._solver, problem = model, tinympc.TinyMPC(), model.problem
        tolerances = {"abs_pri_tol": settings["tolerance"], "abs_dua_tol": settings["tolerance"]}
        # TinyMPC adds rho to the weights of the problem itself, so it is taken off beforehand.
        Q, R = (weight - settings["rho"] * np.eye(len(weight)) for weight in (problem.Q, problem.R))
        self._solver.setup(
            model.A, model.B, Q, R, problem.horizon + 1, settings["rho"], max_iter=1000, **tolerances
        )

    def solve(self, step: Step) -> Answer:
        data, model, solver = step.data, self._model, self._solver
        drift = model.drift(data, np.zeros_like(data.x0))
        states, inputs = model.boxes(data)
        solver.set_bound_constraints(*(side.T for side in (*(states - drift), *inputs)))
        solver.set_x0(data.x0)
        solver.set_x_ref((data.x_ref - drift).T)
        solver.set_u_ref(data.u_ref.T.copy())
        began = time.perf_counter()
        solver._solver.solve()
        seconds = time.perf_counter() - began
        solution = solver._solver.solution
        u = np.array(solution.u).T
        return Answer(model.states(data, u), u, bool(solution.solved), seconds, solution.iter)
