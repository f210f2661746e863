"""A run's states and inputs on the problem's step."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...runtime.errors import InputError
from .columns import Columns
from .format import PLAIN_MARK, LogFormat
from .formula import Formula
from .grid import JITTER, Grid, step_grid
from .names import fold, nearest
from .recording import Recording, Signal
from .series import Blend, Series, longest_interval, unwrap, usual_interval
from .sources import Source
from .stream import samples
from .subject import Subject

_SLOWEST_STATE = 10  # steps between samples, past which a state is refused
_KEEP = "LogFormat.keep"


@dataclass(frozen=True)
class Log:
    """A run on the problem's step. Every number in it is finite, but for the cues."""

    source: str
    t: np.ndarray  # [n] seconds, on the log's own clock
    x: np.ndarray  # [n, nx], angles unwrapped
    u: np.ndarray  # [n, nu], applied from t[k] to t[k + 1]
    parameters: np.ndarray  # [n, np]
    modes: np.ndarray | None  # [n] labels; "" where a row has none
    usable: np.ndarray  # [n - 1]: rows k and k + 1 form a training pair
    counts: dict[str, int]  # "rows" read, "pairs" made, and each kind of fault that was met
    digest: str  # of the states and inputs: the same for any form of the file, with or without labels
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    # [n, cues] in the order of `problem.log.cues`: the mean from t[k] to t[k + 1], NaN where there is none
    cues: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        if not self.cues.size:
            object.__setattr__(self, "cues", np.empty((len(self.t), 0)))


def read_log(source: Source, problem: Subject, *, labels: bool = True) -> Log:
    """Reads one run: a file, "FILE+FILE", a data frame, a mapping of columns, or a list of those.

    With `labels=False` a mode column is ignored, and so a change of label costs no pair.
    """
    defaults = dict(problem.parameters)
    recording = Recording(source, problem.log, [*problem.variables, *defaults])
    recording.form = form = _format_of(recording, problem)
    logged = [name for name in defaults if name in form.columns or recording.search(name)]
    formulas = {name: form.formula(name) for name in [*problem.variables, *logged]}
    if condition := form.condition():
        formulas[_KEEP] = condition
    cues = _cue_formulas(recording, form is not problem.log)
    run = _Run(recording, formulas, cues, _mode_signal(recording) if labels else None, problem.dt)
    with np.errstate(all="ignore"):
        values = _variables(run, problem, logged)
        grid = _grid(run, values, problem)
        table = {name: np.full(len(grid.t), value) for name, value in defaults.items()}
        for name, value in values.items():
            if not isinstance(value, Series):
                table[name] = np.full(len(grid.t), value)
            elif name in problem.inputs and form.inputs == "average":
                held = value.at(grid.t, grid.tolerance)
                table[name] = np.where(
                    np.append(grid.paired, False), value.averages(grid.t, grid.tolerance), held
                )
            else:
                table[name] = value.at(grid.t, grid.tolerance)
        x, u, parameters = (
            np.array([table[name] for name in names], dtype=float).reshape(len(names), len(grid.t)).T.copy()
            for names in (problem.states, problem.inputs, defaults)
        )
        digest = hashlib.sha256(np.packbits(grid.paired).tobytes())
        for block in (x, u, parameters):
            if not np.isfinite(block).all():
                raise InputError(f"{recording.where}: a value is too large to work with, or is not a number")
            digest.update((block + 0.0).astype("<f4").tobytes())
        evidence = np.full((len(grid.t), len(form.cues)), np.nan)
        for place, name in enumerate(form.cues):
            if name in cues:
                evidence[:, place] = run.cue(name, grid)
    modes, usable = run.labels(grid)
    faults = {name: int(count) for name, count in sorted(recording.counts.items()) if count}
    counts = {"rows": faults.pop("rows"), "pairs": int(usable.sum()), **faults}
    notes = tuple(recording.notes)
    return Log(
        recording.where, grid.t, x, u, parameters, modes, usable, counts, digest.hexdigest(), notes, evidence
    )


