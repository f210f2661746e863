"""Which mode made each sample of a run: the GPs' likelihoods, and the fact that modes persist."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...runtime.errors import InputError

if TYPE_CHECKING:
    from ..model import Model
    from ..samples import Samples

UNKNOWN = "unknown"

_OUTLIERS = 0.005  # the share of a known mode's samples that look like the unknown mode's
_UNKNOWN_SWITCHES = 0.01  # the share of switches that lead to the unknown mode
_TAIL = 4.0  # degrees of freedom of the unknown mode's Student distribution
_SWITCH_RATES = np.geomspace(1e-4, 1.0, 13)  # per step; at 1 the order says nothing
_RATE_SAMPLES = 20_000
_BLOCK = 16_384


@dataclass(frozen=True, eq=False)
class Labels:
    modes: tuple[str, ...]
    t: np.ndarray
    probabilities: np.ndarray
    """[n, modes]: each mode's probability, given that the sample comes from one of them."""
    unknown: np.ndarray
    """[n]: the probability that it comes from none of them."""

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
    return labels_from(model, samples, log_likelihoods(model, samples))


def log_likelihoods(model: Model, samples: Samples) -> np.ndarray:
    """Each residual's log density [n, modes + 1] under each mode's GPs, and last under the unknown mode."""
    from scipy.stats import t as student

    if not model.problem.rates:
        raise InputError("the problem has no learnt rates (`residuals`), so there are no modes to tell apart")
    if not len(samples.t):
        raise InputError(f"{samples.source}: the log has no usable samples")
    result = np.empty((len(samples.t), len(model.modes) + 1))
    for start in range(0, len(result), _BLOCK):
        block = slice(start, start + _BLOCK)
        mean, variance = model.predict(samples.z[block])
        residual = np.clip(samples.residual[block], -1e100, 1e100)
        variance = np.maximum(variance, 1e-100)
        squares = (residual[:, None] - mean) ** 2 / variance
        result[block, :-1] = -0.5 * (squares + np.log(2 * np.pi * variance)).sum(axis=2)
        width = 2 * np.maximum(model.spread, np.sqrt(variance.min(axis=1)))
        result[block, -1] = student.logpdf(residual, _TAIL, scale=width).sum(axis=1)
    return result


def labels_from(model: Model, samples: Samples, log_density: np.ndarray) -> Labels:
    """Smooth the evidence with a hidden Markov model, at the switching rate that explains the run best."""
    modes = len(model.modes)
    unknown = log_density[:, -1:]
    robust = np.logaddexp(log_density[:, :-1] + np.log1p(-_OUTLIERS), unknown + np.log(_OUTLIERS))
    scores = model.evidence_weight * np.hstack([robust, unknown])
    evidence = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -200))
    arrival = np.append(np.full(modes, (1 - _UNKNOWN_SWITCHES) / modes), _UNKNOWN_SWITCHES)

    # After a gap a mode has had more steps in which to change; where time runs back, a new run starts.
    steps = np.diff(samples.t, prepend=np.inf) / model.problem.dt
    steps = np.where(steps > 0, np.maximum(steps, 1), np.inf)
    rate = _switch_rate(evidence[:_RATE_SAMPLES], steps[:_RATE_SAMPLES], arrival)
    posterior = _smooth(evidence, (1 - rate) ** steps, arrival)
    known = posterior[:, :-1]
    return Labels(tuple(model.modes), samples.t, known / known.sum(axis=1, keepdims=True), posterior[:, -1])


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
