"""How errors in the state estimate show in a measured residual."""

from typing import NamedTuple

import numpy as np

from ...runtime.result import Array
from .definition import Problem
from .residual import observed_states, sensitivities
from .trim import regulator


class NoiseInResiduals(NamedTuple):
    """A residual is out by n[k + 1] - retained * n[k], and by a stray part. Entries are by rate."""

    noise: Array
    """The variance of n, times the square of the leverage."""
    retained: Array
    stray: Array
    """In the same units, the variance that the errors of all other states add."""
    leverage: Array


def noise_in_residuals(problem: Problem, variance: Array) -> NoiseInResiduals:
    """With errors v of this variance [nx], a residual is out by G (v[k + 1] - A v[k]), and n = G v."""
    rates, seen = len(problem.rates), observed_states(problem)
    noise, retained, stray = np.zeros(rates), np.ones(rates), np.zeros(rates)
    for nudge in (0.0, 0.5) if rates and variance.any() else ():  # a learnt term may have no effect at rest
        trim = regulator(problem)
        point = trim.x + nudge, trim.u + nudge, problem.parameter_values, np.zeros(rates)
        _, A, _, E = (matrix.full() for matrix in sensitivities(problem)(*point))
        if np.isfinite([A.sum(), E.sum()]).all() and np.linalg.matrix_rank(E[seen]) == rates:
            G = np.linalg.pinv(E[seen]) @ np.eye(problem.nx)[seen]
            squared = 1 / (G**2).sum(axis=1)
            noise = G**2 @ variance
            retained = np.divide((G * (G @ A)) @ variance, noise, out=retained, where=noise > 0)
            stray = np.maximum((G @ A) ** 2 @ variance - retained**2 * noise, 0)
            return NoiseInResiduals(noise * squared, retained, stray * squared, np.sqrt(squared))
    return NoiseInResiduals(noise, retained, stray, np.full(rates, problem.dt))
