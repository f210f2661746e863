"""IPOPT on a transcribed problem, and on exactly the problem that a generated controller solved."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...codegen.problem import Problem
from ...codegen.problem.expansion import expand
from ...runtime.result import StageData
from .transcription import Answer, Instance, Solution, Trajectory, Transcription, with_hidden_states

QUIET = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False, "calc_lam_p": False}

# The transcription scales the problem. IPOPT's own scaling would divide the cost by the penalty, and its
# relaxed bounds would move the solution: both lose the digits that a comparison needs.
ORDINARY = {"print_level": 0, "sb": "yes", "nlp_scaling_method": "none", "max_iter": 500}
TIGHT = {
    **ORDINARY,
    "max_iter": 1500,
    "tol": 1e-11,
    "compl_inf_tol": 1e-11,
    "constr_viol_tol": 1e-11,
    "acceptable_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-7,
    "acceptable_iter": 8,
    "bound_relax_factor": 0.0,
}


class Ipopt:
    """One IPOPT instance for a finished program."""

    def __init__(self, program: dict[str, ca.SX], options: dict[str, Any]) -> None:
        self._solver = ca.nlpsol("ipopt", "ipopt", program, {**QUIET, "ipopt": options})

    def solve(self, instance: Instance) -> Answer:
        result = self._solver(**instance.arguments)
        stats = self._solver.stats()
        unknowns = result["x"].full().ravel()
        return Answer(unknowns, stats["success"], stats["return_status"], stats["iter_count"])


def solve_stage_data(
    problem: Problem, data: StageData, guess: Trajectory | None = None, first_input: ArrayLike | None = None
) -> Solution:
    """Solve the problem that `data` states, to tight tolerances. Check `solved` on the result.

    Args:
        guess: states and inputs to start from; by default the reference. A nonlinear problem may have
            several local minima, and this picks among them.
        first_input: hold the first input at this value. The rise in cost is what that input loses.
    """
    problem = expand(problem)
    guess = guess and with_hidden_states(problem, data, guess)
    sides = np.isfinite([data.row_lower, data.row_upper])
    transcription, solver = _solver(problem, sides.tobytes(), sides.shape)
    first = None if first_input is None else np.asarray(first_input, dtype=float)
    instance = transcription.instance(data, guess or (data.x_ref, data.u_ref), first)
    solution = transcription.solution(instance, solver.solve(instance))
    if not solution.solved and np.isfinite(solution.x).all() and np.isfinite(solution.u).all():
        # Scales taken at a poor guess can be far off. Take them again where IPOPT stopped.
        instance = transcription.instance(data, (solution.x, solution.u), first)
        solution = transcription.solution(instance, solver.solve(instance))
    return solution


@lru_cache(maxsize=8)
def _solver(problem: Problem, sides: bytes, shape: tuple[int, ...]) -> tuple[Transcription, Ipopt]:
    transcription = Transcription(problem, *np.frombuffer(sides, bool).reshape(shape))
    return transcription, Ipopt(transcription.finish(), TIGHT)
