"""The measured rate of broken limits against the promised probability."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from ..loop import Flight
from .findings import Finding, Verdict, judged, skipped

CONFIDENCE = 0.95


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


def check_limits(flights: Sequence[Flight], *, judge: bool, prove: bool) -> Finding:
    """A miss if the whole interval lies above 1 - p or, with `prove`, if any of it does."""
    problem, diverged = flights[0].problem, sum(flight.diverged for flight in flights)
    if not problem.rows.names and not diverged:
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
