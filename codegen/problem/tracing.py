"""Calling a user's `dynamics` and `outputs` on symbols, and recording what they compute."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from . import checks as check
from .expression import Node, record, replay

MAX_OUTPUTS = 48

Sizes = tuple[int, int, int]
"""How many states, inputs and parameters there are."""


def symbols(nx: int, nu: int, parameters: int) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Symbolic states, inputs and parameters."""
    return ca.SX.sym("x", nx), ca.SX.sym("u", nu), ca.SX.sym("p", parameters)


@dataclass(frozen=True, eq=False)
class Recorded:
    """A traced function. It can be called like the user's own, and so stands for it in a stored problem."""

    nodes: list[Node]
    sizes: Sizes
    terms: tuple[str, ...] = ()
    """The learnt terms that `dynamics` takes."""
    names: tuple[str, ...] | None = None
    """What `outputs` returns; None for `dynamics`."""

    def __call__(self, x: Any, u: Any, p: Any = None, *, learnt: Mapping[str, Any] | None = None) -> Any:
        terms = [0.0 if learnt is None else learnt[name] for name in self.terms]
        values = self.vector(x, u, p, terms, smooth=False)
        return values if self.names is None else dict(zip(self.names, ca.vertsplit(values), strict=True))

    def vector(self, x: Any, u: Any, p: Any, terms: Any = (), *, smooth: bool = True) -> ca.SX:
        size = self.sizes[0] if self.names is None else len(self.names)
        return replay(self.nodes, (x, u, p, terms), size, smooth=smooth)


class _Terms(dict[str, ca.SX]):
    """The argument `learnt`. Where a problem has no learnt term at all, every term is 0."""

    def __missing__(self, name: str) -> ca.SX:
        if self:
            check.among([name], list(self), "learnt", "a key of residuals that is not a state")
        return ca.SX(0)


def takes_parameters(function: Any) -> bool:
    """Whether a function can be given p after x and u."""
    try:
        inspect.signature(function).bind_partial(None, None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _takes_learnt(function: Any) -> bool:
    try:
        return "learnt" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def trace_dynamics(
    dynamics: Callable[..., Any], states: Sequence[str], sizes: Sizes, terms: tuple[str, ...], with_p: bool
) -> Recorded:
    """Record `dynamics`, in which each of the learnt `terms` must play a part."""
    if isinstance(dynamics, Recorded) and (dynamics.sizes, dynamics.terms) == (sizes, terms):
        return dynamics
    arguments, learnt = symbols(*sizes), ca.SX.sym("learnt", len(terms))
    named = _Terms((name, learnt[i]) for i, name in enumerate(terms))
    options = {"learnt": named} if _takes_learnt(dynamics) else {}
    call = "dynamics(x, u, p)" if with_p else "dynamics(x, u)"
    result = _call(call, sizes, lambda: _column(dynamics(*arguments[: 2 + with_p], **options)))
    if not result.is_vector() or result.numel() != len(states):
        raise InputError(
            f"{call} returns {result.size1()} x {result.size2()} values, "
            f"but there are {len(states)} states ({', '.join(states)})"
        )
    unused = [name for name, symbol in named.items() if not ca.depends_on(result, symbol)]
    check.among(unused, states, "residuals", "a state, nor a term that dynamics reads from `learnt`")
    return Recorded(_checked(call, [*arguments, learnt], result), sizes, terms)


def trace_outputs(outputs: Callable[..., Any] | None, sizes: Sizes) -> Recorded:
    """Record `outputs`, which returns a dictionary of scalars."""
    if outputs is None:
        return Recorded([], sizes, names=())
    if isinstance(outputs, Recorded) and outputs.sizes == sizes:
        return outputs
    if not callable(outputs):
        raise InputError(f"outputs must be a function that returns {{name: expression}}, not {outputs!r}")
    arguments, with_p = symbols(*sizes), bool(sizes[2]) and takes_parameters(outputs)
    call = "outputs(x, u, p)" if with_p else "outputs(x, u)"
    returned = _call(call, sizes, lambda: outputs(*arguments[: 2 + with_p]))
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{call} must return a dictionary {{name: expression}}, not {type(returned).__name__}"
        )
    names = check.names(returned, "outputs")
    values = _call(call, sizes, lambda: [_column(value) for value in returned.values()])
    if len(names) > MAX_OUTPUTS:
        raise InputError(f"outputs: at most {MAX_OUTPUTS} are supported, not {len(names)}")
    for name, value in zip(names, values, strict=True):
        if value.numel() != 1:
            raise InputError(f"the output {name!r} has {value.numel()} values: give each a name of its own")
    return Recorded(_checked(call, arguments, ca.vertcat(ca.SX(0, 1), *values)), sizes, names=names)


def _column(value: Any) -> ca.SX:
    value = ca.vertcat(*value) if isinstance(value, list | tuple | np.ndarray) else value
    if isinstance(value, ca.MX):
        raise TypeError("it returns MX")
    return ca.SX(value)


def _call(call: str, sizes: Sizes, attempt: Callable[[], Any]) -> Any:
    try:
        return attempt()
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = ("casadi", *(f.filename for f in frames[:1]), check.__file__)
        theirs = [f for f in frames if not any(part in f.filename for part in ours)]
        place = f" at line {theirs[-1].lineno}" if theirs else ""
        cause = f"{type(error).__name__}: {_cause(str(error))}"
        raise InputError(
            f"{call} failed{place} on {sizes[0]} states and {sizes[1]} inputs: {cause}"
        ) from error


def _cause(message: str) -> str:
    last = (message.strip().splitlines() or [""])[-1]
    if "truth value" in last:
        return "a symbol has no truth value; write ca.if_else, ca.fmin or ca.fmax for if, min or max"
    if (
        "MX" in last
        or "'MX'" in message
        or ("You have:" in message and "MX" in message.split("You have:")[1])
    ):
        return (
            "its arguments are SX symbols, which do not mix with MX. Compute from the arguments, or wrap "
            "an MX model as f = ca.Function('f', [x, u], [rates]).expand() and call f(x, u)"
        )
    if "eval_sx" in message:
        return (
            "it calls a function that has no form in SX arithmetic. In place of ca.integrator, return the "
            "states' rates; ca.interpolant needs CasADi 3.7 or later"
        )
    return last


def _checked(call: str, arguments: Sequence[ca.SX], result: ca.SX) -> list[Node]:
    known = ca.vertcat(*arguments)
    for symbol in ca.symvar(result):
        if not ca.depends_on(known, symbol):
            raise InputError(f"{call} uses the symbol {symbol.name()!r}, which is none of its arguments")
    try:
        nodes = record(arguments, [ca.vec(result)])
    except InputError as error:
        raise InputError(f"{call}: {error}") from error
    if ["const", "nan"] in nodes:
        raise InputError(f"{call} holds a NaN. Use CasADi's functions (ca.sin), not those of `math`.")
    return nodes
