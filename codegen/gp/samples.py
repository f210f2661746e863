"""Residual samples: what a GP learns from, and what the modes are told apart by."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from ..logs import Log, Table, read_log, split_label
from ..logs.arrays import frame_table, is_frame
from ..logs.columns import Columns
from ..logs.sources import Source, read_bytes
from ..problem import Problem
from ..problem.residual import inversion, residuals_along
from ..problem.rowwise import rowwise
from .series import restretch

_HEAD = 65_536  # bytes in which a table's header is looked for
_LARGEST = 1e100  # squares and their sums stay finite below this


@dataclass(frozen=True, eq=False)
class Samples:
    """The nominal model's error, as a rate, over each usable step of one run."""

    source: str
    t: np.ndarray  # [n], when each step began
    z: np.ndarray  # [n, signals], angles wrapped; NaN for a variable that a residual table lacks
    residual: np.ndarray  # [n, rates]
    modes: np.ndarray | None  # [n] names; "" where a row has none
    stretch: np.ndarray  # [n]; samples with the same number follow one another with no gap
    digest: str  # of the content, whatever the file's form
    notes: tuple[str, ...] = ()  # what was repaired or left out on the way
    warnings: tuple[str, ...] = ()  # what the log's reader had to guess
    cues: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # [n, cues]; NaN where there is none
    intervals: Mapping[str, float] = field(default_factory=dict)  # seconds between a signal's logged values
    # [n, rates]: how far a unit of the rate moved the state. A sample's noise goes with its inverse.
    leverage: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    log: Log | None = None  # the run, in which `t` finds each sample's row; None for a table of residuals

    def __post_init__(self) -> None:
        if len(self.cues) != len(self.t):
            object.__setattr__(self, "cues", np.empty((len(self.t), 0)))
        if self.leverage.shape != np.shape(self.residual):
            object.__setattr__(self, "leverage", np.ones(np.shape(self.residual)))

    def __len__(self) -> int:
        return len(self.t)

    def take(self, rows: np.ndarray) -> Samples:
        """Return the samples at these rising indices."""
        parts = {name: getattr(self, name)[rows] for name in ("t", "z", "residual", "cues", "leverage")}
        modes = None if self.modes is None else self.modes[rows]
        return replace(self, **parts, modes=modes, stretch=restretch(self.stretch, rows))


def read_samples(
    problem: Problem, argument: Source, mode: str | None = None, *, labels: bool = True
) -> Samples:
    """Read a log or a table of ready residuals, written FILE or MODE=FILE, or held in memory.

    A mode given here or in the argument holds for every row, whatever the file says. With
    `labels=False` a log's mode column is ignored, so the steps across its changes are kept.
    """
    label, source = split_label(str(argument)) if isinstance(argument, str | Path) else (None, argument)
    mode = label if mode is None else mode
    table = _residual_table(problem, source)
    if table is not None:
        return _samples_from_table(problem, table, table.where, mode)
    return samples_from_log(problem, read_log(source, problem, labels=labels and mode is None), mode)


def samples_from_log(problem: Problem, log: Log, mode: str | None = None) -> Samples:
    """Return the residual that explains each usable pair of rows."""
    modes = log.modes if mode is None else np.full(len(log.t), mode)
    rows = np.flatnonzero(log.usable)
    with np.errstate(all="ignore"):
        z, residual = residuals_along(problem, log.x, log.u, log.parameters if log.parameters.size else None)
    z, parameters = z[rows], parameters_of(problem, log)[rows]
    residual, leverage = _with_leverage(problem, z, residual[rows], parameters)
    finite = _ordinary(residual) & _ordinary(z)
    if len(rows) and (hidden := np.compress(~leverage.any(axis=0), problem.rates)).size:
        x, u = z[:, : problem.nx], z[:, problem.nx : len(problem.variables)]
        if _ordinary(problem.next_state(x, u, parameters)).any():
            raise InputError(
                f"{log.source}: no row shows the learnt term '{hidden[0]}': it moves no state, or only as "
                "another of the residuals does. Log a run in which it acts."
            )
    if len(rows) and not finite.any():
        raise InputError(
            f"{log.source}: the problem's dynamics give no finite next state on any row, the first at "
            f"t = {log.t[rows[0]]:g}. Look for a division by zero or the root of a negative number."
        )
    faults = {name: count for name, count in log.counts.items() if name not in ("rows", "pairs")}
    notes = [f"{name.replace('_', ' ')}: {count}" for name, count in faults.items() if count]
    if not finite.all():
        notes.append(f"steps that show no residual, or are not finite: {np.count_nonzero(~finite)}")
    rows = rows[finite]
    return Samples(
        source=log.source,
        t=log.t[rows],
        z=problem.wrap(z[finite]),
        residual=residual[finite],
        modes=None if modes is None else modes[rows],
        stretch=restretch(np.zeros(len(log.t), dtype=int), rows),
        digest=log.digest,
        notes=tuple(notes),
        warnings=log.notes,
        cues=log.cues[rows],
        intervals=getattr(log, "intervals", {}),
        leverage=leverage[finite],
        log=log,
    )


