"""Kalman filters whose first state is the error of the last estimate, and a measure of that error's size."""

import numpy as np

from ...runtime.result import Array
from . import constants as c


class Filters:
    """For each rate: y = h . state + white noise + the next value of state[0], which is white too.

    There is a mean for each hypothesis, [hypotheses, rates, states], and one covariance for all of them.
    """

    def __init__(self, hypotheses: int, rates: int, size: int, variance: float) -> None:
        self.mean = np.zeros((hypotheses, rates, size))
        self.covariance = np.tile(variance * np.eye(size), (rates, 1, 1))

    def renew(self, noise: Array) -> None:
        """Make the first state one of which only the variance is known."""
        self.mean[..., 0] = self.covariance[:, 0, :] = self.covariance[:, :, 0] = 0
        self.covariance[:, 0, 0] = noise

    def variance(self, h: Array) -> Array:
        """That of h . state."""
        return np.maximum(np.einsum("ri,rij,rj->r", h, self.covariance, h), 0)

    def update(self, h: Array, noise: Array, scaled: Array, variance: Array) -> Array:
        """Take in each hypothesis's innovation over its variance. `variance` is the innovation's on average.

        Returns the gains, [rates, states].
        """
        shared = np.einsum("rij,rj->ri", self.covariance, h)
        shared[:, 0] = noise
        self.renew(noise)
        self.mean += shared * scaled[..., None]
        self.covariance -= shared[:, :, None] * shared[:, None, :] / variance[:, None, None]
        return shared / variance[:, None]


def aged(covariance: Array, decay: Array) -> Array:
    """The covariance, a step later, of states that decay and whose stationary variance is 1."""
    return decay[:, :, None] * covariance * decay[:, None, :] + (1 - decay**2)[:, None] * np.eye(
        decay.shape[1]
    )


class NoiseFinder:
    """An estimate's error enters two residuals in a row with opposite signs, which no force does.

    So its variance is minus the residuals' covariance at lag 1, wherever that is significant.
    """

    def __init__(self, rates: int) -> None:
        self.count = 0
        self.mean, self.last, self.power, self.lagged = np.zeros((4, rates))

    def update(self, error: Array, expected: Array) -> Array:
        """The variance found, with one more error of the `expected` variance."""
        self.count = min(self.count + 1, int(c.NOISE_MEMORY))
        most = c.OUTLIER * np.sqrt(self.power + expected)
        centred = np.clip(error - self.mean, -most, most)
        self.mean += centred / self.count
        self.power += (centred**2 - self.power) / self.count
        self.lagged += (centred * self.last - self.lagged) / self.count
        self.last = centred
        return np.where(-self.lagged * np.sqrt(self.count) > c.NOISE_EVIDENCE * self.power, -self.lagged, 0.0)
