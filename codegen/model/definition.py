"""A learnt model: the problem, a GP per mode and rate, and the map of the modes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..gp import GaussianProcess
from ..gp.flaws import Flaws
from ..mapping.recogniser import Recogniser
from ..mapping.state import MapState
from ..problem import Problem
from .forecast import Forecast, forecast
from .store import model_files, read_model, save_model

UNKNOWN_MODE = "unknown"  # reserved for samples that no GP explains
DEFAULT_MODE = "default"  # the one mode of logs that have no labels
_NOT_GIVEN: Any = None


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that a MODEL folder holds."""

    problem: Problem
    modes: tuple[str, ...]
    gps: tuple[tuple[GaussianProcess, ...], ...]  # [mode][rate]
    evidence_weight: float  # in (0, 1]: the power on a sample's likelihood that undoes correlation in time
    spread: np.ndarray  # [rates], the RMS of the raw residual over all modes
    extent: tuple[np.ndarray, np.ndarray]  # lower and upper corner, over the problem's map_over
    map: MapState | None = None
    flaws: Flaws = _NOT_GIVEN  # none, if they are not given
    recogniser: Recogniser | None = None  # the cues and the calibration that `label` and `map` use

    def __post_init__(self) -> None:
        if self.flaws is _NOT_GIVEN:
            object.__setattr__(self, "flaws", Flaws.none(self.problem))

    @classmethod
    def nominal(cls, problem: Problem) -> Model:
        """Return the model that has learnt nothing: one mode, and no learnt rates."""
        if problem.rates:
            problem = problem.replace(residuals={})
        return cls(problem, (DEFAULT_MODE,), ((),), 1.0, np.zeros(0), map_extent(problem, []))

    @classmethod
    def load(cls, folder: str | Path) -> Model:
        """Read a MODEL folder. One that is damaged, or from a newer version, raises InputError."""
        return cls(**read_model(Path(folder)))

    def save(self, folder: str | Path) -> None:
        """Replace the model in a folder all at once, keeping any other files in it."""
        save_model(self, Path(folder))

    def files(self) -> dict[str, bytes]:
        """Return the content of the model's folder, by relative path."""
        return model_files(self)

    def replace(self, **changes: Any) -> Model:
        return dataclasses.replace(self, **changes)

    @property
    def correlation(self) -> np.ndarray:
        """For each rate, how many consecutive errors are worth one independent error, in the worst mode."""
        return np.array([[gp.correlation for gp in gps] for gps in self.gps]).max(axis=0)

    @property
    def nominal_warnings(self) -> tuple[str, ...]:
        """A warning for each rate that a mode leaves nominal."""
        return tuple(
            f"Mode '{mode}', rate '{rate}': the GP predicts held-out data no better than the nominal model, "
            "so the rate is left nominal. Either there is only noise to learn, or the error depends on "
            "something that is not among the GP's inputs."
            for mode, gps in zip(self.modes, self.gps, strict=True)
            for rate, gp in zip(self.problem.rates, gps, strict=True)
            if gp.target_rms > 0 and gp.offset == 0 and not gp.weights.any()
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """What anyone who flies this model should know: where it learnt nothing, and what is undeclared."""
        late = np.compress(self.flaws.delay + self.flaws.lag > 0, self.problem.inputs).tolist()
        timing = (
            f"The logs show a delay or lag in {', '.join(late)} that the problem does not declare, and the "
            "controller does not plan for. Add the line that `fit` prints to the problem, and fit again."
        )
        return (*self.nominal_warnings, timing) if late else self.nominal_warnings

    def predict(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance (noise included), each [n, modes, rates], at z [n, nx + nu].

        The variance is that of a sample from a log.
        """
        mean, variance = self.predict_plant(z)
        return mean, variance + [[gp.log_noise for gp in gps] for gps in self.gps]

    def predict_plant(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the GPs on board give: `predict`, less the variance that the `flaws` add to a log."""
        z = np.atleast_2d(np.asarray(z, dtype=float))
        if z.ndim != 2 or z.shape[1] not in (len(self.problem.variables), len(self.problem.signals)):
            raise ValueError(f"expected z of shape [n, {len(self.problem.variables)}], got {list(z.shape)}")
        z = self.problem.extend(self.problem.wrap(z))
        shape = (len(z), len(self.modes), len(self.problem.rates))
        mean, variance = np.empty(shape), np.empty(shape)
        for rate, indices in enumerate(self.problem.gp_indices):
            inputs = z[:, list(indices)]
            for mode, gps in enumerate(self.gps):
                mean[:, mode, rate], variance[:, mode, rate] = gps[rate].predict(inputs)
        return mean, variance

    def forecast(
        self,
        x: ArrayLike,
        u: ArrayLike,
        mode: str | Sequence[str] | None = None,
        parameters: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the states that follow x [nx] under the inputs u: [nu] for one step, or [steps, nu].

        `mode` is a name, or one for each step; by default the map decides along the way. The inputs are
        those that reach the actuators, after any delay. `parameters` are one row, or one for each step.
        """
        return forecast(self, x, u, mode, parameters)

    def __repr__(self) -> str:
        learnt = f"learns {', '.join(self.problem.rates) or 'nothing'}"
        mapped = f"a map from {len(self.map.runs)} runs" if self.map else "no map"
        return f"<Model of {self.problem.name}: {learnt} in the modes {', '.join(self.modes)}; {mapped}>"


def map_extent(problem: Problem, visited: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the map's corners: the problem's bounds, else the range of the points [n, map_over]."""
    indices = list(problem.map_indices)
    lower, upper = np.reshape([problem.bounds.get(n, (-np.inf, np.inf)) for n in problem.map_over], (-1, 2)).T
    for axis in range(len(indices)):
        bounds = np.array([lower[axis], upper[axis]])
        known = np.concatenate([bounds, *(points[:, axis] for points in visited)])
        known = known[np.isfinite(known)]
        least, most = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        lower[axis], upper[axis] = np.where(np.isfinite(bounds), bounds, [least, most])
        if not lower[axis] < upper[axis]:
            pad = max(1.0, 1e-3 * abs(least))
            lower[axis], upper[axis] = lower[axis] - pad, upper[axis] + pad
    return lower, upper
