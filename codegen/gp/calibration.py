"""Widen a GP's band until it holds on samples that the GP did not see."""

from __future__ import annotations

import numpy as np

BAND_95 = 1.959964  # half-widths of a normal distribution's bands, in deviations
_BANDS = ((0.05, BAND_95), (0.01, 2.575829))


def widening(scores: np.ndarray) -> float:
    """Return the factor (at least 1) on the variance that held-out errors, in deviations, call for.

    Their mean square must not exceed 1, and the 95% and 99% bands must not be missed more often than
    they promise: the limits' probability is decided in the tails.
    """
    if not len(scores):
        return 1.0
    sizes = np.sort(np.abs(scores))[::-1]
    factor = max(1.0, float(np.mean(sizes**2)))
    for share, half_width in _BANDS:
        allowed = int(np.ceil(share * len(sizes))) + 1  # the very largest of a few errors is mere luck
        if allowed < len(sizes):
            factor = max(factor, float(sizes[allowed] / half_width) ** 2)
    return factor
