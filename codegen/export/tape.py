"""The arithmetic of a very large graph as a tape: a table of operations, which one short loop runs.

A compiler takes about a second for 4,000 operations in statements, and next to nothing for a table.
"""

import itertools
from collections import Counter
from collections.abc import Collection

from .graph import LEAVES, Operation

WINDOW = 200
"""Operations that are sorted so that neighbours do not wait for each other."""

Product = tuple[float, tuple[int, ...]]
"""A constant times at most two nodes."""


def taped(operations: dict[int, Operation], results: Collection[int]) -> dict[int, Operation]:
    """The same operations, in order, with each sum and product as ("tape", a, b, c, k) for k a b + c.

    What the tape reads of the leaves is first copied by ("hold", leaf). New nodes are negative.
    """
    uses = Counter(n for name, *operands in operations.values() if name not in LEAVES for n in operands)
    found: dict[int, Operation] = {}
    pending: dict[int, Product] = {}  # products that their only use may absorb
    held: dict[Operation, int] = {}
    fresh = itertools.count(-1, -1)

    def add(operation: Operation, node: int | None = None) -> int:
        found[node := next(fresh) if node is None else node] = operation
        return node

    def hold(leaf: Operation) -> int:
        if leaf not in held:
            held[leaf] = add(("hold", add(leaf)))
        return held[leaf]

    def product(node: int) -> Product:
        operation = operations[node]
        if operation[0] == "const":
            return operation[1], ()
        return pending.pop(node, None) or (1.0, (hold(operation) if operation[0] == "input" else node,))

    def write(term: Product, plus: int | None = None, node: int | None = None) -> int:
        a, b = (*term[1], *(hold(("const", 1.0)) for _ in range(2 - len(term[1]))))
        plus = hold(("const", -0.0)) if plus is None else plus  # +0 would turn atan2(-0, -1) into +pi
        return add(("tape", a, b, plus, term[0]), node)

    def value(term: Product) -> int:
        factor, nodes = term
        return (
            hold(("const", factor))
            if not nodes
            else nodes[0]
            if (factor, len(nodes)) == (1, 1)
            else write(term)
        )

    def times(a: Product, b: Product) -> Product:
        if a[0] and b[0] and not 1e-30 < abs(a[0] * b[0]) < 1e30:
            return 1.0, (value(a), value(b))
        if len(a[1]) + len(b[1]) > 2:
            a, b = ((k, (value((1.0, nodes)),)) for k, nodes in (a, b))
        return a[0] * b[0], a[1] + b[1]

    for node, (name, *operands) in operations.items():
        if name in ("add", "sub"):
            a, b = map(product, operands)
            b = (b[0] if name == "add" else -b[0]), b[1]
            plain, other = sorted(
                (a, b), key=lambda term: bool(term[1]) and (term[0], len(term[1])) != (1, 1)
            )
            write(other, value(plain), node)
        elif name in ("mul", "sq", "neg", "twice"):
            a = product(operands[0])
            if name == "sq":
                a = 1.0, (value(a),)
            term = times(
                a,
                product(operands[1]) if name == "mul" else {"sq": a, "neg": (-1.0, ())}.get(name, (2.0, ())),
            )
            if uses[node] == 1 and node not in results:
                pending[node] = term
            else:
                write(term, node=node)
        else:
            for operand in operands if name not in LEAVES else ():
                if operand in pending:
                    write(pending.pop(operand), node=operand)
            add((name, *operands), node)
    return _interleaved(found)


def _interleaved(operations: dict[int, Operation]) -> dict[int, Operation]:
    """Within each window: first all that depends on nothing else in it, and so on."""
    nodes, order = list(operations), []
    for start in range(0, len(nodes), WINDOW):
        depth: dict[int, int] = {}
        for node in nodes[start : start + WINDOW]:
            name, *operands = operations[node]
            depth[node] = 0 if name in LEAVES else 1 + max(depth.get(n, 0) for n in operands[:3])
        order += sorted(depth, key=lambda node: (depth[node], operations[node][0] == "tape"))
    return {node: operations[node] for node in order}
