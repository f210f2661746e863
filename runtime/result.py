"""What a controller's step returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ABSURD = 1e12
"""A larger argument is BAD_INPUT, as in NAME_constants.h."""


class Status(IntEnum):
    """How a step ended. The values are those of the C enumeration. The input is always within its limits."""

    OK = 0
    """Solved to an optimality of 1e-3, and the plan keeps every limit with its margin."""
    MARGIN_UNMET = 1
    """Solved, and the plan keeps every limit, but not every margin: the probability is not promised."""
    LIMIT_UNMET = 2
    """Solved, but the state or the plan is outside a limit."""
    OUT_OF_BUDGET = 3
    """Not solved in time; the input is the best found, and no worse than the last plan's."""
    BAD_INPUT = 4
    """An argument was not finite or absurdly large; the input comes from the last good plan."""
    NUMERICAL_FAILURE = 5
    """The model or the solver broke down; the input comes from the last good plan."""

    @property
    def solved(self) -> bool:
        """Whether the input is the solution of this step's problem."""
        return self <= Status.LIMIT_UNMET


@dataclass(frozen=True, eq=False)
class StepResult:
    """The command, and the plan behind it."""

    u: Array
    """The input to apply, [nu]."""
    status: Status
    x_plan: Array
    """Planned states, [N + 1, nx]."""
    u_plan: Array
    """Planned inputs, [N, nu]."""
    modes: NDArray[np.integer]
    """The most likely mode at each stage, as an index into the model's modes, [N]."""
    time: float = 0.0
    """Seconds that the step took."""
    iterations: int = 0
    """Factorisations for the `c` back end; the solver's own count otherwise."""
    unknown_mode: bool = False
    """No mode explains the recent residuals."""
    fallback: bool = False
    """A second controller supplied the input after the first had failed."""
    optimality: float = float("nan")
    """How far the plan is from the solution, as docs/controller.md defines it; NaN where it is not known."""
    learnt_share: float = 1.0
    """How much of the learnt model is in use. It falls from 1 while the nominal model predicts better."""


@dataclass(frozen=True, eq=False)
class StageData:
    """The optimal control problem that a step solved, in full.

    minimise    sum_k (e_k' Q e_k + v_k' R v_k) + e_N' P e_N + sum_k penalty_k . violation_k
                + sum_k damping_k . (y_k - anchor_k)^2
    subject to  x_{k+1} = f(x_k, u_k, parameters_k, mean_k + slope_k (y_k - anchor_k))
                input_lower <= u_k <= input_upper
                row_lower_k - violation_k <= problem.rows.matrix [x_k; u_k] <= row_upper_k + violation_k
                dt rate_lower <= u_k - u_{k-1} <= dt rate_upper

    with e = x - x_ref and v = u - u_ref. y holds the GP inputs of all rates, concatenated, and each rate
    uses its own part of the slope. A row that does not apply at a stage has infinite bounds there.
    x holds the manifest's `hidden` states after the measured ones.
    """

    x0: Array
    """[nx], after wrapping and delay compensation."""
    x_ref: Array
    """[N + 1, nx], on the same turn as the plan."""
    u_ref: Array
    """[N, nu]."""
    last_input: Array
    """u_{-1}, [nu]; NaN before the first step, when the first rate limit does not apply."""
    mean: Array
    """[N, rates]."""
    variance: Array
    """[N, rates]."""
    slope: Array
    """[N, GP inputs]."""
    anchor: Array
    """[N, GP inputs]."""
    input_lower: Array
    """[N, nu], or [nu] for all stages."""
    input_upper: Array
    row_lower: Array
    """[N + 1, rows], shrunk."""
    row_upper: Array
    """[N + 1, rows], shrunk."""
    penalty: Array
    """[rows], cost per unit of violation, before the surcharge of the near stages."""
    Q: Array
    R: Array
    P: Array
    parameters: Array
    """[parameters]; or, if some vary, a row for each stage that ends with their values a stage later."""
    damping: Array | float = 0.0
    """[N, GP inputs]. It keeps the plan where the slope holds, and is zero in ordinary tracking."""
    stage_penalty: Array | None = None
    """[N + 1, rows], the cost per unit of violation at each stage; None if it is `penalty` at all."""

    @property
    def penalties(self) -> Array:
        """[N + 1, rows], the cost per unit of violation at each stage."""
        given = self.penalty if self.stage_penalty is None else self.stage_penalty
        return np.broadcast_to(given, self.row_lower.shape)


class Stepper(Protocol):
    """What every controller offers, generated or not."""

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        """Compute the input for state `x`. `applied` is the input held since the last step, if known."""

    def reset(self) -> None:
        """Forget the plan and the history; keep the settings."""
