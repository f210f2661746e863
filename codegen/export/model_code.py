"""The nominal model and its Jacobian as C statements.

CasADi's own C computes in double whatever its real type, and keeps every temporary on the stack. This writes
the same operations in one precision, and moves the temporaries of a large model into the instance.
"""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..problem.expression import Node, record
from .ctext import literal
from .structure import Structure

MOST_STACK_BYTES = 400
MOST_STATEMENTS = 250
"""In one function, so that the compiler's spills keep its frame small too."""
LONGEST_EXPRESSION = 70

_FORMS = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({} * {})",
    "div": "({} / {})",
    "neg": "(-{})",
    "inv": "(1 / {})",
    "twice": "(2 * {})",
    "assign": "{}",
    "sq": "squared({})",
    "sign": "signum({})",
    "lt": "((real)({} < {}))",
    "le": "((real)({} <= {}))",
    "eq": "((real)({} == {}))",
    "ne": "((real)({} != {}))",
    "not": "((real)({} == 0))",
    "and": "((real)({} != 0 && {} != 0))",
    "or": "((real)({} != 0 || {} != 0))",
    "if_else_zero": "({} != 0 ? {} : 0)",
    "fmin": "real_min({}, {})",
    "fmax": "real_max({}, {})",
}


@dataclass(frozen=True)
class Function:
    """A C function of z and p, as parts that are called in order."""

    name: str
    outputs: tuple[str, ...]
    parts: list[list[str]]
    local: int
    """The length of its array t on the stack, or 0 if it uses the work array w."""
    work: int


@dataclass(frozen=True)
class ModelCode:
    functions: list[Function]
    work: int
    """The length of the instance's work array."""


def write_model(structure: Structure, precision: str) -> ModelCode:
    """The model alone, and the model with the entries of its Jacobian that vary."""
    jacobian = ca.vertcat(ca.SX(0, 1), *structure.varying)
    functions = [
        _function("model", structure.arguments, {"next": structure.after}, precision),
        _function(
            "model_jacobian", structure.arguments, {"next": structure.after, "jacobian": jacobian}, precision
        ),
    ]
    return ModelCode(functions, max(function.work for function in functions))


def _function(name: str, arguments: Sequence[ca.SX], results: dict[str, ca.SX], precision: str) -> Function:
    nodes = _without_spare_tangents(record(arguments, list(results.values())))
    lines, slots = _statements(nodes, list(results), precision)
    if len(lines) <= MOST_STATEMENTS and slots * (4 if precision == "single" else 8) <= MOST_STACK_BYTES:
        return Function(name, tuple(results), [[line.replace("@", "t") for line in lines]], slots, 0)
    lines = [line.replace("@", "w") for line in lines]
    length = MOST_STATEMENTS if precision == "single" else MOST_STATEMENTS // 4
    return Function(
        name, tuple(results), [lines[i : i + length] for i in range(0, len(lines), length)], 0, slots
    )


def _operands(node: Node) -> list[int]:
    return [] if node[0] in ("input", "const") else node[3:] if node[0] == "output" else node[1:]


def _without_spare_tangents(nodes: list[Node]) -> list[Node]:
    """Where an angle's sine and cosine are needed anyway, its tangent is their quotient."""
    calls = {tuple(node) for node in nodes}
    result: list[Node] = []
    places: dict[tuple[Any, ...], int] = {}
    moved: list[int] = []

    def place(*node: Any) -> int:
        if node not in places:
            places[node] = len(result)
            result.append(list(node))
        return places[node]

    for node in nodes:
        operands = [moved[operand] for operand in _operands(node)]
        if node[0] == "tan" and {("sin", node[1]), ("cos", node[1])} <= calls:
            moved.append(place("div", place("sin", *operands), place("cos", *operands)))
        else:
            moved.append(place(*node[: len(node) - len(operands)], *operands))
    return result


def _statements(nodes: list[Node], outputs: list[str], precision: str) -> tuple[list[str], int]:
    """Assignments that compute the outputs, and the number of temporaries @[i] that they need.

    A value used once is written where it is used. A temporary's slot is reused after its last reader.
    """
    uses = Counter(operand for node in nodes for operand in _operands(node))
    text: dict[int, str] = {}
    reads: dict[int, list[int]] = {}  # the temporaries that a node's text reads
    slot_of: dict[int, int] = {}
    free: list[int] = []
    lines: list[str] = []
    slots = 0
    for index, node in enumerate(nodes):
        text[index] = _expression(node, nodes, text, precision)
        reads[index] = [read for operand in _operands(node) for read in reads[operand]]
        inline = node[0] in ("input", "const") or (
            uses[index] == 1 and len(text[index]) <= LONGEST_EXPRESSION
        )
        if inline and node[0] != "output":
            continue
        for read in reads[index]:
            uses[read] -= 1
            if uses[read] == 0:
                heapq.heappush(free, slot_of[read])
        value = text[index][1:-1] if text[index].startswith("(") else text[index]
        if node[0] == "output":
            lines.append(f"{outputs[node[1]]}[{node[2]}] = {value};")
            continue
        slot_of[index] = heapq.heappop(free) if free else slots
        slots = max(slots, slot_of[index] + 1)
        text[index], reads[index] = f"@[{slot_of[index]}]", [index]
        lines.append(f"{text[index]} = {value};")
    return lines, slots


def _expression(node: Node, nodes: list[Node], text: dict[int, str], precision: str) -> str:
    operation = node[0]
    if operation == "input":
        return f"{'zp'[node[1]]}[{node[2]}]"
    if operation == "const":
        return _constant(float(node[1]), precision)
    operands = [text[operand] for operand in _operands(node)]
    if operation == "output":
        return operands[0]
    if operation == "div" and nodes[node[2]][0] == "const" and 1e-30 < abs(float(nodes[node[2]][1])) < 1e30:
        return f"({operands[0]} * {_constant(1 / float(nodes[node[2]][1]), precision)})"
    if operation in _FORMS:
        return _FORMS[operation].format(*operands)
    library = operation.removeprefix("const") + ("f" if precision == "single" else "")
    return f"{library}({', '.join(operands)})"


def _constant(value: float, precision: str) -> str:
    written = literal(value, precision)
    return f"({written})" if written.startswith("-") else written
