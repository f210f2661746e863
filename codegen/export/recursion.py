"""One stage of the Riccati recursion, as C statements that skip the zeros of G = [A B].

Straight-line code is fastest on a microcontroller. A large problem gets loops over dense rows, which keep
the code short. Where the processor has vectors, the template's own dense kernel takes the place of both.
"""

from collections.abc import Iterable

import numpy as np

from .algebra import Algebra, Sum, lower_triangle, padded
from .structure import Entry

MOST_PRODUCTS = 320
"""In one function, so that its frame stays under 1 KiB."""
MOST_IN_PART = MOST_PRODUCTS // 3
"""In one of several, whose matrices are in memory: with more, the compiler keeps too much in registers."""


def products_in(lines: list[str]) -> int:
    return sum(line.count(" * ") for line in lines)


def joined_parts(parts: list[list[str]], most: int) -> list[list[str]]:
    """Neighbouring parts as one, as far as that has at most `most` products."""
    joined = [parts[0]]
    for part in parts[1:]:
        if products_in(joined[-1] + part) <= most:
            joined[-1] = joined[-1] + part
        else:
            joined.append(part)
    return joined


def in_parts(lines: list[str], most: int = MOST_IN_PART) -> list[list[str]]:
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


class Recursion(Algebra):
    def factor_in_tiles(self) -> list[list[str]]:
        """Straight-line code, in parts. The states' rows of h hold P G, and t holds p + P gap."""
        nx, ns, nv, G = self.problem.nx, self.s.ns, self.s.nv, self.s.G
        inputs = range(nv - 1, ns - 1, -1)
        nonzeros = [sum(row[j] != 0.0 for row in G) for j in range(nv)]
        needed: set[tuple[int, int]] = set()

        def seen(i: int, j: int) -> list[tuple[Entry, str]]:
            """The terms of G' P G, along the sparser of its two columns."""
            i, j = (i, j) if nonzeros[j] <= nonzeros[i] else (j, i)
            needed.update((k, i) for k in range(ns) if G[k][j] != 0.0)
            return [(G[k][j], f"h[{k}][{i}]") for k in range(ns)]

        of_inputs = {(i, j): Sum(f"h[{i}][{j}]", seen(i, j)) for i in inputs for j in range(i + 1)}
        of_inputs |= {(nv, j): Sum(f"g[{j}]", [(G[k][j], f"t[{k}]") for k in range(ns)]) for j in range(nv)}
        of_states = {
            (i, j): Sum(
                f"P[{i}][{j}]", seen(i, j) + [(f"h[{n}][{i}]", f"s->gain[{n - ns}][{j}]") for n in inputs]
            )
            for i in range(ns)
            for j in range(i + 1)
        }
        product = {
            (j, i): Sum(f"h[{i}][{j}]", [(G[k][j], lower_triangle("P", i, k)) for k in range(ns)])
            for i, j in needed
        }
        for i in range(ns):
            terms = [(f"s->gap[{k}]", lower_triangle("P", i, k)) for k in range(nx)]
            product[nv, i] = Sum(f"t[{i}]", [*terms, (1.0, f"p[{i}]")])
        steps = {
            "The next stage's cost seen from this one: first P G and p + P gap.": self.tiles(product),
            "Then g = G' (p + P gap), and the inputs' rows of h = G' P G.": self.tiles(of_inputs),
            "This stage's own cost, as far as it concerns the inputs.": in_parts(
                self.stage_cost(range(ns, nv))
            ),
            "Count each input from its origin, at which one that is held keeps its precision.": [
                self.move_origin()
            ],
            "Minimise over the inputs, last first.": in_parts(self.gains(), MOST_PRODUCTS),
            "What remains is the cost from this stage on.": self.tiles(of_states),
            "The rest of the stage's own.": in_parts(self.stage_cost(range(ns), h="P", g="p")),
        }
        return [
            [f"/* {title} */"] * (n == 0) + part
            for title, parts in steps.items()
            for n, part in enumerate(parts)
        ]

    def gains(self) -> list[str]:
        """The inputs' own block first. Each column of the states is then visited only once."""
        ns, nv, lines = self.s.ns, self.s.nv, []
        inputs = range(nv - 1, ns - 1, -1)

        def reduce(i: int, j: int) -> list[str]:
            gain = f"s->gain[{i - ns}][{j}]"
            updates = [f"h[{m}][{j}] += h[{i}][{m}] * {gain};" for m in range(max(j, ns), i)]
            return [f"{gain} = t[{i}] * h[{i}][{j}];", *updates]

        for i in inputs:
            lines += [f"definite &= h[{i}][{i}] > 0;", f"t[{i}] = -1 / h[{i}][{i}];"]
            lines.append(f"s->gain[{i - ns}][NV - 1] = t[{i}] * g[{i}];")
            for j in range(ns, i):
                lines += [*reduce(i, j), f"g[{j}] += s->gain[{i - ns}][{j}] * g[{i}];"]
        for j in range(ns):
            lines += [line for i in inputs for line in reduce(i, j)]
            lines.append(
                f"p[{j}] = {self.sum(((f's->gain[{i - ns}][{j}]', f'g[{i}]') for i in inputs), f'g[{j}]')};"
            )
        return lines

    def factor_by_rows(self) -> list[str]:
        total = self.sum(((f"P[{n}][i]", f"s->gap[{n}]") for n in range(self.problem.nx)), "p[i]")
        return [
            "/* The next stage's cost from here: g = G' (p + P gap) and h = G' P G, lower triangle. */",
            f"ROW(i, NS) t[i] = {total};",
            *self.pull_back("t"),
            *self.congruence(list(zip(*self.s.G, strict=True)), "P"),
            "/* This stage's own cost, and that of its constraints. */",
            *self.stage_cost(range(self.s.nv)),
            "/* Count each input from its origin: one that is held there keeps its full precision. */",
            *self.move_origin(),
            "/* Minimise over the inputs, last first. What remains is the cost from this stage on. */",
            *self.eliminate_by_rows(),
        ]

    def pull_back(self, vector: str) -> list[str]:
        columns = enumerate(zip(*self.s.G, strict=True))
        return [f"g[{j}] = {self.dot(column, lambda i: f'{vector}[{i}]')};" for j, column in columns]

    def stage_cost(self, chosen: range, first_row: int = 0, h: str = "h", g: str = "g") -> list[str]:
        """Adds the stage's own cost to the `chosen` rows of g, and of h, which begins with `first_row`."""
        nx, s = self.problem.nx, self.s
        in_z = {place: i for i, place in enumerate([*range(nx), *range(s.ns, s.nv)]) if place in chosen}
        lines = []
        for name, matrix, first in ("Q", self.problem.Q, 0), ("R", self.problem.R, s.ns):
            size = len(matrix) if first in chosen else 0
            used = (matrix != 0) | np.eye(len(matrix), dtype=bool)
            lines += [
                f"t[{i}] = s->z[{in_z[first + i]}] - s->reference[{in_z[first + i]}];" for i in range(size)
            ]
            for i in range(size):
                weights = {int(j): f"settings->{name}[{i}][{j}]" for j in np.flatnonzero(used[i])}
                lines.append(f"{g}[{first + i}] += {self.sum((w, f't[{j}]') for j, w in weights.items())};")
                lines += [
                    f"{h}[{first + i - first_row}][{first + j}] += {w};" for j, w in weights.items() if j <= i
                ]
        for f, i in enumerate(s.features):
            if (place := i if i < nx else i - nx + s.ns) in chosen:  # a computed GP input is not damped
                lines.append(f"{h}[{place - first_row}][{place}] += s->damping[{f}];")
                lines.append(f"{g}[{place}] += s->damping[{f}] * (s->z[{i}] - s->anchor[{f}]);")
        lines.append("if (s->regularisation > 0) {")
        lines += [
            f"    {h}[{at - first_row}][{at}] += s->regularisation * metric[{i}];" for at, i in in_z.items()
        ]
        return [
            *lines,
            "}",
            *self.row_costs(range(self.problem.nu, len(s.constraints)), chosen, first_row, h, g),
        ]

    def row_costs(
        self, constraints: Iterable[int], chosen: range, first_row: int = 0, h: str = "h", g: str = "g"
    ) -> list[str]:
        rows = {j: self.s.constraints[j] for j in constraints}
        lines = []
        for i in chosen:
            if any(row[i] for row in rows.values()):
                lines.append(f"{g}[{i}] += {self.sum((row[i], f'force[{j}]') for j, row in rows.items())};")
            for m in range(i + 1):
                terms = [(row[i] * row[m], f"weight[{j}]") for j, row in rows.items() if row[i] and row[m]]
                if terms:
                    lines.append(f"{h}[{i - first_row}][{m}] += {self.sum(terms)};")
        return lines

    def move_origin(self) -> list[str]:
        lines = []
        for n, i in enumerate(range(self.s.ns, self.s.nv)):
            moves = [f"    g[{j}] += {lower_triangle('h', i, j)} * origin[{n}];" for j in range(self.s.nv)]
            lines += [f"if (origin[{n}] != 0) {{", *moves, "}"]
        for n, i in enumerate(range(self.s.ns, self.s.nv)):
            lines.append(f"h[{i}][{i}] += weight[{n}], g[{i}] += force[{n}];")
        return lines

    def eliminate_by_rows(self) -> list[str]:
        """The inputs' rows are reduced first, so that each row of the states is visited only once."""
        ns, nv, lines = self.s.ns, self.s.nv, []
        inputs = range(nv - 1, ns - 1, -1)
        for i in inputs:
            gain = f"s->gain[{i - ns}]"
            lines += [
                f"definite &= h[{i}][{i}] > 0;",
                f"t[0] = -1 / h[{i}][{i}];",
                f"ROW(j, {padded(i, nv)}) {gain}[j] = t[0] * h[{i}][j];",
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
