"""Writing tables that read back exactly."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.files import write_atomic
from .format import PLAIN_MARK
from .log import Log
from .subject import Subject

_ROWS_AT_ONCE = 50_000


def write_csv(path: str | Path, columns: Mapping[str, ArrayLike]) -> None:
    """Writes the columns atomically as UTF-8. Numbers keep every digit, and text is quoted as needed."""
    arrays = [np.asarray(values) for values in columns.values()]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise ValueError(f"columns must be vectors of one length, not {[array.shape for array in arrays]}")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
        writer.writerows(
            zip(*(array[start : start + _ROWS_AT_ONCE].tolist() for array in arrays), strict=True)
        )
    write_atomic(Path(path), text.getvalue().encode())


def plain_columns(log: Log, problem: Subject, label: str | None = None) -> dict[str, np.ndarray]:
    """The log as the columns of a plain log. A `label` holds for every row."""
    names = ["t", *problem.variables, *problem.parameters]
    columns = dict(zip(names, [log.t, *log.x.T, *log.u.T, *log.parameters.T], strict=True))
    columns |= dict(zip(problem.log.cues, log.cues.T, strict=False))
    modes = np.full(len(log.t), label) if label else log.modes
    return {**columns, **({} if modes is None else {"mode": modes}), PLAIN_MARK: np.ones(len(log.t), int)}
