"""What `fit` found out about the data: errors on held-out stretches, and whether the modes differ."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..gp import series
from ..gp.calibration import BAND_95
from ..gp.flaws import Flaws
from ..gp.regression import GpFit, TrainingSet
from ..problem import Problem
from .data import ModeData, input_spans, pool
from .horizon import HorizonScore
from .recognition import HeldOutLabels
from .timing import Timing

HELD_OUT = "held-out stretches"
WINDOW = 20  # samples that are judged together in the confusion table
_CONFUSED = 0.25  # share of a mode's windows that may go to one other mode without a warning
_FEW_SAMPLES = 30
_WORSE = 1.1  # times the nominal model's error over a horizon
_MORE_NOISE = 1.5  # times the declared noise of the estimate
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
    noise: float  # the deviation of a logged sample
    correlation: float
    widening: float  # the factor on the band's width that the held-out errors called for
    lengths: dict[str, float | None]  # None for an input that never varied
    learnt: bool = True  # False if the GP gained nothing, and the rate is left nominal


@dataclass(frozen=True)
class ConfusionRow:
    """Where the held-out data of one mode went: a share for each of the model's modes."""

    mode: str
    window: int  # samples in a window
    windows: dict[str, float]
    samples: dict[str, float]


@dataclass(frozen=True)
class Findings:
    """The flaws that the logs show, by the name of the state, rate or input. Times are in seconds."""

    state_noise: dict[str, float]  # deviations
    gust_time: dict[str, float]
    offset: dict[str, float]  # the deviations of the drift
    gain: dict[str, float]
    drift_time: float
    delay: dict[str, float]  # of the logged inputs
    lag: dict[str, float]
    declare: str  # the arguments to give `Problem`


@dataclass(frozen=True)
class FitReport:
    modes: tuple[str, ...]
    scores: tuple[RateScore, ...]
    confusion: tuple[ConfusionRow, ...]  # empty for a single mode
    evidence_weight: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # what was repaired or left out, and what became of an earlier map
    horizons: tuple[HorizonScore, ...] = ()  # on held-out stretches of logs, and then on each test log
    findings: Findings | None = None
    labelling: HeldOutLabels | None = None  # how well `label` did on held-out runs

    def to_json(self) -> dict[str, Any]:
        data = dataclasses.asdict(self)
        for score in data["horizons"]:
            score["errors"] = {model: errors.tolist() for model, errors in score["errors"].items()}
        return data


@dataclass(frozen=True)
class HeldOut:
    """One mode's samples without outliers, under every mode. Its own GPs have not seen them."""

    mode: int
    residual: np.ndarray  # [n, rates]
    mean: np.ndarray  # [n, modes, rates]
    variance: np.ndarray  # [n, modes, rates]
    stretch: np.ndarray  # [n]


def score_rate(
    mode: str,
    rate: str,
    inputs: list[str],
    data: TrainingSet,
    fit: GpFit,
    pooled_mean: np.ndarray | None,
    learnt: bool,
) -> RateScore:
    targets, good = data.targets[data.checked], ~fit.outliers[data.checked]

    def rms(mean: np.ndarray | float) -> float:
        return float(np.sqrt(np.mean(((targets - mean) * fit.weights[data.checked])[good] ** 2)))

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
        noise=float(np.sqrt(fit.gp.noise + fit.gp.log_noise)),
        correlation=fit.gp.correlation,
        widening=float(np.sqrt(fit.widening)),
        lengths=dict(zip(inputs, lengths, strict=True)),
        learnt=learnt,
    )


def findings(problem: Problem, flaws: Flaws, state_noise: np.ndarray, timing: Timing) -> Findings:
    def named(names: tuple[str, ...], values: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in zip(names, values, strict=True) if value}

    noise = named(problem.states, state_noise)
    words = [timing.line] if timing.line else []
    if any(size > _MORE_NOISE * problem.state_noise.get(name, 0.0) for name, size in noise.items()):
        sizes = (f'"{name}": {size:.2g}' for name, size in (problem.state_noise | noise).items())
        words.append(f"state_noise={{{', '.join(sizes)}}}")
    gust_time, offset, gain = (
        named(problem.rates, own) for own in (flaws.gust_time, flaws.offset, flaws.gain)
    )
    return Findings(
        noise, gust_time, offset, gain, flaws.drift_time, timing.delay, timing.lag, ", ".join(words)
    )


def timing_warnings(timing: Timing) -> list[str]:
    if timing.line:
        commands = (
            " If the logs hold commands, give LogFormat commands=True too." if "delay=" in timing.line else ""
        )
        return [
            "The inputs act with a delay or lag other than the problem declares. The GPs did not learn it "
            f"as a force, but the controller does not plan for it. Give the Problem {timing.line} and fit "
            "again." + commands
        ]
    if any(timing.delay.values()) and not timing.undeclared_delay:
        return [
            "The logged inputs act after the problem's delay, so they are commands. Give LogFormat "
            "commands=True, so that `map` and `label` shift them too."
        ]
    return []


def horizon_warnings(scores: list[HorizonScore]) -> list[str]:
    return [
        f"On {score.logs}, the GPs' error over {score.steps} steps is {score.relative['per_mode']:.2g} "
        "times the nominal model's. What they learnt does not carry over: log more, or try other inputs."
        for score in scores
        if score.relative["per_mode"] > _WORSE
    ]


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
