"""Checking what callers pass to a controller."""

import struct
from collections.abc import Callable, Mapping
from itertools import starmap
from typing import Any

import numpy as np

from .errors import InputError
from .result import Array

_LISTS, _SCALARS = (list, tuple), (float, int, np.float64)


def numbers(values: Any, what: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be numbers, not {values!r}") from None


def fill(target: np.ndarray, values: Any, what: str) -> None:
    """Copy `values` into `target`. It may be flat, a column, or a single row that stands for all."""
    array = numbers(values, what)
    if array.shape == target.shape or array.shape in (target.shape[-1:], (1, target.shape[-1])):
        target[...] = array
    elif array.size == target.size and array.squeeze().ndim <= 1:
        target[...] = array.reshape(target.shape)
    else:
        raise InputError(f"{what} must have the shape {target.shape}, not {array.shape}")


def filler(target: Array, what: str) -> Callable[[Any], None]:
    """`fill` for one contiguous target, with short cuts for the usual arguments.

    `struct` reads lists in under half of NumPy's time.
    """
    width = target.shape[-1]
    shapes, rows = (target.shape, (width,)), target.size // width
    memory, pack_row, ndarray = target.data.cast("B"), struct.Struct(f"{width}d").pack, np.ndarray

    def put(values: Any) -> None:
        try:
            if type(values) is ndarray:
                if values.shape in shapes:
                    target[...] = values
                    return
            elif type(values) in _LISTS:
                if len(values) == width and type(values[0]) in _SCALARS:
                    memory[:] = pack_row(*values) * rows
                    return
                if len(values) == rows and type(values[0]) in _LISTS:
                    memory[:] = b"".join(starmap(pack_row, values))
                    return
        except (TypeError, ValueError, OverflowError, struct.error):
            pass  # `fill` takes it, or says what is wrong
        fill(target, values, what)

    return put


def merged_into(current: Mapping[str, Any], changes: Mapping[str, Any], kind: str) -> dict[str, Any]:
    for name in changes:
        if name not in current:
            raise InputError(f"{name!r} is not {kind}; there are {', '.join(current) or 'none'}")
    return {**current, **changes}
