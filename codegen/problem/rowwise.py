"""Evaluating a CasADi function on tables of samples."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...runtime.result import Array

_AT_ONCE = 4096


def rowwise(function: ca.Function, *arguments: ArrayLike) -> Array:
    """The first result of `function` for each row of the arguments. A single row stands for all.

    It works through raw buffers, which is many times faster than a call.
    """
    tables = [np.asarray(argument, dtype=float) for argument in arguments]
    widths = [function.nnz_in(i) for i in range(len(tables))]
    tables = [t.reshape(-1, w) if w else np.zeros((1, 0)) for t, w in zip(tables, widths, strict=True)]
    (count,) = np.broadcast_shapes(*(table.shape[:1] for table in tables))
    tables = [np.broadcast_to(table, (count, table.shape[1])) for table in tables]
    result = np.empty((count, function.nnz_out(0)))
    for start in range(0, count if result.size else 0, _AT_ONCE):
        rows = result[start : start + _AT_ONCE]
        parts = [table[start : start + _AT_ONCE].flatten() for table in tables]
        buffer, evaluate = (function if len(rows) == 1 else function.map(len(rows))).buffer()
        for index, part in enumerate(parts):
            if part.size:
                buffer.set_arg(index, part.data)
        buffer.set_res(0, rows.ravel().data)
        evaluate()
    return result
