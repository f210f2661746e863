"""The problem of `StageData` as a CasADi program, by multiple shooting, for IPOPT and BONMIN alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...codegen.problem import Problem
from ...codegen.problem.residual import plain_features, stage_step
from ...runtime.result import Array, StageData
from .scaling import typical_scales

Trajectory = tuple[Array, Array]
"""States [N + 1, nx] and inputs [N, nu]."""


@dataclass(frozen=True, eq=False)
class Solution:
    """What IPOPT or BONMIN made of one step's problem."""

    x: Array
    """[N + 1, nx]."""
    u: Array
    """[N, nu]."""
    cost: float
    """The objective, with the penalty on violations."""
    violation: Array
    """How far each shrunk row is broken, [N + 1, rows]."""
    solved: bool
    message: str
    """The solver's own word for how it ended."""
    iterations: int = 0
    regions: NDArray[np.integer] = field(default_factory=lambda: np.zeros(0, int))
    """The MINLP's region at each stage, [N]."""


class Transcription:
    """Symbols, cost and constraints for one horizon and one pattern of finite row bounds.

    The unknowns are scaled offsets from a guess. Guess and scales are parameters, so one solver serves every
    step. A caller may add parameters, unknowns and constraints, then closes the program with `finish`.
    Symbols have a row for each stage, like the arrays that fill them.
    """

    def __init__(self, problem: Problem, has_lower: NDArray[np.bool_], has_upper: NDArray[np.bool_]) -> None:
        self.problem, self.horizon = problem, len(has_lower) - 1
        self._sides = has_lower, has_upper
        self._soft = has_lower | has_upper
        self._parameters: dict[str, ca.SX] = {}
        self._unknowns: dict[str, ca.SX] = {}
        self._constraints: list[tuple[ca.SX, float, float]] = []
        N, nx, nu = self.horizon, problem.nx, problem.nu

        self.x_scale, self.u_scale = self.parameter("x_scale", 1, nx), self.parameter("u_scale", 1, nu)
        self.row_scale = self.parameter("row_scale", 1, len(problem.rows.names))
        offsets = ca.vertcat(ca.SX(1, nx), self.unknown("x", N, nx) * ca.repmat(self.x_scale, N, 1))
        self.x = self.parameter("x_guess", N + 1, nx) + offsets
        self.u = self.parameter("u_guess", N, nu) + self.unknown("u", N, nu) * ca.repmat(self.u_scale, N, 1)
        self.z = ca.horzcat(self.x, ca.vertcat(self.u, ca.SX(1, nu)))
        self.model_parameters = self.parameter("parameters", N, len(problem.parameters))
        self._features = [max(index, 0) for index in plain_features(problem)]  # a computed one has no damping
        self._anchor = self._from_anchor = self.parameter("anchor", N, len(self._features))
        if self._features:
            self._from_anchor = self.z[:N, self._features] - self._anchor

    def parameter(self, name: str, rows: int, columns: int) -> ca.SX:
        self._parameters[name] = ca.SX.sym(name, rows, columns)
        return self._parameters[name]

    def unknown(self, name: str, rows: int, columns: int) -> ca.SX:
        self._unknowns[name] = ca.SX.sym(name, rows, columns)
        return self._unknowns[name]

    def require(self, expression: ca.SX, lower: float = -np.inf, upper: float = np.inf) -> None:
        self._constraints.append((ca.vec(expression), lower, upper))

    def finish(self, residual: ca.SX | None = None, margin: ca.SX | None = None) -> dict[str, ca.SX]:
        """The program. `residual` [N, rates] adds to the rates; `margin` [N + 1, rows] shrinks rows."""
        self._require_dynamics(residual)
        self._require_input_rates()
        cost = (self._tracking_cost() + self._soft_rows(margin)) / self.parameter("cost_scale", 1, 1)
        sizes = [expression.numel() for expression, _, _ in self._constraints]
        self._lower = np.repeat([lower for _, lower, _ in self._constraints], sizes)
        self._upper = np.repeat([upper for _, _, upper in self._constraints], sizes)
        return {
            "x": ca.veccat(*self._unknowns.values()),
            "p": ca.veccat(*self._parameters.values()),
            "f": cost,
            "g": ca.densify(ca.vertcat(*(expression for expression, _, _ in self._constraints))),
        }

    def _require_dynamics(self, residual: ca.SX | None) -> None:
        problem, N = self.problem, self.horizon
        rates = self.parameter("mean", N, len(problem.rates))
        slope = self.parameter("slope", *self._from_anchor.shape)
        rates = rates + (0 if residual is None else residual)
        for k in range(N):
            stage = (self.x, self.u, self.model_parameters, rates, slope, self._anchor)
            after = stage_step(problem)(*(table[k, :].T for table in stage)).T
            self.require((after - self.x[k + 1, :]) / self.x_scale, 0.0, 0.0)

    def _require_input_rates(self) -> None:
        problem = self.problem
        for j in range(problem.nu if self.horizon > 1 else 0):
            change = self.u[1:, j] - self.u[:-1, j]
            for sign, limit in ((1, problem.rate_upper[j]), (-1, problem.rate_lower[j])):
                if np.isfinite(limit):
                    self.require(sign * (change - problem.dt * limit) / self.u_scale[j], upper=0.0)

    def _tracking_cost(self) -> ca.SX:
        N, nx, nu = self.horizon, self.problem.nx, self.problem.nu
        errors, moves = self.x - self.parameter("x_ref", N + 1, nx), self.u - self.parameter("u_ref", N, nu)
        cost = ca.dot(self.parameter("damping", *self._from_anchor.shape), self._from_anchor**2)
        for name, rows in (("Q", errors[:N, :]), ("R", moves), ("P", errors[N, :])):
            weight = self.parameter(name, rows.shape[1], rows.shape[1])
            cost += ca.dot(rows @ weight, rows)
        return cost

    def _soft_rows(self, margin: ca.SX | None) -> ca.SX:
        """Require the rows up to a violation each, and return what the violations cost."""
        shape = self._soft.shape
        values = self.z @ ca.sparsify(ca.DM(self.problem.rows.matrix[:, : self.z.shape[1]].T))
        lower, upper = self.parameter("row_lower", *shape), self.parameter("row_upper", *shape)
        penalty = self.parameter("penalty", *shape)
        violation = self.unknown("violation", int(self._soft.sum()), 1)
        cost = 0
        for i, (k, row) in enumerate(np.argwhere(self._soft).tolist()):
            shrink = 0 if margin is None else margin[k, row]
            excesses = lower[k, row] - values[k, row], values[k, row] - upper[k, row]
            for present, excess in zip(self._sides, excesses, strict=True):
                if present[k, row]:
                    self.require((excess + shrink) / self.row_scale[row] - violation[i], upper=0.0)
            cost += penalty[k, row] * self.row_scale[row] * violation[i]
        return cost

    def discrete(self, name: str) -> list[bool]:
        """Which unknowns belong to the block `name`."""
        return [key == name for key, symbol in self._unknowns.items() for _ in range(symbol.numel())]

    def instance(
        self,
        data: StageData,
        guess: Trajectory,
        first_input: Array | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        unknowns: dict[str, tuple[ArrayLike, ArrayLike, ArrayLike]] | None = None,
    ) -> "Instance":
        """Numbers for one solve. `unknowns` gives start, lower and upper for the blocks a caller added."""
        lower, upper = input_ranges(self.problem, data)
        if first_input is not None:
            lower[0] = upper[0] = first_input
        x, u = np.vstack([data.x0, guess[0][1:]]), np.clip(guess[1], lower, upper)
        scales = typical_scales(self.problem, data, x, u)
        values: dict[str, Any] = {
            **vars(data),
            **{"x_scale": scales.x, "u_scale": scales.u, "row_scale": scales.rows, "cost_scale": scales.cost},
            **{"x_guess": x, "u_guess": u, "penalty": data.penalties},
            "row_lower": np.where(self._sides[0], data.row_lower, 0.0),
            "row_upper": np.where(self._sides[1], data.row_upper, 0.0),
            **(parameters or {}),
        }
        blocks: dict[str, Any] = {
            "x": (0.0, -np.inf, np.inf),
            "u": (0.0, (lower - u) / scales.u, (upper - u) / scales.u),
            "violation": (0.0, 0.0, np.inf),
            **(unknowns or {}),
        }
        arguments = {"p": _stacked(self._parameters, values), "lbg": self._lower, "ubg": self._upper}
        for side, key in enumerate(("x0", "lbx", "ubx")):
            arguments[key] = _stacked(self._unknowns, {name: block[side] for name, block in blocks.items()})
        return Instance(arguments, values, (lower, upper))

    def blocks(self, vector: Array) -> dict[str, Array]:
        """A solver's vector of unknowns, cut into its named blocks."""
        parts = np.split(vector, np.cumsum([symbol.numel() for symbol in self._unknowns.values()])[:-1])
        return {
            name: part.reshape(symbol.shape, order="F")
            for (name, symbol), part in zip(self._unknowns.items(), parts, strict=True)
        }

    def solution(self, instance: "Instance", answer: "Answer") -> Solution:
        """The solver's answer in the problem's own units."""
        blocks, values = self.blocks(answer.unknowns), instance.values
        x = values["x_guess"].copy()
        x[1:] += blocks["x"] * values["x_scale"]
        u = np.clip(values["u_guess"] + blocks["u"] * values["u_scale"], *instance.input_range)
        violation = np.zeros(self._soft.shape)
        violation[self._soft] = np.where(blocks["violation"] > 1e-7, blocks["violation"], 0.0).ravel()
        solved = answer.solved and bool(np.isfinite(x).all() and np.isfinite(u).all())
        violation *= values["row_scale"]
        # Not the solver's objective: it leaves each violation a little off zero, which the penalty magnifies.
        errors, moves = x - values["x_ref"], u - values["u_ref"]
        terms = (errors[:-1], values["Q"]), (moves, values["R"]), (errors[-1:], values["P"])
        from_anchor = np.hstack([x[:-1], u])[:, self._features] - values["anchor"]
        cost = sum(np.sum(rows @ weight * rows) for rows, weight in terms)
        cost += np.sum(values["damping"] * from_anchor**2) + np.sum(violation * values["penalty"])
        return Solution(x, u, float(cost), violation, solved, answer.message, answer.iterations)


