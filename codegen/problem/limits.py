"""Limits, linear in the states, inputs and outputs, and the rows that all soft limits become."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import InputError
from ...runtime.result import Array
from . import checks as check

MAX_LIMITS = 128


@dataclass(frozen=True)
class Limit:
    """lower <= sum of coefficient * (state, input or output) <= upper. Several of them make a polytope."""

    terms: Mapping[str, float]
    _: KW_ONLY
    lower: float | None = -math.inf
    upper: float | None = math.inf
    name: str = ""
    terminal: bool = False
    """It applies at the last stage only."""
    penalty: float | None = None
    """The cost of a unit of violation at a stage. Without it, the limit is kept wherever it can be."""


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= matrix [x; u; outputs] <= upper: the bounded states, the bounded outputs, then the `limits`.

    A row over states alone applies at stages 1 to N, and a row with an input at stages 0 to N - 1.
    """

    names: tuple[str, ...]
    matrix: Array
    lower: Array
    upper: Array
    has_input: NDArray[np.bool_]
    has_state: NDArray[np.bool_]
    """Any output counts as a state: only a row that is linear in the inputs alone is hard."""
    terminal: NDArray[np.bool_]
    penalty: Array
    """A limit's own; NaN where it has none."""

    def applies(self, horizon: int) -> NDArray[np.bool_]:
        """Whether each row applies at each stage, [horizon + 1, rows]."""
        mask = np.tile(~self.terminal, (horizon + 1, 1))
        mask[0], mask[-1] = self.has_input, ~self.has_input
        return mask


def checked_limits(limits: Any, signals: Sequence[str]) -> tuple[Limit, ...]:
    """The limits with numbers for sides and a name each."""
    if not isinstance(limits, Sequence) or not all(isinstance(limit, Limit) for limit in limits):
        raise InputError("limits must be a list such as [Limit({'x': 1, 'z': 2}, upper=3)]")
    if len(limits) > MAX_LIMITS:
        raise InputError(f"limits: at most {MAX_LIMITS} are supported, not {len(limits)}")
    checked = []
    for index, limit in enumerate(limits):
        what = f"limit {limit.name!r}" if limit.name else f"limits[{index}]"
        given = check.mapping(limit.terms, f"{what}: the terms")
        check.among(given, signals, what, check.SIGNAL)
        terms = {n: check.number(given[n], f"{what}: the factor of {n!r}") for n in signals if n in given}
        if not any(terms.values()):
            raise InputError(f"{what} has no term other than zero")
        lower, upper = check.interval((limit.lower, limit.upper), what)
        penalty = None if limit.penalty is None else check.positive(limit.penalty, f"{what}: the penalty")
        limit = replace(limit, terms=terms, lower=lower, upper=upper, terminal=bool(limit.terminal))
        checked.append(replace(limit, name=str(limit.name or f"limit{index}"), penalty=penalty))
    taken = [*signals, *(limit.name for limit in checked)]
    for limit in checked:
        if taken.count(limit.name) > 1:
            raise InputError(f"limit {limit.name!r} has the name of another limit or of a variable")
    return tuple(checked)


def build_rows(
    signals: Sequence[str],
    inputs: Collection[str],
    driven: Collection[str],
    bounds: Mapping[str, tuple[float, float]],
    limits: Sequence[Limit],
) -> Rows:
    """Stack the bounds of states and outputs, and the limits. `driven` are the outputs that use an input."""
    bounded = [name for name in signals if name in bounds and name not in inputs]
    rows = [*(Limit({n: 1.0}, lower=bounds[n][0], upper=bounds[n][1], name=n) for n in bounded), *limits]
    matrix = np.array([[row.terms.get(name, 0.0) for name in signals] for row in rows])
    matrix = matrix.reshape(len(rows), len(signals))
    has_input = np.asarray(matrix[:, [name in inputs or name in driven for name in signals]].any(axis=1))
    has_state = np.asarray(matrix[:, [name not in inputs for name in signals]].any(axis=1))
    for row, on_input, soft in zip(rows, has_input, has_state, strict=True):
        if row.terminal and on_input:
            raise InputError(f"limit {row.name!r} is terminal, but the last stage has no input")
        if row.penalty is not None and not soft:
            raise InputError(f"limit {row.name!r} is on inputs alone, so it is hard and takes no penalty")
    return Rows(
        names=tuple(row.name for row in rows),
        matrix=matrix,
        lower=np.array([row.lower for row in rows], dtype=float),
        upper=np.array([row.upper for row in rows], dtype=float),
        has_input=has_input,
        has_state=has_state,
        terminal=np.array([row.terminal for row in rows], dtype=bool),
        penalty=np.array([math.nan if row.penalty is None else row.penalty for row in rows], dtype=float),
    )