def parameters_of(problem: Problem, log: Log) -> np.ndarray:
    """Return the parameters at each row of a log: its own, else the problem's."""
    given = log.parameters if log.parameters.size else problem.parameter_values
    return np.broadcast_to(given, (len(log.t), len(problem.parameters)))


def reread(problem: Problem, samples: Samples, u: np.ndarray | None = None) -> Samples:
    """Return the samples as another form of their problem sees them, or with other inputs [rows, nu]."""
    if (log := samples.log) is None:
        return samples
    rows = np.searchsorted(log.t, samples.t)
    with np.errstate(all="ignore"):
        z, residual = residuals_along(problem, log.x, log.u if u is None else u, parameters_of(problem, log))
    z = z[rows]
    residual, leverage = _with_leverage(problem, z, residual[rows], parameters_of(problem, log)[rows])
    changed = replace(samples, z=problem.wrap(z), residual=residual, leverage=leverage)
    return changed.take(np.flatnonzero(_ordinary(residual) & _ordinary(z)))


def _with_leverage(
    problem: Problem, z: np.ndarray, residual: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A term that a row cannot show gets the residual 0 there, so that the row still serves the others."""
    if all(rate in problem.states for rate in problem.rates):
        return residual, np.full(residual.shape, problem.dt)
    arguments = inversion(problem).sx_in()
    function = ca.Function("leverage", arguments[:3], [ca.densify(inversion(problem)(*arguments)[1])])
    x, u = z[:, : problem.nx], z[:, problem.nx : len(problem.variables)]
    leverage = np.nan_to_num(rowwise(function, x, u, parameters), posinf=0.0)
    return np.where((leverage == 0) & leverage.any(axis=1, keepdims=True), 0.0, residual), leverage


def _ordinary(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) < _LARGEST).all(axis=1)


def _residual_table(problem: Problem, source: Source) -> Columns | None:
    """Return the source as a table if it holds ready residuals; None if it is to be read as a log."""
    table: Columns | None = _table_in_file(problem, source) if isinstance(source, str) else None
    if is_frame(source):
        table = frame_table(source, "the table")
    if table is None:
        return None
    if any(table.has(f"residual_{rate}") for rate in problem.rates):
        return table
    # In a whole log, a column that is just called "residual" is more likely a solver's or a filter's.
    is_log = table.has("t") and all(table.has(name) for name in problem.variables)
    return table if table.has("residual") and not is_log else None


def _table_in_file(problem: Problem, source: str) -> Table | None:
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        return None  # several files of one run, a pipe, or a fault that the log reader will name
    try:
        with path.open("rb") as file:
            if b"residual" not in file.read(_HEAD).replace(b"\0", b"").lower():
                return None
        return Table(read_bytes(path), source, encoding=problem.log.encoding, decimal=problem.log.decimal)
    except (OSError, InputError):
        return None


def _samples_from_table(problem: Problem, table: Columns, source: str, mode: str | None) -> Samples:
    names = [f"residual_{rate}" for rate in problem.rates]
    if len(names) == 1 and not table.has(names[0]):
        names = ["residual"]
    if missing := [name for name in names if not table.has(name)]:
        raise InputError(
            f"{source}: a table of residuals needs a column for each learnt rate, "
            f"and lacks {', '.join(missing)}."
        )
    if not names:
        raise InputError(f"{source} is a table of residuals, but the problem has no `residuals` to learn.")
    present = [name for name in (*names, *problem.signals, "t") if table.has(name)]
    table.load(numbers=present, texts=["mode"] if table.has("mode") else [])
    residual = np.column_stack([table.column(name) for name in names])
    needed = sorted({index for indices in problem.gp_indices for index in indices})
    z = np.full((len(residual), len(problem.signals)), np.nan)
    for index, name in enumerate(problem.signals):
        if index in needed or table.has(name):
            z[:, index] = table.column(name)

    whole = _ordinary(residual) & _ordinary(z[:, needed])
    if table.has("t"):
        t = table.column("t")
        whole &= np.isfinite(t)
        stretch = np.r_[0, np.cumsum(~(np.abs(np.diff(t) / problem.dt - 1.0) < 0.5))]
    else:
        t, stretch = np.arange(len(z)) * problem.dt, np.arange(len(z))
    rows = np.flatnonzero(whole)
    modes = None
    if mode is not None:
        modes = np.full(len(rows), mode)
    elif table.has("mode"):
        modes = table.text("mode")[rows]
    z, residual = problem.wrap(z[rows]), residual[rows]
    return Samples(
        source=source,
        t=t[rows],
        z=z,
        residual=residual,
        modes=modes,
        stretch=restretch(stretch, rows),
        digest=hashlib.sha256(np.nan_to_num(z).tobytes() + residual.tobytes()).hexdigest(),
        notes=() if whole.all() else (f"rows that lack a number: {np.count_nonzero(~whole)}",),
    )
