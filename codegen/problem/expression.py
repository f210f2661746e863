"""A CasADi expression as a plain list of operations.

A model stores its dynamics in this form. Unlike CasADi's own serialisation it is readable, does not depend
on CasADi's version, and can hold nothing but arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ...runtime.errors import InputError

UNARY = [
    *("neg", "exp", "log", "sqrt", "sq", "twice", "inv", "fabs", "sign", "floor", "ceil", "not", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("log1p", "expm1", "assign"),
]
BINARY = [
    *("add", "sub", "mul", "div", "pow", "constpow", "fmod", "remainder", "copysign", "atan2", "hypot"),
    *("lt", "le", "eq", "ne", "and", "or", "if_else_zero", "fmin", "fmax"),
]
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in UNARY + BINARY}
_NAMES = {code: name for name, code in _CODES.items()}

Node = list[Any]
"""["input", argument, element], ["const", text], ["output", result, element, node] or [name, node...]."""


def record(arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> list[Node]:
    """List the operations that compute the dense vectors `results`. Operands precede their uses."""
    function = ca.Function("recorded", list(arguments), [ca.densify(result) for result in results])
    nodes: list[Node] = []
    holder: dict[int, int] = {}  # CasADi reuses its registers: the node that each holds now
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            nodes.append(["output", writes[0], writes[1], holder[reads[0]]])
            continue
        if code == ca.OP_INPUT:
            nodes.append(["input", reads[0], reads[1]])
        elif code == ca.OP_CONST:
            nodes.append(["const", repr(float(function.instruction_constant(k)))])
        elif code in _NAMES:
            nodes.append([_NAMES[code], *(holder[register] for register in reads)])
        else:
            known = (name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise InputError(
                f"dynamics uses the CasADi operation {next(known, code)}, which has no form in plain C. "
                "Write look-up tables with ca.pw_lin or a polynomial."
            )
        holder[writes[0]] = len(nodes) - 1
    return nodes


def replay(nodes: Sequence[Node], arguments: Sequence[ca.SX], size: int) -> ca.SX:
    """Rebuild the one result, of `size` elements, that `record` listed."""
    values: list[Any] = []
    result = ca.SX.zeros(size)
    for operation, *operands in nodes:
        if operation == "output":
            value = result[operands[1]] = values[operands[2]]
        elif operation == "input":
            value = arguments[operands[0]][operands[1]]
        elif operation == "const":
            value = ca.SX(float(operands[0]))
        elif operation in UNARY:
            value = ca.SX.unary(_CODES[operation], values[operands[0]])
        else:
            value = ca.SX.binary(_CODES[operation], values[operands[0]], values[operands[1]])
        values.append(value)
    return result
