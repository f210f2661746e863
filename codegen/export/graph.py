"""Scalar operations as a graph in which nothing is computed twice."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca

from ..problem.expression import Node, record

LEAVES = ("input", "const", "table")
STEPS = {"sign", "floor", "ceil", "not", "lt", "le", "eq", "ne", "and", "or", "cell", "entry"}
"""Constant between their jumps."""

_EXACT = {"floor", "ceil", "eq", "ne", "fmod", "remainder"}
"""These are given whole numbers, which must stay whole."""

Operation = tuple[Any, ...]
"""("input", argument, element), ("const", value), ("table", numbers), or a name and the nodes it works on.

The names are those of `record`, and "sincos", the pair of which "sin" and "cos" each take one.
"""


class Graph:
    """A node is the number of an operation. It is larger than those of its operands."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._nodes: dict[Operation, int] = {}
        self.decisive: set[int] = set()
        """Nodes whose last bit can decide a jump. A quotient among them is no product with a reciprocal."""

    def node(self, name: str, *operands: Any) -> int:
        if name == "mul" and (merged := self._merged(*operands) or self._merged(*operands[::-1])):
            operands = merged
        if name in ("add", "mul"):
            operands = tuple(sorted(operands))
            if name == "mul" and operands[0] == operands[1]:
                name, operands = "sq", operands[:1]
        elif name in ("sin", "cos"):
            operands = (self.node("sincos", *operands),)
        elif name == "tan":
            return self.node("div", self.node("sin", *operands), self.node("cos", *operands))
        elif name == "assign":
            return int(operands[0])
        elif name == "div" and (divisor := self.constant(operands[1])) and 1e-30 < abs(divisor) < 1e30:
            return self.node("mul", operands[0], self.node("const", 1 / divisor))
        elif name == "div" and self.constant(operands[0]) == 1:
            name, operands = "inv", operands[1:]
        return self._as_written(name, *operands)

    def _as_written(self, *operation: Any) -> int:
        if (found := self._nodes.get(operation)) is None:
            found = self._nodes[operation] = len(self.operations)
            self.operations.append(operation)
        return found

    def _merged(self, factor: int, product: int) -> tuple[int, int] | None:
        """A constant times a constant multiple, as the operands of a single product."""
        name, *operands = self.operations[product]
        if name == "mul" and (outer := self.constant(factor)):
            for inner, other in (operands, operands[::-1]):
                if 1e-30 < abs(both := outer * (self.constant(inner) or 0.0)) < 1e30:
                    return self.node("const", both), other
        return None

    def constant(self, node: int) -> float | None:
        operation = self.operations[node]
        return float(operation[1]) if operation[0] == "const" else None

    def operands(self, node: int) -> Operation:
        operation = self.operations[node]
        return () if operation[0] in LEAVES else operation[1:]

    def include(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> list[list[int]]:
        """Add what computes the vectors `results`, and return the nodes of their elements."""
        nodes: list[int] = []
        found = [[0] * result.numel() for result in results]
        recorded = record(arguments, results)
        decisive = _decisive(recorded)
        for index, (name, *operands) in enumerate(recorded):
            if name == "output":
                found[operands[0]][operands[1]] = node = nodes[operands[2]]
            elif name == "input":
                node = self.node(name, *operands)
            elif name in LEAVES:
                node = self.node(name, float(operands[0]) if name == "const" else tuple(operands[0]))
            elif name in ("mul", "div") and index in decisive:
                self.decisive.add(node := self._as_written(name, *(nodes[operand] for operand in operands)))
            else:
                node = self.node(name, *(nodes[operand] for operand in operands))
            nodes.append(node)
        return found

    def needed(self, results: Iterable[int]) -> list[int]:
        """The nodes behind each result in turn, depth first: operands come before their uses."""
        order: list[int] = []
        seen: set[int] = set()
        for result in results:
            pending = [result]
            while pending:
                node = pending.pop()
                if node < 0:
                    order.append(~node)
                elif node not in seen:
                    seen.add(node)
                    pending += [~node, *sorted(self.operands(node), reverse=True)]
        return order

    def instructions(self, results: Sequence[int]) -> int:
        """How many it takes to compute the results, if a product that only a sum uses is fused with it."""
        nodes = [node for node in self.needed(results) if self.operations[node][0] not in LEAVES]
        uses = Counter(operand for node in nodes for operand in self.operations[node][1:])
        uses.update(results)
        return len(nodes) - sum(
            any(uses[n] == 1 and self.operations[n][0] in ("mul", "sq") for n in self.operations[node][1:])
            for node in nodes
            if self.operations[node][0] in ("add", "sub")
        )


def _decisive(recorded: Sequence[Node]) -> set[int]:
    """What is compared, and all that leads to a number that may be meant to be whole."""
    compared, whole = set(), set()
    for index, (name, *operands) in reversed(list(enumerate(recorded))):
        if name in _EXACT or (index in whole and name not in LEAVES):
            whole.update(operands)
        elif name in STEPS:
            compared.update(operands)
    return compared | whole
