"""Sort the samples of all logs into modes, and into a training set for each GP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...runtime.errors import InputError
from ..gp import series
from ..gp.regression import TrainingSet
from ..gp.samples import Samples, parameters_of
from ..logs import unify_labels
from ..model import DEFAULT_MODE, MOST_MODES, UNKNOWN_MODE
from ..problem import Problem

FEWEST_SAMPLES = 10
FOLDS = 10
_MOST_CHECKED = 20_000  # samples of a mode
_MOST_CHECKED_IN_ALL = 60_000
_CHECKED_RUN = 400
_MOST_REST = 0.1  # of a mode's samples
_KEPT_REST = 0.03  # for each sample in motion


@dataclass(frozen=True)
class ModeData:
    """The samples of one mode, or of all modes pooled, in the order of time."""

    z: np.ndarray
    residual: np.ndarray
    stretch: np.ndarray
    checked: np.ndarray
    folds: np.ndarray
    leverage: np.ndarray
    t: np.ndarray
    run: np.ndarray  # [n], a number for each log
    parameters: np.ndarray
    logged: np.ndarray  # [n] bool: from a log, so that a stretch of `z` is a trajectory

    def take(self, rows: np.ndarray, stretch: np.ndarray) -> ModeData:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_SAMPLE}, stretch=stretch)

    def training_set(self, problem: Problem, rate: int, spans: np.ndarray, least_noise: float) -> TrainingSet:
        indices = list(problem.gp_indices[rate])
        inputs = self.z[:, indices]
        targets = np.ascontiguousarray(self.residual[:, rate])
        return TrainingSet(
            *(inputs, targets, self.stretch, self.checked, self.folds),
            *(spans[indices], least_noise, self.leverage[:, rate]),
        )


_BY_SAMPLE = ("z", "residual", "leverage", "t", "run", "parameters", "logged")


def mode_data(problem: Problem, parts: Sequence[tuple[Samples, np.ndarray]], runs: Sequence[int]) -> ModeData:
    """Join these rows of these runs as they are: all checked, in one fold. `runs` numbers the logs."""

    def of(run: Samples, rows: np.ndarray, number: int) -> ModeData:
        parameters = np.broadcast_to(problem.parameter_values, (len(rows), len(problem.parameters)))
        if run.log is not None:
            parameters = parameters_of(problem, run.log)[np.searchsorted(run.log.t, run.t[rows])]
        return ModeData(
            *(run.z[rows], run.residual[rows], series.restretch(run.stretch, rows)),
            *(np.arange(len(rows)), np.zeros(len(rows), int), run.leverage[rows], run.t[rows]),
            *(np.full(len(rows), number), parameters, np.full(len(rows), run.log is not None)),
        )

    return pool([of(*part, number) for part, number in zip(parts, runs, strict=True)])


def sort_into_modes(
    problem: Problem, samples: Sequence[Samples], known: Sequence[str] = ()
) -> tuple[dict[str, ModeData], list[str]]:
    """Return each mode's samples, with the modes in alphabetical order, and notes on what was left out.

    Labels that differ only in case or spacing are one mode, spelt as in `known` if it is there.
    """
    notes = [f"{run.source}: {note}" for run in samples for note in run.notes]
    parts: dict[str, list[tuple[Samples, np.ndarray]]] = {}
    seen: dict[tuple[str, str], str] = {}
    runs = [(run, *np.unique(labels, return_inverse=True)) for run, labels in _labelled(samples)]
    spelling = _spellings([name for _, names, _ in runs for name in names.tolist()], known)
    for run, names, codes in runs:
        spelt = np.array([spelling[name] for name in names.tolist()])
        if len(set(spelt)) > MOST_MODES + 2:  # before the loop below, which would take long
            check_mode_count(sorted(set(spelt)))
        for mode in np.unique(spelt).tolist():
            rows = np.flatnonzero((spelt == mode)[codes])
            if mode in ("", UNKNOWN_MODE):
                what = f"labelled '{UNKNOWN_MODE}', a reserved name," if mode else "with no mode"
                notes.append(f"{run.source}: {len(rows)} samples {what} were left out")
            elif (run.digest, mode) in seen:
                notes.append(f"{run.source}: mode '{mode}' repeats {seen[run.digest, mode]}, and counts once")
            else:
                seen[run.digest, mode] = run.source
                parts.setdefault(mode, []).append((run, rows))
    if not parts:
        raise InputError(f"No sample has a mode that can be fitted: {'; '.join(notes)}.")
    check_mode_count(sorted(parts))
    most_checked = min(_MOST_CHECKED, _MOST_CHECKED_IN_ALL // len(parts))
    digests = sorted({run.digest for run in samples})
    inputs = sorted({index for indices in problem.gp_indices for index in indices})
    data = {}
    for mode in sorted(parts):
        whole = mode_data(problem, parts[mode], [digests.index(run.digest) for run, _ in parts[mode]])
        if len(whole.z) < FEWEST_SAMPLES:
            sources = ", ".join(run.source for run, _ in parts[mode])
            raise InputError(
                f"Mode '{mode}' has too few samples: {len(whole.z)} in {sources}. A mode needs at least "
                f"{FEWEST_SAMPLES}: log more of it, or check the spelling of its name."
            )
        data[mode] = _thinned(mode, whole, inputs, most_checked, notes)
    return data, notes


def _spellings(labels: list[str], known: Sequence[str]) -> dict[str, str]:
    fixed = [*known, UNKNOWN_MODE]
    groups = unify_labels([*labels, *fixed])
    preferred = {groups[name]: name for name in fixed}
    return {label: preferred.get(groups[label], groups[label]) for label in labels}


def check_mode_count(modes: Sequence[str]) -> None:
    if len(modes) > MOST_MODES:
        raise InputError(
            f"There are {len(modes)} modes ({', '.join(modes[:5])}, ...), and a model holds at most "
            f"{MOST_MODES}. If the `mode` column means something else, write each log as MODE=FILE."
        )


def _labelled(samples: Sequence[Samples]) -> list[tuple[Samples, np.ndarray]]:
    if not samples:
        raise InputError("There are no logs to fit.")
    for run in samples:
        if not len(run):
            causes = f" ({'; '.join(run.notes)})" if run.notes else ""
            raise InputError(f"{run.source} has no usable sample: no two rows are one step apart{causes}.")
    labelled = [(run, run.modes) for run in samples if run.modes is not None and (run.modes != "").any()]
    if not labelled:
        return [(run, np.full(len(run), DEFAULT_MODE)) for run in samples]
    if len(labelled) < len(samples):
        bare = next(run for run in samples if all(run is not other for other, _ in labelled))
        raise InputError(
            f"{bare.source} has no mode, while {labelled[0][0].source} has. "
            f"Give it a `mode` column, or write it as MODE={bare.source}."
        )
    return labelled


def _thinned(mode: str, data: ModeData, inputs: list[int], most_checked: int, notes: list[str]) -> ModeData:
    """Leave out what says nothing new, and cut the rest into folds. `inputs` are the GPs'."""
    # A robot that rests, or a sensor that sticks, repeats a row. Counting each repeat would dilute the noise.
    z, residual = data.z, data.residual
    same = ((z[1:] == z[:-1]) | np.isnan(z[1:])).all(axis=1) & (residual[1:] == residual[:-1]).all(axis=1)
    rows = np.flatnonzero(np.r_[True, ~same])
    if FEWEST_SAMPLES <= len(rows) < len(z):
        notes.append(f"mode '{mode}': {len(z) - len(rows)} samples repeat the one before, and count once")
        data = data.take(rows, data.stretch[rows])
    # So would a long rest with a little jitter. A few of its samples are enough to learn the mean there.
    count, rest = len(data.z), np.flatnonzero(series.resting(data.z[:, inputs], data.residual))
    if len(rest) > _MOST_REST * count:
        kept = np.linspace(0, len(rest) - 1, max(2, int(_KEPT_REST * (count - len(rest))))).astype(int)
        rows = np.setdiff1d(np.arange(count), np.delete(rest, kept))
        notes.append(
            f"mode '{mode}': {len(rest)} samples were taken at rest, and {len(kept)} of them are used"
        )
        data = data.take(rows, series.restretch(data.stretch, rows))
    checked = series.windows(len(data.z), most_checked, _CHECKED_RUN)
    return replace(data, checked=checked, folds=np.arange(len(checked)) * FOLDS // len(checked))


def pool(modes: Sequence[ModeData]) -> ModeData:
    """Join the checked samples of all modes; each keeps its fold."""
    folds = np.concatenate([data.folds for data in modes])
    return ModeData(
        **{
            name: np.concatenate([getattr(data, name)[data.checked] for data in modes]) for name in _BY_SAMPLE
        },
        stretch=_joined([series.restretch(data.stretch, data.checked) for data in modes]),
        checked=np.arange(len(folds)),
        folds=folds,
    )


def _joined(stretches: list[np.ndarray]) -> np.ndarray:
    firsts = np.cumsum([0, *(stretch[-1] + 1 for stretch in stretches[:-1])])
    return np.concatenate([stretch + first for stretch, first in zip(stretches, firsts, strict=True)])


def input_spans(problem: Problem, data: ModeData) -> np.ndarray:
    """Return how wide a range each variable can take: that of its bounds, or of all the logs if wider."""
    low, high = np.quantile(np.nan_to_num(data.z), [0.025, 0.975], axis=0)
    logged = np.where(high - low > 1e-9 * np.abs(high), high - low, 0.0)
    bounded = np.pad(problem.upper - problem.lower, (0, len(problem.output_names)))
    return np.maximum(logged, np.where(bounded < 1e6, bounded, 0.0))  # a huge bound only stands for "none"


def least_noise(problem: Problem, data: ModeData) -> np.ndarray:
    """Return the smallest noise deviation [rates] that a GP may claim, in proportion to the data's units.

    Noise-free logs would otherwise give bands that the rounding of a single-precision state breaks.
    """
    residual = np.quantile(np.abs(data.residual), 0.8, axis=0)
    states = np.nan_to_num(data.z[:, list(problem.rate_indices)])
    low, high = np.quantile(states, [0.1, 0.9], axis=0)
    is_term = np.array([rate not in problem.states for rate in problem.rates])
    leverage = np.where(is_term, np.sqrt(np.mean(data.leverage**2, axis=0)) + 1e-100, problem.dt)
    least = np.maximum(1e-3 * residual, 1e-6 * (high - low) / leverage)
    fallback = 1e-3 * np.sqrt(np.mean(data.residual**2, axis=0))
    return np.where(least > 1e-100, least, np.where(fallback > 1e-100, fallback, 1e-6))
