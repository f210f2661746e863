"""A reference trajectory: one state and one input for each step of the problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ..logs import Table, read_table, write_csv
from ..logs.arrays import frame_table
from ..problem import Problem
from ..problem.trim import regulator

MAX_STEPS = 1_000_000

TableSource = Any
"""The path of a CSV file, a data frame, or a mapping of names to columns."""


@dataclass(frozen=True, eq=False)
class Reference:
    """States `x[T+1, nx]` and inputs `u[T+1, nu]`. Past its end a reference holds its last row."""

    x: np.ndarray
    u: np.ndarray

    def __post_init__(self) -> None:
        x, u = np.array(self.x, dtype=float), np.array(self.u, dtype=float)
        if x.ndim != 2 or u.ndim != 2 or len(x) != len(u) or len(x) == 0:
            raise InputError(
                f"A reference needs x and u as tables with as many rows, not {x.shape} and {u.shape}."
            )
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            raise InputError("A reference must hold finite numbers only.")
        object.__setattr__(self, "x", x)
        object.__setattr__(self, "u", u)

    @property
    def steps(self) -> int:
        """The number of steps from the first row to the last."""
        return len(self.x) - 1

    def __repr__(self) -> str:
        return f"<Reference: {self.steps} steps, {self.x.shape[1]} states, {self.u.shape[1]} inputs>"

    def window(self, k: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The `x_ref[horizon+1, nx]` and `u_ref[horizon, nu]` that a controller takes at step `k`."""
        rows = np.clip(np.arange(k, k + horizon + 1), 0, self.steps)
        return self.x[rows], self.u[rows[:-1]]


def read_reference(path: TableSource, problem: Problem) -> Reference:
    """Read a CSV file or a data frame with a column for each state, and optionally `t` and the inputs.

    Without `t` a row is a step. With it, the rows are interpolated onto the problem's step.
    Without the inputs, they stay at their trim values.
    """
    columns, _ = read_columns(path, problem, problem.variables)
    path = name_of(path)
    missing = [name for name in problem.states if name not in columns]
    if missing:
        raise InputError(
            f"{path}: a reference needs a column for every state, and has none for {', '.join(missing)}. "
            "`hgpmpc reference` makes a full reference from waypoints or a path."
        )
    absent = [name for name in problem.inputs if name not in columns]
    if len(absent) == problem.nu:
        rows = len(columns[problem.states[0]])
        columns |= {name: np.full(rows, u) for name, u in zip(absent, regulator(problem).u, strict=True)}
    elif absent:
        raise InputError(f"{path}: give a column for every input or for none; {', '.join(absent)} has none.")
    z = np.column_stack([columns[name] for name in problem.variables])
    if "t" in columns:
        z = _on_step(problem, elapsed_times(columns["t"], path), z, path)
    return Reference(z[:, : problem.nx], z[:, problem.nx :])


def write_reference(path: str | Path, problem: Problem, reference: Reference) -> None:
    """Write the CSV file that `read_reference` reads."""
    z = np.hstack([reference.x, reference.u])
    times = np.round(np.arange(len(z)) * problem.dt, 12)
    write_csv(path, {"t": times, **dict(zip(problem.variables, z.T, strict=True))})


def name_of(source: TableSource) -> str:
    """What messages call a table."""
    return str(source) if isinstance(source, str | Path) else "the table"


def read_columns(
    path: TableSource, problem: Problem, names: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Those of `t` and `names` that a table has, with no gaps; and the headers of its other columns."""
    source, path = path, name_of(path)
    table = read_table(source) if isinstance(source, str | Path) else frame_table(source, path)
    places = {name: table.place(name) for name in ("t", *names) if table.has(name)}
    # Headers match in any case, but a column T is the state T if there is one, and not the time.
    spoken_for = {"t", *problem.variables}
    places = {name: at for name, at in places.items() if table.names[at] not in spoken_for - {name}}
    others = [header for at, header in enumerate(table.names) if header and at not in places.values()]
    for header in others:
        if "time" in header.lower() and "t" not in places:
            raise InputError(
                f"{path}: column {header!r} looks like time. Call it t, in seconds, or remove it."
            )
    if isinstance(table, Table):
        return {name: table.column(at, complete=True) for name, at in places.items()}, others
    columns = {name: table.column(at) for name, at in places.items()}
    for name, values in columns.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"{path}: row {np.isfinite(values).argmin() + 1} of {name!r} is not a finite number."
            )
    return columns, others


def elapsed_times(times: np.ndarray, where: str) -> np.ndarray:
    """Seconds since the first row, once the times are known to increase."""
    stalls = np.flatnonzero(np.diff(times) <= 0)
    if stalls.size:
        row = stalls[0] + 1
        raise InputError(
            f"{where}: t must increase, but data row {row + 1} has {times[row]:g} after {times[row - 1]:g}."
        )
    return times - times[0]


def _on_step(problem: Problem, times: np.ndarray, z: np.ndarray, where: str) -> np.ndarray:
    steps = int(times[-1] / problem.dt + 0.01)
    if steps > MAX_STEPS:
        raise InputError(f"{where}: t spans {times[-1]:g}, or {steps:,} steps. Is it in seconds?")
    grid = np.arange(steps + 1) * problem.dt
    if len(grid) == len(times) and np.abs(grid - times).max() < 0.01 * problem.dt:
        return z
    return np.column_stack([np.interp(grid, times, column) for column in problem.unwrap(z).T])
