"""A graph as C statements, which serve for scalars and for vectors alike.

CasADi's own C computes in double whatever its real type, and keeps every temporary on the stack. This writes
the operations in one precision, and keeps the temporaries that a stack frame has no room for in the instance.
"""

import heapq
import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache

from .ctext import literal
from .graph import LEAVES, Graph, Operation
from .tape import taped

MOST_LOCAL = 24
MOST_STATEMENTS = 64
"""In one function, so that the compiler spills few values, and the frame stays small."""
LONGEST_EXPRESSION = 90
MOST_WRITTEN_OUT = 42_000
"""Operations. A longer function would take over 10 s to compile, so it becomes a tape, which runs slower."""

_ARITHMETIC = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({} * {})",
    "div": "({} / {})",
    "neg": "(-{})",
    "inv": "(1 / {})",
    "twice": "(2 * {})",
    "hold": "{}",
}
_LOGIC = {
    "lt": "TRUTH({} < {})",
    "le": "TRUTH({} <= {})",
    "eq": "TRUTH({} == {})",
    "ne": "TRUTH({} != {})",
    "not": "TRUTH({} == 0)",
    "and": "TRUTH(({} != 0) & ({} != 0))",
    "or": "TRUTH(({} != 0) | ({} != 0))",
    "if_else_zero": "CHOOSE({} != 0, {}, splat(0))",
}


@dataclass(frozen=True)
class Part:
    lines: list[str]
    local: int
    """The length of its array t."""


@dataclass(frozen=True)
class Function:
    """A C function of z and a stage, as parts that are called in order."""

    name: str
    outputs: tuple[str, ...]
    parts: list[Part]
    work: int
    """The length of the array w, through which the parts pass values."""
    tape: list[str]
    """The rows of its tape, if it has one."""


@dataclass
class Printer:
    """Writes the functions of one file, and notes the tables and the elementary functions that they use."""

    name: str
    precision: str
    places: list[list[str]]
    """Where each element of each argument is."""
    tables: list[tuple[float, ...]] = field(default_factory=list)
    calls: dict[str, int] = field(default_factory=dict)

    def function(
        self, name: str, graph: Graph, outputs: dict[str, int], path: Sequence[int] = ()
    ) -> Function:
        """Assigns the nodes of `outputs` to their keys. Those of `path` are worked out first, in order."""
        operations = _in_order(graph, outputs.values(), path)
        tape: list[str] = []
        if len(operations) <= MOST_WRITTEN_OUT:
            statements = self._statements(_eagerly(operations), outputs)
            parts, work = _allocate(statements, _evenly(len(statements), MOST_STATEMENTS), MOST_LOCAL)
        else:
            statements = self._statements(taped(operations, set(outputs.values())), outputs, inline=False)
            (whole,), work = _allocate(statements, len(statements), 0)
            lines = []
            for on_tape, run in itertools.groupby(whole.lines, lambda line: line.startswith("{")):
                if on_tape:
                    first = len(tape)
                    tape += [re.sub(r"w\[|[];]", "", line) for line in run]
                    lines.append(f"run_tape(w, {name}_tape + {first}, {len(tape) - first});")
                else:
                    lines += run
            parts = [Part(lines[i : i + MOST_STATEMENTS], 0) for i in range(0, len(lines), MOST_STATEMENTS)]
        arrays = tuple(dict.fromkeys(key.partition("[")[0] for key in outputs))
        return Function(name, arrays, parts, work, tape)

    def _statements(
        self, operations: dict[int, Operation], outputs: dict[str, int], inline: bool = True
    ) -> list[str]:
        """Assignments, with @n@ for the temporary of node n. A value used once may stand where it is used."""
        uses = Counter(n for name, *operands in operations.values() if name not in LEAVES for n in operands)
        halves = {operation: node for node, operation in operations.items() if operation[0] in ("sin", "cos")}
        targets: dict[int, list[str]] = {}
        for target, node in outputs.items():
            targets.setdefault(node, []).append(target)

        factor = cache(lambda value: literal(value, self.precision))
        text: dict[int, str] = {}
        lines: list[str] = []
        for node, (name, *operands) in operations.items():
            value, stores = f"@{node}@", targets.get(node, [])
            if name == "tape":
                row = [value, *(text[n] for n in operands[:3]), factor(operands[3])]
                lines.append(f"{{{', '.join(row)}}}")
            elif name == "sincos":
                taken = [
                    f"@{halves[half, node]}@ = angle.{half}"
                    for half in ("sin", "cos")
                    if (half, node) in halves
                ]
                lines.append(", ".join([f"angle = {self._expression(node, operations, text)}", *taken]))
            elif name not in ("sin", "cos"):
                written = self._expression(node, operations, text)
                short = len(written) <= LONGEST_EXPRESSION * (
                    2 if name == "mul" else 1
                )  # a product stays, to be fused
                if name in LEAVES or (inline and uses[node] + len(stores) == 1 and (short or stores)):
                    value = written
                else:
                    lines.append(f"{value} = {_bare(written)}")
            text[node] = value
            lines += [
                f"{target} = {f'splat({_bare(value)})' if name == 'const' else _bare(value)}"
                for target in stores
            ]
        return lines

    def _expression(self, node: int, operations: dict[int, Operation], text: dict[int, str]) -> str:
        name, *operands = operations[node]
        if name == "input":
            return str(self.places[operands[0]][operands[1]])
        if name == "const":
            written = literal(operands[0], self.precision)
            return f"({written})" if written.startswith("-") else written
        if name == "table":
            self.tables.extend([operands[0]] * (operands[0] not in self.tables))
            return f"{self.name}_lookup_{self.tables.index(operands[0])}"
        constant = [operations[n][0] == "const" for n in operands]
        if name in _ARITHMETIC and not all(constant):
            return _ARITHMETIC[name].format(*(text[n] for n in operands))
        given = [
            f"splat({_bare(text[n])})" if c else text[n] for n, c in zip(operands, constant, strict=True)
        ]
        if form := _ARITHMETIC.get(name) or _LOGIC.get(name):
            return form.format(*given)
        if name == "cell":
            given.insert(1, str(len(operations[operands[0]][1]) - 1))
        name = name.removeprefix("const")
        self.calls[name] = len(given)
        return f"lane_{name}({', '.join(map(_bare, given))})"


