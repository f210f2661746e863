"""Learn a model's cues, and calibrate its labels on runs that are held out whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from ..gp import series
from ..gp.process import GaussianProcess, kernel
from ..gp.samples import Samples
from ..logs import unify_labels
from ..mapping.chain import elapsed_steps, scores_of, smooth
from ..mapping.cues import LENGTH, CueModel, CueScale
from ..mapping.evidence import Evidence, evidence_of, recogniser_of
from ..mapping.labels import labels_from, tempered
from ..mapping.recogniser import Calibration, Recogniser, cue_inputs
from ..mapping.regressors import Regressors
from ..model import Model

_MOST_SAMPLES, _WINDOW = 20_000, 400  # in all; and that stay together when long logs are thinned
_PARTS = 3  # into which a run is cut if it is the only one of a mode
_FEWEST_LEFT = 10  # samples of a mode, without which a piece is not held out
_RESIDUAL_SHARES = (1.0, 0.5, 0.25, 0.1)
_CUE_WEIGHTS = (1.0, 0.5, 0.25, 0.12, 0.06)  # of what their correlation in time leaves
_STAY_WORTHS = (None, 300.0, 100.0, 50.0, 30.0, 20.0, 12.0, 8.0, 5.0, 3.0, 2.0, 1.0, 0.5)
_FLAWLESS = 0.05  # the mean log loss under which the held-out runs show no lasting error
_USUAL_STAY = 100  # samples
_LASTING_ERROR = 0.02  # the probability below which `_weights` leaves an error to `_stay_worth`
_BETTER = 0.002  # of the mean log loss: what a more cautious setting must gain
_MOST_STRANGE = 0.05  # the share of held-out samples whose cues may fit no mode, if cues are to show new ones
_LONE_SHARE = 0.25  # of the cues' weight, if a mode has one log: its parts are more alike than runs are
_GUESSED_CUE_WEIGHT = 0.1  # where nothing can be held out


@dataclass(frozen=True)
class HeldOutLabels:
    """How `label` did on runs that neither the GPs nor the cue models had seen."""

    right: float  # the share of samples; an unknown one is wrong
    sure: float  # the share that it gave above 0.99
    sure_right: float | None
    lone_modes: tuple[str, ...]  # these have one log, of which only parts could be held out

    def __str__(self) -> str:
        text = f"On held-out runs, `label` names {self.right:.0%} of the samples rightly"
        if self.sure_right is not None:
            text += f", and {self.sure_right:.0%} of the {self.sure:.0%} that it gives above 0.99"
        if self.lone_modes:
            text += (
                f". That flatters it: with one log of {', '.join(self.lone_modes)}, only parts were held out"
            )
        return text + "."


@dataclass(frozen=True, eq=False)
class _Piece:
    """What is held out at once: a run, or a part of one."""

    samples: Samples
    truth: np.ndarray  # [n]: the mode's number, or -1


@dataclass(frozen=True, eq=False)
class _Trial:
    piece: _Piece
    model: Model  # which has not seen the piece
    evidence: Evidence  # with the cues at full weight


def with_recogniser(
    model: Model, samples: Sequence[Samples], earlier: Model | None = None
) -> tuple[Model, HeldOutLabels | None, list[str]]:
    """The model with its recogniser, its score and warnings. `earlier` had the modes that are kept."""
    runs = list(
        {
            (run.digest, truth.tobytes()): _Piece(run, truth)
            for run in samples
            for truth in [_truth(model, run)]
        }.values()
    )
    runs = [run for run in runs if (run.truth >= 0).any()]
    logs_of = np.array([sum((run.truth == mode).any() for run in runs) for mode in range(len(model.modes))])
    kept = recogniser_of(earlier) if earlier is not None and not logs_of.all() else None
    recogniser = Recogniser(model.modes, _intervals(runs, kept))
    if len(model.modes) == 1:
        return model.replace(recogniser=recogniser if recogniser.intervals else None), None, []

    pieces = list(_pieces(runs, logs_of))
    with threadpool_limits(1):
        recogniser, warnings = _with_cues(recogniser, model, pieces, kept)
        score = None
        if kept is not None and kept.cue_names == recogniser.cue_names:
            recogniser = replace(recogniser, calibration=kept.calibration)
        elif recogniser.cues is not None or logs_of.max() > 1:
            calibration, score = _calibrate(model.replace(recogniser=recogniser), pieces, logs_of)
            recogniser = replace(recogniser, calibration=calibration)
    blank = not recogniser.intervals and recogniser.cues is None and recogniser.calibration == Calibration()
    return model.replace(recogniser=None if blank else recogniser), score, warnings


def _truth(model: Model, run: Samples) -> np.ndarray:
    if run.modes is None:
        return np.full(len(run), 0 if len(model.modes) == 1 else -1)
    names, codes = np.unique(run.modes, return_inverse=True)
    groups = unify_labels([*names.tolist(), *model.modes])
    numbers = {groups[mode]: number for number, mode in enumerate(model.modes)}
    return np.array([numbers.get(groups[name], -1) for name in names.tolist()], int)[codes]


def _intervals(runs: list[_Piece], kept: Recogniser | None) -> dict[str, tuple[float, float]]:
    seen = {name: list(pair) for name, pair in kept.intervals.items()} if kept else {}
    for run in runs:
        for name, interval in run.samples.intervals.items():
            if 0 < interval < np.inf:
                seen.setdefault(name, []).append(float(f"{interval:.3g}"))
    return {name: (min(values), max(values)) for name, values in sorted(seen.items())}


def _pieces(runs: list[_Piece], logs_of: np.ndarray) -> Iterator[_Piece]:
    share = _MOST_SAMPLES / sum(len(run.truth) for run in runs)
    for run in runs:
        rows = series.windows(len(run.truth), max(int(share * len(run.truth)), _PARTS * _WINDOW), _WINDOW)
        alone = (logs_of[run.truth[run.truth >= 0]] == 1).any()
        for part in np.array_split(rows, _PARTS if alone else 1):
            if (run.truth[part] >= 0).any():
                yield _Piece(run.samples.take(part), run.truth[part])


def _with_cues(
    recogniser: Recogniser, model: Model, pieces: list[_Piece], kept: Recogniser | None
) -> tuple[Recogniser, list[str]]:
    problem, declared = model.problem, tuple(model.problem.log.cues)
    if not declared:
        return recogniser, []
    if kept is not None and kept.cues is not None and set(kept.cue_names) <= set(declared):
        names, cues, warnings = kept.cue_names, kept.cues, []
    else:
        values = np.vstack(
            [replace(recogniser, cue_names=declared).cue_values(problem, p.samples) for p in pieces]
        )
        usable = np.isfinite(values).mean(axis=0) > 0.5
        names = tuple(name for name, has in zip(declared, usable, strict=True) if has)
        lacking = ", ".join(name for name in declared if name not in names)
        warnings = [f"Most of the logs lack the cues {lacking}, which are not used."] * bool(lacking)
        if not names:
            return recogniser, warnings
        inputs = np.vstack([cue_inputs(problem, piece.samples) for piece in pieces])
        basis = Regressors.of(inputs, LENGTH)
        size = basis(inputs[:1]).shape[1] + len(names)
        cues, kept = CueModel(CueScale.of(values[:, usable]), basis, np.zeros((1, size, size))), None
    recogniser = replace(recogniser, cue_names=names, cues=cues)
    sums = np.sum([_cue_sums(recogniser, model, piece) for piece in pieces], axis=0)
    for number, mode in enumerate(model.modes):
        if (
            kept is not None
            and mode in kept.modes
            and not any((piece.truth == number).any() for piece in pieces)
        ):
            sums[number] = cues.sums[kept.modes.index(mode)]
    if blank := [mode for mode, own in zip(model.modes, sums, strict=True) if not own.any()]:
        warnings.append(f"No log of {', '.join(blank)} has all the cues, so they cannot rule that out.")
    return replace(recogniser, cues=replace(cues, sums=sums)), warnings


def _cue_sums(recogniser: Recogniser, model: Model, piece: _Piece) -> np.ndarray:
    assert recogniser.cues is not None
    inputs, values = (
        cue_inputs(model.problem, piece.samples),
        recogniser.cue_values(model.problem, piece.samples),
    )
    own = (piece.truth == mode for mode in range(len(model.modes)))
    return np.array([recogniser.cues.sums_of(inputs[rows], values[rows]) for rows in own])


def _calibrate(
    model: Model, pieces: list[_Piece], logs_of: np.ndarray
) -> tuple[Calibration, HeldOutLabels | None]:
    trials = list(_trials(model, pieces))
    if not trials:
        return Calibration(cue_weight=_GUESSED_CUE_WEIGHT), None
    strange = np.concatenate([trial.evidence.cue_scores[:, :-1].max(axis=1) < 0 for trial in trials])
    calibration = _weights(model, trials, bool(logs_of.min() > 1 and strange.mean() < _MOST_STRANGE))
    if logs_of.min() <= 1:
        calibration = replace(calibration, cue_weight=_LONE_SHARE * calibration.cue_weight)
    worth, right, sure, named = _stay_worth(trials, calibration)
    alone = tuple(mode for mode, count in zip(model.modes, logs_of, strict=True) if count == 1)
    sure_right = float(right[sure].mean()) if sure.any() else None
    score = HeldOutLabels(float(named.mean()), float(sure.mean()), sure_right, alone)
    return replace(calibration, stay_worth=worth), score


def _trials(model: Model, pieces: list[_Piece]) -> Iterator[_Trial]:
    recogniser = replace(recogniser_of(model), calibration=Calibration(cue_weight=1.0, cues_reject=True))
    refits = [
        [
            _Refit(gp, list(at), rate, mode, pieces)
            for rate, (gp, at) in enumerate(zip(gps, model.problem.gp_indices, strict=True))
        ]
        for mode, gps in enumerate(model.gps)
    ]
    counts = np.array([np.bincount(piece.truth + 1, minlength=len(model.modes) + 1)[1:] for piece in pieces])
    for number, piece in enumerate(pieces):
        out = (counts[number] > 0) & (counts.sum(axis=0) - counts[number] >= _FEWEST_LEFT)
        if not out.any():
            continue
        gps = tuple(
            tuple(one.without(number) if goes else one.gp for one in row)
            for row, goes in zip(refits, out, strict=True)
        )
        cues = recogniser.cues
        if cues is not None:
            cues = replace(cues, sums=cues.sums - out[:, None, None] * _cue_sums(recogniser, model, piece))
        unseeing = model.replace(gps=gps, recogniser=replace(recogniser, cues=cues))
        judged = replace(piece, truth=np.where(out[piece.truth], piece.truth, -1))
        yield _Trial(judged, unseeing, evidence_of(unseeing, piece.samples, drifting=True))


class _Refit:
    """A GP with its kernel and points, conditioned on all pieces but one."""

    def __init__(
        self, gp: GaussianProcess, indices: list[int], rate: int, mode: int, pieces: list[_Piece]
    ) -> None:
        values, vectors = np.linalg.eigh(kernel(gp.points, gp.points))
        self.gp, self.whitener = gp, (vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T
        self.sums, self.boxes = {}, {}
        for number, piece in enumerate(pieces):
            if (own := piece.truth == mode).any():
                inputs = piece.samples.z[own][:, indices]
                features = kernel(gp.scaled(inputs), gp.points) @ self.whitener.T
                both = np.column_stack([features, np.ones(len(inputs)), piece.samples.residual[own, rate]])
                self.sums[number], self.boxes[number] = (
                    both.T @ both,
                    (inputs.min(axis=0), inputs.max(axis=0)),
                )

    def without(self, number: int) -> GaussianProcess:
        gp, sums = self.gp, np.sum([part for other, part in self.sums.items() if other != number], axis=0)
        corners = np.vstack([box for other, box in self.boxes.items() if other != number])
        gp = replace(gp, lower=corners.min(axis=0), upper=corners.max(axis=0))
        if not gp.weights.any():  # the rate was left nominal
            return gp
        offset, ratio = sums[-2, -1] / sums[-2, -2], (gp.noise + gp.log_noise) * gp.correlation / gp.signal
        values, vectors = np.linalg.eigh(sums[:-2, :-2])
        values, rotated = np.maximum(values, 0), vectors.T @ self.whitener
        weights = (sums[:-2, -1] - offset * sums[:-2, -2]) @ vectors / (values + ratio) @ rotated
        return replace(
            gp,
            offset=offset,
            weights=weights,
            explained=np.sqrt(values / (values + ratio))[:, None] * rotated,
        )


def _weights(model: Model, trials: list[_Trial], cues_reject: bool) -> Calibration:
    """The weights on residuals and cues with which a chain best follows the trials, cut up and shuffled.

    Many logs hold one mode each. On those as they are, a chain that never switched would do best.
    """
    truth = np.concatenate([trial.piece.truth for trial in trials])
    bits = np.array_split(np.flatnonzero(truth >= 0), 1 + np.count_nonzero(truth >= 0) // _USUAL_STAY)
    rows = np.concatenate([bits[i] for i in np.random.default_rng(0).permutation(len(bits))])
    density = np.vstack([trial.evidence.cautious_density for trial in trials])[rows]
    cues, truth = np.vstack([trial.evidence.cue_scores for trial in trials])[rows], truth[rows]
    stay = np.full((len(rows), len(model.modes)), 1 - max(np.mean(np.diff(truth) != 0), 1 / len(rows)))

    def loss(setting: Calibration) -> float:
        weights = np.full(len(rows), setting.residual_share * model.evidence_weight)
        scores = scores_of(density, weights, setting.weighted(cues))[:, :-1]
        evidence = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
        posterior = smooth(evidence, stay, np.full(stay.shape, 1 / stay.shape[1]))
        return -float(np.log(posterior[np.arange(len(rows)), truth] + _LASTING_ERROR).mean())

    pairs = product(
        _RESIDUAL_SHARES, np.array(_CUE_WEIGHTS) / _cue_correlation(trials) if cues.any() else (0.0,)
    )
    settings = [Calibration(share, float(weight), cues_reject=cues_reject) for share, weight in pairs]
    return settings[_first_good([*map(loss, settings)])]


def _cue_correlation(trials: list[_Trial]) -> float:
    """How many consecutive samples hold one independent sample's worth of cues, within a run."""
    times, counts = [], []
    for trial in trials:
        truth, scores = trial.piece.truth, trial.evidence.cue_scores[:, :-1]
        for mode in np.unique(truth[truth >= 0]):
            rows = np.flatnonzero(truth == mode)
            lead = scores[rows, mode] - scores[rows].mean(axis=1)
            stretch = series.restretch(trial.piece.samples.stretch, rows)
            times.append(series.correlation_time(lead - lead.mean(), stretch))
            counts.append(len(rows))
    return float(np.average(times, weights=counts))


