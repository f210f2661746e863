"""The sparse linear algebra of a stage, written out as C statements.

A small problem gets straight-line code, which is fastest on a microcontroller. A large one gets loops over
dense rows, which a compiler vectorises and which keep the code short.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..problem import Problem
from .algebra import Algebra, lower_triangle, padded
from .structure import Structure

MOST_UNROLLED_TERMS = 2000
MOST_STACK_BYTES = 480
MOST_PRODUCTS = 320
"""For the matrix and the statements of one function, so that its frame stays under 1 KiB."""


@dataclass(frozen=True)
class Kernels:
    """Lists of C statements, named like the places in the templates that take them."""

    unrolled: bool
    small: bool
    """A stage is factored in one function, with its matrices on the stack."""
    product_shape: tuple[int, int]
    constraint_values: list[str]
    last_rows: list[str]
    factor: list[list[str]]
    advance: list[str]
    cost_gradient: list[str]
    row_forces: list[str]
    pull_back: list[str]


def write_kernels(problem: Problem, structure: Structure, precision: str) -> Kernels:
    """Specialise every kernel to the problem."""
    s = structure
    nonzeros = sum(entry != 0.0 for row in s.G for entry in row)
    unrolled = nonzeros * (s.ns + s.nv // 2) + problem.nu * s.nv**2 // 3 <= MOST_UNROLLED_TERMS
    writer = _Writer(problem, s, precision, unrolled)
    rows = writer.row_costs(range(problem.nu, len(s.constraints)))
    factor = [
        "/* The next stage's cost seen from this one: g = G' (p + P gap) and h = G' P G, lower triangle. */",
        *writer.propagate(),
        "/* This stage's own cost, and that of its constraints. */",
        *writer.own_cost(),
        *writer.regularisation(),
        *rows,
        "/* Count each input from its origin: one that is held there keeps its full precision. */",
        *writer.move_origin(),
        "/* Minimise over the inputs, last first. What remains is the cost from this stage on. */",
        *writer.eliminate(),
    ]
    fits = s.nv**2 * (4 if precision == "single" else 8) <= MOST_STACK_BYTES
    small = unrolled and fits and sum(line.count(" * ") for line in factor) <= MOST_PRODUCTS
    return Kernels(
        unrolled=unrolled,
        small=small,
        product_shape=(1, 1) if unrolled else (2 * s.nv, s.nv),
        constraint_values=writer.constraint_values(),
        last_rows=writer.row_costs([j for j, on_input in enumerate(s.on_input) if not on_input]),
        factor=[factor] if small else _in_parts(factor, MOST_PRODUCTS // (3 if unrolled else 6)),
        advance=writer.advance(),
        cost_gradient=writer.cost_gradient(),
        row_forces=[line for line in rows if line.startswith("g")],
        pull_back=writer.pull_back("costate"),
    )


def _in_parts(lines: list[str], most: int) -> list[list[str]]:
    """Cut between statements, into parts of about `most` products."""
    parts: list[list[str]] = [[]]
    products = 0
    for line in lines:
        if products >= most and not line.startswith((" ", "}")):
            parts.append([])
            products = 0
        parts[-1].append(line)
        products += line.count(" * ")
    return parts


class _Writer(Algebra):
    def constraint_values(self) -> list[str]:
        nx, s = self.problem.nx, self.s
        names = [f"z[{i}]" for i in range(nx)] + [f"before[{nx + i}]" for i in s.limited]
        names += [f"z[{nx + i}]" for i in range(self.problem.nu)]
        return [f"value[{j}] = {self.dot(row, names.__getitem__)};" for j, row in enumerate(s.constraints)]

    def propagate(self) -> list[str]:
        nx, s = self.problem.nx, self.s
        if self.unrolled:
            lines = []
            for i in range(s.ns):
                terms = ((lower_triangle("P", i, n), f"s->gap[{n}]") for n in range(nx))
                lines.append(f"t[{i}] = {self.sum(terms, f'p[{i}]')};")
        else:
            total = self.sum(((f"P[{n}][i]", f"s->gap[{n}]") for n in range(nx)), "p[i]")
            lines = [f"ROW(i, NS) t[i] = {total};"]
        return lines + self.pull_back("t") + self.congruence(list(zip(*s.G, strict=True)), "P")

    def pull_back(self, vector: str) -> list[str]:
        columns = enumerate(zip(*self.s.G, strict=True))
        return [f"g[{j}] = {self.dot(column, lambda i: f'{vector}[{i}]')};" for j, column in columns]

    def cost_gradient(self) -> list[str]:
        lines = []
        for name, matrix, first in ("Q", self.problem.Q, 0), ("R", self.problem.R, self.problem.nx):
            for i, row in enumerate((matrix != 0) | np.eye(len(matrix), dtype=bool)):
                terms = (
                    (f"c->settings.{name}[{i}][{j}]", f"error[{first + j}]") for j in np.flatnonzero(row)
                )
                lines.append(f"gradient[{first + i}] = {self.sum(terms)};")
        return lines

    def regularisation(self) -> list[str]:
        places = enumerate([*range(self.problem.nx), *range(self.s.ns, self.s.nv)])
        terms = [f"    h[{place}][{place}] += s->regularisation * metric[{i}];" for i, place in places]
        return ["if (s->regularisation > 0) {", *terms, "}"]

    def own_cost(self) -> list[str]:
        lines = []
        blocks = ("Q", self.problem.Q, 0, 0), ("R", self.problem.R, self.problem.nx, self.s.ns)
        for name, matrix, in_z, first in blocks:
            size = len(matrix)
            used = (matrix != 0) | np.eye(size, dtype=bool)
            lines += [f"t[{i}] = s->z[{in_z + i}] - s->reference[{in_z + i}];" for i in range(size)]
            for i in range(size):
                weights = {int(j): f"settings->{name}[{i}][{j}]" for j in np.flatnonzero(used[i])}
                lines.append(f"g[{first + i}] += {self.sum((w, f't[{j}]') for j, w in weights.items())};")
                lines += [f"h[{first + i}][{first + j}] += {w};" for j, w in weights.items() if j <= i]
        for f, i in enumerate(self.s.features):
            if i < 0:  # a computed GP input is not damped
                continue
            place = i if i < self.problem.nx else i - self.problem.nx + self.s.ns
            lines.append(f"h[{place}][{place}] += s->damping[{f}];")
            lines.append(f"g[{place}] += s->damping[{f}] * (s->z[{i}] - s->anchor[{f}]);")
        return lines

    def row_costs(self, chosen: Iterable[int]) -> list[str]:
        rows = {j: self.s.constraints[j] for j in chosen}
        lines = []
        for i in range(self.s.nv):
            if any(row[i] for row in rows.values()):
                lines.append(f"g[{i}] += {self.sum((row[i], f'force[{j}]') for j, row in rows.items())};")
            for m in range(i + 1):
                terms = [(row[i] * row[m], f"weight[{j}]") for j, row in rows.items() if row[i] and row[m]]
                if terms:
                    lines.append(f"h[{i}][{m}] += {self.sum(terms)};")
        return lines

    def move_origin(self) -> list[str]:
        lines = []
        for n, i in enumerate(range(self.s.ns, self.s.nv)):
            moves = [f"    g[{j}] += {lower_triangle('h', i, j)} * origin[{n}];" for j in range(self.s.nv)]
            lines += [f"if (real_abs(origin[{n}]) > 0) {{", *moves, "}"]
        for n, i in enumerate(range(self.s.ns, self.s.nv)):
            lines.append(f"h[{i}][{i}] += weight[{n}], g[{i}] += force[{n}];")
        return lines

    def eliminate(self) -> list[str]:
        ns, nv = self.s.ns, self.s.nv
        if not self.unrolled:
            return self.eliminate_by_rows()
        lines = []
        for i in reversed(range(ns, nv)):
            gain = f"s->gain[{i - ns}]"
            lines += [f"definite &= h[{i}][{i}] > 0;", f"pivot = -1 / h[{i}][{i}];"]
            lines.append(f"{gain}[NV - 1] = pivot * g[{i}];")
            for j in range(i):
                vector, matrix = ("p", "P") if i == ns else ("g", "h")
                lines.append(f"{gain}[{j}] = t[0] = pivot * h[{i}][{j}];")
                lines.append(f"{vector}[{j}] = g[{j}] + t[0] * g[{i}];")
                lines += [f"{matrix}[{j}][{m}] = h[{j}][{m}] + t[0] * h[{i}][{m}];" for m in range(j + 1)]
        return lines

    def eliminate_by_rows(self) -> list[str]:
        """The inputs' rows are reduced first, so that each row of the states is visited only once."""
        ns, nv, lines = self.s.ns, self.s.nv, []
        inputs = range(nv - 1, ns - 1, -1)
        for i in inputs:
            gain = f"s->gain[{i - ns}]"
            lines += [
                f"definite &= h[{i}][{i}] > 0;",
                f"pivot = -1 / h[{i}][{i}];",
                f"ROW(j, {padded(i, nv)}) {gain}[j] = pivot * h[{i}][j];",
                *(f"ROW(l, {padded(j + 1, nv)}) h[{j}][l] += h[{i}][{j}] * {gain}[l];" for j in range(ns, i)),
                *(f"g[{j}] += {gain}[{j}] * g[{i}];" for j in range(ns, i)),
            ]
        total = self.sum(((f"s->gain[{i - ns}][j]", f"g[{i}]") for i in inputs), "g[j]")
        lines.append(f"ROW(j, NS) p[j] = {total};")
        for j in range(ns):
            total = self.sum(((f"h[{i}][{j}]", f"s->gain[{i - ns}][l]") for i in inputs), f"h[{j}][l]")
            lines.append(f"ROW(l, {padded(j + 1, ns)}) P[{j}][l] = {total};")
        lines += [f"s->gain[{i - ns}][NV - 1] = -g[{i}] / h[{i}][{i}];" for i in inputs]
        return [*lines, "for (int j = 1; j < NS; j++)", "    for (int l = 0; l < j; l++) P[l][j] = P[j][l];"]

    def advance(self) -> list[str]:
        nx, s = self.problem.nx, self.s
        lines = [f"d[{i}] = s->step[{i}];" for i in range(nx)]
        lines += [f"d[{nx + n}] = before[{nx + i}];" for n, i in enumerate(s.limited)]
        for n, i in enumerate(range(s.ns, s.nv)):
            law = self.sum(((f"s->gain[{n}][{j}]", f"d[{j}]") for j in range(i)), f"s->gain[{n}][NV - 1]")
            lines.append(f"v[{n}] = d[{i}] = {law};")
        lines += [f"s->step[{nx + n}] = d[{s.ns + n}] += origin[{n}];" for n in range(self.problem.nu)]
        after = [self.dot(s.G[i], lambda j: f"d[{j}]", f"s->gap[{i}]") for i in range(nx)]
        return lines + [f"x[{i}] = {total};" for i, total in enumerate(after)]
