"""A CasADi expression as a plain list of operations.

A model stores its dynamics in this form. Unlike CasADi's own serialisation it is readable, does not depend
on CasADi's version, and can hold nothing but arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ...runtime.errors import InputError
from .lookup import Piecewise, Table, as_primitive, is_interpolant, is_zero_derivative, look_up, piecewise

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
"""["input", argument, element], ["const", text], ["output", result, element, node], ["table", numbers],
or [name, node...]. The first operand of "cell" and "entry" is a table."""

NORM_FLOOR = 1e-30
"""Added under the root of a norm. Its derivative at 0 is then 0, not 0/0, in single precision too."""


def record(arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> list[Node]:
    """List the operations that compute the dense vectors `results`. Operands precede their uses."""
    nodes = _instructions(arguments, results)
    if any(node[0] in ("interpolant", "zero") for node in nodes):
        return _instructions(arguments, _rebuild(nodes, arguments, [result.numel() for result in results]))
    return nodes


def _instructions(arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> list[Node]:
    function = ca.Function("recorded", list(arguments), [ca.densify(result) for result in results])
    nodes: list[Node] = []
    holder: dict[int, int] = {}  # CasADi reuses its registers: the node that each holds now
    tables: dict[Table, int] = {}
    polynomials: dict[int, Piecewise] = {}
    expressions = None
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
        elif code == ca.OP_CALL:
            expressions = function.instructions_sx() if expressions is None else expressions
            callee, operands = expressions[k].which_function(), [holder[register] for register in reads]
            if primitive := as_primitive(callee):
                kind, table = primitive
                if table not in tables:
                    tables[table] = len(nodes)
                    nodes.append(["table", [float(value) for value in table]])
                nodes.append([kind, tables[table], *operands])
            elif is_zero_derivative(callee):
                holder.update(dict.fromkeys(writes, len(nodes)))
                nodes.append(["zero"])
                continue
            elif is_interpolant(callee):
                if hash(callee) not in polynomials:
                    polynomials[hash(callee)] = piecewise(callee)
                for result, register in enumerate(writes):
                    holder[register] = len(nodes)
                    nodes.append(["interpolant", polynomials[hash(callee)], result, *operands])
                continue
            else:
                raise InputError(_call_advice(callee))
        else:
            known = (name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise InputError(f"the CasADi operation {next(known, code)} has no form in plain C")
        holder[writes[0]] = len(nodes) - 1
    return nodes


def _call_advice(callee: ca.Function) -> str:
    if callee.is_a("Integrator") or "xf" in callee.name_out():
        advice = "Return the states' rates instead, with integrator='implicit' if the model is stiff"
    elif callee.is_a("Rootfinder"):
        advice = "Solve the equation in closed form, or write out a fixed number of Newton steps"
    else:
        advice = "Write it with SX arithmetic, the elementary functions and ca.interpolant"
    return f"the call to {callee.name()!r} ({callee.class_name()}) has no form in plain C. {advice}."


def replay(nodes: Sequence[Node], arguments: Sequence[ca.SX], size: int, *, smooth: bool = False) -> ca.SX:
    """Rebuild the one result, of `size` elements, that `record` listed.

    With `smooth`, a norm can be differentiated at 0, as drag of the form v |v| needs at rest. So can the
    root of a clamped value, as the outflow of an empty tank needs: its slope there is 0.
    """
    return _rebuild(nodes, arguments, [size], smooth)[0]


def _rebuild(
    nodes: Sequence[Node], arguments: Sequence[ca.SX], sizes: Sequence[int], smooth: bool = False
) -> list[ca.SX]:
    values: list[Any] = []
    results = [ca.SX.zeros(size) for size in sizes]
    squares, clamped = (_sums_of_squares(nodes), _clamped(nodes)) if smooth else (set(), set())
    for operation, *operands in nodes:
        if operation == "output":
            value = results[operands[0]][operands[1]] = values[operands[2]]
        elif operation == "input":
            value = ca.SX(arguments[operands[0]][operands[1]])
        elif operation == "const":
            value = ca.SX(float(operands[0]))
        elif operation == "zero":
            value = ca.SX(0)
        elif operation == "table":
            value = tuple(map(float, operands[0]))
        elif operation in ("cell", "entry"):
            value = look_up(operation, values[operands[0]], values[operands[1]])
        elif operation == "interpolant":
            value = operands[0]([values[operand] for operand in operands[2:]], operands[1])
        elif operation == "sqrt" and operands[0] in squares:
            value = ca.sqrt(values[operands[0]] + NORM_FLOOR)
        elif operation == "hypot" and smooth:
            value = ca.sqrt(values[operands[0]] ** 2 + values[operands[1]] ** 2 + NORM_FLOOR)
        elif operation in UNARY:
            value = ca.SX.unary(_CODES[operation], values[operands[0]])
        else:
            value = ca.SX.binary(_CODES[operation], values[operands[0]], values[operands[1]])
        if (
            operation in ("sqrt", "pow", "constpow")
            and operands[0] in clamped
            and _is_root(operation, values[operands[-1]])
        ):
            value = ca.if_else(values[operands[0]] != 0, value, 0)
        values.append(value)
    return results


def _sums_of_squares(nodes: Sequence[Node]) -> set[int]:
    """The nodes that are sums of products of two variables: where one is 0 at rest, so is its derivative."""
    found: set[int] = set()
    for index, (operation, *operands) in enumerate(nodes):
        if operation in ("sq", "mul", "div", "add", "twice"):
            variables = [operand for operand in operands if nodes[operand][0] != "const"]
            product = operation == "sq" or (operation == "mul" and len(variables) == 2)
            inherited = operands if operation == "add" else variables[:1]
            if product or found.issuperset(inherited):
                found.add(index)
    return found


def _clamped(nodes: Sequence[Node]) -> set[int]:
    """The nodes that a clamp or an absolute value can hold at exactly 0."""
    found: set[int] = set()
    for index, (operation, *operands) in enumerate(nodes):
        at_zero = operation == "fmax" and any(
            nodes[n][0] == "const" and not float(nodes[n][1]) for n in operands
        )
        factors = {"mul": operands, "fmin": operands, "twice": operands, "div": operands[:1]}.get(
            operation, ()
        )
        if at_zero or operation == "fabs" or not found.isdisjoint(factors):
            found.add(index)
    return found


def _is_root(operation: str, exponent: ca.SX) -> bool:
    return operation == "sqrt" or (exponent.is_constant() and 0 < float(exponent) < 1)