def _format_of(recording: Recording, problem: Subject) -> LogFormat:
    """The problem's format, unless this is a plain log, such as a simulated run of the same problem."""
    form = problem.log
    cues = {name: f"`{name}`" for name in form.cues}
    if recording.search(PLAIN_MARK):
        return LogFormat(time_unit="s", cues=cues)
    mapped = {name for variable in form.columns for name in form.formula(variable).signals}
    foreign = mapped - {*recording.variables}
    if not foreign or any(map(recording.search, foreign)):
        return form
    if not all(map(recording.search, ["t", *problem.variables])):
        return form
    recording.notes.append(f"{recording.where}: read as a plain log, as it has none of LogFormat's columns")
    return LogFormat(cues=cues)


def _cue_formulas(recording: Recording, is_plain: bool) -> dict[str, Formula]:
    """The cues whose signals this log has."""
    formulas = {}
    for name in recording.form.cues:
        formula = recording.form.cue(name)
        missing = [signal for signal in formula.signals if not recording.search(signal)]
        if not missing:
            formulas[name] = formula
        elif not is_plain:
            close = nearest(missing[0], (signal.name for signal in recording.signals), 3)
            recording.notes.append(
                f"{recording.where}: the cue {name!r} is left out: no column {missing[0]!r}; nearest: {close}"
            )
    return formulas


def _mode_signal(recording: Recording) -> Signal | None:
    """The labels' signal. Only a table's "mode" is taken unasked: firmware has modes of its own."""
    if recording.form.mode:
        name = recording.form.mode.strip("`")
        return recording.find(name, "the labels") if recording.search(name) else None
    in_tables = [s for s in recording.search("mode") if isinstance(recording.parts[s.part], Columns)]
    is_free = in_tables and in_tables[0].name not in recording.variables
    return recording.find("mode", "the labels") if is_free else None


