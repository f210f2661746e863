"""Whether two parts of a mixture are two modes.

More parts always predict real logs better, since errors drift and follow the manoeuvre. So a better
likelihood is not enough: each pair must differ materially at equal inputs, by more than drift, and either
have nothing between them or keep to their places.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial.distance import cdist

from ...mapping.chain import visits
from ...mapping.drift import LEAST_GAIN
from .data import PLACE_BANDWIDTH, Channel, Series
from .mixture import Experts, Mixture, chain, correlation_time, log_student, own_errors

# Jeffreys' divergence of one sample: that of means 0.7 deviations apart, or of noises in the ratio 1.6.
_LEAST_DIVERGENCE = 0.5
# The same against the errors' slow part alone. Two halves of one normal distribution, ramp or sine wave
# give 7, 12 and 17, and a short log may give twice that.
_LEAST_STEADY = 40.0
_OUTLAST = 6.0  # correlation times: the longest stay that chance gives
_DRIFT = 2 * LEAST_GAIN
# A mode halfway between the two takes this share of the smaller one. Two halves of one sine wave, ramp or
# normal distribution give 0.5, 0.7 and 0.9.
_MOST_BETWEEN = 0.25
_ROUNDS = 4
_LONGEST_CORRELATION = 50.0
_WHOLE_RUNS = 0.9  # the share of a pair's samples that side with their run
_NAMED_BY_INPUTS = 0.05  # errors, as the mean over the two modes
_OTHER_STATES = 0.03  # the least overlap that they can show
_NAMED_BY_PLACE = 0.2
_APART, _ELSEWHERE = 25, 0.1  # samples, and widths of the ground: what lies nearer does not vote
_VOTERS, _MOST_ASKED = 5, 400
_FEWEST = 20  # samples; fewer are an event, such as a take-off
_FOLDS = 4
_SLOPE_RIDGE = 10.0  # samples

ALIKE, DRIFT, MANOEUVRE, GRADUAL = (
    "hardly differ",
    "differ by drift",
    "follow the manoeuvre",
    "blend into each other",
)
BRIEF = "are told apart by too few samples"


@dataclass(frozen=True)
class Pair:
    first: int
    second: int
    divergence: float
    fault: str | None = None  # why they are not two modes
    gradual: bool = False  # only their places set them apart


def judge(mixture: Mixture) -> tuple[Pair, ...]:
    """A verdict on each pair of modes, but for those of which the logs name both."""
    named = mixture.data.given.max()
    stays = visits(mixture.shares.argmax(axis=1), mixture.data.steps)
    fresh = [
        _fresh_errors(c, e, mixture.shares, stays)
        for c, e in zip(mixture.data.channels, mixture.experts, strict=True)
    ]
    return tuple(_judge(mixture, a, b, fresh) for a, b in combinations(range(mixture.count), 2) if b > named)


def _judge(mixture: Mixture, a: int, b: int, fresh: list[np.ndarray]) -> Pair:
    data, modes = mixture.data, mixture.shares.argmax(axis=1)
    rows = np.flatnonzero((modes == a) | (modes == b))
    second = modes[rows] == b
    if second.all() or not second.any():
        return Pair(a, b, 0.0, ALIKE)
    parts = _divergences(mixture, a, b, 0.0)
    divergence = float(parts.sum())
    if np.count_nonzero(second) < _FEWEST or (np.count_nonzero(~second) < _FEWEST and a > data.given.max()):
        return Pair(a, b, divergence, BRIEF)
    if divergence < _LEAST_DIVERGENCE:
        return Pair(a, b, divergence, ALIKE)
    in_run = np.bincount(data.run[rows], second) / np.maximum(np.bincount(data.run[rows]), 1)
    by_run = (
        (in_run[data.run[rows]] > 0.5) == second
    ).mean() > _WHOLE_RUNS and in_run.max() > 0.5 > in_run.min()
    if by_run and _divergences(mixture, a, b, _DRIFT).sum() < _LEAST_DIVERGENCE:
        return Pair(a, b, divergence, DRIFT)

    # Another rate's input, or a lag, may cause a small difference. A large one may follow them by the route.
    others = min((_overlap(data, state[:, None], rows, second) for state in data.states.T), default=1.0)
    others = min([others, *(_side_overlap(pace, second) for pace in data.pace[rows].T)])
    overlaps = [_overlap(data, channel.states, rows, second) for channel in data.channels]
    if parts @ np.minimum(overlaps, max(others, _OTHER_STATES)) < _LEAST_DIVERGENCE:
        return Pair(a, b, divergence, MANOEUVRE)
    if parts @ _steadiness(mixture, a, b, fresh) > _LEAST_STEADY and _between(mixture, a, b) < _MOST_BETWEEN:
        return Pair(a, b, divergence)
    placed = _keep_to_places(mixture, a, b, rows, second)
    return Pair(a, b, divergence, None if placed else GRADUAL, gradual=True)


def _overlap(data: Series, states: np.ndarray, rows: np.ndarray, second: np.ndarray) -> float:
    """From 1 if the GP's inputs say nothing of the mode, to 0 if they name it: one GP can then learn both.

    Commands are left out, since feedback makes them follow a true mode too. So are the other passes over the
    same place, since on a repeated route the inputs tell the place.
    """
    errors = _errors(*_votes(states, data.places, rows, second)) if states.size else 0.5
    return min(2 * errors, 1.0) ** 2 * (errors > _NAMED_BY_INPUTS)


def _side_overlap(pace: np.ndarray, second: np.ndarray) -> float:
    """The same for one threshold on a signal's pace. Its size is no sign: turbulence raises that too."""
    middle = (pace[second].mean() + pace[~second].mean()) / 2
    errors = _errors(pace > middle, second)
    return (2 * min(errors, 1 - errors)) ** 2


