"""Which mode made each sample of a run: the GPs' likelihoods, and the fact that modes persist."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..gp.samples import Samples
from .chain import chain_posterior, elapsed_steps, scores_of, visits
from .evidence import Evidence, evidence_of, own_weights, recogniser_of
from .learnt import Learnt
from .offsets import offset_probability
from .printing import table

UNKNOWN = "unknown"

_PASSES = 2
_REST_STEP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """The mode of each usable sample of a run. `columns()` suits `pandas.DataFrame`."""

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

    def __repr__(self) -> str:
        rows = [[name, count, f"{count / len(self.t):.1%}"] for name, count in self.counts.items()]
        return "\n".join(
            [table(["mode", "samples", "share"], rows), *(f"warning: {w}" for w in self.warnings)]
        )


def label(model: Learnt, samples: Samples) -> Labels:
    """Name each sample's mode from the run alone. Neither the map nor the log's own labels are used."""
    return labels_from(model, samples, evidence_of(model, samples, drifting=True))


def labels_from(model: Learnt, samples: Samples, evidence: Evidence, mild: bool = True) -> Labels:
    """Smooth the evidence with a hidden Markov model, each sample counting by the model's evidence weight.

    That settles which samples are unknown, with `mild` also those a little but steadily off every mode.
    The choice among the known modes is then made more cautiously: a mode is not ruled out where its GPs have
    seen nothing, and a visit whose errors are more correlated than the training logs' counts less.
    """
    steps = _steps(model, samples, evidence)
    recogniser, cues = recogniser_of(model), evidence.cue_scores
    weights = np.full(len(steps), model.evidence_weight * recogniser.calibration.residual_share)
    posterior = chain_posterior(evidence.log_density, weights, steps, cues=cues)
    unknown = posterior[:, -1]
    if cues.any() and not recogniser.calibration.cues_reject:
        unknown = np.minimum(unknown, chain_posterior(evidence.log_density, weights, steps)[:, -1])
    if mild:
        unknown = np.maximum(unknown, offset_probability(evidence, weights, posterior))
    doubtful = evidence.unseen.any() or (evidence.tied_density != evidence.log_density[:, :-1]).any()
    for attempt in range(_PASSES):
        likeliest = np.where(
            (unknown > 0.5) | evidence.at_rest, len(model.modes), posterior[:, :-1].argmax(axis=1)
        )
        own = own_weights(evidence.errors, likeliest)
        lowered = own < weights / 2
        if not (lowered.any() or (attempt == 0 and doubtful)):
            break
        weights = np.where(lowered, own, weights)
        posterior = chain_posterior(evidence.cautious_density, weights, steps, cues=cues)
    verdict = "only the cues can show it" if cues.any() else "it cannot be recognised"
    warnings = recogniser.warnings(model.problem, samples) + tuple(
        f"{samples.source}: {share:.0%} of the samples lie far from the inputs that mode {mode!r} was fitted "
        f"to, so {verdict} in them. Fit it on logs that cover this kind of motion."
        for mode, share in zip(model.modes, evidence.unseen.mean(axis=0), strict=True)
        if share > 0.25
    )
    scores = scores_of(evidence.cautious_density, weights, cues)
    known = tempered(_known(posterior), scores, steps, recogniser.calibration.stay_worth)
    return Labels(tuple(model.modes), samples.t, known, unknown, weights, warnings)


def guided_labels(
    model: Learnt, samples: Samples, evidence: Evidence, labels: Labels, prior: np.ndarray
) -> np.ndarray:
    """The known modes' probabilities [n, modes] once more, now with the map's as their `prior`."""
    steps = _steps(model, samples, evidence)
    density, cues = evidence.cautious_density, evidence.cue_scores
    known = _known(chain_posterior(density, labels.weights, steps, prior, cues))
    worth = recogniser_of(model).calibration.stay_worth
    return tempered(known, scores_of(density, labels.weights, cues), steps, worth, prior)


def tempered(
    known: np.ndarray,
    scores: np.ndarray,
    steps: np.ndarray,
    worth: float | None,
    prior: np.ndarray | None = None,
) -> np.ndarray:
    """The probabilities [n, modes], given that a whole stay in a mode may look like another mode.

    A chain grows sure of any error that lasts. With an error of its own for each stay, as in a model of
    random effects, n samples are worth n / (1 + n / `worth`).
    """
    if worth is None:
        return known
    rows, likeliest = np.arange(len(known)), known.argmax(axis=1)
    stay = visits(likeliest, steps)
    firsts, sizes = np.flatnonzero(np.diff(stay, prepend=-1)), np.bincount(stay)[:, None]
    odds = np.add.reduceat(scores[:, :-1], firsts) / (1 + sizes / worth)
    if prior is not None:
        odds += np.log(np.add.reduceat(prior, firsts) / sizes)
    doubt = np.exp(odds - odds.max(axis=1, keepdims=True))
    result = known + known[rows, likeliest, None] * (doubt / doubt.sum(axis=1, keepdims=True))[stay]
    result[rows, likeliest] -= known[rows, likeliest]
    return result


def _steps(model: Learnt, samples: Samples, evidence: Evidence) -> np.ndarray:
    """The chain's time: a robot at rest hardly comes upon another mode."""
    steps = elapsed_steps(samples.t, model.problem.dt)
    return np.where(evidence.at_rest & (steps < 2), _REST_STEP, steps)


def _known(posterior: np.ndarray) -> np.ndarray:
    return posterior[:, :-1] / posterior[:, :-1].sum(axis=1, keepdims=True)
