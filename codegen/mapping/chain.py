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


def scores_of(log_density: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each state's weighted log-likelihood over the unknown mode's, allowing for outliers."""
    scores = weights[:, None] * (log_density - log_density[:, -1:])
    scores[:, :-1] = np.logaddexp(scores[:, :-1] + np.log1p(-_OUTLIERS), np.log(_OUTLIERS))
    return scores


def chain_posterior(
    log_density: np.ndarray, weights: np.ndarray, steps: np.ndarray, prior: np.ndarray | None = None
) -> np.ndarray:
    """Each state's probability [n, modes + 1], at the switching rate that explains the run best.

    With a `prior` [n, modes], the chain has those probabilities before any evidence, and switches no more
    than it must to follow them. So a map's border costs no switch, and its word counts once per patch.
    """
    modes = log_density.shape[1] - 1
    scores = scores_of(log_density, weights)
    evidence = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    even = np.append(np.full(modes, (1 - _UNKNOWN_SWITCHES) / modes), _UNKNOWN_SWITCHES)
    rate = _switch_rate(evidence[:_RATE_SAMPLES], steps[:_RATE_SAMPLES], even)
    rate = max(rate, 1 / len(steps))  # weak evidence of switches is no proof that there are none

    expected = np.tile(even, (len(steps), 1))
    if prior is not None:
        expected[:, :-1] = (1 - _UNKNOWN_SWITCHES) * prior
    earlier = np.roll(expected, 1, axis=0)
    stay = ((1 - rate) ** steps)[:, None] * np.minimum(expected / earlier, 1)
    arrival = expected - stay * earlier
    return smooth(evidence, stay, arrival / arrival.sum(axis=1, keepdims=True))


def smooth(evidence: np.ndarray, stay: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """Forward-backward. Before sample k, state m is kept with `stay[k, m]`, else redrawn by `arrival[k]`."""
    leave, drawn, kept = 1 - stay, arrival * evidence, stay * evidence
    posterior = np.empty_like(evidence)
    belief = arrival[0]
    for k in range(len(posterior)):
        belief = kept[k] * belief + (leave[k] @ belief) * drawn[k]
        belief /= belief.sum()
        posterior[k] = belief
    later = np.ones_like(belief)
    for k in reversed(range(len(posterior))):
        posterior[k] *= later
        later = later * kept[k] / (later @ drawn[k]) + leave[k]
    return posterior / posterior.sum(axis=1, keepdims=True)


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