def _fresh_errors(channel: Channel, experts: Experts, shares: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """The errors [n] with whole stays held out, or with quarters of a stay that is most of its mode.

    Across a short gap a regression interpolates a slow error, which then seems to be absent.
    """
    modes, errors = shares.argmax(axis=1), np.zeros(len(stays))
    for mode in range(shares.shape[1]):
        rows = np.flatnonzero((modes == mode) & channel.counts)
        if not len(rows):
            continue
        _, folds, sizes = np.unique(stays[rows], return_inverse=True, return_counts=True)
        folds = (
            np.arange(len(rows)) * _FOLDS // len(rows) if sizes.max() > 0.7 * len(rows) else folds % _FOLDS
        )
        regressors, values = channel.regressors[rows], (channel.values - experts.drift)[rows]
        prior = np.diag(experts.precision[mode] * experts.noise[mode] * experts.correlation)
        for fold in np.unique(folds):
            seen = regressors[folds != fold]
            weights = np.linalg.solve(seen.T @ seen + prior, seen.T @ values[folds != fold])
            errors[rows[folds == fold]] = (values - regressors @ weights)[folds == fold]
        most = 4 * np.median(np.abs(errors[rows]))
        errors[rows] = np.clip(errors[rows], -most, most) / np.sqrt(np.median(experts.variance[mode, rows]))
    return errors


def _steadiness(mixture: Mixture, a: int, b: int, fresh: list[np.ndarray]) -> np.ndarray:
    """For each channel, the errors' variance over that of their slow part, which could pass for a mode.

    The slow part is taken as a first-order process. It averages out only in stays that far outlast it. The
    less steady mode decides.
    """
    data, modes = mixture.data, mixture.shares.argmax(axis=1)
    stays, result = visits(modes, data.steps), np.full(len(fresh), np.inf)
    for own in (modes == a, modes == b):
        sizes = np.bincount(stays[own])
        for number, channel in enumerate(data.channels):
            errors, lag = fresh[number][own], channel.averaged
            near, far = (errors[k:] @ errors[:-k] / len(errors) for k in (lag, lag + 1))
            slow = max(near, 1 / np.sqrt(len(errors)))
            decay = np.clip(far / slow, 0.0, 0.98) if near > 2 / np.sqrt(len(errors)) else 0.0
            outlasts = np.average(sizes, weights=sizes) * (1 - decay) / (1 + decay) / _OUTLAST
            result[number] = min(result[number], max(1.0, outlasts) / slow)
    return result


def _divergences(mixture: Mixture, a: int, b: int, drift: float) -> np.ndarray:
    """For each channel, how far apart the two predict a sample, beyond an error of `drift` in the gain."""
    shares = mixture.shares[:, [a, b]]
    weights, result = shares / shares.sum(axis=0), []
    for channel, experts in zip(mixture.data.channels, mixture.experts, strict=True):
        gap = np.maximum(np.abs(experts.mean[a] - experts.mean[b]) - drift * np.abs(channel.push), 0)
        doubt = experts.doubt[a] + experts.doubt[b]  # which by itself sets two estimates of one mean apart
        means = ((gap**2 - doubt) / (experts.noise[[a, b], None] + doubt)).mean(axis=0)
        ratio = _noise_ratio(channel, experts.mean[[a, b]], shares.T * channel.counts)
        noises = ((ratio + 1 / ratio) / 2 - 1) * channel.counts
        result.append(np.maximum(means * channel.counts @ weights, 0) + noises @ weights)
    both = np.array(result)
    return both[:, both.sum(axis=0).argmin()]


def _noise_ratio(channel: Channel, mean: np.ndarray, shares: np.ndarray) -> float:
    """Of two modes' variances, less what the noise's growth with the manoeuvre within each explains."""
    totals = np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    sizes = np.abs(channel.values - mean)
    usual = (shares * sizes).sum(axis=1, keepdims=True) / totals + 1e-9
    both = np.column_stack([channel.excitation, (shares * np.minimum(sizes / usual, 5)).sum(axis=0)])
    centres = shares @ both / totals
    within = sum(
        ((both - centre).T * share) @ (both - centre) for centre, share in zip(centres, shares, strict=True)
    )
    slopes = np.linalg.solve(within[:-1, :-1] + _SLOPE_RIDGE * np.eye(len(within) - 1), within[:-1, -1])
    raw, explained = np.log(usual[1, 0] / usual[0, 0]), (centres[1] - centres[0])[:-1] @ slopes
    return float(np.exp(2 * np.clip(raw - explained, min(raw, 0), max(raw, 0))))


def _between(mixture: Mixture, a: int, b: int) -> float:
    """What a mode halfway between the two would take from them, over what the smaller one keeps."""
    data, shares = mixture.data, mixture.shares
    density, telling = np.zeros((len(data), 3)), np.zeros(len(data))
    for channel, experts in zip(data.channels, mixture.experts, strict=True):
        mean, variance = experts.mean[[a, b]], experts.variance[[a, b]]
        errors = own_errors(channel, experts.mean, experts.variance, shares.T)
        weight = 1 / correlation_time(errors[shares[:, a] + shares[:, b] > 0.5], _LONGEST_CORRELATION)
        three = np.vstack([mean, mean.mean(axis=0)]), np.vstack([variance, np.sqrt(variance.prod(axis=0))])
        density += weight * log_student(channel, *three)
        ratio = variance[0] / variance[1]
        telling += channel.counts * (
            (mean[0] - mean[1]) ** 2 * (1 / variance).mean(axis=0) + (ratio + 1 / ratio) / 2 - 1
        )
    own = shares[:, a] + shares[:, b]
    taken = np.ones(3)
    for _ in range(_ROUNDS):  # so that doubt alone gives the middle nothing
        prior = np.tile((taken + 1e-3) / (taken + 1e-3).sum(), (len(data), 1))
        posterior = chain(data.unlabelled, density * (own > 0.5)[:, None], mixture.switching, prior)[0]
        taken = own * np.minimum(telling, 1.0) @ posterior
    first, second, middle = taken
    return float(middle / max(min(first, second), 1e-9))


def _keep_to_places(mixture: Mixture, a: int, b: int, rows: np.ndarray, second: np.ndarray) -> bool:
    """Whether other passes name the mode from the place, and far better than from the manoeuvre."""
    data = mixture.data
    if data.passes is None:
        return False
    votes, covered = (part[rows] for part in data.passes.votes(mixture.shares[:, [a, b]], PLACE_BANDWIDTH))
    if min(covered[second].mean(), covered[~second].mean()) < 0.5:
        return False
    votes = votes / [1 - second.mean(), second.mean()]
    share = (votes[:, 1] + 1e-9) / (votes.sum(axis=1) + 2e-9)
    errors = _errors(share[covered], second[covered])
    return errors < _NAMED_BY_PLACE and 2 * errors < _errors(
        *_votes(data.motion, data.places[:, :0], rows, second)
    )


def _votes(
    points: np.ndarray, places: np.ndarray, rows: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For some of `rows`: the vote of the nearest points of other times and places, and the truth."""
    asked = np.union1d(
        *(own[:: 1 + 2 * len(own) // _MOST_ASKED] for own in map(np.flatnonzero, (second, ~second)))
    )
    distances = cdist(points[rows[asked]], points[rows])
    distances[np.abs(rows[asked, None] - rows) < _APART] = np.inf
    if places.size:
        distances[cdist(places[rows[asked]], places[rows]) < _ELSEWHERE] = np.inf
    near = np.argpartition(distances, min(_VOTERS, len(rows) - 1), axis=1)[:, :_VOTERS]
    voting = np.isfinite(np.take_along_axis(distances, near, axis=1)) / np.where(
        second[near], second.mean(), 1 - second.mean()
    )
    return ((second[near] * voting).sum(axis=1) + 1e-9) / (voting.sum(axis=1) + 2e-9), second[asked]


def _errors(votes: np.ndarray, second: np.ndarray) -> float:
    """The share that is misnamed, as if both modes were equally common."""
    named = votes > 0.5
    return float((~named[second]).mean() + named[~second].mean()) / 2
