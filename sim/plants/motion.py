"""One step of a plant's true dynamics."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...codegen.problem import Problem
from ...codegen.problem.tracing import Recorded, symbols, takes_parameters, trace_dynamics
from .flaws import forces

TRUE_SUBSTEPS = 10


def recorded_dynamics(problem: Problem, dynamics: Callable[..., Any] | None) -> Recorded:
    """A mode's own dynamics, which may leave out `p` and `learnt`; or, for None, the problem's."""
    if dynamics is None:
        return problem.equations.recorded
    terms = forces(problem)[problem.nx :] if "learnt" in inspect.signature(dynamics).parameters else ()
    with_p = bool(problem.parameters) and takes_parameters(dynamics)
    return trace_dynamics(dynamics, problem.states, problem.sizes, terms, with_p)


class Motion:
    """(x, actuators, older command, newer command, gains, parameters, forces) -> the next x and actuators.

    With `continuous`, the step is integrated finely and the older command acts for the share `overlap` of it.
    Without, it is the problem's own step on the mean of the two commands.
    """

    def __init__(
        self, problem: Problem, recorded: Recorded, lag: Mapping[str, float], overlap: float, continuous: bool
    ) -> None:
        equations = dataclasses.replace(
            problem.equations,
            recorded=recorded,
            learnt_states=list(range(problem.nx)),
            lags={problem.inputs.index(name): seconds for name, seconds in lag.items()},
        )
        x, newer, p = symbols(*problem.sizes)
        actuators, older, gains = (ca.SX.sym(name, problem.nu) for name in ("actuators", "older", "gains"))
        push = ca.SX.sym("forces", len(forces(problem)))
        arguments = ca.vertcat(x, actuators, older, newer, gains, p, push)

        parts = [(1.0, newer + overlap * (older - newer))]
        if continuous and problem.integrator != "discrete":
            parts = [(share, u) for share, u in ((overlap, older), (1 - overlap, newer)) if share]
            equations = dataclasses.replace(
                equations,
                integrator="implicit" if problem.integrator == "implicit" else "rk4",
                substeps=max(TRUE_SUBSTEPS, problem.substeps),
                inside=True,
            )
        for share, u in parts:
            part = dataclasses.replace(
                equations, dt=share * problem.dt, substeps=math.ceil(share * equations.substeps)
            )
            x = part.advance(x, gains * u, p, push[: problem.nx + len(recorded.terms)], gains * actuators)
            actuators = u + part.lag_moments(part.dt)[0] * (actuators - u)
        self._nx = problem.nx
        self.__setstate__({"_function": ca.Function("motion", [arguments], [ca.vertcat(x, actuators)])})

    def __call__(self, *arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        np.concatenate(arguments, out=self._given)
        self._evaluate()
        after = self._result.copy()
        return after[: self._nx], after[self._nx :]

    # A call through raw buffers is many times faster, but they cannot be sent to a worker.
    def __getstate__(self) -> dict[str, Any]:
        return {"_function": self._function, "_nx": self._nx}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._function: ca.Function = state["_function"]
        vars(self).update(state)
        self._given, self._result = np.zeros(self._function.nnz_in(0)), np.zeros(self._function.nnz_out(0))
        self._buffer, self._evaluate = self._function.buffer()
        self._buffer.set_arg(0, self._given.data)
        self._buffer.set_res(0, self._result.data)
