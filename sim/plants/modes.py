"""Plants: the simulated robots that a controller is flown against."""

from __future__ import annotations

import math
import sysconfig
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ...codegen.problem import Problem
from ...codegen.problem.trim import regulator
from ...runtime.errors import InputError, ToolError

if TYPE_CHECKING:
    from ...codegen.model import Model

Values = Mapping[str, float]
"""States and inputs by name."""

TRUE_SUBSTEPS = 10


class Plant(Protocol):
    """Anything with these two calls can be flown.

    Three attributes are optional. `mode` names the true mode of the last step. `where`, a function from
    the map's variables by name to a mode's name, is the true map. `applied` is the input that acted during
    the last step: a plant that has it models the problem's delay itself, and any other is delayed by `fly`.
    """

    def reset(self, x0: np.ndarray, seed: int) -> np.ndarray:
        """Start a run at `x0` and return the first measured state."""

    def step(self, u: np.ndarray) -> np.ndarray:
        """Advance by the problem's `dt` and return the measured state."""


@dataclass(frozen=True)
class Mode:
    """The truth about one mode.

    residual: for some states, the error in their rate: a number, or a function of the variables by name.
    noise:    for some states, the standard deviation of the noise on their rate.
    dynamics: true dynamics to use in place of the problem's, written in the same way.
    """

    residual: Mapping[str, float | Callable[[Values], float]] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    dynamics: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name, deviation in self.noise.items():
            if not (isinstance(deviation, Real) and 0 <= float(deviation) < math.inf):
                raise InputError(f"The noise on {name} must be a standard deviation, not {deviation!r}.")


