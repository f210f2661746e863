"""The control problem that a user describes: model, cost, limits, and what is to be learnt."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...runtime.errors import InputError
from ...runtime.result import Array
from ..logs.format import LogFormat
from . import checks as check
from .dynamics import discretise, trace
from .expression import replay
from .limits import Limit, build_rows, checked_limits
from .mapper import MapperSettings
from .settings import ControllerSettings

MAX_STATES = 48
MAX_INPUTS = 16
MAX_HORIZON = 1000
MAX_DELAY_STEPS = 32


class Problem:
    """A model-predictive control problem. docs/problem.md describes every argument.

    A mistake in any argument raises `InputError` here, before any work starts. Treat an instance as
    immutable: `replace` makes a changed copy.
    """

    def __init__(
        self,
        *,
        name: str,
        states: Sequence[str],
        inputs: Sequence[str],
        dynamics: Callable[..., Any],
        dt: float,
        horizon: int,
        integrator: str = "rk4",
        substeps: int = 1,
        weights: Mapping[str, float] | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P: ArrayLike | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        limits: Sequence[Limit] = (),
        rate_limits: Mapping[str, float | tuple[float, float]] | None = None,
        angles: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
        delay: float = 0.0,
        trim: Mapping[str, float] | None = None,
        residuals: Mapping[str, Sequence[str]] | None = None,
        map_over: Sequence[str] = (),
        probability: float = 0.99,
        log: LogFormat | None = None,
        mapper: MapperSettings | None = None,
        controller: ControllerSettings | None = None,
    ) -> None:
        self.name = check.prefix(name)
        self._set_variables(states, inputs, parameters, angles)
        self._set_timing(dt, horizon, delay)
        self._set_cost(weights, Q, R, P, trim)
        self._set_limits(bounds, limits, rate_limits, probability)
        self._set_learning(residuals, map_over)
        self.log = _settings(log, LogFormat, "log")
        self.log.check((*self.variables, *self.parameters))
        self.mapper = _settings(mapper, MapperSettings, "mapper")
        self.mapper.check(self.map_over)
        self.controller = _settings(controller, ControllerSettings, "controller")

        self.integrator = integrator
        self.substeps = check.count(substeps, "substeps", 16)
        self.dynamics = dynamics
        self._operations = trace(dynamics, self.states, self.nu, len(self.parameters))
        self.step: ca.Function = self._discretise()
        """The nominal model, (x, u, parameters) -> next x."""

    def _discretise(self) -> ca.Function:
        sizes = (self.nx, self.nu, len(self.parameters))
        return discretise(self._operations, sizes, self.integrator, self.dt, self.substeps)

    def _set_variables(self, states: Any, inputs: Any, parameters: Any, angles: Any) -> None:
        self.states, self.inputs = check.names(states, "states"), check.names(inputs, "inputs")
        self.nx = check.count(len(self.states), "the number of states", MAX_STATES)
        self.nu = check.count(len(self.inputs), "the number of inputs", MAX_INPUTS)
        self.variables = self.states + self.inputs
        self.parameters = {
            name: check.number(value, f"parameters[{name!r}]")
            for name, value in check.mapping(parameters, "parameters").items()
        }
        self.parameter_values: Array = np.array(list(self.parameters.values()), dtype=float)
        for name in check.names([*self.variables, *self.parameters], "states, inputs and parameters"):
            if name in ("t", "mode"):
                raise InputError(f"{name!r} names a column of every log, so it cannot name a variable")
        self.angles = check.names(angles, "angles")
        check.among(self.angles, self.states, "angles", "a state")
        self.angle_indices = self._indices(self.angles)

    def _set_timing(self, dt: Any, horizon: Any, delay: Any) -> None:
        self.dt = check.number(dt, "dt")
        if self.dt <= 0:
            raise InputError(f"dt must be above 0 seconds, not {dt!r}")
        self.horizon = check.count(horizon, "horizon", MAX_HORIZON)
        self.delay = check.number(delay, "delay")
        if not 0 <= self.delay <= MAX_DELAY_STEPS * self.dt:
            raise InputError(f"delay must be from 0 seconds to {MAX_DELAY_STEPS} steps, not {delay!r}")

    def _set_cost(self, weights: Any, Q: Any, R: Any, P: Any, trim: Any) -> None:
        given = check.mapping(weights, "weights")
        check.among(given, self.variables, "weights", "a state or an input")
        given = {name: check.number(value, f"weights[{name!r}]") for name, value in given.items()}

        def matrix(full: Any, variables: tuple[str, ...], what: str) -> Array:
            named = [name for name in variables if name in given]
            if full is not None and named:
                raise InputError(f"{named[0]!r} is weighted both in weights and in {what}: keep one")
            definite = what == "R"
            if full is None:
                full, what = [given.get(name, 0.0) for name in variables], "weights"
            return check.weight_matrix(full, variables, what, definite=definite)

        self.Q, self.R = matrix(Q, self.states, "Q"), matrix(R, self.inputs, "R")
        self.P = None if P is None else check.weight_matrix(P, self.states, "P", definite=False)
        self.trim = {n: check.number(v, f"trim[{n!r}]") for n, v in check.mapping(trim, "trim").items()}
        check.among(self.trim, self.variables, "trim", "a state or an input")

    def _set_limits(self, bounds: Any, limits: Any, rate_limits: Any, probability: Any) -> None:
        given = check.mapping(bounds, "bounds")
        check.among(given, self.variables, "bounds", "a state or an input")
        self.bounds = {n: check.interval(given[n], f"bounds[{n!r}]") for n in self.variables if n in given}
        self.lower, self.upper = _sides(self.bounds, self.variables)
        for name in self.angles:
            lower, upper = self.bounds.get(name, (-math.inf, math.inf))
            if upper - lower > math.tau + 1e-3 and (lower, upper) != (-math.inf, math.inf):
                raise InputError(
                    f"bounds[{name!r}]: an angle that wraps needs two bounds within a turn, or none"
                )
        self.limits = checked_limits(limits, self.variables)
        self.rows = build_rows(self.states, self.inputs, self.bounds, self.limits)

        given = check.mapping(rate_limits, "rate_limits")
        check.among(given, self.inputs, "rate_limits", "an input")
        self.rate_limits: dict[str, tuple[float, float]] = {}
        for name in (name for name in self.inputs if name in given):
            what, value = f"rate_limits[{name!r}]", given[name]
            if np.ndim(value) == 0:
                value = (-check.number(value, what), value)
            lower, upper = self.rate_limits[name] = check.interval(value, what)
            if not lower < 0 < upper:
                raise InputError(f"{what} must allow the input to move both ways, not {given[name]!r}")
        self.rate_lower, self.rate_upper = _sides(self.rate_limits, self.inputs)

        self.probability = check.number(probability, "probability")
        if not 0.5 <= self.probability <= 0.999999:
            raise InputError(f"probability must be from 0.5 to 0.999999, not {probability!r}")

    def _set_learning(self, residuals: Any, map_over: Any) -> None:
        given = check.mapping(residuals, "residuals")
        check.among(given, self.states, "residuals", "a state")
        self.residuals = {n: check.names(given[n], f"residuals[{n!r}]") for n in self.states if n in given}
        for name, features in self.residuals.items():
            if not features:
                raise InputError(f"residuals[{name!r}] needs at least one state or input to depend on")
            check.among(features, self.variables, f"residuals[{name!r}]", "a state or an input")
        self.rates = tuple(self.residuals)
        self.rate_indices = self._indices(self.rates)
        self.gp_indices = [self._indices(features) for features in self.residuals.values()]

        self.map_over = check.names(map_over, "map_over")
        check.among(self.map_over, self.variables, "map_over", "a state or an input")
        if len(self.map_over) > 3:
            raise InputError(f"map_over takes at most 3 variables, not {len(self.map_over)}")
        self.map_indices = self._indices(self.map_over)

    def _indices(self, names: Sequence[str]) -> list[int]:
        return [self.variables.index(name) for name in names]

    def next_state(self, x: ArrayLike, u: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The nominal model's next state, for one sample or for a row per sample."""
        single = np.ndim(x) == 1
        states = np.array(x, dtype=float, order="C").reshape(-1, self.nx)
        given = self.parameter_values if parameters is None else np.asarray(parameters, dtype=float)
        inputs = np.asarray(u, dtype=float).reshape(-1, self.nu)
        arguments = [np.broadcast_to(a, (len(states), a.shape[-1])) for a in (states, inputs, given)]
        result = np.empty_like(states)
        for start in range(
            0, len(states), 4096
        ):  # through raw buffers, which is many times faster than a call
            parts = [argument[start : start + 4096].flatten() for argument in arguments]
            size = len(parts[0]) // self.nx
            buffer, evaluate = (self.step if size == 1 else self.step.map(size)).buffer()
            for index, part in enumerate(parts):
                if part.size:
                    buffer.set_arg(index, part.data)
            buffer.set_res(0, result[start : start + size].ravel().data)
            evaluate()
        return result[0] if single else result

    @property
    def angle_centres(self) -> Array:
        """The middle of the turn that each angle is wrapped into: that of its bounds, else 0."""
        lower, upper = self.lower[self.angle_indices], self.upper[self.angle_indices]
        bounded = np.isfinite(lower) & np.isfinite(upper)
        return (np.where(bounded, lower, 0.0) + np.where(bounded, upper, 0.0)) / 2

    def wrap(self, z: ArrayLike) -> Array:
        """A copy of the states (or states and inputs) `z` with every angle brought into one turn."""
        return self._wrapped(np.array(z, dtype=float), self.angle_centres)

    def difference(self, a: ArrayLike, b: ArrayLike) -> Array:
        """a - b for states, with angles taken the short way round."""
        return self._wrapped(np.asarray(a, dtype=float) - np.asarray(b, dtype=float), 0.0)

    def _wrapped(self, z: Array, centres: Array | float) -> Array:
        angles = z[..., self.angle_indices]
        z[..., self.angle_indices] = angles - math.tau * np.floor((angles - centres) / math.tau + 0.5)
        return z

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. New `weights` replace Q and R whole."""
        kept = (
            *("name", "states", "inputs", "dynamics", "dt", "horizon", "integrator", "substeps", "P"),
            *("bounds", "limits", "rate_limits", "angles", "parameters", "delay", "trim", "residuals"),
            *("map_over", "probability", "log", "mapper", "controller"),
            *(() if "weights" in changes else ("Q", "R")),
        )
        return Problem(**{**{key: getattr(self, key) for key in kept}, **changes})

    def to_json(self) -> dict[str, Any]:
        """The whole problem, dynamics included, as plain data."""
        plain = ("name", "dt", "horizon", "integrator", "substeps", "delay", "trim", "probability")
        return {
            **{key: getattr(self, key) for key in plain},
            **{key: list(getattr(self, key)) for key in ("states", "inputs", "angles", "map_over")},
            "parameters": [[name, value] for name, value in self.parameters.items()],
            "Q": self.Q.tolist(),
            "R": self.R.tolist(),
            "P": None if self.P is None else self.P.tolist(),
            "bounds": {name: _open(pair) for name, pair in self.bounds.items()},
            "rate_limits": {name: _open(pair) for name, pair in self.rate_limits.items()},
            "limits": [[dict(i.terms), *_open((i.lower, i.upper)), i.name] for i in self.limits],
            "residuals": {name: list(features) for name, features in self.residuals.items()},
            "log": self.log.to_json(),
            "mapper": self.mapper.to_json(),
            "controller": dataclasses.asdict(self.controller),
            "dynamics": self._operations,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Problem":
        """The inverse of `to_json`."""
        operations, size = data["dynamics"], len(data["states"])
        rebuilt = {
            "dynamics": lambda *arguments: replay(operations, arguments, size),
            "parameters": dict(data["parameters"]),
            "limits": [Limit(t, lower=lo, upper=hi, name=name) for t, lo, hi, name in data["limits"]],
            "log": LogFormat.from_json(data["log"]),
            "mapper": MapperSettings.from_json(data["mapper"]),
            "controller": ControllerSettings(**data["controller"]),
        }
        problem = cls(**{**data, **rebuilt})
        problem._operations = operations
        problem.step = problem._discretise()
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        # Worker processes receive the recorded dynamics, so they need not import the user's file.
        return Problem.from_json, (self.to_json(),)

    def __repr__(self) -> str:
        return f"<Problem {self.name}: {self.nx} states, {self.nu} inputs, horizon {self.horizon}>"


def _settings(value: Any, kind: Any, what: str) -> Any:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{what} must be a {kind.__name__}, not {value!r}")
    return kind() if value is None else value


def _sides(pairs: Mapping[str, tuple[float, float]], names: Sequence[str]) -> tuple[Array, Array]:
    lower, upper = np.array([pairs.get(name, (-math.inf, math.inf)) for name in names]).T
    return lower.copy(), upper.copy()


def _open(pair: Sequence[float | None]) -> list[float | None]:
    return [side if side is not None and math.isfinite(side) else None for side in pair]
