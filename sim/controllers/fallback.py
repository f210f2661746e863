"""A controller whose unsolved steps are handed to the MINLP."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.model import Model
from ...codegen.problem import MAX_DELAY_STEPS
from ...codegen.step.arguments import delay_steps
from ...runtime.result import Array, Stepper, StepResult
from ..plants.flaws import DelayLine
from .base import ReferenceController
from .factory import make_controller
from .regions import ModeMap


class Fallback:
    """Steps `controller`, and asks BONMIN whenever that ends unsolved.

    `solver` says who answered the last step: "generated" or "minlp". If BONMIN fails too, by a crash or a
    time-out, the step keeps the controller's own input and status. Settings that change the problem reach
    both solvers; any other attribute is the controller's.
    """

    def __init__(self, controller: Stepper, model: Model, mode_map: ModeMap | None, **options: Any) -> None:
        self.controller: Any = controller
        self._model, self._map, self._options = model, mode_map, options
        self._varying: dict[str, ArrayLike] = {}
        self._forget_history()
        self._minlp: ReferenceController | None = None
        self.minlp  # noqa: B018 (bad options are reported now, not at the first failure)

    def _forget_history(self) -> None:
        self.solver, self._steps_to_tell = "generated", 0
        self._replaced: Array | None = None
        self._sent: list[Array] = []
        self._actuators = DelayLine(self._model.problem)

    @property
    def minlp(self) -> ReferenceController:
        if self._minlp is None:
            self._minlp = make_controller("minlp", self._model, mode_map=self._map, **self._options)
        return self._minlp

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        """As the controller's `step`. A result from BONMIN has `fallback` set, and the MINLP's horizon."""
        result = self.controller.step(x, x_ref, u_ref, self._replaced if applied is None else applied)
        return self._settle(result, lambda: self._ask_minlp(x, x_ref, u_ref, applied))

    def track(self, x: ArrayLike, index: int, applied: ArrayLike | None = None) -> StepResult:
        """As the controller's `track`, along the reference that was compiled in."""

        def ask() -> StepResult:
            data = self.controller.stage_data()
            return self._ask_minlp(x, data.x_ref[:, : self._model.problem.nx], data.u_ref, applied)

        return self._settle(
            self.controller.track(x, index, self._replaced if applied is None else applied), ask
        )

    def _ask_minlp(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None
    ) -> StepResult:
        self.minlp.reset()
        self.minlp.set_parameters(self._varying)
        for u in self._sent:
            self.minlp.record(u)
        return self.minlp.step(x, x_ref, u_ref, applied)

    def _settle(self, result: StepResult, ask: Callable[[], StepResult]) -> StepResult:
        self.solver = "generated"
        if not result.status.solved:
            start = time.perf_counter()
            second = ask()
            elapsed = result.time + time.perf_counter() - start
            if second.status.solved:
                result = dataclasses.replace(second, fallback=True, unknown_mode=result.unknown_mode)
                self.solver, self._steps_to_tell = "minlp", delay_steps(self._model.problem) + 1
            result = dataclasses.replace(result, time=elapsed)
        # For as long as BONMIN's input may be acting, the controller is told what really was applied.
        held = self._actuators.push(result.u)
        self._replaced = held if self._steps_to_tell else None
        self._steps_to_tell = max(self._steps_to_tell - 1, 0)
        self._sent = [*self._sent[-MAX_DELAY_STEPS:], np.array(result.u)]
        return result

    def reset(self) -> None:
        self.controller.reset()
        self._forget_history()

    def set_map(self, source: Any) -> None:
        self.controller.set_map(source)
        self._map = source if source is None or callable(source) else self.controller.prepare_map(source)
        self._forget_minlp()

    def configure(self, **options: Any) -> None:
        self.controller.configure(**options)
        if "shrink" in options:
            self._options["shrink"] = options["shrink"]
            self._forget_minlp()

    def set_weights(self, weights: Mapping[str, float] | None = None, **matrices: ArrayLike | None) -> None:
        self.controller.set_weights(weights, **matrices)
        problem = self._model.problem
        changed = {"Q": problem.Q.copy(), "R": problem.R.copy()}
        changed |= {
            name: np.array(given, dtype=float) for name, given in matrices.items() if given is not None
        }
        for matrix, names in ((changed["Q"], problem.states), (changed["R"], problem.inputs)):
            np.fill_diagonal(
                matrix, [(weights or {}).get(name, matrix[i, i]) for i, name in enumerate(names)]
            )
        given, further = weights or {}, problem.change_weights
        self._change(
            **changed,
            weights={name: given.get(name, old) for name, old in problem.output_weights.items()},
            change_weights={name: given.get(f"change of {name}", old) for name, old in further.items()},
        )

    def set_bounds(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.controller.set_bounds(bounds)
        problem = self._model.problem
        limits = [
            dataclasses.replace(limit, lower=bounds[limit.name][0], upper=bounds[limit.name][1])
            if limit.name in bounds
            else limit
            for limit in problem.limits
        ]
        boxes = {name: pair for name, pair in bounds.items() if name in problem.signals}
        self._change(bounds={**problem.bounds, **boxes}, limits=limits)

    def set_probability(self, probability: float) -> None:
        self.controller.set_probability(probability)
        self._change(probability=probability)

    def set_parameters(self, parameters: Mapping[str, ArrayLike]) -> None:
        self.controller.set_parameters(parameters)
        problem = self._model.problem
        self._varying |= {name: np.array(parameters[name]) for name in problem.varying if name in parameters}
        if fixed := {name: value for name, value in parameters.items() if name not in problem.varying}:
            self._change(parameters={**problem.parameters, **fixed})

    def _change(self, **changes: Any) -> None:
        self._model = self._model.replace(problem=self._model.problem.replace(**changes))
        self._forget_minlp()

    def _forget_minlp(self) -> None:
        self.close()
        self._minlp = None

    def close(self) -> None:
        """End BONMIN's process. The controller stays usable."""
        if self._minlp:
            self._minlp.close()

    def __enter__(self) -> Fallback:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "controller":
            raise AttributeError(name)
        return getattr(self.controller, name)


def with_fallback(
    controller: Stepper,
    model: Model,
    mode_map: ModeMap | None = None,
    horizon: int | None = None,
    time_limit: float = 30.0,
) -> Fallback:
    """`controller`, with the MINLP behind it. The other arguments are those of `make_controller`."""
    shrink = bool(getattr(controller, "options", {}).get("shrink", model.problem.controller.shrink))
    return Fallback(controller, model, mode_map, horizon=horizon, time_limit=time_limit, shrink=shrink)