@dataclass(frozen=True, eq=False)
class Instance:
    """The arguments of one solver call, and what is needed to read its answer."""

    arguments: dict[str, Array]
    values: dict[str, Any]
    input_range: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's raw result."""

    unknowns: Array
    solved: bool
    message: str
    iterations: int = 0


def with_hidden_states(problem: Problem, data: StageData, plan: Trajectory) -> Trajectory:
    """A plan of the measured states, as a step returns it, with the expanded `problem`'s hidden ones."""
    measured, u = (np.asarray(part, dtype=float) for part in plan)
    x, hidden = np.tile(data.x0, (len(measured), 1)), slice(measured.shape[1], problem.nx)
    x[:, : hidden.start] = measured
    parameters = np.broadcast_to(data.parameters, (len(u), problem.sizes[2]))
    for k in range(len(u) if hidden.start < hidden.stop else 0):
        x[k + 1, hidden] = problem.next_state(x[k], u[k], parameters[k], data.mean[k])[hidden]
    return x, u


def input_ranges(problem: Problem, data: StageData) -> tuple[Array, Array]:
    """The bounds on each stage's input, [N, nu]. The first stage's include the rate limits."""
    lower, upper = (
        np.array(np.broadcast_to(side, data.u_ref.shape)) for side in (data.input_lower, data.input_upper)
    )
    lower[0], upper[0] = reachable_inputs(problem, lower[0], upper[0], data.last_input)
    return lower, upper


def reachable_inputs(problem: Problem, lower: Array, upper: Array, last: Array) -> tuple[Array, Array]:
    """The part of [lower, upper] that the rate limits allow after `last`. The bounds win a conflict."""
    return (
        np.minimum(np.fmax(lower, last + problem.dt * problem.rate_lower), upper),
        np.maximum(np.fmin(upper, last + problem.dt * problem.rate_upper), lower),
    )


def _stacked(symbols: dict[str, ca.SX], values: dict[str, Any]) -> Array:
    parts = [
        np.broadcast_to(values[name], symbol.shape) for name, symbol in symbols.items() if symbol.numel()
    ]
    return np.concatenate([part.ravel(order="F") for part in parts]).astype(float)