def _in_order(graph: Graph, results: Collection[int], path: Sequence[int]) -> dict[int, Operation]:
    """What computes the results. Quotients with one denominator share its reciprocal,
    but for the decisive ones."""
    live = set(graph.needed(results))
    quotients = Counter(graph.operations[n][-1] for n in live if graph.operations[n][0] in ("div", "inv"))
    operations: dict[int, Operation] = {}
    for node in graph.needed([*(node for node in path if node in live), *results]):
        name, *operands = operation = graph.operations[node]
        if name == "div" and quotients[operands[1]] > 1 and node not in graph.decisive:
            inverse = graph.node("inv", operands[1])
            operations[inverse], operation = ("inv", operands[1]), ("mul", operands[0], inverse)
        operations[node] = operation
    return operations


def _eagerly(operations: dict[int, Operation]) -> dict[int, Operation]:
    """The same order, but the last use of a value goes as soon as it can. Fewer are then kept at a time."""
    done = {node: operation for node, operation in operations.items() if operation[0] in LEAVES}
    reads = {node: set(o[1:]).difference(done) for node, o in operations.items() if node not in done}
    readers: dict[int, dict[int, None]] = {node: {} for node in reads}
    for node, operands in reads.items():
        for operand in operands:
            readers[operand][node] = None
    for first in reads:
        pending = [first]
        while pending:
            if (node := pending.pop()) in done:
                continue
            done[node] = operations[node]
            for operand in reads[node]:
                del readers[operand][node]
            freed = [
                reader
                for operand in sorted(reads[node])
                if len(readers[operand]) == 1
                for reader in readers[operand]
            ]
            for reader in [*freed, *readers[node]]:
                if done.keys() >= reads[reader] and any(len(readers[n]) == 1 for n in reads[reader]):
                    pending.append(reader)
    return done


def _evenly(count: int, most: int) -> int:
    """The length of as few equal parts as have at most `most`."""
    return -(-count // -(-count // most))


def _bare(expression: str) -> str:
    return expression[1:-1] if expression.startswith("(") else expression


def _allocate(statements: list[str], length: int, most_local: int) -> tuple[list[Part], int]:
    """Cut the statements into parts of that length, and give each temporary a slot until its last use.

    One that its part alone uses is in the local array t, if there is room. The others are in w.
    """
    pieces = [statement.split("@") for statement in statements]
    last = {node: index for index, split in enumerate(pieces) for node in split[1::2]}
    slot_of: dict[str, tuple[str, int]] = {}
    free: dict[str, list[int]] = {"w": []}
    sizes = {"w": 0}
    parts = []
    for start in range(0, len(pieces), length):
        free["t"], sizes["t"], lines = [], 0, []
        for index, split in enumerate(pieces[start : start + length], start):
            nodes = list(dict.fromkeys(split[1::2]))
            for node in nodes:
                if node in slot_of and last[node] == index:
                    heapq.heappush(free[slot_of[node][0]], slot_of[node][1])
            for node in nodes:
                if node not in slot_of:
                    array = (
                        "t" if last[node] < start + length and (free["t"] or sizes["t"] < most_local) else "w"
                    )
                    slot_of[node] = array, heapq.heappop(free[array]) if free[array] else sizes[array]
                    sizes[array] = max(sizes[array], slot_of[node][1] + 1)
            split[1::2] = ["{}[{}]".format(*slot_of[node]) for node in split[1::2]]
            lines.append("".join(split) + ";")
        parts.append(Part(lines, sizes["t"]))
    return parts, sizes["w"]