@dataclass(frozen=True)
class Regions:
    """A map made of boxes: `Regions("dry", [("wet", {"x": (1, 2)})])`. The first box that fits wins."""

    default: str
    patches: Sequence[tuple[str, Mapping[str, tuple[float, float]]]] = ()

    def __post_init__(self) -> None:
        for mode, box in self.patches:
            for name, sides in box.items():
                if np.shape(sides) != (2,) or None in sides or not sides[0] < sides[1]:
                    raise InputError(f"The box of {mode!r} needs (low, high) for {name}, not {sides!r}.")

    def __call__(self, values: Values) -> str:
        for mode, box in self.patches:
            if all(low <= values[name] < high for name, (low, high) in box.items()):
                return mode
        return self.default

    def at(self, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """The mode at each of `count` points, given as a column for each variable."""
        chosen = np.full(count, -1)
        for index, (_, box) in reversed(list(enumerate(self.patches))):
            inside = np.ones(count, dtype=bool)
            for name, (low, high) in box.items():
                inside &= (low <= columns[name]) & (columns[name] < high)
            chosen[inside] = index
        return np.array([*(mode for mode, _ in self.patches), self.default])[chosen]


class DelayLine:
    """Commands on their way to the actuators. Until the first arrives, the trim input acts."""

    def __init__(self, problem: Problem) -> None:
        steps = round(problem.delay / problem.dt, 9)
        whole = math.floor(steps)
        self._overlap = steps - whole
        idle = regulator(problem).u if steps else np.zeros(problem.nu)
        self._commands = deque([idle] * (whole + 2), maxlen=whole + 2)

    def push(self, u: np.ndarray) -> np.ndarray:
        """Take a command, and return the input's mean over the step that starts now."""
        self._commands.append(np.array(u, dtype=float))
        older, newer = self._commands[0], self._commands[1]
        return newer + self._overlap * (older - newer) if self._overlap else newer


class _SteppedPlant:
    """What the plants here share: a state, a seeded generator and the delay."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.mode = ""
        self.x = np.zeros(problem.nx)
        self.applied = np.zeros(problem.nu)

    def reset(self, x0: np.ndarray, seed: int) -> np.ndarray:
        self.x = np.array(x0, dtype=float)
        self._random = np.random.default_rng(seed)
        self._delay = DelayLine(self.problem)
        return self.x.copy()

    def step(self, u: np.ndarray) -> np.ndarray:
        self.applied = self._delay.push(u)
        z = self.problem.wrap(np.r_[self.x, self.applied][None])[0]
        self.x = self._advance(z, self._random.standard_normal(self.problem.nx))
        return self.x.copy()

    def _advance(self, z: np.ndarray, normal: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class ModePlant(_SteppedPlant):
    """x+ = f(x, u) + dt * (residual + noise), with the mode that `where` names at the start of the step."""

    def __init__(
        self, problem: Problem, modes: Mapping[str, Mode], where: Callable[[Values], str] | str
    ) -> None:
        super().__init__(problem)
        self.modes = dict(modes)
        self.where = Regions(where) if isinstance(where, str) else where
        self._true_problems: dict[str, Problem] = {}
        for name, mode in self.modes.items():
            if not isinstance(mode, Mode):
                raise InputError(f"The plant's mode {name!r} must be a Mode, not a {type(mode).__name__}.")
            _require(f"The plant's mode {name!r}", "state", [*mode.residual, *mode.noise], problem.states)
        if isinstance(self.where, Regions):
            patches = self.where.patches
            _require("The plant's map", "mode", [self.where.default, *(m for m, _ in patches)], list(modes))
            _require("The plant's map", "variable", [n for _, box in patches for n in box], problem.variables)

    def _advance(self, z: np.ndarray, normal: np.ndarray) -> np.ndarray:
        problem = self.problem
        values = dict(zip(problem.variables, z.tolist(), strict=True))
        self.mode = self.where(values)
        _require("The plant's map", "mode", [self.mode], list(self.modes))
        mode = self.modes[self.mode]
        rate = normal * [mode.noise.get(name, 0.0) for name in problem.states]
        for name, residual in mode.residual.items():
            rate[problem.states.index(name)] += residual(values) if callable(residual) else residual
        return self._true_problem(self.mode).next_state(self.x, self.applied, residual=rate)

    def _true_problem(self, name: str) -> Problem:
        """The mode's model, with a residual on the rate of every state."""
        if name not in self._true_problems:
            problem, dynamics = self.problem, self.modes[name].dynamics
            changes: dict[str, Any] = {"residuals": {state: [state] for state in problem.states}}
            if dynamics is not None:
                finer = {"integrator": "rk4", "substeps": TRUE_SUBSTEPS}
                changes |= {"dynamics": dynamics, **({} if problem.integrator == "discrete" else finer)}
            self._true_problems[name] = problem.replace(**changes)
        return self._true_problems[name]


class ModelPlant(_SteppedPlant):
    """The world as a model sees it: its map's likeliest mode, with residuals drawn from that mode's GPs."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.problem)
        self.model = model

    def _advance(self, z: np.ndarray, normal: np.ndarray) -> np.ndarray:
        from ...codegen.mapping import map_probabilities

        problem = self.problem
        residual = None
        if problem.rates:
            mode = int(
                map_probabilities(self.model, problem.extend(z[None])[:, problem.map_indices]).argmax()
            )
            self.mode = self.model.modes[mode]
            mean, variance = self.model.predict(z[None])
            residual = mean[0, mode] + np.sqrt(variance[0, mode]) * normal[problem.rate_indices]
        return problem.next_state(self.x, self.applied, residual=residual)


def true_modes(problem: Problem, where: Callable[[Values], str], points: np.ndarray) -> np.ndarray:
    """The name of the true mode at each of `points[n, len(map_over)]`."""
    with blamed_on(f"The plant's map, given only {', '.join(problem.map_over)},"):
        if type(where) is Regions:
            return where.at(dict(zip(problem.map_over, points.T, strict=True)), len(points))
        return np.array([where(dict(zip(problem.map_over, point, strict=True))) for point in points.tolist()])


def true_map(
    problem: Problem, where: Callable[[Values], str], modes: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """The true map as `Controller.set_map` takes it. Where the mode is none of `modes`, all are as likely."""

    def probabilities(points: np.ndarray) -> np.ndarray:
        match = true_modes(problem, where, np.asarray(points))[:, None] == np.array(modes)
        return np.where(match.any(axis=1, keepdims=True), match, 1 / len(modes))

    return probabilities


@contextmanager
def blamed_on(culprit: str) -> Iterator[None]:
    """Turn an exception in a user's code into an InputError that names the file and the line."""
    try:
        yield
    except (InputError, ToolError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
        frame = next((f for f in reversed(frames) if not f.filename.startswith(ours)), frames[-1])
        raise InputError(
            f"{culprit} failed at {frame.filename}, line {frame.lineno}: {type(error).__name__}: {error}"
        ) from error


def _require(owner: str, kind: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{owner} names {name!r}, which is not a {kind} ({', '.join(known)}).")
