"""The belief about the mode along a plan, and the residual to expect under it."""

from dataclasses import dataclass

import numpy as np

from ...runtime.result import Array
from ..model import Model
from .constants import BORDER_RESET, FORGETTING, LEAST_SHIFT

_NUDGE = 1e-5  # of a GP's length, for its slope


@dataclass(frozen=True, eq=False)
class Residual:
    """A residual's mean and variance, [rates], and its mean's slope, [GP inputs]; or a row for each mode."""

    mean: Array
    variance: Array
    slope: Array


def exact_gps(model: Model, features: Array) -> Residual:
    """Each mode's residual at the GP inputs of all rates."""
    points = np.split(features, np.cumsum([len(indices) for indices in model.problem.gp_indices])[:-1])
    means, variances, slopes = [], [], []
    for gps in model.gps:
        for gp, point in zip(gps, points, strict=True):
            nudge = _NUDGE * np.where(gp.inverse_lengths > 0, gp.lengths, 1.0)
            mean, variance = gp.predict(np.vstack([point, point + np.diag(nudge), point - np.diag(nudge)]))
            means.append(mean[0])
            variances.append(variance[0])
            slopes.extend(np.subtract(*np.split(mean[1:], 2)) / (2 * nudge))
    return Residual(*(np.reshape(values, (len(model.modes), -1)) for values in (means, variances, slopes)))


def carry(belief: Array, map_before: Array, map_now: Array, fading: float) -> Array:
    """A belief, carried from one position to the next. One that equals the map's stays equal to it.

    Only the map's own share of a mode follows the map. An override fades at `fading` times the usual pace.
    """
    drop, gain = np.maximum(map_before - map_now, 0), np.maximum(map_now - map_before, 0)
    leaving = np.minimum(belief, map_before) * drop / np.where(drop > 0, map_before, 1.0)
    belief = belief - leaving + (leaving.sum() * gain / gain.sum() if gain.sum() > LEAST_SHIFT else 0)
    return belief + min(1, fading * (FORGETTING + BORDER_RESET * gain.sum())) * (map_now - belief)


def mixture(each: Residual, chances: Array, least: float, quantile: float) -> tuple[Residual, Array]:
    """The residual under the likeliest mode and all that reach `least`, and its surprise.

    A mixture's tail can be far heavier than a Gaussian's. The surprise is the further variance with which
    `quantile` deviations cover the worst of those modes for one step.
    """
    counted = (chances >= least) | (np.arange(len(chances)) == chances.argmax())
    weights = chances * counted / chances[counted].sum()
    mean = weights @ each.mean
    apart = np.abs(each.mean - mean)
    variance = weights @ (each.variance + apart**2)
    covering = (np.sqrt(each.variance) + apart / quantile)[counted].max(axis=0)
    return Residual(mean, variance, weights @ each.slope), np.maximum(covering**2 - variance, 0)
