"""Modes persist: a hidden Markov model over the known modes and, last, the unknown one."""

from __future__ import annotations

import numpy as np

_OUTLIERS = 0.005  # the share of a known mode's samples that look like the unknown mode's
_UNKNOWN_SWITCHES = 0.01  # the share of switches that lead to the unknown mode
_SWITCH_RATES = np.geomspace(1e-4, 1.0, 13)  # per step; at 1 the order says nothing
_RATE_SAMPLES = 10_000


def elapsed_steps(t: np.ndarray, dt: float) -> np.ndarray:
    """The steps before each sample in which the mode could change; infinite where time runs back."""
    steps = np.diff(t, prepend=np.inf) / dt
    return np.where(steps > 0, np.maximum(steps, 1), np.inf)


def scores_of(log_density: np.ndarray, weights: np.ndarray, cues: np.ndarray | float = 0.0) -> np.ndarray:
    """Each state's weighted log-likelihood over the unknown mode's, allowing for outliers."""
    scores = weights[:, None] * (log_density - log_density[:, -1:]) + cues
    scores[:, :-1] = np.logaddexp(scores[:, :-1] + np.log1p(-_OUTLIERS), np.log(_OUTLIERS))
    return scores


def chain_posterior(
    log_density: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    prior: np.ndarray | None = None,
    cues: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Each state's probability [n, modes + 1], at the switching rate that explains the run best.

    With a `prior` [n, modes], the chain has those probabilities before any evidence, and switches no more
    than it must to follow them. So a map's border costs no switch, and its word counts once per patch.
    `cues` are further scores, which are weighted already.
    """
    modes = log_density.shape[1] - 1
    scores = scores_of(log_density, weights, cues)
    evidence = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    even = np.append(np.full(modes, (1 - _UNKNOWN_SWITCHES) / modes), _UNKNOWN_SWITCHES)
    rate = _switch_rate(evidence[:_RATE_SAMPLES], steps[:_RATE_SAMPLES], even)
    rate = max(rate, 1 / len(steps))  # weak evidence of switches is no proof that there are none

    expected = np.tile(even, (len(steps), 1))
    if prior is not None:
        expected[:, :-1] = (1 - _UNKNOWN_SWITCHES) * prior
    return smooth(evidence, *transitions(expected, (1 - rate) ** steps))


def transitions(expected: np.ndarray, persistence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`stay` and `arrival` of the chain whose states have the probabilities `expected` [n, states]."""
    earlier = np.roll(expected, 1, axis=0)
    stay = persistence[:, None] * np.minimum(expected / earlier, 1)
    arrival = expected - stay * earlier
    return stay, arrival / arrival.sum(axis=1, keepdims=True)


def smooth(evidence: np.ndarray, stay: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """Each state's probability [n, states] given all the evidence."""
    return forward_backward(evidence, stay, arrival)[0]


def forward_backward(evidence: np.ndarray, stay: np.ndarray, arrival: np.ndarray) -> tuple[np.ndarray, float]:
    """The posterior, and the log-likelihood of the evidence.

    Before sample k, state m is kept with `stay[k, m]`, else redrawn by `arrival[k]`. The run is cut into
    pieces that are stepped through side by side, so Python takes about the root of n steps.
    """
    count, states = evidence.shape
    length = int(np.sqrt(count / 2)) + 1
    pieces = -(-count // length)

    def cut(values: np.ndarray, filler: float) -> np.ndarray:
        padded = np.vstack([values, np.full((pieces * length - count, states), filler)])
        return np.ascontiguousarray(padded.reshape(pieces, length, states).transpose(1, 2, 0))

    kept, leave, drawn = cut(stay * evidence, 1.0), cut(1 - stay, 0.0), cut(arrival * evidence, 0.0)
    across = np.tile(np.eye(states)[:, :, None], pieces)  # [from, to, piece]
    for k in range(length):
        across = across * kept[k] + (across * leave[k]).sum(axis=1, keepdims=True) * drawn[k]
        across /= across.sum(axis=(0, 1))
    belief, later = np.empty((states, pieces)), np.ones((states, pieces))
    belief[:, 0] = arrival[0]
    for piece in range(1, pieces):
        ahead, behind = belief[:, piece - 1] @ across[..., piece - 1], across[..., -piece] @ later[:, -piece]
        belief[:, piece], later[:, -piece - 1] = ahead / ahead.sum(), behind / behind.sum()

    posterior, totals = np.empty_like(kept), np.empty((length, pieces))
    for k in range(length):
        belief = kept[k] * belief + (leave[k] * belief).sum(axis=0) * drawn[k]
        totals[k] = belief.sum(axis=0)
        posterior[k] = belief = belief / totals[k]
    for k in reversed(range(length)):
        posterior[k] *= later
        later = later * kept[k] + (later * drawn[k]).sum(axis=0) * leave[k]
        later /= later.sum(axis=0)
    posterior = posterior.transpose(2, 0, 1).reshape(-1, states)[:count]
    return posterior / posterior.sum(axis=1, keepdims=True), float(np.log(totals).sum())


def visits(modes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Number the stays in one mode from 0. A stay ends with its run."""
    return np.cumsum(np.r_[False, (np.diff(modes) != 0) | np.isinf(steps[1:])])


def _switch_rate(evidence: np.ndarray, steps: np.ndarray, arrival: np.ndarray) -> float:
    """The geometric mean of the candidate rates, each weighted by its marginal likelihood."""
    belief = np.tile(arrival, (len(_SWITCH_RATES), 1))
    totals = np.empty((len(evidence), len(_SWITCH_RATES), 1))
    stays = (1 - _SWITCH_RATES[:, None]) ** steps[:, None, None]
    for k, stay in enumerate(stays):
        belief = (stay * belief + (1 - stay) * arrival) * evidence[k]
        totals[k] = belief.sum(axis=1, keepdims=True)
        belief /= totals[k]
    fit = np.log(totals).sum(axis=0)[:, 0]
    return min(float(np.exp(np.average(np.log(_SWITCH_RATES), weights=np.exp(fit - fit.max())))), 1.0)
