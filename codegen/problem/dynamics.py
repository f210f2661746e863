"""From the user's `dynamics` function to the nominal model's step."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from .expression import Node, record, replay


def symbols(nx: int, nu: int, parameters: int) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Symbolic states, inputs and parameters."""
    return ca.SX.sym("x", nx), ca.SX.sym("u", nu), ca.SX.sym("p", parameters)


def trace(dynamics: Callable[..., Any], states: Sequence[str], nu: int, parameters: int) -> list[Node]:
    """Call `dynamics` on symbols, check what it returns, and record it."""
    arguments = symbols(len(states), nu, parameters)
    call = "dynamics(x, u, p)" if parameters else "dynamics(x, u)"
    try:
        result = dynamics(*arguments[: 3 if parameters else 2])
        result = ca.SX(ca.vertcat(*result) if isinstance(result, list | tuple | np.ndarray) else result)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if "casadi" not in f.filename]
        place = f" at line {frames[-1].lineno}" if frames else ""
        cause = (str(error).strip().splitlines() or [""])[-1]
        if "truth value" in cause:
            cause = "a symbol has no truth value; write ca.if_else, ca.fmin or ca.fmax for if, min or max"
        raise InputError(
            f"{call} failed{place} on {len(states)} states and {nu} inputs: {type(error).__name__}: {cause}"
        ) from error
    if not result.is_vector() or result.numel() != len(states):
        raise InputError(
            f"{call} returns {result.size1()} x {result.size2()} values, "
            f"but there are {len(states)} states ({', '.join(states)})"
        )
    known = ca.vertcat(*arguments)
    for symbol in ca.symvar(result):
        if not ca.depends_on(known, symbol):
            raise InputError(f"{call} uses the symbol {symbol.name()!r}, which is none of its arguments")
    operations = record(arguments, [ca.vec(result)])
    if ["const", "nan"] in operations:
        raise InputError(f"{call} holds a NaN. Use CasADi's functions (ca.sin), not those of `math`.")
    return operations


def discretise(
    operations: Sequence[Node], sizes: tuple[int, int, int], integrator: str, dt: float, substeps: int
) -> ca.Function:
    """The function (x, u, parameters) -> state after one step of `dt`."""
    if integrator not in ("rk4", "euler", "discrete"):
        raise InputError(f"integrator must be 'rk4', 'euler' or 'discrete', not {integrator!r}")
    if integrator == "discrete" and substeps != 1:
        raise InputError("substeps has no meaning with integrator='discrete'")
    x, u, p = symbols(*sizes)
    f = ca.Function("dynamics", [x, u, p], [replay(operations, (x, u, p), sizes[0])])
    h = dt / substeps
    state = x
    for _ in range(substeps):
        k1 = f(state, u, p)
        if integrator == "discrete":
            state = k1
        elif integrator == "euler":
            state = state + h * k1
        else:
            k2 = f(state + h / 2 * k1, u, p)
            k3 = f(state + h / 2 * k2, u, p)
            k4 = f(state + h * k3, u, p)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return ca.Function("step", [x, u, p], [ca.densify(state)], ["x", "u", "p"], ["x_next"])
