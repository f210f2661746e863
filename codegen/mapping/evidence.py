"""What each sample says about the modes by itself, and how far that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...runtime.errors import InputError

if TYPE_CHECKING:
    from ..model import Model
    from ..samples import Samples

_TAIL = 4.0  # degrees of freedom of the unknown mode's Student distribution
_FAR = 2.0  # widths of a GP's training inputs, beyond which it is taken to know nothing
_EXPLAINED = 2.0  # deviations
_BLOCK = 16_384


@dataclass(frozen=True, eq=False)
class Evidence:
    log_density: np.ndarray  # [n, modes + 1]: of the residual under each mode's GPs, and last under `unknown`
    errors: np.ndarray  # [n, modes, rates]: the residual less each GP's mean, in its standard deviations
    unseen: np.ndarray  # [n, modes]: the sample's inputs lie far from all that the mode was fitted to
    guessed: np.ndarray  # [n, modes, rates]: the GP's doubt about its own mean exceeds the noise
    at_rest: np.ndarray  # [n, modes]: the robot rests, and this is one of several modes that explain it

    @property
    def cautious_density(self) -> np.ndarray:
        """`log_density`, with a mode no less likely than `unknown` where its GPs have seen nothing.

        The modes that explain a rest are equally likely. Otherwise a long one would go to whichever mode has
        a little less noise, or a little less error at that one input.
        """
        known, unknown = self.log_density[:, :-1], self.log_density[:, -1:]
        known = np.where(self.at_rest, known.max(axis=1, keepdims=True), known)
        return np.hstack([np.where(self.unseen, np.maximum(known, unknown), known), unknown])


def evidence_of(model: Model, samples: Samples) -> Evidence:
    """Hold each residual against every mode's prediction, noise included."""
    from scipy.stats import t as student

    if not model.problem.rates:
        raise InputError("the problem has no learnt rates (`residuals`), so there are no modes to tell apart")
    if not len(samples.t):
        raise InputError(f"{samples.source}: the log has no usable samples")
    density = np.empty((len(samples.t), len(model.modes) + 1))
    errors = np.empty((len(density), len(model.modes), len(model.problem.rates)), np.float32)
    guessed = np.empty(errors.shape, bool)
    noise = np.array([[gp.noise for gp in gps] for gps in model.gps])
    for start in range(0, len(density), _BLOCK):
        block = slice(start, start + _BLOCK)
        mean, variance = model.predict(samples.z[block])
        guessed[block] = variance > 2 * noise
        residual, deviation = samples.residual[block], np.sqrt(np.maximum(variance, 1e-200))
        errors[block] = error = np.clip((residual[:, None] - mean) / deviation, -1e6, 1e6)
        density[block, :-1] = -(error**2 / 2 + np.log(np.sqrt(2 * np.pi) * deviation)).sum(axis=2)
        width = np.maximum(2 * model.spread, 4 * deviation.min(axis=1))
        density[block, -1] = student.logpdf(np.clip(residual / width, -1e6, 1e6), _TAIL).sum(axis=1)
        density[block, -1] -= np.log(width).sum(axis=1)
    return Evidence(density, errors, _unseen(model, samples.z), guessed, _at_rest(model, samples.z, errors))


def _unseen(model: Model, z: np.ndarray) -> np.ndarray:
    result = np.zeros((len(z), len(model.modes)), bool)
    for mode, gps in enumerate(model.gps):
        for gp, indices in zip(gps, model.problem.gp_indices, strict=True):
            inputs = z[:, list(indices)]
            slack = _FAR * (gp.upper - gp.lower) + 1e-6 * np.abs(gp.centre)
            result[:, mode] |= ((inputs < gp.lower - slack) | (inputs > gp.upper + slack)).any(axis=1)
    return result


def _at_rest(model: Model, z: np.ndarray, errors: np.ndarray) -> np.ndarray:
    from ..gp.series import quiet, steady

    result = quiet(errors, 1.0) & (np.abs(errors) < _EXPLAINED).all(axis=2)
    for rate, indices in enumerate(model.problem.gp_indices):
        ranges = np.max([gps[rate].upper - gps[rate].lower for gps in model.gps], axis=0)
        result &= steady(z[:, list(indices)], ranges)[:, None]
    return result & (result.sum(axis=1, keepdims=True) > 1)


def own_weights(errors: np.ndarray, likeliest: np.ndarray) -> np.ndarray:
    """Per visit to a known mode, the share of its errors that are worth an independent one."""
    from ..gp.series import correlation_time

    weights = np.ones(len(errors))
    changes = np.flatnonzero(np.diff(likeliest)) + 1
    for start, end in zip([0, *changes], [*changes, len(errors)], strict=True):
        if likeliest[start] < errors.shape[1] and end - start >= 8:
            visit = np.clip(errors[start:end, likeliest[start]][:_BLOCK], -4.0, 4.0).astype(float)
            weights[start:end] = np.mean(
                [1 / correlation_time(rate, np.zeros(len(rate))) for rate in visit.T]
            )
    return weights