def _stay_worth(
    trials: list[_Trial], calibration: Calibration
) -> tuple[float | None, np.ndarray, np.ndarray, np.ndarray]:
    """The worth, by log loss; and which samples are then right, above 0.99, and named rightly."""
    found, known = [], []
    for trial in trials:
        model = trial.model.replace(recogniser=replace(recogniser_of(trial.model), calibration=calibration))
        evidence = replace(trial.evidence, cue_scores=calibration.weighted(trial.evidence.cue_scores))
        labels, judged = labels_from(model, trial.piece.samples, evidence), trial.piece.truth >= 0
        scores = scores_of(evidence.cautious_density, labels.weights, evidence.cue_scores)
        steps = elapsed_steps(labels.t, model.problem.dt)
        found.append([tempered(labels.probabilities, scores, steps, worth)[judged] for worth in _STAY_WORTHS])
        known.append(labels.known[judged])
    truth = np.concatenate([trial.piece.truth[trial.piece.truth >= 0] for trial in trials])
    probabilities = np.concatenate(found, axis=1)
    losses = -np.log(probabilities[:, np.arange(len(truth)), truth] + 1e-9)
    best = _first_good(losses.mean(axis=1))
    # A few runs seldom hold the rare one that misleads. So take the most modest worth that they cannot tell
    # from the best: the rule of one standard error.
    sizes = [len(own) for own in known]
    excess = np.add.reduceat(losses - losses[best], np.cumsum([0, *sizes[:-1]]), axis=1)
    if losses[best].mean() > _FLAWLESS:
        best = int(np.flatnonzero(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(len(sizes)))[-1])
    right = probabilities[best].argmax(axis=1) == truth
    return _STAY_WORTHS[best], right, probabilities[best].max(axis=1) > 0.99, right & np.concatenate(known)


def _first_good(losses: Sequence[float] | np.ndarray) -> int:
    """The first setting, and so the boldest, that is about as good as any."""
    return int(np.argmax(np.asarray(losses) <= np.min(losses) + _BETTER))
