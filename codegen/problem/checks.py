"""Checks of a problem's arguments. Each error names the argument and what is wrong with it."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ...runtime.result import Array

SIGNAL = "a state or an input, nor an output"

_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_KEYWORDS = (
    "auto bool break case char class const continue default do double else enum extern float for goto if "
    "inline int long register restrict return short signed sizeof static struct switch typedef union "
    "unsigned void volatile while"
)
# <name>.h would hide a standard header, or <name>_t or <name>_* would collide with a known name.
_TAKEN = (
    "alloca assert complex ctype endian errno features fenv inttypes limits locale math memory setjmp signal "
    "stdarg stdbool stddef stdint stdio stdlib string strings time unistd wchar clock clockid dev div id key "
    "ldiv lldiv mode off pid ptrdiff size ssize timer uid gid ino nlink fpos wint real acados ocp sim "
    "hgpmpc host interior progress qp_outcome reach residual stage"
)


def identifier(value: Any, what: str) -> str:
    """A name that C can carry."""
    if not isinstance(value, str) or not _IDENTIFIER.fullmatch(value):
        raise InputError(
            f"{what} {value!r} is not a C identifier: use letters, digits and _, and start with no digit"
        )
    return value


def prefix(value: Any) -> str:
    """The problem's name, which starts every C symbol and file name."""
    name = identifier(value, "name")
    reserved = name.lower() in (_KEYWORDS + " " + _TAKEN).split() or re.fullmatch(r"u?int\w*\d|_.*", name)
    if reserved:
        raise InputError(f"name {name!r} is reserved in C or its libraries: choose another")
    if len(name) > 48:
        raise InputError(f"name {name!r} is longer than 48 characters")
    return name


def names(value: Any, what: str) -> tuple[str, ...]:
    """A list of distinct names."""
    if isinstance(value, str | set | frozenset) or not isinstance(value, Iterable):
        raise InputError(f"{what} must be a list of names, such as ['x', 'y'], not {value!r}")
    listed = tuple(str(identifier(name, f"{what}: the name")) for name in value)
    for name in listed:
        if listed.count(name) > 1:
            raise InputError(f"{what}: {name!r} is listed twice")
    return listed


def among(listed: Iterable[Any], known: Sequence[str], what: str, kind: str) -> None:
    """Every name in `listed` is one of `known`."""
    for name in listed:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"there are {', '.join(known)}"
            raise InputError(f"{what}: {name!r} is not {kind}; {hint}")


def mapping(value: Any, what: str) -> dict[Any, Any]:
    """A dictionary, or None for an empty one."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{what} must be a dictionary keyed by name, not {value!r}")
    return dict(value or {})


def number(value: Any, what: str, *, infinite: bool = False) -> float:
    """A real number."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{what} must be a {'' if infinite else 'finite '}number, not {value!r}")
    return result


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    """A number above 0."""
    result = number(value, what)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{what} must be {'0 or more' if or_zero else 'above 0'}, not {value!r}")
    return result


def sizes(value: Any, known: Sequence[str], what: str, kind: str) -> dict[str, float]:
    """A number that is not negative for some of the names `known`, in their order."""
    given = mapping(value, what)
    among(given, known, what, kind)
    return {n: positive(given[n], f"{what}[{n!r}]", or_zero=True) for n in known if n in given}


def quaternions(value: Any, free: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Groups of four of the `free` states, none of which is in two."""
    groups: list[Any] = list(value) if isinstance(value, Iterable) else [None]
    if any(isinstance(group, str) or np.shape(group) != (4,) for group in groups):
        raise InputError(f"quaternions must be like [['qw', 'qx', 'qy', 'qz']], not {value!r}")
    among(names([n for group in groups for n in group], "quaternions"), free, "quaternions", "a plain state")
    return tuple(names(group, "quaternions") for group in groups)


def count(value: Any, what: str, most: int) -> int:
    """A whole number from 1 to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{what} must be a whole number from 1 to {most}, not {value!r}")
    return int(value)


def interval(value: Any, what: str) -> tuple[float, float]:
    """A pair (lower, upper), where None or infinity leaves a side open."""
    try:
        lower, upper = value
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a pair (lower, upper), not {value!r}") from None
    lower = -math.inf if lower is None else number(lower, f"{what}: the lower bound", infinite=True)
    upper = math.inf if upper is None else number(upper, f"{what}: the upper bound", infinite=True)
    if lower >= upper:
        fault = "crossed" if lower > upper else "equal, which leaves no room"
        raise InputError(f"{what}: the lower bound {lower:g} and the upper bound {upper:g} are {fault}")
    return lower, upper


def weight_matrix(value: Any, variables: Sequence[str], what: str, *, definite: bool) -> Array:
    """A symmetric, positive (semi-)definite matrix over `variables`. A vector is its diagonal."""
    size = len(variables)
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a {size} x {size} matrix of numbers") from None
    if matrix.shape == (size,) or (matrix.ndim == 0 and size == 1):
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (size, size):
        raise InputError(f"{what} must be {size} x {size} ({', '.join(variables)}), not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds a value that is not finite")
    for name, weight in zip(variables, np.diag(matrix), strict=True):
        if weight < 0 or (definite and weight == 0):
            wanted = "above 0" if definite else "0 or more"
            raise InputError(f"{what}: the weight of {name!r} must be {wanted}, not {weight:g}")
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    unit = matrix / np.outer(scale, scale)
    if not np.allclose(unit, unit.T, rtol=0, atol=1e-7):
        raise InputError(f"{what} is not symmetric")
    if np.linalg.eigvalsh(unit)[0] < (1e-12 if definite else -1e-9):
        raise InputError(f"{what} is not positive {'definite' if definite else 'semi-definite'}")
    return (matrix + matrix.T) / 2
