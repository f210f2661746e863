"""How sharply the GP means bend, which tells the solver how far their slopes can be trusted."""

import numpy as np

from ...runtime.result import Array
from ..gp import GaussianProcess
from ..model import Model
from ..problem.residual import plain_features


def bends(model: Model) -> Array:
    """For each GP input of each rate, the RMS second derivative over the data, in the worst mode."""
    per_rate = [np.max([_bend(gp) for gp in gps], axis=0) for gps in zip(*model.gps, strict=True)]
    plain = np.array(plain_features(model.problem)) >= 0  # the solvers can damp no other
    return np.concatenate([np.zeros(0), *per_rate]) * plain


def _bend(gp: GaussianProcess) -> Array:
    points, result = gp.sample_inputs, np.zeros(len(gp.lengths))
    middle = gp.predict(points)[0]
    for axis in np.flatnonzero(gp.inverse_lengths):  # an input that the GP ignores has no length
        step = 0.1 * gp.lengths[axis] * np.eye(len(result))[axis]
        second = gp.predict(points + step)[0] + gp.predict(points - step)[0] - 2 * middle
        result[axis] = np.sqrt(np.mean(second**2)) / (step @ step)
    return result
