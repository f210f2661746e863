"""The figures of a study over its seeds, as the command, the report and results.json give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class RunFigures:
    """One run of the scenario: means over the seeds. Times are in seconds."""

    run: int
    name: str
    survey: bool
    steps: float
    cost: float
    cost_deviation: float | None
    nominal_cost: float | None
    broken_steps: float
    unsolved_steps: float
    unknown_mode_steps: float
    fallback_steps: float
    diverged_seeds: int
    map_accuracy: float | None
    median_step_time: float
    worst_step_time: float
    faded_steps: float = 0.0


def over_seeds(seeds: Sequence[Sequence[dict[str, Any]]]) -> list[RunFigures]:
    """Combine each seed's list of `RunResult.summary()`."""
    averaged = (
        *("steps", "cost", "nominal_cost", "broken_steps", "unsolved_steps", "unknown_mode_steps"),
        *("fallback_steps", "map_accuracy", "median_step_time"),
    )
    figures = []
    for index, runs in enumerate(zip(*seeds, strict=True), start=1):
        means: dict[str, Any] = {key: _mean([run[key] for run in runs]) for key in averaged}
        means["faded_steps"] = _mean([run.get("faded_steps", 0) for run in runs])
        spread = len(runs) > 1 and np.isfinite(means["cost"])
        figures.append(
            RunFigures(
                run=index,
                name=runs[0]["name"],
                survey=runs[0]["survey"],
                cost_deviation=float(np.std([run["cost"] for run in runs], ddof=1)) if spread else None,
                diverged_seeds=sum(run["diverged"] for run in runs),
                worst_step_time=max(run["worst_step_time"] for run in runs),
                **means,
            )
        )
    return figures


def table(figures: Sequence[RunFigures]) -> tuple[list[str], list[list[str]]]:
    """Headers and rows of text. A column that has nothing to say is left out."""

    def cost(run: RunFigures) -> str:
        if run.diverged_seeds:
            return "diverged"
        return _number(run.cost) + ("" if run.cost_deviation is None else f" ± {_number(run.cost_deviation)}")

    def if_any(values: list[float]) -> list[str]:
        return [_count(value) if any(values) else "" for value in values]

    columns = {
        "Run": [f"{run.run}  {run.name}".strip() for run in figures],
        "Steps": [_count(run.steps) for run in figures],
        "Cost": [cost(run) for run in figures],
        "Nominal cost": [_number(run.nominal_cost) for run in figures],
        "Limit broken": [_count(run.broken_steps) for run in figures],
        "Unsolved": if_any([run.unsolved_steps for run in figures]),
        "Unknown mode": if_any([run.unknown_mode_steps for run in figures]),
        "Learning faded": if_any([run.faded_steps for run in figures]),
        "Fallback": if_any([run.fallback_steps for run in figures]),
        "Map after": ["" if run.map_accuracy is None else f"{run.map_accuracy:.0%}" for run in figures],
        "Median step": [duration(run.median_step_time) for run in figures],
    }
    columns = {header: cells for header, cells in columns.items() if any(cells)}
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for factor, unit in ((1.0, "s"), (1e-3, "ms")):
        if seconds >= 0.9995 * factor:
            return f"{seconds / factor:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _number(value: float | None) -> str:
    if value is None:
        return ""
    if not np.isfinite(value):
        return "diverged"
    return f"{value:.0f}" if 100 <= value < 1e7 else f"{value:#.3g}".rstrip(".")


def _count(value: float) -> str:
    return f"{round(value, 2):g}"
