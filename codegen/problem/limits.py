"""Linear limits: the faces of polytopes, and the rows that all soft limits become."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import InputError
from ...runtime.result import Array
from . import checks as check

MAX_LIMITS = 128


@dataclass(frozen=True)
class Limit:
    """lower <= sum of coefficient * variable <= upper. Several of them make a polytope."""

    terms: Mapping[str, float]
    _: KW_ONLY
    lower: float | None = -math.inf
    upper: float | None = math.inf
    name: str = ""


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= matrix [x; u] <= upper: the bounded states in order, then the problem's `limits`.

    A row over states alone applies at stages 1 to N, and a row with an input at stages 0 to N - 1.
    """

    names: tuple[str, ...]
    matrix: Array
    lower: Array
    upper: Array
    has_input: NDArray[np.bool_]
    has_state: NDArray[np.bool_]

    def applies(self, horizon: int) -> NDArray[np.bool_]:
        """Whether each row applies at each stage, [horizon + 1, rows]."""
        mask = np.ones((horizon + 1, len(self.names)), dtype=bool)
        mask[0], mask[-1] = self.has_input, ~self.has_input
        return mask


def checked_limits(limits: Any, variables: Sequence[str]) -> tuple[Limit, ...]:
    """The limits with numbers for sides and a name each."""
    if not isinstance(limits, Sequence) or not all(isinstance(limit, Limit) for limit in limits):
        raise InputError("limits must be a list such as [Limit({'x': 1, 'z': 2}, upper=3)]")
    if len(limits) > MAX_LIMITS:
        raise InputError(f"limits: at most {MAX_LIMITS} are supported, not {len(limits)}")
    checked = []
    for index, limit in enumerate(limits):
        what = f"limit {limit.name!r}" if limit.name else f"limits[{index}]"
        given = check.mapping(limit.terms, f"{what}: the terms")
        check.among(given, variables, what, "a state or an input")
        terms = {n: check.number(given[n], f"{what}: the factor of {n!r}") for n in variables if n in given}
        if not any(terms.values()):
            raise InputError(f"{what} has no term other than zero")
        lower, upper = check.interval((limit.lower, limit.upper), what)
        checked.append(Limit(terms, lower=lower, upper=upper, name=str(limit.name or f"limit{index}")))
    taken = [*variables, *(limit.name for limit in checked)]
    for limit in checked:
        if taken.count(limit.name) > 1:
            raise InputError(f"limit {limit.name!r} has the name of another limit or of a variable")
    return tuple(checked)


def build_rows(
    states: Sequence[str],
    inputs: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    limits: Sequence[Limit],
) -> Rows:
    """Stack the state bounds and the limits."""
    boxes = [Limit({n: 1.0}, lower=bounds[n][0], upper=bounds[n][1], name=n) for n in states if n in bounds]
    rows = [*boxes, *limits]
    matrix = np.array([[row.terms.get(name, 0.0) for name in (*states, *inputs)] for row in rows])
    matrix = matrix.reshape(len(rows), len(states) + len(inputs))
    return Rows(
        names=tuple(row.name for row in rows),
        matrix=matrix,
        lower=np.array([row.lower for row in rows], dtype=float),
        upper=np.array([row.upper for row in rows], dtype=float),
        has_input=np.asarray(matrix[:, len(states) :].any(axis=1)),
        has_state=np.asarray(matrix[:, : len(states)].any(axis=1)),
    )
