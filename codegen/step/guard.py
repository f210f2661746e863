"""The guard: the learnt part of a rate fades out while the nominal model predicts it better."""

import numpy as np

from ...runtime.result import Array
from . import constants as c


class Guard:
    """It compares the two models' errors averaged over a horizon, as a plan would have met them."""

    def __init__(self, rates: int, horizon: int) -> None:
        self.horizon = horizon
        self.nominal, self.learnt = np.zeros((2, rates))
        self.trust = np.full(rates, float(c.MOST_TRUST))

    @property
    def share(self) -> Array:
        return np.minimum(self.trust, 1.0)

    def update(self, measured: Array, predicted: Array, white: Array, noise: Array, gust: Array) -> None:
        """The last three are the variances of what neither model can predict."""
        gain = 2 / (self.horizon + 1)
        self.nominal += gain * (measured - self.nominal)
        self.learnt += gain * (measured - predicted - self.learnt)
        chance = gust + (white + 2 * gain * noise) / self.horizon  # the variance of those averages
        allowed = self.nominal**2 + c.GUARD_EVIDENCE**2 * chance
        verdict = (allowed - self.learnt**2) / (allowed + self.learnt**2)
        self.trust = np.clip(self.trust + c.GUARD_PACE * verdict / self.horizon, 0, c.MOST_TRUST)
