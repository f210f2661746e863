"""What the templates of the SQP and the QP are filled with."""

from typing import Any

from ..model import Model
from ..problem.expression import record
from ..problem.trim import output_states, regulator
from .bends import bends
from .ctext import literal
from .structure import Structure

_JUMPS = {
    "cell",
    "sign",
    "floor",
    "ceil",
    "fmod",
    "remainder",
    "copysign",
    "lt",
    "le",
    "eq",
    "ne",
    "not",
    "if_else_zero",
}


def solver_context(model: Model, structure: Structure, backend: str, precision: str) -> dict[str, Any]:
    """`model` holds the expanded problem."""
    problem = model.problem
    own_price = [False] * problem.nu + [*(problem.rows.penalty > 0)] + [False] * len(structure.limited)
    return {
        "linear": _is_linear(structure),
        "reuses_qp": backend == "c" and not (problem.rates or problem.varying),
        "priced": [not (own or hard) for own, hard in zip(own_price, structure.hard, strict=True)],
        "of_state": [j in structure.state_rows for j in range(len(structure.constraints))],
        "residual_gains": [
            (rate, i, gain if isinstance(gain, str) else literal(gain, precision))
            for i, row in enumerate(structure.E)
            for rate, gain in enumerate(row)
            if gain != 0.0
        ],
        "regulator": regulator(problem),
        "trim_given": [name in problem.trim for name in problem.variables],
        "trim_value": [problem.trim.get(name, 0.0) for name in problem.variables],
        "output_states": output_states(problem),
        "bends": bends(model),
        "checkpoint_spacing": 4,
    }


def _is_linear(structure: Structure) -> bool:
    """Whether one QP is exact. A constant Jacobian is not enough: Coulomb friction has one too."""
    if structure.linearisation.depends_on_z:
        return False
    return _JUMPS.isdisjoint(
        node[0] for node in record(list(structure.arguments.values()), [structure.after])
    )
