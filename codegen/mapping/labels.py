"""Which mode made each sample of a run: the GPs' likelihoods, and the fact that modes persist."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .evidence import Evidence, evidence_of, own_weights

if TYPE_CHECKING:
    from ..model import Model
    from ..samples import Samples

UNKNOWN = "unknown"

_OUTLIERS = 0.005  # the share of a known mode's samples that look like the unknown mode's
_UNKNOWN_SWITCHES = 0.01  # the share of switches that lead to the unknown mode
_SWITCH_RATES = np.geomspace(1e-4, 1.0, 13)  # per step; at 1 the order says nothing
_RATE_SAMPLES = 20_000
_PASSES = 2


@dataclass(frozen=True, eq=False)
class Labels:
    modes: tuple[str, ...]
    t: np.ndarray
    probabilities: np.ndarray
    """[n, modes]: each mode's probability, given that the sample comes from one of them."""
    unknown: np.ndarray
    """[n]: the probability that it comes from none of them."""
    weights: np.ndarray
    """[n]: how much the sample counted, from 0 to 1. Correlated errors count less."""
    warnings: tuple[str, ...] = ()

    @property
    def known(self) -> np.ndarray:
        return self.unknown <= 0.5

    @property
    def names(self) -> np.ndarray:
        """Each sample's likeliest mode, or `unknown`."""
        return np.where(self.known, np.array(self.modes)[self.probabilities.argmax(axis=1)], UNKNOWN)

    @property
    def counts(self) -> dict[str, int]:
        names = self.names
        return {name: int((names == name).sum()) for name in (*self.modes, UNKNOWN)}

    def columns(self) -> dict[str, np.ndarray]:
        """The table that `hgpmpc label` writes."""
        shares = {f"p_{mode}": self.probabilities[:, m] for m, mode in enumerate(self.modes)}
        return {"t": self.t, "mode": self.names, **shares, UNKNOWN: self.unknown}


def label(model: Model, samples: Samples) -> Labels:
    """Name each sample's mode from the run alone. Neither the map nor the log's own labels are used."""
    return labels_from(model, samples, evidence_of(model, samples))


def labels_from(model: Model, samples: Samples, evidence: Evidence) -> Labels:
    """Smooth the evidence with a hidden Markov model, each sample counting by the model's evidence weight.

    That settles which samples are unknown. The choice among the known modes is then made more cautiously:
    a mode is not ruled out where its GPs have seen nothing, and a visit whose errors are more correlated
    than the training logs' counts less.
    """
    # After a gap a mode has had more steps in which to change; where time runs back, a new run starts.
    steps = np.diff(samples.t, prepend=np.inf) / model.problem.dt
    steps = np.where(steps > 0, np.maximum(steps, 1), np.inf)
    weights, density = np.full(len(steps), model.evidence_weight), evidence.log_density
    posterior = _posterior(density, weights, steps)
    unknown = posterior[:, -1]
    if evidence.unseen.any():
        density = density.copy()
        np.maximum(density[:, :-1], density[:, -1:], out=density[:, :-1], where=evidence.unseen)
    for attempt in range(_PASSES):
        likeliest = np.where(unknown > 0.5, len(model.modes), posterior[:, :-1].argmax(axis=1))
        own = own_weights(evidence.errors, likeliest)
        lowered = own < weights / 2
        if not (lowered.any() or (attempt == 0 and evidence.unseen.any())):
            break
        weights = np.where(lowered, own, weights)
        posterior = _posterior(density, weights, steps)
    known = posterior[:, :-1] / posterior[:, :-1].sum(axis=1, keepdims=True)
    warnings = tuple(
        f"{samples.source}: {share:.0%} of the samples lie far from the inputs that mode {mode!r} was fitted "
        "to, so it cannot be recognised in them. Fit it on logs that cover this kind of motion."
        for mode, share in zip(model.modes, evidence.unseen.mean(axis=0), strict=True)
        if share > 0.25
    )
    return Labels(tuple(model.modes), samples.t, known, unknown, weights, warnings)


def _posterior(log_density: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[n, modes + 1], at the switching rate that explains the run best."""
    modes = log_density.shape[1] - 1
    scores = weights[:, None] * (log_density - log_density[:, -1:])
    scores[:, :-1] = np.logaddexp(scores[:, :-1] + np.log1p(-_OUTLIERS), np.log(_OUTLIERS))
    evidence = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    arrival = np.append(np.full(modes, (1 - _UNKNOWN_SWITCHES) / modes), _UNKNOWN_SWITCHES)
    rate = _switch_rate(evidence[:_RATE_SAMPLES], steps[:_RATE_SAMPLES], arrival)
    rate = max(rate, 1 / len(steps))  # weak evidence of switches is no proof that there are none
    return _smooth(evidence, (1 - rate) ** steps, arrival)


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


def _smooth(evidence: np.ndarray, stay: np.ndarray, arrival: np.ndarray) -> np.ndarray:
    """Forward-backward. Before sample k the mode is kept with `stay[k]`, or else drawn from `arrival`."""
    posterior = (1 - stay[:, None]) * arrival
    belief = arrival
    for row, kept, seen in zip(posterior, stay.tolist(), evidence, strict=True):
        row += kept * belief
        row *= seen
        row /= row.sum()
        belief = row
    later = np.ones_like(arrival)
    for row, kept, seen in zip(posterior[::-1], stay[::-1].tolist(), evidence[::-1], strict=True):
        row *= later
        later = later * seen
        later = later * (kept / (later @ arrival)) + (1 - kept)
    return posterior / posterior.sum(axis=1, keepdims=True)
