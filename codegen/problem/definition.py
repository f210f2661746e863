"""The control problem that a user describes: model, cost, limits, and what is to be learnt."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...runtime.errors import InputError
from ...runtime.result import Array
from ..logs.format import LogFormat
from . import checks as check
from . import geometry, storage
from .dynamics import INTEGRATORS, Dynamics
from .limits import Limit, build_rows, checked_limits
from .mapper import MapperSettings
from .rowwise import rowwise
from .settings import ControllerSettings
from .tracing import symbols, takes_parameters, trace_dynamics, trace_outputs

MAX_STATES = 48
MAX_INPUTS = 16
MAX_HORIZON = 1000
MAX_DELAY_STEPS = 32


class Problem:
    """A model-predictive control problem. docs/problem.md describes every argument.

    A mistake in any argument raises `InputError` here, before any work starts. Treat an instance as
    immutable: `replace` makes a changed copy.

    The `variables` are the states and then the inputs; the `signals` are those and then the outputs. Lists
    named `..._indices` hold places among the signals.
    """

    _most_states = MAX_STATES
    # Only an expanded problem has hidden states, and documents these.
    weighted_states: Mapping[str, int] = {}
    lag_states: Mapping[int, int] = {}
    input_copies: Sequence[tuple[int, int]] = ()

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
        outputs: Callable[..., Any] | None = None,
        quaternions: Sequence[Sequence[str]] = (),
        varying: Sequence[str] = (),
        change_weights: Mapping[str, float] | None = None,
        lag: Mapping[str, float] | None = None,
        state_noise: Mapping[str, float] | None = None,
        _added_after_step: bool = False,
    ) -> None:
        self.name = check.prefix(name)
        self._set_variables(states, inputs, parameters, angles)
        self._set_kinds(quaternions, varying, state_noise)
        self._set_outputs(outputs)
        self._set_timing(dt, horizon, delay, lag)
        self._set_cost(weights, Q, R, P, change_weights, trim)
        self._set_limits(bounds, limits, rate_limits, probability)
        self._set_learning(residuals, map_over)
        self.log = _settings(log, LogFormat, "log")
        self.log.check((*self.variables, *self.parameters))
        self.mapper = _settings(mapper, MapperSettings, "mapper")
        self.mapper.check(self.map_over)
        self.controller = _settings(controller, ControllerSettings, "controller")
        self._set_model(dynamics, integrator, substeps, _added_after_step)

    def _set_variables(self, states: Any, inputs: Any, parameters: Any, angles: Any) -> None:
        self.states, self.inputs = check.names(states, "states"), check.names(inputs, "inputs")
        self.nx = check.count(len(self.states), "the number of states", self._most_states)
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
        self.angle_indices = [self.states.index(name) for name in self.angles]
        self.sizes = (self.nx, self.nu, len(self.parameters))

    def _set_kinds(self, quaternions: Any, varying: Any, state_noise: Any) -> None:
        self.quaternions = check.quaternions(quaternions, [n for n in self.states if n not in self.angles])
        self.quaternion_indices = [[self.states.index(n) for n in names] for names in self.quaternions]
        given = check.names(varying, "varying")
        check.among(given, list(self.parameters), "varying", "a parameter")
        self.varying = tuple(name for name in self.parameters if name in given)
        self.state_noise = check.sizes(state_noise, self.states, "state_noise", "a state")

    def _set_outputs(self, outputs: Any) -> None:
        self.outputs, self.recorded_outputs = outputs, trace_outputs(outputs, self.sizes)
        self.output_names = self.recorded_outputs.names or ()
        for name in self.output_names:
            if name in (*self.variables, *self.parameters, "t", "mode"):
                raise InputError(
                    f"the output {name!r} has the name of a variable, a parameter or a log's column"
                )
        self.signals = self.variables + self.output_names
        x, u, p = symbols(*self.sizes)
        values = self.recorded_outputs.vector(x, u, p)
        self.driven_outputs = tuple(n for i, n in enumerate(self.output_names) if ca.depends_on(values[i], u))
        """The outputs that depend on an input."""

    def _set_timing(self, dt: Any, horizon: Any, delay: Any, lag: Any) -> None:
        self.dt = check.number(dt, "dt")
        if self.dt <= 0:
            raise InputError(f"dt must be above 0 seconds, not {dt!r}")
        self.horizon = check.count(horizon, "horizon", MAX_HORIZON)
        self.delay = check.number(delay, "delay")
        if not 0 <= self.delay <= MAX_DELAY_STEPS * self.dt:
            raise InputError(f"delay must be from 0 seconds to {MAX_DELAY_STEPS} steps, not {delay!r}")
        self.lag = {
            n: value for n, value in check.sizes(lag, self.inputs, "lag", "an input").items() if value
        }

    def _set_cost(self, weights: Any, Q: Any, R: Any, P: Any, change_weights: Any, trim: Any) -> None:
        given = check.mapping(weights, "weights")
        check.among(given, self.signals, "weights", check.SIGNAL)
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
        on_outputs = {name: value for name, value in given.items() if name in self.output_names}
        self.output_weights = check.sizes(on_outputs, self.output_names, "weights", "an output")
        self.change_weights = check.sizes(change_weights, self.inputs, "change_weights", "an input")
        self.trim = {n: check.number(v, f"trim[{n!r}]") for n, v in check.mapping(trim, "trim").items()}
        check.among(self.trim, self.variables, "trim", "a state or an input")
        self.trim |= {names[0]: 1.0 for names in self.quaternions if self.trim.keys().isdisjoint(names)}

    def _set_limits(self, bounds: Any, limits: Any, rate_limits: Any, probability: Any) -> None:
        given = check.mapping(bounds, "bounds")
        check.among(given, self.signals, "bounds", check.SIGNAL)
        self.bounds = {n: check.interval(given[n], f"bounds[{n!r}]") for n in self.signals if n in given}
        self.lower, self.upper = _sides(self.bounds, self.variables)
        for name in self.angles:
            lower, upper = self.bounds.get(name, (-math.inf, math.inf))
            if upper - lower > math.tau + 1e-3 and (lower, upper) != (-math.inf, math.inf):
                raise InputError(
                    f"bounds[{name!r}]: an angle that wraps needs two bounds within a turn, or none"
                )
        self.limits = checked_limits(limits, self.signals)
        self.rows = build_rows(self.signals, self.inputs, self.driven_outputs, self.bounds, self.limits)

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
        order = [*(n for n in self.states if n in given), *(n for n in given if n not in self.states)]
        self.rates = check.names(order, "residuals")
        """What is learnt: errors in the rates of states, then learnt terms."""
        self.residuals = {name: check.names(given[name], f"residuals[{name!r}]") for name in self.rates}
        for name, features in self.residuals.items():
            if not features:
                raise InputError(f"residuals[{name!r}] needs at least one state or input to depend on")
            check.among(features, self.signals, f"residuals[{name!r}]", check.SIGNAL)
        self.gp_indices = [self._indices(features) for features in self.residuals.values()]

        self.map_over = check.names(map_over, "map_over")
        check.among(self.map_over, self.signals, "map_over", check.SIGNAL)
        if len(self.map_over) > 3:
            raise InputError(f"map_over takes at most 3 variables, not {len(self.map_over)}")
        self.map_indices = self._indices(self.map_over)

    def _set_model(self, dynamics: Any, integrator: Any, substeps: Any, added_after_step: bool) -> None:
        if integrator not in INTEGRATORS:
            raise InputError(
                f"integrator must be one of {', '.join(map(repr, INTEGRATORS))}, not {integrator!r}"
            )
        self.dynamics, self.integrator = dynamics, integrator
        self.substeps = check.count(substeps, "substeps", 16)
        if integrator == "discrete" and substeps != 1:
            raise InputError("substeps has no meaning with integrator='discrete'")
        self._added_after_step = added_after_step and integrator == "rk4"
        only_for_outputs = self.outputs and takes_parameters(self.outputs) and not takes_parameters(dynamics)
        terms = tuple(name for name in self.rates if name not in self.states)
        with_p = bool(self.parameters) and not only_for_outputs
        self.equations = Dynamics(
            recorded=trace_dynamics(dynamics, self.states, self.sizes, terms, with_p),
            integrator=integrator,
            dt=self.dt,
            substeps=self.substeps,
            learnt_states=self._indices([name for name in self.rates if name in self.states]),
            inside=integrator in ("rk4", "implicit") and not self._added_after_step,
            quaternions=self.quaternion_indices,
            lags={self.inputs.index(name): value for name, value in self.lag.items()},
        )

    def _indices(self, names: Sequence[str]) -> list[int]:
        return [self.signals.index(name) for name in names]

    def advance(self, x: ca.SX, u: ca.SX, p: ca.SX, residual: ca.SX) -> ca.SX:
        """The next state, in symbols, with the residual held over the step. Inputs act with no lag."""
        return self.equations.advance(x, u, p, residual)

    @cached_property
    def step(self) -> ca.Function:
        """The nominal model, (x, u, parameters) -> next x."""
        x, u, p = symbols(*self.sizes)
        after = self.advance(x, u, p, ca.SX.zeros(len(self.rates)))
        return ca.Function("step", [x, u, p], [after], ["x", "u", "p"], ["x_next"])

    @cached_property
    def learnt_step(self) -> ca.Function:
        """The model, (x, u, parameters, residual) -> next x."""
        arguments = [*symbols(*self.sizes), ca.SX.sym("residual", len(self.rates))]
        return ca.Function("learnt_step", arguments, [self.advance(*arguments)])

    @cached_property
    def signal_values(self) -> ca.Function:
        """(x, u, parameters) -> the signals, in which a quaternion's sign makes no difference."""
        x, u, p = symbols(*self.sizes)
        seen = ca.SX(x)
        for indices in self.quaternion_indices:
            seen[indices] = x[indices] * (1 - 2 * (x[indices[0]] < 0))
        values = ca.vertcat(seen, u, self.recorded_outputs.vector(seen, u, p))
        return ca.Function("signals", [x, u, p], [ca.densify(values)])

    @cached_property
    def acted_on(self) -> list[list[int]]:
        """For each of `rates`, the states in whose equations it stands."""
        pattern = np.array(ca.DM(self.equations.function.sparsity_jac(3, 0), 1).full(), dtype=bool)
        return [[i] for i in self.equations.learnt_states] + [np.flatnonzero(c).tolist() for c in pattern.T]

    @property
    def rate_indices(self) -> list[int]:
        """The state of each of `rates`; of a learnt term, the first that it acts on."""
        return [states[0] for states in self.acted_on]

    def next_state(
        self,
        x: ArrayLike,
        u: ArrayLike,
        parameters: ArrayLike | None = None,
        residual: ArrayLike | None = None,
    ) -> Array:
        """The next state, for one sample or for a row per sample. With no residual it is nominal."""
        given = self.parameter_values if parameters is None else parameters
        if residual is None:
            result = rowwise(self.step, x, u, given)
        else:
            result = rowwise(self.learnt_step, x, u, given, residual)
        return result[0] if np.ndim(x) == 1 else result

    def extend(self, z: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The signals for rows of states and inputs. Rows that hold the outputs already stay as they are."""
        z = np.asarray(z, dtype=float)
        if z.shape[-1] == len(self.signals):
            return z
        given = self.parameter_values if parameters is None else parameters
        values = rowwise(self.signal_values, z[..., : self.nx], z[..., self.nx :], given)
        return np.concatenate([z, values[:, z.shape[-1] :].reshape(*z.shape[:-1], -1)], axis=-1)

    @property
    def angle_centres(self) -> Array:
        """The middle of the turn that each angle is wrapped into: that of its bounds, else 0."""
        lower, upper = self.lower[self.angle_indices], self.upper[self.angle_indices]
        bounded = np.isfinite(lower) & np.isfinite(upper)
        return (np.where(bounded, lower, 0.0) + np.where(bounded, upper, 0.0)) / 2

    def wrap(self, z: ArrayLike) -> Array:
        """A copy of `z`, whose rows start with the states, with its angles and quaternions made standard."""
        z = geometry.wrap_angles(np.array(z, dtype=float), self.angle_indices, self.angle_centres)
        return geometry.standardise_quaternions(z, self.quaternion_indices)

    def unwrap(self, z: ArrayLike) -> Array:
        """A copy of the trajectory `z` in which no angle jumps by a turn, and no quaternion changes sign."""
        return geometry.unwrap(np.array(z, dtype=float), self.angle_indices, self.quaternion_indices)

    def difference(self, a: ArrayLike, b: ArrayLike) -> Array:
        """a - b for states, with angles and quaternions taken the short way round."""
        a, b = np.broadcast_arrays(np.asarray(a, dtype=float), np.asarray(b, dtype=float))
        a = geometry.align_quaternions(a.copy(), b, self.quaternion_indices)
        return geometry.wrap_angles(a - b, self.angle_indices, 0.0)

    def _arguments(self) -> dict[str, Any]:
        names = [name for name in inspect.signature(Problem).parameters if name != "weights"]
        return {name: getattr(self, name) for name in names} | {"weights": self.output_weights}

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. New `weights` replace Q and R whole."""
        dropped = {"Q": None, "R": None} if "weights" in changes else {}
        return Problem(**self._arguments() | dropped | changes)

    def to_json(self) -> dict[str, Any]:
        """The whole problem, dynamics included, as plain data."""
        return storage.to_plain(self._arguments(), self.equations.recorded, self.recorded_outputs)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Problem":
        """The inverse of `to_json`."""
        return cls(**storage.from_plain(data))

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
