"""What `fit` found out about the data: errors on held-out stretches, and whether the modes differ."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..gp import series
from ..gp.calibration import BAND_95
from ..gp.regression import GpFit, TrainingSet
from ..problem import Problem
from .data import ModeData, input_spans, pool

WINDOW = 20  # samples that are judged together in the confusion table
_CONFUSED = 0.25  # share of a mode's windows that may go to one other mode without a warning
_FEW_SAMPLES = 30
_NARROW = 0.05  # of the range that an input can take


@dataclass(frozen=True)
class RateScore:
    """How one mode's GP of one rate did on held-out stretches. Errors are RMS, without outliers."""

    mode: str
    rate: str
    samples: int
    outliers: int
    nominal_error: float
    pooled_error: float | None  # one GP for all modes; None when modes were added to a model
    error: float
    coverage: float  # of the 95% band, with outliers counted
    noise: float  # a deviation
    correlation: float
    widening: float  # the factor on the band's width that the held-out errors called for
    lengths: dict[str, float | None]  # None for an input that never varied


@dataclass(frozen=True)
class ConfusionRow:
    """Where the held-out data of one mode went: a share for each of the model's modes."""

    mode: str
    window: int  # samples in a window
    windows: dict[str, float]
    samples: dict[str, float]


@dataclass(frozen=True)
class FitReport:
    modes: tuple[str, ...]
    scores: tuple[RateScore, ...]
    confusion: tuple[ConfusionRow, ...]  # empty for a single mode
    evidence_weight: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # what was repaired or left out, and what became of an earlier map

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class HeldOut:
    """One mode's samples without outliers, under every mode. Its own GPs have not seen them."""

    mode: int
    residual: np.ndarray  # [n, rates]
    mean: np.ndarray  # [n, modes, rates]
    variance: np.ndarray  # [n, modes, rates]
    stretch: np.ndarray  # [n]


def score_rate(
    mode: str, rate: str, inputs: list[str], data: TrainingSet, fit: GpFit, pooled_mean: np.ndarray | None
) -> RateScore:
    targets, good = data.targets[data.checked], ~fit.outliers[data.checked]

    def rms(mean: np.ndarray | float) -> float:
        return float(np.sqrt(np.mean((targets - mean)[good] ** 2)))

    inside = np.abs(targets - fit.held_out_mean) <= BAND_95 * np.sqrt(fit.held_out_variance)
    lengths = [
        float(length) if varies else None for length, varies in zip(fit.gp.lengths, fit.varies, strict=True)
    ]
    return RateScore(
        mode=mode,
        rate=rate,
        samples=len(data.targets),
        outliers=int(fit.outliers.sum()),
        nominal_error=rms(0.0),
        pooled_error=None if pooled_mean is None else rms(pooled_mean),
        error=rms(fit.held_out_mean),
        coverage=float(inside.mean()),
        noise=float(np.sqrt(fit.gp.noise)),
        correlation=fit.gp.correlation,
        widening=float(np.sqrt(fit.widening)),
        lengths=dict(zip(inputs, lengths, strict=True)),
    )


