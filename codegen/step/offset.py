"""What stands in for the modes where none of them holds: a running mean of what they miss."""

import numpy as np

from ...runtime.result import Array
from . import constants as c


class Offset:
    """A quick and a slow mean. A plan holds the offset for a whole horizon, so the quick one counts only as
    far as it has been foretelling the errors half a horizon later.

    Noise foretells nothing. Nor does the swing of a loop whose inputs act late, which it would feed.
    """

    def __init__(self, rates: int, horizon: int) -> None:
        self.horizon = horizon
        self.quick, self.slow = np.zeros((2, 2, rates))  # each of what the GPs miss, and of what they give
        self.earlier = np.zeros((2, rates))  # their difference, after one lag and after two
        self.agreement, self.power = np.zeros((2, rates))  # of the regression on that
        self.value, self.scatter = np.zeros((2, rates))

    def update(
        self, measured: Array, predicted: Array, share: Array, gain: Array, most: Array, unreal: Array
    ) -> None:
        """`share` of the GPs' prediction is in use. An error counts up to `most`, and `unreal` of its
        variance is the estimate's."""
        memory, lag = 1 / (c.OFFSET_MEMORY * self.horizon), 1 / (1 + c.OFFSET_LEAD * self.horizon)
        now = np.array(
            [self.quick[0] + np.clip(measured - predicted - self.quick[0], -most, most), predicted]
        )

        def missed(means: Array) -> Array:
            return means[0] + (1 - share) * means[1]

        self.scatter += gain / 2 * ((missed(now) - self.value) ** 2 - unreal - self.scatter)
        self.agreement += memory * (self.earlier[1] * missed(now - self.slow) - self.agreement)
        self.power += memory * (self.earlier[1] ** 2 - self.power)
        self.quick += gain * (now - self.quick)
        self.slow += np.minimum(gain, memory) * (now - self.slow)
        self.earlier[0] += lag * (missed(self.quick - self.slow) - self.earlier[0])
        self.earlier[1] += lag * (self.earlier[0] - self.earlier[1])
        worth = np.where(
            self.agreement >= self.power,
            1.0,
            np.maximum(self.agreement, 0) / np.maximum(self.power, c.LEAST_SUM),
        )
        self.value = missed(self.slow + worth * (self.quick - self.slow))
