"""Training with the labels withheld: the modes are found, and only then compared with the plant's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...codegen.fitting.discovery import Discovery, discover
from ...codegen.gp.samples import Samples
from ...codegen.problem import Problem
from ..scenario.flight import Flight
from .runs import flight_samples


@dataclass(frozen=True)
class Found:
    """The modes that the training logs showed."""

    discovery: Discovery
    agreement: float | None
    """The share of the samples that got the plant's mode, if the plant tells it."""

    def __str__(self) -> str:
        count = len(self.discovery.modes)
        text = f"Found {count} mode{'s' * (count != 1)} in training logs with no labels"
        return text + (
            "." if self.agreement is None else f", and the true one of {self.agreement:.0%} of the samples."
        )


def find_modes(problem: Problem, flights: Mapping[str, Flight], modes: int | str) -> Found:
    """Each mode is then named after the plant's that it matches best, so that maps can be compared."""
    found = discover(problem, [flight_samples(flight, name) for name, flight in flights.items()], modes)
    if not all(all(flight.modes) for flight in flights.values()):
        return Found(found, None)
    given = np.concatenate([np.asarray(run.modes) for run in found.runs])
    truth = np.concatenate(
        [
            np.array(flight.modes)[np.round(run.t / problem.dt).astype(int)]
            for flight, run in zip(flights.values(), found.runs, strict=True)
        ]
    )
    true_names = sorted(set(truth.tolist()))
    shared = np.array(
        [[np.sum((given == ours) & (truth == true)) for true in true_names] for ours in found.modes]
    )
    rows, columns = linear_sum_assignment(shared, maximize=True)
    names = {mode: f"extra {mode}" for mode in found.modes}
    names |= {found.modes[row]: true_names[column] for row, column in zip(rows, columns, strict=True)}

    def renamed(runs: Sequence[Samples]) -> tuple[Samples, ...]:
        return tuple(
            replace(run, modes=np.array([names.get(mode, mode) for mode in np.asarray(run.modes)], dtype=str))
            for run in runs
        )

    found = replace(
        found, samples=renamed(found.samples), runs=renamed(found.runs), modes=tuple(names.values())
    )
    return Found(found, float(shared[rows, columns].sum() / len(truth)))
