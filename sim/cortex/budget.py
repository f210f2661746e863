"""A budget in instructions: what each operation of an export's step costs on an emulated processor."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...codegen.export.work import OPERATIONS, Work, iteration_cost
from ...codegen.model import Model
from ...runtime.errors import InputError
from .controller import EmulatedController
from .provocation import provoke
from .targets import find_target

_ITERATIONS = (1, 2, 4, 8, 16, 60)
"""Small values of `max_iterations` bring out the endings of an unfinished step, and large ones the rest."""
_STEPS = 60
"""With each of them."""
_HEADROOM = 1.03
"""On the most that was seen. No step meets the most in every operation, which leaves more room still."""
_UNSEEN = 2.0
"""Times its usual cost, for an operation that no step came to."""


@dataclass(frozen=True)
class InstructionBudget:
    """For `export`: has it measure the controller on `target`, and hold every step to `instructions`.

    Without `instructions`, the export states the worst step that its `max_iterations` allows.
    """

    target: str
    instructions: int | None = None

    def __post_init__(self) -> None:
        find_target(self.target)
        if self.instructions is not None and not self.instructions > 0:
            raise InputError(f"the budget must be a positive number of instructions, not {self.instructions}")

    def measure(self, folder: Path) -> Work:
        """The most that each operation takes, in the export in `folder`, under provocation."""
        problem, random = Model.load(folder / "model").problem, np.random.default_rng(0)
        with EmulatedController(folder, self.target, itemised=True) as controller:
            for iterations in _ITERATIONS:
                controller.configure(max_iterations=iterations)
                provoke(controller, problem, _STEPS, random)
            if controller.manifest.track_length:  # as after any change that leaves the tables behind
                controller.configure(max_iterations=4, margin_stages=problem.controller.margin_stages + 1)
                provoke(controller, problem, _STEPS, random)
            seen = dict(zip((operation.name for operation in OPERATIONS), controller.itemise(), strict=True))
        iteration = iteration_cost(seen)
        costs = {
            operation.name: round(_HEADROOM * seen[operation.name] or _UNSEEN * operation.usual * iteration)
            for operation in OPERATIONS
        }
        return Work(costs, self.instructions, self.target)
