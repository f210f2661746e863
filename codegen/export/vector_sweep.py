"""The forward sweep as straight-line C that keeps the state in registers from stage to stage."""

import itertools

from .rows import REGISTERS, Rows, offset, overlap

LEAST_PRODUCTS = 80
"""In a stage, for vectors. With fewer, adding up the lanes costs more than vectors save."""


class VectorSweep(Rows):
    @property
    def pays(self) -> bool:
        nonzeros = sum(entry != 0.0 for row in self.s.G for entry in row)
        return nonzeros + self.problem.nu * self.s.ns >= LEAST_PRODUCTS

    def start(self) -> list[str]:
        lines = [f"x[{v}] = {self._state('NUMBERS(s, step)', v)};" for v in range(len(self.vectors))]
        for n, i in enumerate(self.s.limited):
            v, lane = self.place(self.problem.nx + n)
            lines.append(f"x[{v}][{lane}] = before[NX + {i}];")
        return lines

    def stage(self) -> list[str]:
        ns, every = self.s.ns, range(len(self.vectors))
        inputs, lines = range(ns, self.s.nv), self._laws()
        lines.append("/* The inputs join the state in d. */")
        for v, own in enumerate(self.vectors):
            state = f"x[{v}]" if v < every[-1] else f"only(x[{v}], 0, {len(overlap(own, range(ns)))})"
            origin = self.gather([("NUMBERS(s, origin)", inputs)], v)
            lines.append(f"d[{v}] = {state}{f' + {origin}' if origin else ''};")
        for v, own in enumerate(self.vectors):
            if moved := overlap(own, inputs):
                lines.append(f"d[{v}] += row[0] = {self._totals({j: f'u[{j - ns}]' for j in moved}, v)};")
                lines += self.scatter([("s->multiplier", inputs)], v, "row[0]")
        lines.append("/* The next state. */")
        order = [
            *every[1::-1],
            *every[2:],
        ]  # compilers start a sum with its second product, and the inputs come last
        for v, own in enumerate(self.vectors):
            if states := overlap(own, range(ns)):
                rows = {i: f"row[{i - own.start}]" for i in states}
                for i, row in rows.items():
                    terms = ((self.of_G(i, w) or 0.0, f"d[{w}]") for w in order)
                    lines.append(f"{row} = held({self.in_chains(terms, 1)});")
                lines.append(f"x[{v}] = {self._totals(rows, v)} + ({self._state('NUMBERS(s, gap)', v)});")
        return lines + [line for v in every for line in self.scatter(self.along_z("s->step"), v, f"d[{v}]")]

    def end(self) -> list[str]:
        spans = [("next", range(self.problem.nx))]
        return [line for v in range(len(self.vectors)) for line in self.scatter(spans, v, f"x[{v}]")]

    def stage_in_numbers(self) -> list[str]:
        """For where vectors do not pay. The state is in the numbers `d`."""
        nx, s = self.problem.nx, self.s
        lines = [f"step[{i}] = d[{i}];" for i in range(nx)]
        for n, i in enumerate(range(s.ns, s.nv)):
            terms = [(f"s->gain[{n}][{j}]", f"d[{j}]") for j in range(s.ns)]
            earlier = ((f"s->gain[{n}][{s.ns + m}]", f"u[{m}]") for m in range(n))
            law = self.sum(earlier, self.in_chains([(1.0, f"s->gain[{n}][NV - 1]"), *terms], 2))
            lines += [f"move[{n}] = u[{n}] = {law};", f"step[NX + {n}] = d[{i}] = u[{n}] + s->origin[{n}];"]
        lines += [f"x[{i}] = {self.dot(s.G[i], lambda j: f'd[{j}]', f's->gap[{i}]')};" for i in range(nx)]
        lines += [f"d[{i}] = x[{i}];" for i in range(nx)]
        return lines + [f"d[NX + {n}] = d[NS + {i}];" for n, i in enumerate(s.limited)]

    def _laws(self) -> list[str]:
        """The lanes of u[n] add up to input n. Its law takes the inputs before it.

        Where there are registers for it, the laws are joined first, since that need not wait for the state.
        """
        ns, inputs, last = self.s.ns, range(self.problem.nu), len(self.vectors) - 1
        read = [v for v, own in enumerate(self.vectors) if own.start < ns or v == last]
        joined, lines = len(inputs) * len(read) <= REGISTERS * 3 // 4, []

        def earlier(n: int, array: str) -> list[tuple[str, str]]:
            return [(f"s->gain[{n}][{ns + m}]", array.format(m)) for m in range(n)]

        def law(n: int, v: int) -> str:
            return f"load({offset(f's->gain[{n}]', self.vectors[v].start)})"

        if joined:
            lines.append(f"lanes_t law[NU][{last + 1}];")
            for n, v in itertools.product(inputs, read):
                lines.append(f"law[{n}][{v}] = {self.sum(earlier(n, f'law[{{}}][{v}]'), law(n, v))};")
        for n in inputs:
            terms = [(f"law[{n}][{v}]" if joined else law(n, v), f"x[{v}]") for v in read]
            lines.append(f"u[{n}] = held({self.sum(terms if joined else terms + earlier(n, 'u[{}]'))});")
        return lines

    def _state(self, array: str, v: int) -> str:
        terms = self.gather([(array, range(self.problem.nx))], v), self.unit(self.s.nv - 1, v)
        return " + ".join(filter(None, terms)) or "ZERO"

    def _totals(self, rows: dict[int, str], v: int) -> str:
        """Vector v, with the sum of the lanes of each row in that row's column."""
        vectors = [rows.get(j, "ZERO") for j in self.vectors[v]] + ["ZERO"] * self.lanes
        return f"totals({', '.join(vectors[: self.lanes])})"
