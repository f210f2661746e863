"""Choose a GP's hyperparameters by the marginal likelihood, where few of its samples follow one another.

Everything here is dimensionless: inputs and targets arrive centred and divided by their deviations.
The noise has a white part and a part that is correlated in time. Without the latter, the likelihood
explains slow noise along a trajectory as a wiggly function of the inputs, and the GP is overconfident.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

MOST_SAMPLES = 400
# The noise is never less than this share of the signal's variance: single precision could not
# resolve a smaller one on board, and noise-free data would make the kernel matrix singular.
LEAST_NOISE_SHARE = 2.5e-5

# For each logarithm: lower bound, upper bound, and the centre and width of a weak normal prior.
LENGTH = (np.log(0.03), np.log(100.0), np.log(2.0), 1.5)
_NOISE = (np.log(1e-6), np.log(4.0), 0.0, np.inf)
_MEMORY = (np.log(0.5), np.log(100.0), np.log(4.0), 1.5)
LEAST_SIGNAL, MOST_SIGNAL = 0.1, 100.0
SIGNAL_WIDTH = 2.5
DITHER = 0.01
_SLOW_NOISE_PRICE = 2.0  # in nats: what its two parameters must gain to be believed


@dataclass(frozen=True)
class Hyperparameters:
    lengths: np.ndarray
    signal: float  # variances, like the two below
    white_noise: float
    slow_noise: float = 0.0
    memory: float = 1.0  # samples in which the slow noise's correlation falls to 1/e

    @property
    def noise(self) -> float:
        return self.white_noise + self.slow_noise


class Likelihood:
    """The negative log marginal likelihood of some samples.

    Its argument holds the logarithms of the lengths, the signal and the white noise, and optionally
    of the slow noise and its memory. `lags` [n, n] counts the samples between two rows.
    """

    def __init__(self, inputs: np.ndarray, targets: np.ndarray, lags: np.ndarray) -> None:
        self.targets = targets
        self.dimension = inputs.shape[1]
        self._squares = ((inputs.T[:, :, None] - inputs.T[:, None, :]) ** 2).reshape(-1, len(targets) ** 2)
        self._lags = lags.ravel()
        # LAPACK fills one triangle of the inverse; these weights turn a sum over it into the full sum.
        self._triangle = (2.0 * np.triu(np.ones(lags.shape), 1) + np.eye(len(targets))).ravel()

    def __call__(self, logs: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        n, d = len(self.targets), self.dimension
        values = np.exp(logs)
        precisions, signal, white = values[:d] ** -2.0, values[d], values[d + 1]
        smooth = signal * np.exp(np.maximum((-0.5 * precisions) @ self._squares, -60.0))
        has_slow = len(logs) > d + 2
        if has_slow:
            ages = np.minimum(self._lags / values[d + 3], 60.0)
            slow = values[d + 2] * np.exp(-ages)
        covariance = smooth + slow if has_slow else smooth.copy()
        covariance[:: n + 1] += white + LEAST_NOISE_SHARE * signal
        factor, _ = lapack.dpotrf(covariance.reshape(n, n).T, lower=True, overwrite_a=True)
        alpha, _ = lapack.dpotrs(factor, self.targets, lower=True)
        value = 0.5 * (self.targets @ alpha + n * np.log(2 * np.pi)) + np.log(np.diag(factor)).sum()
        if not gradient:
            return float(value), np.empty(0)
        inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
        by_covariance = 0.5 * (inverse.T.ravel() * self._triangle - np.outer(alpha, alpha).ravel())
        trace = by_covariance[:: n + 1].sum()
        by_smooth = by_covariance * smooth
        slopes = [*(precisions * (self._squares @ by_smooth))]
        slopes += [by_smooth.sum() + LEAST_NOISE_SHARE * signal * trace, white * trace]
        if has_slow:
            by_slow = by_covariance * slow
            slopes += [by_slow.sum(), by_slow @ ages]
        return float(value), np.array(slopes)


def choose_hyperparameters(
    inputs: np.ndarray,
    targets: np.ndarray,
    order: np.ndarray,
    stretch: np.ndarray,
    least_signal: float,
    rng: np.random.Generator,
    shortest: np.ndarray | None = None,
) -> Hyperparameters:
    """Maximise the likelihood on a well-spread subset. `order` numbers the samples in time."""
    rows = _subset(inputs, targets, rng)
    together = np.equal.outer(stretch[rows], stretch[rows])
    lags = np.where(together, np.abs(np.subtract.outer(order[rows], order[rows])), 1e9)
    # Without a trace of noise, the likelihood would shrink the signal only to lower the least noise.
    likelihood = Likelihood(inputs[rows], targets[rows] + DITHER * rng.standard_normal(len(rows)), lags)
    d = inputs.shape[1]

    least_signal = max(least_signal, LEAST_SIGNAL)
    floors = np.full(d, LENGTH[0]) if shortest is None else np.log(shortest)
    grid = [
        np.log([*[length] * d, max(1.0 - noise, least_signal), noise])
        for length in (0.12, 0.35, 1.0, 3.0, 12.0)
        for noise in (0.02, 0.25, 0.8)
    ]
    grid.sort(key=lambda logs: likelihood(logs, gradient=False)[0])
    starts = grid[:1]
    if d and len(rows) <= 150:  # few samples often leave a second optimum, and are cheap to search
        starts.append(next(logs for logs in grid if logs[0] != grid[0][0]))
    found = [_descend(likelihood, start, least_signal, floors) for start in starts]

    if np.count_nonzero((lags > 0) & (lags <= 20)) >= len(rows) // 2:
        value, logs = _descend(
            likelihood, np.log([*[2.0] * d, max(1.0, least_signal), 0.1, 0.1, 4.0]), least_signal, floors
        )
        found.append((value + _SLOW_NOISE_PRICE, logs))
    best = np.exp(min(found, key=lambda pair: pair[0])[1])
    signal = float(best[d])
    return Hyperparameters(best[:d], signal, float(best[d + 1]) + LEAST_NOISE_SHARE * signal, *best[d + 2 :])


def _descend(
    likelihood: Likelihood, start: np.ndarray, least_signal: float, floors: np.ndarray
) -> tuple[float, np.ndarray]:
    signal = (
        *np.log([least_signal, max(MOST_SIGNAL, 2.0 * least_signal), max(1.0, least_signal)]),
        SIGNAL_WIDTH,
    )
    limits = [*((floor, *LENGTH[1:]) for floor in floors), signal, _NOISE, _NOISE, _MEMORY][: len(start)]
    lower, upper, centre, width = np.array(limits).T
    size = np.sqrt(len(likelihood.targets))  # brings the curvature near 1, as the first step assumes

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = likelihood(logs)
        away = (logs - centre) / width
        return (value + 0.5 * away @ away) / size, (slopes + away / width) / size

    result = minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(lower, upper, strict=True)),
        options={"maxfun": 60, "ftol": 1e-6, "gtol": 0.03 / size},
    )
    return float(result.fun * size), result.x


def _subset(inputs: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose distinct rows: most at random, the rest where the random ones leave the largest holes."""
    # A repeated row would tell the likelihood that there is no noise.
    rows = np.sort(np.unique(np.column_stack([inputs, targets]), axis=0, return_index=True)[1])
    if len(rows) <= MOST_SAMPLES:
        return rows
    drawn = MOST_SAMPLES * 3 // 4
    edges = np.linspace(0, len(rows), drawn + 1).astype(int)
    chosen = rng.integers(edges[:-1], edges[1:]).tolist()
    columns = np.ascontiguousarray(inputs[rows].T)
    distance = np.full(len(rows), np.inf)
    for index in range(MOST_SAMPLES):
        if index >= drawn:
            # Rounded, so that a change of units cannot decide a tie.
            chosen.append(int(np.argmax(np.round(distance, 6))))
        np.minimum(distance, ((columns - columns[:, chosen[index], None]) ** 2).sum(axis=0), out=distance)
    return rows[np.unique(chosen)]
