"""What a measured residual says about the mode."""

import numpy as np

from ...runtime.result import Array
from ..model import Model
from . import constants as c
from .modes import Residual


class Evidence:
    """The probability that no mode holds, and what the modes miss."""

    def __init__(self, model: Model) -> None:
        self.model, self.unknown = model, 0.0
        self.offset, self.scatter, self.level = np.zeros((3, len(model.problem.rates)))

    def _likelihood(self, score: Array | float) -> Array:
        return np.exp(np.clip(self.model.evidence_weight * score, c.LOWEST_SCORE, c.HIGHEST_SCORE))

    def weigh(self, prior: Array, each: Residual, measured: Array) -> Array:
        """The belief about the modes after a residual."""
        score = -((measured - each.mean) ** 2 / each.variance + np.log(each.variance)).sum(axis=1) / 2
        miss, variance, change = measured - prior @ each.mean, prior @ each.variance, measured - self.level
        wide, narrow = self.model.spread**2 + c.OUTLIER**2 * variance, (1 + c.LEVEL_GAIN / 2) * variance
        wild = self._likelihood(-(np.log(1 + miss**2 / wide) + np.log(wide) / 2).sum() - score.max())
        steady = self._likelihood(-(change**2 / narrow + np.log(narrow)).sum() / 2 - score.max())
        self.level += np.clip((change**2 / narrow / c.OUTLIER**2) ** 2, c.LEVEL_GAIN, 1) * change
        likelihood = self._likelihood(score - score.max())
        chances = (1 - c.CONTRADICTION) * prior + c.CONTRADICTION / len(prior)
        rival = float(np.maximum(chances, c.UNLIKELY) @ likelihood)
        odds = min(float((1 - c.STEADY) * wild + c.STEADY * steady) / rival, c.UNKNOWN_ODDS)
        onset = self.unknown * (1 - c.UNKNOWN_END) + (1 - self.unknown) * c.UNKNOWN_ONSET
        self.unknown = onset * odds / (onset * odds + 1 - onset)
        ignored = max(c.UNKNOWN_DISTRUST * self.unknown, min(1, float(wild) / c.UNKNOWN_ODDS))
        belief = prior + (1 - ignored) * (chances * likelihood / (chances @ likelihood) - prior)
        most = c.OUTLIER * np.sqrt(wide)
        error = np.clip(measured - self.offset - belief @ each.mean, -most, most)
        gain = min(c.LEVEL_GAIN, self.model.problem.dt / c.OFFSET_TIME)
        self.offset += gain * error
        self.scatter += gain / 2 * (error**2 - self.scatter)
        return belief

    def corrected(self, residual: Residual, doubt: bool) -> Residual:
        """A residual with what the modes miss."""
        unknown = self.unknown if doubt else float(self.unknown > 0.5)
        missed = c.UNKNOWN_WIDENING * residual.variance + self.scatter + (1 - unknown) * self.offset**2
        return Residual(
            residual.mean + unknown * self.offset, residual.variance + unknown * missed, residual.slope
        )