class _Run:
    """Loads the signals that some formulas read, and works the formulas out."""

    def __init__(
        self,
        recording: Recording,
        formulas: Mapping[str, Formula],
        cues: Mapping[str, Formula],
        mode: Signal | None,
        dt: float,
    ):
        self._needed = {name for formula in formulas.values() for name in formula.signals}
        formulas = {**formulas, **cues}
        self.recording, self.formulas, self.mode, self.dt = recording, formulas, mode, dt
        self.signals = {
            name: recording.find(name, owner if owner == _KEEP else repr(owner))
            for owner, formula in formulas.items()
            for name in formula.signals
        }
        texts = {name for formula in formulas.values() for name in formula.text_signals}
        numbers = [signal for name, signal in self.signals.items() if name not in texts]
        labels = [self.signals[name] for name in sorted(texts)] + ([mode] if mode else [])
        self.streams = recording.load(numbers, labels, dt)
        times = [stream.t for stream in self.streams.values() if len(stream.t)]
        self.end = max((t[-1] for t in times), default=0.0)
        self._count_faults()

    def _count_faults(self) -> None:
        repeats: Counter[int] = Counter()
        for signal in dict.fromkeys(s for name, s in self.signals.items() if name in self._needed):
            stream = self.streams[signal.part]
            t, _, repeated = samples(stream, signal.key)
            if not len(t):
                raise InputError(f"{stream.file}: the column {signal.name!r} holds no numbers")
            if repeated > len(t) and usual_interval(t) > 1.5 * self.dt:
                raise InputError(
                    f"{stream.file}: {repeated} of {repeated + len(t)} rows repeat a time; "
                    "the time column needs more digits"
                )
            repeats[signal.part] = max(repeats[signal.part], repeated)
            self.recording.counts["empty_cells"] += len(stream.t) - len(t) - repeated
        self.recording.counts["repeated_rows"] += repeats.total()

    def series(self, signal: Signal, blend: Blend, lasting: bool, hold: float = 1 + JITTER) -> Series:
        """A signal with its gaps marked.

        A `lasting` one has none, and holds to the end of the run. Any other held value is good until the
        next one is due: for `hold` of its usual intervals.
        """
        t, values, _ = samples(self.streams[signal.part], signal.key)
        if not len(t):
            return Series(t, values, np.zeros(0, bool), 0.0, blend)
        period = usual_interval(t)
        if lasting:
            return Series(t, values, np.ones(len(t) - 1, bool), 0.0, blend).held_on(
                self.end - t[-1] + self.dt
            )
        longest = self.recording.form.max_gap or longest_interval(period, self.dt)
        series = Series(t, values, np.diff(t) <= longest * (1 + 1e-6), period, blend)
        return series.held_on(hold * period) if blend == "hold" else series

    def _value(self, name: str, blend: Blend, lasting: bool) -> Series | float:
        def read(signal_name: str, label: str | None) -> Series:
            signal = self.signals[signal_name]
            written = self.streams[signal.part].labels.get(signal.key)
            if (written is None) != (label is None):
                raise InputError(
                    f"{self.recording.where}: {signal_name!r} holds numbers, so it has no text to compare"
                )
            if label is None or written is None:
                return self.series(signal, blend, lasting)
            codes = self.series(signal, "hold", lasting)
            is_label = np.array([fold(text) == fold(label) for text in written], dtype=float)
            return replace(codes, values=is_label[codes.values.astype(int)])

        return self.formulas[name].evaluate(read)

    def cue(self, name: str, grid: Grid) -> np.ndarray:
        """A cue's mean over each step, or NaN. A gap in a cue costs no pair."""
        value = self._value(name, "linear", False)
        assert isinstance(value, Series)
        value = replace(value.only(np.isfinite(value.values)), blend="hold")
        if not len(value.t):
            if not self.recording.search(PLAIN_MARK):
                self.recording.notes.append(f"{self.recording.where}: the cue {name!r} never gives a number")
            return np.full(len(grid.t), np.nan)
        value = value.held_on((1 - JITTER) * min(value.period, self.dt))
        means = np.where(
            np.append(grid.paired, False),
            value.averages(grid.t, grid.tolerance),
            value.at(grid.t, grid.tolerance),
        )
        return np.where(value.covers(grid.t, grid.tolerance) & np.isfinite(means), means, np.nan)

    def evaluate(self, name: str, blend: Blend, lasting: bool = False) -> Series | float:
        """A formula's value, without the samples at which it is not a number."""
        value = self._value(name, blend, lasting)
        if not isinstance(value, Series):
            return value
        known = np.isfinite(value.values)
        if not known.any():
            raise self.no_pairs(f"the formula for {name!r} never gives a number")
        self.recording.counts["undefined_values"] += int((~known).sum())
        return (
            replace(value, values=np.where(known, value.values, 0.0)) if name == _KEEP else value.only(known)
        )

    def labels(self, grid: Grid) -> tuple[np.ndarray | None, np.ndarray]:
        """Each row's label, and the pairs that lie wholly within one label."""
        if self.mode is None or np.isnan(column := self.streams[self.mode.part].columns[self.mode.key]).all():
            return None, grid.paired
        written = self.streams[self.mode.part].labels.get(self.mode.key)
        series = self.series(self.mode, "hold", lasting=not np.isnan(column).any(), hold=1 - JITTER)
        found, codes = np.unique(series.values, return_inverse=True)
        renamed = {fold(label): name for label, name in self.recording.form.mode_names.items()}
        names = [written[int(value)] if written else f"{value:.15g}" for value in found]
        names = [renamed.get(fold(name), name) for name in names]
        different, merged = np.unique(names, return_inverse=True)
        codes = merged[codes]
        stretch = np.append(0, np.cumsum((np.diff(codes) != 0) | ~series.joined))
        sample = series.before(grid.t, grid.tolerance)
        modes = np.where(series.covers(grid.t, grid.tolerance), different[codes[sample]], "")
        labelled = (modes[:-1] != "") & (modes[1:] != "")
        same = np.diff(stretch[sample]) == 0
        self.recording.counts["unlabelled_pairs"] += int((grid.paired & ~labelled).sum())
        self.recording.counts["label_changes"] += int((grid.paired & labelled & ~same).sum())
        if not np.any(grid.paired & labelled & same):
            raise self.no_pairs("no label lasts for a whole step")
        return modes, grid.paired & labelled & same

    def no_pairs(self, cause: str) -> InputError:
        """The error for a run that gives nothing to learn from."""
        spans = {s.file: f"{s.t[0]:.12g} to {s.t[-1]:.12g} s" for s in self.streams.values() if len(s.t)}
        extent = "; ".join(f"{file} covers {span}" for file, span in spans.items())
        return InputError(
            f"{self.recording.where}: no two usable rows are {self.dt:g} s apart: {cause} ({extent})"
        )


