"""The model, its Jacobian and whatever else a problem computes, as C statements.

CasADi's own C computes in double whatever its real type, and keeps every temporary on the stack. This writes
the same operations in one precision, and moves the temporaries of a large model into the instance.
"""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..problem import Problem
from ..problem.expansion import Expanded, source_of
from ..problem.expression import Node, record
from ..problem.residual import feature_values, inversion
from .ctext import literal
from .structure import Structure

MOST_STACK_BYTES = 400
MOST_STATEMENTS = 250
"""In one function, so that the compiler's spills keep its frame small too."""
LONGEST_EXPRESSION = 70

_LEAVES = ("input", "const", "table")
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
    "entry": "{}[(int32_t){}]",
    "fmin": "real_min({}, {})",
    "fmax": "real_max({}, {})",
}


@dataclass(frozen=True)
class Function:
    """A C function of z and a stage, as parts that are called in order."""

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
    tables: list[tuple[float, ...]]
    """The look-up tables, by number."""


def write_model(
    problem: Problem, structure: Structure, precision: str, further: dict[str, dict[str, ca.SX]]
) -> ModelCode:
    """The functions of NAME_model.c, for an expanded problem. `further` holds the results of more."""
    z, p = structure.arguments["z"], structure.arguments["p"]
    x, u, miss = z[: problem.nx], z[problem.nx :], ca.SX.sym("miss", problem.nx)
    results = {
        "model": {"next": structure.after},
        "model_jacobian": {"next": structure.after, "jacobian": ca.vertcat(ca.SX(0, 1), *structure.varying)},
    }
    if problem.rates:
        results["invert"] = dict(
            zip(("residual", "leverage"), inversion(problem)(x, u, p, miss), strict=True)
        )
        if -1 in structure.features:
            results["features"] = {"features": feature_values(problem, x, u, p)}
        if problem.map_over and (problem.quaternions or max(problem.map_indices) >= z.numel()):
            results["map_point"] = {"point": problem.signal_values(x, u, p)[problem.map_indices]}
    if problem.nx > source_of(problem).nx and isinstance(problem, Expanded):
        results["hidden_states"] = {"hidden": problem.completion(x, u, p)[problem.source.nx :]}
    results |= further

    arguments = {**structure.arguments, "gap": miss}
    places = [[f"s->{name}[{i}]" for i in range(symbol.numel())] for name, symbol in arguments.items()]
    places[0] = [f"z[{i}]" for i in range(z.numel())]
    places[1] = [
        f"s->varying[{problem.varying.index(name)}]" if name in problem.varying else f"p[{i}]"
        for i, name in enumerate(problem.parameters)
    ]
    printer = _Printer(precision, places, [])
    functions = [_function(name, list(arguments.values()), parts, printer) for name, parts in results.items()]
    return ModelCode(functions, max(function.work for function in functions), printer.tables)


def _function(
    name: str, arguments: Sequence[ca.SX], results: dict[str, ca.SX], printer: "_Printer"
) -> Function:
    nodes = _without_spare_tangents(record(arguments, list(results.values())))
    lines, slots = _statements(nodes, list(results), printer)
    single = printer.precision == "single"
    if len(lines) <= MOST_STATEMENTS and slots * (4 if single else 8) <= MOST_STACK_BYTES:
        return Function(name, tuple(results), [[line.replace("@", "t") for line in lines]], slots, 0)
    lines = [line.replace("@", "w") for line in lines]
    length = MOST_STATEMENTS if single else MOST_STATEMENTS // 4
    return Function(
        name, tuple(results), [lines[i : i + length] for i in range(0, len(lines), length)], 0, slots
    )


def _operands(node: Node) -> list[int]:
    return [] if node[0] in _LEAVES else node[3:] if node[0] == "output" else node[1:]


def _without_spare_tangents(nodes: list[Node]) -> list[Node]:
    """Where an angle's sine and cosine are needed anyway, its tangent is their quotient."""
    nodes = [["table", tuple(node[1])] if node[0] == "table" else node for node in nodes]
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


def _statements(nodes: list[Node], outputs: list[str], printer: "_Printer") -> tuple[list[str], int]:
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
        text[index] = printer.expression(node, nodes, text)
        reads[index] = [read for operand in _operands(node) for read in reads[operand]]
        inline = node[0] in _LEAVES or (uses[index] == 1 and len(text[index]) <= LONGEST_EXPRESSION)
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


@dataclass(frozen=True)
class _Printer:
    precision: str
    places: list[list[str]]
    """Where each element of each argument is."""
    tables: list[tuple[float, ...]]

    def expression(self, node: Node, nodes: list[Node], text: dict[int, str]) -> str:
        operation = node[0]
        if operation == "input":
            return self.places[node[1]][node[2]]
        if operation == "const":
            return self.constant(float(node[1]))
        if operation == "table":
            self.tables.extend([node[1]] * (node[1] not in self.tables))
            return f"table_{self.tables.index(node[1])}"
        operands = [text[operand] for operand in _operands(node)]
        if operation == "output":
            return operands[0]
        if operation == "cell":
            return f"cell({operands[0]}, {len(nodes[node[1]][1]) - 1}, {operands[1]})"
        if (
            operation == "div"
            and nodes[node[2]][0] == "const"
            and 1e-30 < abs(float(nodes[node[2]][1])) < 1e30
        ):
            return f"({operands[0]} * {self.constant(1 / float(nodes[node[2]][1]))})"
        if operation in _FORMS:
            return _FORMS[operation].format(*operands)
        library = operation.removeprefix("const") + ("f" if self.precision == "single" else "")
        return f"{library}({', '.join(operands)})"

    def constant(self, value: float) -> str:
        written = literal(value, self.precision)
        return f"({written})" if written.startswith("-") else written
