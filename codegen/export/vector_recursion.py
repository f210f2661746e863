"""One stage of the Riccati recursion, as straight-line C for vectors.

Each product is a sum of rows times numbers, so P is read number by number. Only one of each pair of its
entries is read: rounding makes the other differ, and an unstable model would make that grow.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from .algebra import Sum, groups
from .rows import REGISTERS, if_in_play, offset
from .structure import Entry
from .vector_cost import VectorCost

WIDEST_TILE = 3, 4
"""In wide vectors and in narrow ones, with which spreading a number takes an instruction more."""
MOST_LOCAL_BYTES = 512
"""Of the inputs' rows and the gradient. What of them the registers cannot hold goes on the stack."""
Sums = Mapping[tuple[int, int], Sum]
"""By row and vector."""


class VectorRecursion(VectorCost):
    @cached_property
    def factor(self) -> list[str]:
        steps = {
            "This stage's own cost.": self.own_cost(),
            "The next stage's cost seen from this one: first P G, and G' p.": (
                self._PG_by_pairs() if self.small else self._PG_in_tiles() + self.forget()
            ),
            "Then the inputs' rows of h = G' P G, and g = G' (p + P gap).": self._input_rows(),
            "Count each input from its origin, at which one that is held keeps its precision.": (
                self._move_origins()
            ),
            "Minimise over the inputs, last first.": self._gains(),
            "What remains is the cost from this stage on.": self._remainder(),
        }
        return [line for title, lines in steps.items() for line in (f"/* {title} */", *lines)]

    def pull_back(self) -> list[str]:
        lines = []
        for v in range(len(self.vectors)):
            total = self.in_chains(((f"costate[{k}]", self.of_G(k, v)) for k in range(self.s.ns)), 3)
            lines += [f"sum = {total};", *self.scatter([("g", range(self.s.nv))], v, "sum")]
        return lines

    def _of_P(self, i: int, j: int) -> str:
        """From the lower triangle; but the leading columns take fewer vectors as rows."""
        i, j = max(i, j), min(i, j)
        return f"P[{j}][{i}]" if j < self.lead <= i else f"P[{i}][{j}]"

    def _times_G(self, factors: Sequence[str], v: int) -> list[tuple[Entry, str]]:
        rows = (self.of_G(k, v) for k in range(self.s.ns))
        return [(factor, row) if row else (0.0, "") for factor, row in zip(factors, rows, strict=True)]

    def _PG_in_tiles(self) -> list[str]:
        states, sums = range(self.s.ns), {}
        for v in range(len(self.vectors)):
            for i in states:
                sums[i, v] = Sum(f"f->PG[{i}][{v}]", self._times_G([self._of_P(i, k) for k in states], v))
            pulled = self._times_G([f"p[{k}]" for k in states], v)
            sums[self.s.ns, v] = Sum(f"f->g[{v}]", [*pulled, (1.0, f"f->g[{v}]")])
        return self._products(sums)

    def _PG_by_pairs(self) -> list[str]:
        """With G in registers, each entry of P serves twice. Every turn adds one term to each sum."""
        ns, lines = self.s.ns, []
        for v in range(len(self.vectors)):
            rows, begun = {k: row for k in range(ns) if (row := self.of_G(k, v))}, set()
            lines += [f"term[{k}] = held({row});" for k, row in rows.items()]
            for turn, i in itertools.product(range(ns), repeat=2):
                other = (turn - i) % ns
                for m, k in dict.fromkeys([(i, other), (other, i)] if other <= i else []):
                    if k in rows:
                        lines.append(f"f->PG[{m}][{v}] {'+' * (m in begun)}= {self._of_P(m, k)} * term[{k}];")
                        begun.add(m)
            lines += [f"f->PG[{m}][{v}] = ZERO;" for m in range(ns) if m not in begun]
            lines += [f"f->g[{v}] += p[{k}] * term[{k}];" for k in rows]
        return lines

    def _of_h(self, m: int, v: int, target: str, *further: tuple[Entry, str]) -> Sum:
        """Vector v of row m of G' P G, with the stage's own share. Where it is far sparser, as (P G)' G."""
        states, (home, lane) = range(self.s.ns), self.place(m)
        terms: list[tuple[Entry, str]] = [(self.s.G[k][m], f"f->PG[{k}][{v}]") for k in states]
        others = self._times_G([f"f->PG[{k}][{home}][{lane}]" for k in states], v)
        if 2 * sum(factor != 0.0 for factor, _ in others) < sum(factor != 0.0 for factor, _ in terms):
            terms = others
        own = self.own_row(m, v)
        return Sum(target, [*own, *terms, *further] if self.small else [*terms, *further, *own])

    def _input_rows(self) -> list[str]:
        ns, nv = self.s.ns, self.s.nv
        sums: dict[tuple[int, int], Sum] = {}
        for v in range(len(self.vectors)):
            sums |= {(m, v): self._of_h(m, v, f"h[{m - ns}][{v}]") for m in range(ns, nv)}
            shifted = [(f"s->gap[{k}]", f"f->PG[{k}][{v}]") for k in range(self.problem.nx)]
            sums[nv, v] = Sum(f"g[{v}]", [*shifted, (1.0, f"f->g[{v}]")])
        return self._products(sums, chains=2) + ["FORGET();"] * self.crowded

    @property
    def crowded(self) -> bool:
        """Whether the inputs' rows and the gradient are in the work array."""
        return (self.problem.nu + 1) * len(self.vectors) * (16 if self.narrow else 32) > MOST_LOCAL_BYTES

    def _move_origins(self) -> list[str]:
        ns, inputs, lines = self.s.ns, range(self.problem.nu), []
        for v in range(len(self.vectors)):
            moved = self.sum(((f"origin[{n}]", f"h[{n}][{v}]") for n in inputs), f"g[{v}]")
            lines.append(f"g[{v}] = {moved};")
        for n in inputs:
            v, _ = self.place(ns + n)
            lines.append(f"h[{n}][{v}] += weight[{n}] * {self.unit(ns + n, v)};")
        return if_in_play(lines) + ["FORGET();"] * self.crowded

    def _gains(self) -> list[str]:
        """The next pivot waits for the vector that holds this one, which so has a division of its own."""
        nu, ns, lines = self.problem.nu, self.s.ns, []

        def entry(row: str, m: int) -> str:
            return "LANE({}[{}], {})".format(row, *self.place(ns + m))

        def up_to(m: int) -> range:
            return range(self.place(ns + m)[0], -1, -1)

        for n in reversed(range(nu)):
            h, gain, (home, *others) = f"h[{n}]", f"f->gain[{n}]", up_to(n)
            lines.append(f"pivot = -{entry(h, n)}, definite &= pivot[0] < 0;")
            lines.append(f"{gain}[{home}] = {h}[{home}] / pivot;")
            lines += ["pivot = 1 / pivot;"] * bool(others)
            lines += [f"{gain}[{v}] = {h}[{v}] * pivot;" for v in others]
            for m in reversed(range(n)):
                lines.append(f"factor = {entry(h, m)};")
                lines += [f"h[{m}][{v}] += factor * {gain}[{v}];" for v in up_to(m)]
            lines.append(f"factor = {entry('g', n)};")
            lines += [f"g[{v}] += factor * {gain}[{v}];" for v in up_to(n)]
            for v, own in enumerate(self.vectors):
                lines.append(
                    f"AT({offset(f's->gain[{n}]', own.start)}) = {f'{gain}[{v}]' if v <= home else 'ZERO'};"
                )
                lines += [f"kept[{n}][{v}] = {h}[{v}];"] * (own.start < ns and not self.crowded)
            lines.append(f"s->gain[{n}][NV - 1] = factor[0] {'*' if others else '/'} pivot[0];")
            lines += ["FORGET();"] * (self.crowded or n == 0)
        return lines

    def _remainder(self) -> list[str]:
        ns, lead, h, sums = self.s.ns, self.lead, "h" if self.crowded else "kept", {}
        starts = [own.start for own in self.vectors if own.start < ns]
        for m, (v, j) in itertools.product(range(ns), enumerate(starts)):
            if lead <= j <= m or j <= m < lead or m < lead <= j:
                column = "[{}][{}]".format(*self.place(m))
                inputs = reversed(range(self.problem.nu))
                terms = [(f"{h}[{n}]{column}", f"f->gain[{n}][{v}]") for n in inputs]
                sums[m, v] = self._of_h(m, v, f"AT({offset(f'P[{m}]', j)})", *terms)
        lines = [f"AT({offset('p', j)}) = g[{v}];" for v, j in enumerate(starts)] + self._products(sums)
        if lead:
            lines += [
                f"for (int j = 0; j < {lead}; j++)",
                f"    for (int i = {lead}; i < NS; i++) P[i][j] = P[j][i];",
            ]
        return lines

    def _products(self, sums: Sums, chains: int = 1) -> list[str]:
        """In tiles of as many sums as stay in registers. A small stage's sums are cut into `chains`."""
        if self.small:
            return [f"{one.target} = {self.in_chains(one.terms, chains)};" for one in sums.values()]
        lines, used, widest = [], {v for _, v in sums}, WIDEST_TILE[self.narrow]
        leading = {v for v in used if self.vectors[v].start < self.lead}  # they would leave a tile half idle
        for columns in (
            group for part in (leading, used - leading) if part for group in groups(part, widest)
        ):
            rows = [
                [sums[m, v] for v in columns if (m, v) in sums]
                for m in sorted({m for m, v in sums if v in columns})
            ]
            room = REGISTERS - len(columns) - (2 if self.narrow else 1)  # SSE has no fused product
            for count in itertools.count(1):
                parts = np.array_split(range(len(rows)), count)
                tiles = [[one for m in part for one in rows[m]] for part in parts]
                if max(map(len, tiles)) <= room:
                    break
            lines += [line for tile in tiles for line in (*self._in_registers(tile), "FORGET();")]
        return lines[:-1]

    def _in_registers(self, sums: list[Sum]) -> list[str]:
        """The sums grow together. A vector that several of them take is loaded once."""
        lines, begun, terms = [], set(), [list(one.terms) for one in sums]
        for n, own in enumerate(terms):
            # A term without a product comes first, so that all products are fused.
            if (k := next((k for k, (factor, _) in enumerate(own) if factor == 1.0), None)) is not None:
                lines.append(f"sum[{n}] = {own[k][1]};")
                own[k] = 0.0, ""
                begun.add(n)
        for step in itertools.zip_longest(*terms, fillvalue=(0.0, "")):
            uses = Counter(vector for factor, vector in step if factor != 0.0).most_common(max(WIDEST_TILE))
            shared = {vector: f"term[{j}]" for j, (vector, count) in enumerate(uses) if count > 1}
            if shared:
                lines.append(
                    " ".join(
                        ["NEXT_TERMS();", *(f"{term} = held({vector});" for vector, term in shared.items())]
                    )
                )
            for n, (factor, vector) in enumerate(step):
                if factor != 0.0:
                    total = self.sum([(factor, shared.get(vector, vector))], f"sum[{n}]" * (n in begun))
                    lines.append(f"sum[{n}] = held({total});")
                    begun.add(n)
        return lines + [
            f"{one.target} = {f'sum[{n}]' if n in begun else 'ZERO'};" for n, one in enumerate(sums)
        ]
