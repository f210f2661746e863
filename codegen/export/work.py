"""What each operation of a step costs, and the budget that a step is held to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

from ...runtime.errors import InputError


@dataclass(frozen=True)
class Operation:
    name: str
    usual: float
    """Its cost where none has been measured, in active-set iterations: about that of the examples."""
    meaning: str


OPERATIONS = (
    Operation("opening", 0.5, "the arguments, and the correction"),
    Operation("guessing", 0.5, "a first plan"),
    Operation("posing", 3.0, "a linearisation with new modes, GPs and margins"),
    Operation("relinearising", 1.75, "one without"),
    Operation("factoring", 0.6, "the Riccati recursion over all stages, with no constraint in play"),
    Operation("holding", 0.72, "the same with constraints"),
    Operation("sweeping", 0.12, "its step, and the search for stages that meet a constraint"),
    Operation("reviewing", 0.14, "the active set that follows, in all stages"),
    Operation("deciding", 0.02, "whether the QP is solved"),
    Operation("interior", 1.75, "an iteration of the interior-point method"),
    Operation("switching", 0.25, "to that method, or from it"),
    Operation("judging", 0.5, "how far the QP's step strays from the model"),
    Operation("weighing", 0.5, "what it gains"),
    Operation("simulating", 0.75, "a trial plan and its merit"),
    Operation("scanning", 0.25, "another pass over the plan"),
    Operation("concluding", 0.25, "the last step, and the plan's status"),
    Operation("adopting", 0.25, "the best plan of an unfinished step"),
    Operation("replacing", 2.5, "the last good plan's feedback, after a failure"),
    Operation("finishing", 0.125, "keeping the plan, and limiting the input"),
)
"""Everything that a step does belongs to one of them."""

_SMALL, _SET_ASIDE = 20, 10
"""Beyond a small `max_iterations`, so many of them pay for the overhead. With that, 34 keeps quad2d within
the 1.6 million instructions that models of format 1 were sized for; without, it takes 2.0."""


def _usable(iterations: int) -> int:
    return max(min(iterations, _SMALL), iterations - _SET_ASIDE)


def iteration_cost(costs: Mapping[str, float]) -> float:
    sweep = sum(costs[name] for name in ("sweeping", "reviewing", "deciding"))
    return max(costs["factoring"], costs["holding"]) + sweep


@dataclass(frozen=True)
class Work:
    """The costs of `OPERATIONS` by name, and the most that one step may take, in the same unit."""

    costs: Mapping[str, float]
    budget: float | None = None
    target: str = ""
    """The processor whose instructions are that unit, if they were measured."""
    operations: ClassVar = OPERATIONS
    small: ClassVar = _SMALL
    set_aside: ClassVar = _SET_ASIDE

    def __post_init__(self) -> None:
        if self.budget is not None and not self.budget >= self.least:
            raise InputError(
                f"a budget of {self.budget:,.0f} instructions is too small: on a {self.target}, a step with "
                f"a single iteration can take {self.least:,.0f}. Raise it, or shorten the horizon"
            )

    @classmethod
    def usual(cls) -> "Work":
        return cls({operation.name: operation.usual for operation in OPERATIONS})

    @property
    def iteration(self) -> float:
        """Of the active-set method, with constraints in play at every stage."""
        return iteration_cost(self.costs)

    @property
    def closing(self) -> float:
        """Of an unfinished step: the last plan and a new one are simulated, and the better one is kept."""
        simulating, scanning = self.costs["simulating"], self.costs["scanning"]
        return simulating + max(simulating, 2 * scanning) + self.costs["adopting"] + self.costs["finishing"]

    @property
    def overhead(self) -> float:
        """What `max_iterations` does not count."""
        return sum(self.costs[name] for name in ("opening", "posing", "judging", "concluding")) + self.closing

    @property
    def least(self) -> float:
        """What a step takes whatever its budget; a first one guesses, and need not be judged."""
        judged = self.costs["judging"] + self.costs["concluding"]
        first = self.overhead + max(self.costs["guessing"] - judged, 0) + self.iteration
        return max(first, self.costs["opening"] + self.costs["replacing"] + self.costs["finishing"])

    def worst(self, iterations: int) -> float:
        """The most that a step takes, with `iterations` for `max_iterations` times `sqp_iterations`."""
        allowed = max(self.overhead + _usable(iterations) * self.iteration, self.least)
        return min(allowed + self.costs["replacing"], self.budget or math.inf)

    def statement(self, iterations: int) -> str:
        """The worst step in words, for measured costs."""
        worst = self.worst(iterations)
        room = min(_usable(iterations), (worst - self.overhead) / self.iteration)
        return (
            f"On a {self.target}, a step takes at most {worst:,.0f} instructions (not cycles). Posing the "
            f"problem, judging the plan and ending safely take up to {self.overhead:,.0f}, which leaves "
            f"{room:.1f} iterations of {self.iteration:,.0f}."
        )

    def in_iterations(self) -> list[float]:
        """The costs, in the order of `OPERATIONS`."""
        return [self.costs[operation.name] / self.iteration for operation in OPERATIONS]


class Budget(Protocol):
    """What `export` takes as its `budget`, such as `hgpmpc.sim.cortex.InstructionBudget`."""

    def measure(self, folder: Path) -> Work:
        """The costs of the export whose sources are in `folder`."""
