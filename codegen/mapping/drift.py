"""Drift within a mode: a slow offset and gain that a run shares over all the ground that it crosses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..gp.samples import Samples
from ..problem import Problem
from ..problem.push import input_push
from ..problem.rowwise import rowwise
from .chain import chain_posterior, elapsed_steps
from .learnt import Learnt

LEAST_GAIN = 0.015
"""The deviation of the actuators' gain between runs that is allowed for even if the logs showed none. A
battery's charge moves it by about this much, and one log cannot show that."""
_USUAL_TIME = 120.0  # seconds, where the logs showed no drift
_FARTHEST = 2.0  # deviations: what lies beyond is left for `unknown`
_NEGLIGIBLE = 0.1  # of the noise's deviation
_MOST_SAMPLES, _MOST_KNOTS, _ROUNDS = 2000, 24, 2
_UNEXPLAINED = 4.0  # deviations, at which a sample is as likely to be of no mode


def pushes(problem: Problem, z: np.ndarray) -> np.ndarray:
    """What a drifting gain multiplies [n, rates]; 0 where a table of residuals does not say."""
    x, u = z[:, : problem.nx], z[:, problem.nx : len(problem.variables)]
    with np.errstate(all="ignore"):
        push = rowwise(input_push(problem), x, u, problem.parameter_values)
    return np.where(np.isfinite(push), push, 0.0)


def noise_factors(model: Learnt, leverage: np.ndarray) -> np.ndarray:
    """On the noise's variance [n, rates]: a learnt term that hardly moved the state is hardly known."""
    return np.clip(model.flaws.leverage / np.maximum(leverage, 1e-100), 1.0, 1e6) ** 2


def without_drift(model: Learnt, samples: Samples, cue_scores: np.ndarray) -> Samples:
    """The run less its likeliest drift, found by expectation-maximisation over the modes."""
    flaws, push = model.flaws, pushes(model.problem, samples.z)
    effects = np.stack(
        [np.broadcast_to(flaws.offset, push.shape), np.maximum(flaws.gain, LEAST_GAIN) * push], 2
    )
    rows = slice(None, None, 1 + len(samples) // _MOST_SAMPLES)
    room = (effects[rows] ** 2).sum(axis=2)
    if (
        room.mean(axis=0) < _NEGLIGIBLE**2 * np.min([[gp.noise for gp in gps] for gps in model.gps], axis=0)
    ).all():
        return samples

    # The drift is linear between knots, at which it has an Ornstein-Uhlenbeck prior.
    lasts, t = flaws.drift_time or _USUAL_TIME, samples.t - samples.t.min()
    knots = np.linspace(0, max(t.max(), model.problem.dt), int(min(2 + 2 * t.max() / lasts, _MOST_KNOTS)))
    prior = np.kron(np.eye(2), np.linalg.inv(np.exp(-np.abs(knots[:, None] - knots) / lasts)))
    hats = np.maximum(1 - np.abs(t[rows, None] - knots) / knots[1], 0)
    mean, variance = model.predict(samples.z[rows])
    variance = variance * noise_factors(model, samples.leverage[rows])[:, None]
    errors = np.clip(samples.residual[rows, None] - mean, -1e100, 1e100)
    steps = elapsed_steps(samples.t[rows], model.problem.dt * rows.step)
    worth = np.full(len(steps), min(model.evidence_weight * rows.step, 1.0))

    drift = np.zeros(push.shape)
    for attempt in range(_ROUNDS):
        band = variance + (room[:, None] if attempt == 0 else 0.0)
        known = -0.5 * ((errors - drift[rows, None]) ** 2 / band + np.log(band)).sum(axis=2)
        unknown = -0.5 * (_UNEXPLAINED**2 + push.shape[1] + np.log(band).sum(axis=2).mean(axis=1))
        density = np.column_stack([np.maximum(known, unknown[:, None] - 1e6), unknown])
        shares = chain_posterior(density, worth, steps, cues=cue_scores[rows])[:, :-1, None]
        weights = (
            worth[:, None, None]
            * shares
            * (np.abs(errors - drift[rows, None]) < _UNEXPLAINED * band**0.5)
            / variance
        )
        for rate in range(push.shape[1]):
            design = (effects[rows, rate, :, None] * hats[:, None]).reshape(len(hats), -1)
            gram = (design.T * weights[..., rate].sum(axis=1)) @ design
            found = np.linalg.solve(gram + prior, design.T @ (weights * errors)[..., rate].sum(axis=1))
            along = [np.interp(t, knots, part) for part in found.clip(-_FARTHEST, _FARTHEST).reshape(2, -1)]
            drift[:, rate] = (effects[:, rate] * np.transpose(along)).sum(axis=1)
    return replace(samples, residual=samples.residual - drift)
