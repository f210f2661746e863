"""The promise: the limits that were asked for, the GPs that it rests on, and how often it was broken."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, chdtri

from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.problem.limits import Limit
from ...codegen.problem.residual import residuals_along
from ...codegen.problem.tracing import symbols
from ..scenario.flight import Flight
from .episodes import Episode, spread_over
from .findings import Finding, Verdict, judged, skipped

CONFIDENCE = 0.95
BAND = 0.99
RESIDUAL_STEPS = 5000


def rate_interval(runs: Sequence[np.ndarray]) -> tuple[float, float]:
    """A confidence interval for the share of broken steps, given for each run whether each step was broken.

    It is Clopper and Pearson's. Broken steps come in bursts, which makes a rate less certain, so for
    the upper end the counts are divided by the length of a typical burst. The lower end is left as it is:
    one long burst must not pass for bad luck.
    """
    edges = [np.flatnonzero(np.diff(np.concatenate([[0], run, [0]]))) for run in runs]
    bursts = np.concatenate([run[1::2] - run[::2] for run in edges])
    broken, steps, tail = int(bursts.sum()), sum(map(len, runs)), (1 - CONFIDENCE) / 2
    typical = np.sum(bursts**2) / broken if broken else 1.0
    lower = betaincinv(broken, steps - broken + 1, tail) if broken else 0.0
    upper = betaincinv(broken / typical + 1, (steps - broken) / typical, 1 - tail) if broken < steps else 1.0
    return float(lower), float(upper)


def check_scenario(written: Problem | None, exported: Problem) -> Finding:
    """Whether the export keeps all that the problem in the scenario's file asks for. It may be stricter."""
    if written is None:
        return skipped("scenario", "there is no problem file to compare with")
    kept, faults = _demands(exported), []
    for name, terms, lower, upper, waivers in _demands(written):
        same = [(low, high) for _, other, low, high, more in kept if other == terms and more <= waivers]
        lows, highs = zip((-np.inf, np.inf), *same, strict=True)
        if max(lows) < lower or min(highs) > upper:
            faults.append(
                f"{name} is {lower:g} to {upper:g}, and {max(lows):g} to {min(highs):g} in the export"
            )
    if exported.probability < written.probability:
        faults.append(
            f"the probability is {written.probability:g}, and {exported.probability:g} in the export"
        )
    for name, noise in written.state_noise.items():
        if (covered := exported.state_noise.get(name, 0.0)) < noise:
            faults.append(f"the noise of {name!r} is {noise:g}, and {covered:g} in the export")
    return judged("scenario", "limits in the file that the export lacks", len(faults), 0, "; ".join(faults))


def _demands(problem: Problem) -> list[tuple[str, dict[str, float], Any, Any, set[str]]]:
    """Each limit of any kind: its name, its terms, its sides, and what makes it less than a full limit."""
    outputs = problem.recorded_outputs.vector(*symbols(*problem.sizes))
    meaning = {name: f"{name} = {outputs[i]}" for i, name in enumerate(problem.output_names)}
    bounds = [
        Limit({name: 1.0}, lower=low, upper=high, name=name) for name, (low, high) in problem.bounds.items()
    ]
    demands = [
        (
            repr(limit.name),
            {meaning.get(name, name): factor for name, factor in limit.terms.items()},
            limit.lower,
            limit.upper,
            {*["terminal"] * limit.terminal, *["penalty"] * (limit.penalty is not None)},
        )
        for limit in (*bounds, *problem.limits)
    ]
    rates = problem.rate_limits.items()
    return demands + [(f"the rate of {n!r}", {f"{n}'": 1.0}, *sides, set()) for n, sides in rates]


def check_residuals(model: Model, episodes: Sequence[Episode], allowed: float) -> Finding:
    """Whether the robot is the one that the GPs describe, which broken limits show only beside a limit.

    A step is unexplained if its residuals lie outside the band of every mode, so a wrong map does not count.
    """
    problem = model.problem
    if not problem.rates:
        return skipped("residuals", "nothing is learnt")
    stages, errors = [], []
    with np.errstate(all="ignore"):
        for episode in episodes:
            flight = episode.flight
            signals, residual = residuals_along(problem, flight.measured, flight.u, flight.parameters)
            stages.append(signals)
            errors.append(residual)
        chosen = sorted(spread_over(sum(map(len, stages)), RESIDUAL_STEPS))
        mean, variance = model.predict(np.vstack(stages)[chosen])
        residual = np.vstack(errors)[chosen][:, None]
        squares = (residual - mean) ** 2 / variance
    nearest = squares[np.arange(len(chosen)), squares.sum(axis=2).argmin(axis=1)]
    outside = ~(nearest.sum(axis=1) <= chdtri(len(problem.rates), 1 - BAND))
    lower, upper = rate_interval([outside])
    detail = f"{outside.sum()} of {len(outside)} steps; {CONFIDENCE:.0%} interval {lower:.2g} to {upper:.2g}"
    if outside.any():
        detail += f"; most often in {problem.rates[np.bincount(nearest[outside].argmax(axis=1)).argmax()]!r}"
    measure = f"share of steps outside the {BAND:.0%} band of every mode"
    finding = judged("residuals", measure, outside.mean(), allowed, detail, lower=lower, upper=upper)
    return dataclasses.replace(finding, verdict=Verdict.PASS if lower <= allowed else Verdict.MISS)


def check_limits(flights: Sequence[Flight], *, judge: bool, prove: bool) -> Finding:
    """A miss if the whole interval lies above 1 - p or, with `prove`, if any of it does."""
    problem, diverged = flights[0].problem, sum(flight.diverged for flight in flights)
    if problem.rows.terminal.all() and not diverged:
        return skipped("limits", "the problem has no state limits")
    runs = [np.asarray(flight.broken.any(axis=1)) for flight in flights]
    broken, steps, risk = sum(int(run.sum()) for run in runs), sum(map(len, runs)), 1 - problem.probability
    lower, upper = rate_interval(runs)
    detail = f"{broken} of {steps} steps; {CONFIDENCE:.0%} interval {lower:.2g} to {upper:.2g}"
    counts = sum(flight.broken.sum(axis=0) for flight in flights)
    if broken:
        detail += f"; most often {problem.rows.names[int(np.argmax(counts))]!r}"
    if diverged:
        detail += f"; {diverged} runs diverged"
    elif judge and lower <= risk < upper:
        detail += "; more steps are needed to prove the promise"
    finding = judged(
        "limits",
        "share of steps with a broken limit",
        broken / steps,
        round(risk, 12) if judge else None,
        detail,
        broken=broken,
        steps=steps,
        lower=lower,
        upper=upper,
    )
    kept = (upper if prove else lower) <= risk and not diverged
    return dataclasses.replace(finding, verdict=Verdict.PASS if kept else Verdict.MISS) if judge else finding