def _variables(run: _Run, problem: Subject, parameters: list[str]) -> dict[str, Series | float]:
    """Each state, input and logged parameter on its own clock, where `keep` holds."""
    form = run.recording.form
    angles = [problem.states[i] for i in problem.angle_indices]
    values: dict[str, Series | float] = {}
    for name in [*problem.variables, *parameters]:
        lasting = name in form.on_change or name in parameters
        # An angle that is not yet unwrapped must not be interpolated.
        blend: Blend = (
            "hold" if lasting or name in problem.inputs else "nearest" if name in angles else "linear"
        )
        value = run.evaluate(name, blend, lasting)
        if isinstance(value, Series) and name in angles:
            value = replace(unwrap(value), blend="hold" if lasting else "linear")
        if isinstance(value, Series) and name in problem.inputs and form.commands:
            value = replace(value, t=value.t + problem.delay)
        values[name] = value
    gaps = [int((~value.joined).sum()) for value in values.values() if isinstance(value, Series)]
    run.recording.counts["gaps"] += max(gaps, default=0)
    if _KEEP in run.formulas:
        _apply_keep(run, values)
    return values


def _apply_keep(run: _Run, values: dict[str, Series | float]) -> None:
    """Leaves out the times at which `keep` fails, and the samples taken then: they may hold anything."""
    keep = run.evaluate(_KEEP, "hold", lasting=True)
    assert isinstance(keep, Series)
    holds = keep.values != 0
    if not holds.any():
        raise run.no_pairs(f"keep={run.recording.form.keep!r} never holds")
    run.recording.counts["rows_not_kept"] += int((~holds[:-1]).sum())
    for name, value in values.items():
        if isinstance(value, Series) and value.period:
            kept = holds[keep.before(value.t).clip(0)]
            is_held = value.blend == "hold"
            values[name] = replace(value, joined=value.joined & kept[:-1]) if is_held else value.only(kept)
    # A condition holds up to the sample at which it first fails.
    values[_KEEP] = replace(keep, joined=keep.joined & holds[:-1]).only(holds | np.append(False, holds[:-1]))


def _grid(run: _Run, values: Mapping[str, Series | float], problem: Subject) -> Grid:
    """The rows of the log, set on the samples of the slowest state."""
    signals = {name: value for name, value in values.items() if isinstance(value, Series)}
    states = {name: signals[name] for name in problem.states if name in signals}
    if not states:
        raise InputError("LogFormat.columns: no state is read from the log")
    slowest = max(states, key=lambda name: states[name].period)
    period, where = states[slowest].period, run.recording.where
    too_slow = f"{where}: {slowest!r} is logged every {period:.3g} s and the step is {problem.dt:g} s"
    if period > _SLOWEST_STATE * problem.dt:
        raise InputError(f"{too_slow}; log faster, lengthen dt, or correct LogFormat(time_unit=...)")
    if period > 1.5 * problem.dt:
        run.recording.notes.append(
            f"{too_slow}: most of its values are interpolated, which hides fast errors"
        )
    grid = step_grid(states[slowest], list(signals.values()), problem.dt, where)
    if not grid.paired.any():
        raise run.no_pairs("the signals are never all known for a whole step")
    return grid
