"""What each sample says about the modes by itself, and how far that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.errors import InputError
from ..gp import series
from ..gp.samples import Samples
from .drift import noise_factors, without_drift
from .learnt import Learnt
from .recogniser import Recogniser

_TAIL = 4.0  # degrees of freedom of the unknown mode's Student distribution
_FAR = 2.0  # widths of a GP's training inputs, beyond which it is taken to know nothing
_EXPLAINED = 2.0  # deviations
_AGREEMENT = 3.0  # deviations of the difference between two GPs' means
_ALIKE_NOISE = 1.2  # as a ratio of deviations
_FAR_INSIDE = 1 / 3  # deviations
_MOST_JUDGED = 16_384
_AT_ONCE = 4000  # samples; a multiple of the blocks that `series` judges


@dataclass(frozen=True, eq=False)
class Evidence:
    log_density: np.ndarray  # [n, modes + 1]: of the residual under each mode's GPs, and last under `unknown`
    errors: np.ndarray  # [n, modes, rates]: the residual less each GP's mean, in its standard deviations
    unseen: np.ndarray  # [n, modes]: the sample's inputs lie far from all that the mode was fitted to
    guessed: np.ndarray  # [n, modes, rates]: the GP's doubt about its own mean exceeds the noise
    tied_density: np.ndarray  # [n, modes]: `log_density`, made equal among modes that steady inputs confuse
    at_rest: np.ndarray  # [n]: there is such a tie, and the robot does not move
    cue_scores: np.ndarray  # [n, modes + 1]: the cues' weighted log-likelihood, over that under `unknown`

    @property
    def cautious_density(self) -> np.ndarray:
        """`tied_density`, with a mode no less likely than `unknown` where its GPs have seen nothing."""
        known, unknown = self.tied_density, self.log_density[:, -1:]
        return np.hstack([np.where(self.unseen, np.maximum(known, unknown), known), unknown])

    def untied(self) -> Evidence:
        """The evidence with every sample taken at its word, as the paper does."""
        return replace(self, tied_density=self.log_density[:, :-1], at_rest=np.zeros_like(self.at_rest))


def recogniser_of(model: Learnt) -> Recogniser:
    """The model's own, or for one that has none, a recogniser that goes by the GPs alone."""
    own = model.recogniser
    return own if own is not None and own.modes == model.modes else Recogniser(model.modes)


def evidence_of(model: Learnt, samples: Samples, drifting: bool = False) -> Evidence:
    """Hold each residual against every mode's prediction, noise included; if `drifting`, less its drift."""
    from scipy.stats import t as student

    if not model.problem.rates:
        raise InputError("the problem has no learnt rates (`residuals`), so there are no modes to tell apart")
    if not len(samples.t):
        raise InputError(f"{samples.source}: the log has no usable samples")
    cue_scores = recogniser_of(model).cue_scores(model.problem, samples)
    if drifting:
        samples = without_drift(model, samples, cue_scores)
    density = np.empty((len(samples.t), len(model.modes) + 1))
    errors = np.empty((len(density), len(model.modes), len(model.problem.rates)), np.float32)
    guessed, steady = np.empty(errors.shape, bool), _steady(model, samples.z)
    tied_density, tied = np.empty(errors.shape[:2]), np.zeros(len(errors), bool)
    noise = np.array([[gp.noise + gp.log_noise for gp in gps] for gps in model.gps])
    for start in range(0, len(density), _AT_ONCE):
        block = slice(start, start + _AT_ONCE)
        mean, variance = model.predict(samples.z[block])
        guessed[block] = variance > 2 * noise
        blur = noise_factors(model, samples.leverage[block])
        residual = samples.residual[block]
        deviation = np.sqrt(np.maximum(variance + noise * (blur[:, None] - 1), 1e-200))
        errors[block] = error = np.clip((residual[:, None] - mean) / deviation, -1e6, 1e6)
        density[block, :-1] = -(error**2 / 2 + np.log(np.sqrt(2 * np.pi) * deviation)).sum(axis=2)
        width = np.maximum(2 * model.spread, 4 * deviation.min(axis=1))
        density[block, -1] = student.logpdf(np.clip(residual / width, -1e6, 1e6), _TAIL).sum(axis=1)
        density[block, -1] -= np.log(width).sum(axis=1)
        ties = _ties(mean, variance, noise, error) & steady[block, None, None] | np.eye(
            len(noise), dtype=bool
        )
        tied_density[block] = np.where(ties, density[block, None, :-1], 0.0).sum(axis=2) / ties.sum(axis=2)
        tied[block] = ties.sum(axis=(1, 2)) > len(noise)
    place = samples.z[:, list(model.problem.map_indices) or slice(model.problem.nx)]
    at_rest = tied & series.in_place(place)
    return Evidence(density, errors, _unseen(model, samples.z), guessed, tied_density, at_rest, cue_scores)


def _unseen(model: Learnt, z: np.ndarray) -> np.ndarray:
    result = np.zeros((len(z), len(model.modes)), bool)
    for mode, gps in enumerate(model.gps):
        for gp, indices in zip(gps, model.problem.gp_indices, strict=True):
            inputs = z[:, list(indices)]
            slack = _FAR * (gp.upper - gp.lower) + 1e-6 * np.abs(gp.centre)
            result[:, mode] |= ((inputs < gp.lower - slack) | (inputs > gp.upper + slack)).any(axis=1)
    return result


def _steady(model: Learnt, z: np.ndarray) -> np.ndarray:
    result = np.ones(len(z), bool)
    for rate, indices in enumerate(model.problem.gp_indices):
        ranges = np.max([gps[rate].upper - gps[rate].lower for gps in model.gps], axis=0)
        result &= series.steady(z[:, list(indices)], ranges)
    return result


def _ties(mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which pairs of modes [n, modes, modes] a stretch at one input cannot tell apart, however long it is.

    Either their GPs agree there to within their own doubt, or both explain a residual that is far quieter
    than their noise. Such a stretch would go to whichever GP happens to be a little nearer or narrower.
    """
    explains = series.quiet(errors, 1.0) & (np.abs(errors) < _EXPLAINED).all(axis=2)
    doubt = (variance - noise)[:, None] + (variance - noise)[:, :, None]
    shared = np.minimum(noise, noise[:, None])
    agree = (mean[:, None] - mean[:, :, None]) ** 2 <= np.minimum(_AGREEMENT**2 * doubt, shared)
    agree &= doubt < 2 * shared  # a GP that only guesses would agree with any
    agree &= np.abs(np.log(noise / noise[:, None])) < 2 * np.log(_ALIKE_NOISE)
    return agree.all(axis=3) | (explains[:, None] & explains[:, :, None])


def own_weights(errors: np.ndarray, likeliest: np.ndarray) -> np.ndarray:
    """Per visit to a known mode, the share of its errors that are worth an independent one."""
    weights = np.ones(len(errors))
    changes = np.flatnonzero(np.diff(likeliest)) + 1
    for start, end in zip([0, *changes], [*changes, len(errors)], strict=True):
        if likeliest[start] < errors.shape[1] and end - start >= 8:
            visit = np.clip(errors[start:end, likeliest[start]][:_MOST_JUDGED], -4.0, 4.0).astype(float)
            weights[start:end] = np.mean([_independence(rate) for rate in visit.T])
    return weights


def _independence(errors: np.ndarray) -> float:
    if np.mean(errors**2) < _FAR_INSIDE**2:  # the band has discounted these already
        return 1.0
    return 1 / series.correlation_time(errors, np.zeros(len(errors)))
