"""Score a model on logs that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...runtime.errors import InputError
from ..gp import GaussianProcess
from ..gp.samples import Samples
from ..logs import unify_labels
from ..mapping.labels import label
from ..model import UNKNOWN_MODE, Model
from .data import mode_data
from .horizon import HorizonScore, Mean, Trial, score_horizon


def score_tests(
    model: Model,
    pooled: Sequence[GaussianProcess],
    tests: Sequence[Samples],
    training: Sequence[Samples],
) -> tuple[list[HorizonScore], list[str]]:
    """Return each test log's errors over a horizon, and warnings."""
    scores, warnings = [], []
    for run in tests:
        if run.log is None:
            raise InputError(
                f"{run.source}: a test needs a log of states and inputs, not a table of residuals."
            )
        if any(run.digest == other.digest for other in training):
            warnings.append(f"{run.source} is among the logs that were fitted, so it is no test.")
        modes = _modes(model, run, warnings)
        trials = []
        for mode in np.unique(modes[modes >= 0]).tolist():
            rows = np.flatnonzero(modes == mode)
            models = {"pooled": pooled, "per_mode": model.gps[mode]}
            means = {name: [*map(_mean, gps)] for name, gps in models.items() if gps}
            trials.append(
                Trial(mode_data(model.problem, [(run, rows)], [0]), np.ones(len(rows), bool), means)
            )
        if score := trials and score_horizon(model.problem, run.source, trials):
            scores.append(score)
        else:
            warnings.append(f"{run.source} has too few consecutive steps in the model's modes to be scored.")
    return scores, warnings


def _mean(gp: GaussianProcess) -> Mean:
    return lambda _, inputs: gp.mean(inputs)


def _modes(model: Model, run: Samples, warnings: list[str]) -> np.ndarray:
    """Each sample's place among the model's modes, or -1: by its label, else by what `label` finds."""
    if len(model.modes) == 1 or not len(run):
        return np.zeros(len(run), int)
    names, codes = np.unique(np.full(len(run), "") if run.modes is None else run.modes, return_inverse=True)
    spelt = unify_labels([*names.tolist(), *model.modes])
    known = {spelt[mode]: place for place, mode in enumerate(model.modes)}
    places = np.array([known.get(spelt[name], -1) for name in names.tolist()])
    if strange := [name for name in names[places < 0].tolist() if name not in ("", UNKNOWN_MODE)]:
        warnings.append(
            f"{run.source}: the model has no mode {', '.join(strange)}, so the likeliest is used."
        )
    modes = places[codes]
    if (modes < 0).any():
        likeliest = label(model, run).probabilities[:, : len(model.modes)].argmax(axis=1)
        modes = np.where(modes < 0, likeliest, modes)
    return modes
