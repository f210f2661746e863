"""Where, and by what measure, an on-board GP is held against the exact one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .process import GaussianProcess


class Form(Protocol):
    """A compressed GP. `evaluate` repeats the generated C, operation by operation, in NumPy."""

    @property
    def kind(self) -> str: ...

    @property
    def numbers(self) -> int:
        """How many constants it stores."""

    def evaluate(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance at inputs [n, d], computed in the inputs' own precision."""


@dataclass(frozen=True)
class Probes:
    """Points inside, around and far from a GP's data, with the exact posterior at them."""

    inputs: np.ndarray  # [n, d], in the export's precision
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def around(cls, gp: GaussianProcess, real: type[np.floating], count: int, seed: int) -> Probes:
        rng = np.random.default_rng(seed)
        varies = gp.inverse_lengths > 0
        lengths = np.where(varies, gp.lengths, 0.0)
        seen = np.vstack([gp.sample_inputs, gp.centre + gp.points * lengths])
        boxed = rng.uniform(gp.lower, gp.upper, (count // 4, len(lengths)))
        starts = seen[rng.integers(len(seen), size=count - len(boxed))]
        # Steps of every size, from a fraction of the data's range to where the prior has taken over.
        smallest = 0.02 * np.min((gp.upper - gp.lower)[varies] / lengths[varies], initial=1.0)
        sizes = np.exp(rng.uniform(np.log(max(smallest, 1e-3)), np.log(5.0), (len(starts), 1)))
        steps = rng.standard_normal(starts.shape) * sizes * lengths / np.sqrt(max(varies.sum(), 1))
        inputs = np.vstack([seen, boxed, starts + steps]).astype(real)
        mean, variance = gp.predict(inputs)
        return cls(inputs, mean, np.sqrt(variance))

    def misses(self, form: Form) -> tuple[np.ndarray, np.ndarray]:
        """Return the form's signed errors in the mean and in the deviation, in exact deviations."""
        mean, variance = form.evaluate(self.inputs)
        return (mean - self.mean) / self.deviation, np.sqrt(variance) / self.deviation - 1.0

    def worst(self, form: Form) -> float:
        return float(np.nan_to_num(np.abs(self.misses(form)), nan=np.inf).max())
