"""Algorithm 1 of D'Souza, Pant and Fischmeister: trade likelihood against prior, then fine-tune."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..problem.mapper import MapperSettings
from .memory import Memory
from .siren import Siren

_KERNEL_REACH = 6.0  # bandwidths, past which a kernel adds less than 2e-8


def kernel_density(points: np.ndarray, earlier: np.ndarray, bandwidth: float) -> np.ndarray:
    """The sum of exp(-|y - y_p|² / 2h²) over `earlier`: the density in peaks of one sample's kernel."""
    from scipy.spatial import KDTree

    density = np.zeros(len(points))
    if len(earlier):
        tree = KDTree(earlier / bandwidth)
        for start in range(0, len(points), 256):
            block = KDTree(points[start : start + 256] / bandwidth)
            pairs = block.sparse_distance_matrix(tree, _KERNEL_REACH, output_type="ndarray")
            density[start : start + 256] = np.bincount(pairs["i"], np.exp(-0.5 * pairs["v"] ** 2), block.n)
    return density


def trade_off(density: np.ndarray, settings: MapperSettings) -> np.ndarray:
    """α: `alpha_max` on new ground, falling linearly to `alpha_min` where earlier samples are dense."""
    return np.interp(
        density, [settings.density_low, settings.density_high], [settings.alpha_max, settings.alpha_min]
    )


def posteriors(log_likelihood: np.ndarray, prior: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """likelihood^α × prior, normalised over the modes."""
    scores = alpha[:, None] * log_likelihood + np.log(np.maximum(prior, 1e-300))
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def learn_run(
    siren: Siren, prior_set: Memory, points: np.ndarray, log_likelihood: np.ndarray, settings: MapperSettings
) -> tuple[Siren, np.ndarray]:
    """The fine-tuned network, and the soft labels with which the run joins the prior set."""
    siren = replace(
        siren, low=np.minimum(siren.low, points.min(axis=0)), high=np.maximum(siren.high, points.max(axis=0))
    )
    trained = siren.steps > 0
    prior = siren.probabilities(points) if trained else np.ones_like(log_likelihood)
    density = kernel_density(siren.inputs(points), siren.inputs(prior_set.points), settings.bandwidth)
    labels = posteriors(log_likelihood, prior, trade_off(density, settings))
    steps = settings.later_steps if trained else settings.first_steps
    return siren.fine_tuned(points, labels, steps, settings), labels
