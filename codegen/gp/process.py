"""A fitted Gaussian process with a squared-exponential kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

CHUNK = 4096  # rows handled at once, so that memory does not grow with the data
_FAR = 1e6  # in lengths: the kernel has long vanished there, and squares cannot overflow
_LARGEST_EXPONENT = 150.0  # keeps products of kernel values clear of slow subnormal numbers


def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return exp(-|a_i - b_j|² / 2) as [len(a), len(b)], for points given in units of the lengths."""
    squared = np.zeros((len(a), len(b)))
    for column in range(a.shape[1]):
        difference = np.subtract.outer(a[:, column], b[:, column])
        difference *= difference
        squared += difference
    squared *= -0.5
    return np.exp(np.maximum(squared, -_LARGEST_EXPONENT, out=squared), out=squared)


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The posterior of one learnt rate in one mode, held on its inducing points.

    With k = kernel(scaled(x), points), the mean is offset + k·weights and the predictive variance
    is noise + signal (1 - |explained k|²).
    """

    offset: float  # the prior mean
    signal: float  # the prior variance of the function
    noise: float  # the variance of the plant's residual about the function
    centre: np.ndarray  # [d]
    inverse_lengths: np.ndarray  # [d]; zero for an input that is ignored
    points: np.ndarray  # [m, d], scaled
    weights: np.ndarray  # [m]
    explained: np.ndarray  # [m, m]
    lower: np.ndarray  # [d], the box around the training inputs
    upper: np.ndarray  # [d]
    count: int  # training samples
    correlation: float  # consecutive samples that are worth one independent sample
    target_rms: float  # of the training targets, that is, the nominal model's error
    sample_inputs: np.ndarray  # [s, d], a few hundred of the training samples
    sample_targets: np.ndarray  # [s]
    log_noise: float = 0.0  # the further variance of a logged sample: the estimate's, drift's and timing's

    @property
    def lengths(self) -> np.ndarray:
        """The kernel's length for each input, infinite for an ignored one."""
        with np.errstate(divide="ignore"):
            return 1.0 / self.inverse_lengths

    def scaled(self, inputs: np.ndarray) -> np.ndarray:
        """Return inputs [n, d] relative to the centre, in units of the lengths."""
        return np.clip((inputs - self.centre) * self.inverse_lengths, -_FAR, _FAR)

    def mean(self, inputs: np.ndarray) -> np.ndarray:
        """Return the mean [n] alone, at inputs [n, d]."""
        parts = np.array_split(self.scaled(inputs), 1 + len(inputs) // CHUNK)
        return self.offset + np.concatenate([kernel(part, self.points) @ self.weights for part in parts])

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean [n] and the variance [n], noise included, at inputs [n, d]."""
        inputs = np.asarray(inputs, dtype=float)
        if inputs.ndim != 2 or inputs.shape[1] != len(self.centre):
            raise ValueError(f"expected inputs of shape [n, {len(self.centre)}], got {list(inputs.shape)}")
        mean, variance = np.empty(len(inputs)), np.empty(len(inputs))
        for start in range(0, len(inputs), CHUNK):
            rows = slice(start, start + CHUNK)
            k = kernel(self.scaled(inputs[rows]), self.points)
            mean[rows] = self.offset + k @ self.weights
            known = k @ self.explained.T
            unknown = np.maximum(1.0 - np.einsum("ij,ij->i", known, known), 0.0)
            variance[rows] = self.noise + self.signal * unknown
        return mean, variance

    def mean_expression(self, inputs: Any) -> Any:
        """Return the mean at a CasADi column vector (SX, MX or DM)."""
        return self.offset + ca.dot(ca.DM(self.weights), self._kernel_expression(inputs))

    def variance_expression(self, inputs: Any) -> Any:
        """Return the variance, noise included, at a CasADi column vector (SX, MX or DM)."""
        known = ca.mtimes(ca.sparsify(ca.DM(self.explained)), self._kernel_expression(inputs))
        return self.noise + self.signal * ca.fmax(1.0 - ca.sumsqr(known), 0.0)

    def _kernel_expression(self, inputs: Any) -> Any:
        squared = ca.DM.zeros(len(self.points))
        for i in np.flatnonzero(self.inverse_lengths).tolist():
            scaled = (inputs[i] - float(self.centre[i])) * float(self.inverse_lengths[i])
            squared = squared + (ca.DM(self.points[:, i]) - scaled) ** 2
        return ca.exp(-0.5 * squared)