def confusion_row(modes: tuple[str, ...], held: HeldOut) -> ConfusionRow:
    squares = (held.residual[:, None, :] - held.mean) ** 2 / held.variance
    likelihood = -0.5 * (squares + np.log(held.variance)).sum(axis=2)
    window = max(1, min(WINDOW, len(likelihood) // 4))
    whole = len(likelihood) // window * window

    def shares(values: np.ndarray) -> dict[str, float]:
        best = values >= values.max(axis=1, keepdims=True) - 1e-9  # modes that tie share the sample
        return dict(zip(modes, (best / best.sum(axis=1, keepdims=True)).mean(axis=0).tolist(), strict=True))

    by_window = likelihood[:whole].reshape(-1, window, len(modes)).sum(axis=1)
    return ConfusionRow(modes[held.mode], window, shares(by_window), shares(likelihood))


def evidence_weight(held_out: list[HeldOut]) -> float:
    """Return 1 / (how many consecutive samples carry one independent sample's evidence).

    What matters is the error along the direction in which two modes differ, since that is the noise in
    their likelihood ratio. With one mode, each rate is such a direction.
    """
    times, counts = [], []
    for held in held_out:
        own, deviation = held.mean[:, held.mode], np.sqrt(held.variance[:, held.mode])
        scores = (held.residual - own) / deviation
        others = [mode for mode in range(held.mean.shape[1]) if mode != held.mode]
        directions = [(held.mean[:, other] - own) / deviation for other in others] or np.eye(scores.shape[1])
        for direction in directions:
            unit = direction / np.maximum(np.linalg.norm(direction, axis=-1, keepdims=True), 1e-12)
            along = (scores * unit).sum(axis=1)
            # A band that is wider than the errors has discounted the evidence already.
            slack = min(float(np.mean(along**2)), 1.0)
            times.append(max(1.0, slack * series.correlation_time(along, held.stretch)))
            counts.append(len(along))
    return 1.0 / float(np.average(times, weights=counts))


def score_warnings(scores: list[RateScore]) -> list[str]:
    warnings = []
    for mode, group in itertools.groupby(scores, key=lambda score: score.mode):
        rates = list(group)
        if (worth := min(score.samples / score.correlation for score in rates)) < _FEW_SAMPLES:
            warnings.append(
                f"Mode '{mode}' has {rates[0].samples} samples, worth about {worth:.0f} independent ones. "
                "Its figures are rough, and its margins wide: log more."
            )
        for score in rates:
            warnings += [f"Mode '{mode}', rate '{score.rate}': {text}" for text in _faults(score)]
    return warnings


def _faults(score: RateScore) -> list[str]:
    faults = []
    if score.error > 0.95 * score.nominal_error > 0.0:
        faults.append(
            "the GP predicts held-out data no better than the nominal model. Either there is only noise to "
            "learn, or the error depends on something that is not among the GP's inputs."
        )
    chance = 2.0 * np.sqrt(0.05 * 0.95 * score.correlation / score.samples)
    if score.coverage < 0.95 - max(chance, 0.02):
        faults.append(
            f"the 95% band held on only {score.coverage:.0%} of the held-out samples. Parts of the logs "
            "differ in a way that the GP cannot see, so limits may break more often than stated."
        )
    if score.outliers > 0.01 * score.samples:
        faults.append(
            f"{score.outliers} of {score.samples} samples were left out as outliers. If they are real "
            "events and not faults of the log, the margins do not cover them."
        )
    return faults


def confusion_warnings(rows: list[ConfusionRow]) -> list[str]:
    warnings: dict[frozenset[str], str] = {}
    pairs = [(share, row, other) for row in rows for other, share in row.windows.items() if other != row.mode]
    for share, row, other in sorted(pairs, key=lambda pair: -pair[0]):
        if share > 0.0 and share >= _CONFUSED * (share + row.windows[row.mode]):
            warnings.setdefault(
                frozenset([row.mode, other]),
                f"Modes '{row.mode}' and '{other}' cannot be told apart: {share:.0%} of the held-out "
                f"{row.window}-sample windows of '{row.mode}' look more like '{other}'. Merge them, or learn "
                "a rate in which they differ.",
            )
    return list(warnings.values())


def region_warnings(problem: Problem, data: dict[str, ModeData]) -> list[str]:
    """Say where the logs cover so little that the held-out figures promise more than they can keep."""
    indices = sorted({index for inputs in problem.gp_indices for index in inputs})
    names = [problem.signals[index] for index in indices]
    spans = input_spans(problem, pool(list(data.values())))[indices]
    ranges = {
        mode: np.quantile(part.z[part.checked][:, indices], [0.025, 0.975], axis=0)
        for mode, part in data.items()
    }
    warnings = []
    for mode, (low, high) in ranges.items():
        narrow = np.flatnonzero(high - low <= np.maximum(_NARROW * spans, 1e-12 * np.abs(high)))
        if len(narrow):
            where = ", ".join(f"{names[i]} ({low[i]:.3g} to {high[i]:.3g})" for i in narrow)
            warnings.append(
                f"Mode '{mode}' hardly varied in {where}. Its figures hold only there, and its GPs cannot "
                "know what happens elsewhere: log more of the range."
            )
    for first, second in itertools.combinations(ranges, 2):
        (low, high), (other_low, other_high) = ranges[first], ranges[second]
        if apart := [names[i] for i in np.flatnonzero((high < other_low) | (other_high < low))]:
            warnings.append(
                f"Modes '{first}' and '{second}' were logged at different values of {', '.join(apart)}, so "
                "the confusion table may be telling manoeuvres apart, and not modes."
            )
    return warnings
