"""How much of each flaw an export tolerates, in the world that its own model describes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.problem.trim import linearisation, regulator
from ...runtime.result import Array
from ..plants.modes import ModelPlant
from ..scenario.flight import Flight, fly
from .findings import Finding, judged, skipped
from .promise import rate_interval
from .solvers import Tick
from .subject import Subject

NAMES = ("max_noise", "max_delay", "max_lag", "max_drift", "max_gusts")
ERROR_GROWTH = 2.0
"""A flaw is tolerated until the RMS error is this many times that without it, or the promise is refuted."""
OCTAVES = 7
"""From the least size that is tried to the largest, less one rung."""
STIR = 0.01
"""Where nothing is learnt, noise worth this share of the inputs' range gives an error to compare."""


@dataclass(frozen=True)
class _Flaw:
    measure: str
    least: float
    plant: Callable[[float], dict[str, Any]]
    """The plant's arguments for a size."""
    units: Mapping[str, float]
    """What a size of 1 is for each quantity, where they differ."""


def check_tolerance(
    subject: Subject, flown: Flight, ranges: Array, steps: int, halvings: int, tick: Tick
) -> list[Finding]:
    """Follow `flown`'s reference with one flaw at a time, and bisect for the largest size tolerated."""
    if not steps:
        return [skipped(name, "no steps were asked for") for name in NAMES]
    problem, controller, steps = subject.problem, subject.controller(), min(steps, flown.steps)
    push = _disturbance(subject, flown, ranges)
    stirred = (
        {} if problem.rates else {"gusts": {name: (size, problem.dt / 100) for name, size in push.items()}}
    )
    columns = zip(problem.parameters.items(), flown.parameters.T, strict=True)
    parameters = {name: course for (name, default), course in columns if (course != default).any()}

    def flight(flaws: dict[str, Any]) -> Flight:
        plant = ModelPlant(subject.model, **stirred | flaws)
        return fly(problem, controller, plant, flown.reference, steps, parameters=parameters)

    flawless = flight({})
    if flawless.diverged:
        return [skipped(name, "the controller diverges on its own model") for name in NAMES]
    findings, rungs = [], 2**halvings - 1
    for done, (name, flaw) in enumerate(zip(NAMES, _flaws(flawless, push), strict=True)):
        tick(done, len(NAMES))
        sizes = flaw.least * 2 ** (np.arange(rungs) * OCTAVES / rungs)
        good, bad, detail = -1, rungs, "the most that was tried"
        while bad - good > 1:
            rung = (good + bad) // 2
            if fault := _fault(flight(flaw.plant(sizes[rung])), flawless):
                bad, detail = rung, f"at {sizes[rung]:.2g}, {fault}"
            else:
                good = rung
        size = sizes[good] if good >= 0 else 0.0
        amounts = {key: size * unit for key, unit in flaw.units.items()}
        if size and amounts:
            detail = ", ".join(f"{key} {amount:.2g}" for key, amount in amounts.items()) + f"; {detail}"
        finding = judged(name, flaw.measure, size, None, detail)
        finding.figures.update(amounts)
        findings.append(finding)
    return findings


def _flaws(flawless: Flight, push: Mapping[str, float]) -> list[_Flaw]:
    """In the order of NAMES. Each comes on top of what the problem declares."""
    problem, duration = flawless.problem, flawless.steps * flawless.problem.dt
    rms = np.sqrt(np.mean(problem.difference(flawless.x, flawless.x_ref) ** 2, axis=0))
    error, horizon = dict(zip(problem.states, rms.tolist(), strict=True)), problem.horizon * problem.dt

    def noise(size: float) -> dict[str, Any]:
        declared = problem.state_noise
        return {
            "sensor_noise": {n: float(np.hypot(size * e, declared.get(n, 0.0))) for n, e in error.items()}
        }

    def lag(size: float) -> dict[str, Any]:
        return {"lag": {name: problem.lag.get(name, 0.0) + size for name in problem.inputs}}

    def drift(size: float) -> dict[str, Any]:
        return {"drift": dict.fromkeys(problem.inputs, -size / duration)}

    def gusts(size: float) -> dict[str, Any]:
        return {"gusts": {name: (size * unit, horizon) for name, unit in push.items()}}

    step = problem.dt / 8
    return [
        _Flaw("sensor noise tolerated, in RMS errors of each state", 1 / 16, noise, error),
        _Flaw("seconds of further delay tolerated", step, lambda size: {"delay": problem.delay + size}, {}),
        _Flaw("seconds of further lag tolerated", step, lag, {}),
        _Flaw(f"share of the inputs' gain that may be lost in {duration:.3g} s", 1 / 128, drift, {}),
        _Flaw(f"gusts of {horizon:.3g} s tolerated, in deviations of the noise", 1 / 8, gusts, push),
    ]


def _disturbance(subject: Subject, flown: Flight, ranges: Array) -> dict[str, float]:
    """The deviation of the white noise that acts without any flaw, by rate."""
    problem = subject.problem
    if problem.rates:
        variance = subject.model.predict_plant(flown.signals)[1]
        return dict(zip(problem.rates, np.sqrt(np.median(variance, axis=(0, 1))).tolist(), strict=True))
    trim = regulator(problem)
    by_input = linearisation(problem)(trim.x, trim.u, problem.parameter_values)[2].full()
    sizes = np.linalg.norm(by_input * STIR * ranges, axis=1) / problem.dt
    return {name: size for name, size in zip(problem.states, sizes.tolist(), strict=True) if size}


def _squared_error(flight: Flight) -> float:
    """The cost, with the inputs counted from their reference."""
    problem = flight.problem
    moves = flight.u - flight.reference_signals[:-1, problem.nx : problem.nx + problem.nu]
    return flight.cost + float(np.sum(moves @ problem.R * moves) - np.sum(flight.u @ problem.R * flight.u))


def _fault(flight: Flight, flawless: Flight) -> str:
    """Why a flight does not count as tolerated; empty if it does."""
    if flight.diverged:
        return "it diverges"
    broken, usually = (np.asarray(one.broken.any(axis=1)) for one in (flight, flawless))
    if rate_interval([broken])[0] > max(1 - flight.problem.probability, usually.mean()):
        return f"limits break in {broken.mean():.0%} of the steps"
    growth = np.sqrt(_squared_error(flight) / max(_squared_error(flawless), np.finfo(float).tiny))
    return "" if growth <= ERROR_GROWTH else f"the error is {growth:.2g} times as large"
