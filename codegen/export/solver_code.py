"""What the templates of the SQP and the QP are filled with."""

from typing import Any

import casadi as ca

from ..model import Model
from ..problem.trim import output_states, regulator
from .bends import bends
from .ctext import literal
from .structure import Structure


def solver_context(model: Model, structure: Structure, precision: str) -> dict[str, Any]:
    """`model` holds the expanded problem."""
    problem = model.problem
    own_price = [False] * problem.nu + [*(problem.rows.penalty > 0)] + [False] * len(structure.limited)
    return {
        "linear": not ca.depends_on(ca.vertcat(ca.SX(1, 1), *structure.varying), structure.arguments["z"]),
        "priced": [not (own or hard) for own, hard in zip(own_price, structure.hard, strict=True)],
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
