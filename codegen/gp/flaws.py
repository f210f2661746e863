"""How a plant and its logs depart from a function of the GPs' inputs plus white noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..problem import Problem


@dataclass(frozen=True, eq=False)
class Flaws:
    """What `fit` found besides the GPs. An entry is exactly 0 unless the logs show it.

    A logged residual is the GP's mean + offset + gain * `input_push` + a gust + white noise + the change of
    the estimate's error over the step. A GP's own variance holds the gust and the white noise.
    """

    state_noise: np.ndarray  # [nx], the deviation of the estimate's error
    gust_share: np.ndarray  # [rates], of a GP's noise variance; below 1
    gust_time: np.ndarray  # [rates], seconds in which a gust's correlation falls to 1/e
    offset: np.ndarray  # [rates], the deviation of the slow offset, between logs and along them
    gain: np.ndarray  # [rates], the same of the inputs' relative gain
    delay: np.ndarray  # [nu], seconds beyond what the problem declares
    lag: np.ndarray  # [nu], the whole time constant, where the problem declares another or none
    leverage: np.ndarray  # [rates], the logs' RMS leverage, at which a GP's noise holds; 0 if it is constant
    drift_time: float = 0.0  # seconds in which the correlation of offset and gain falls to 1/e

    @classmethod
    def none(cls, problem: Problem) -> Flaws:
        rates = len(problem.rates)
        sizes = (problem.nx, rates, rates, rates, rates, problem.nu, problem.nu, rates)
        return cls(*map(np.zeros, sizes))  # type: ignore[arg-type]

    def joined(self, other: Flaws) -> Flaws:
        """Return the flaws of a model that has the modes of both: the larger of each, at the faster pace."""
        values: dict[str, Any] = {
            name: np.maximum(own, getattr(other, name)) for name, own in vars(self).items()
        }
        times = [one.drift_time for one in (self, other) if one.drift_time]
        return Flaws(**values | {"drift_time": min(times, default=0.0)})

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value, dtype=float).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any], problem: Problem) -> Flaws:
        """The inverse of `to_json`. Raises ValueError for entries that do not fit the problem."""
        values: dict[str, Any] = {f.name: np.array(data[f.name], dtype=float) for f in fields(cls)}
        for name, blank in vars(cls.none(problem)).items():
            value = values[name]
            if value.shape != np.shape(blank) or not (np.isfinite(value) & (value >= 0)).all():
                raise ValueError(f"{name} has the wrong shape, or is not a size")
        if (values["gust_share"] >= 1).any():
            raise ValueError("gust_share is not below 1")
        return cls(**values | {"drift_time": float(values["drift_time"])})
