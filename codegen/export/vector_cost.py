"""A stage's own cost, as straight-line C for vectors.

Numbers that the caller has just stored are read one by one: a vector's load would wait for those stores.
"""

import numpy as np

from .rows import Rows, Term, if_in_play, offset
from .structure import Entry


class VectorCost(Rows):
    def own_cost(self) -> list[str]:
        """Sets `f->g` to its gradient, and `f->diagonal` to its curvature but for what `own_row` adds."""
        s, unit, lines, constrained = self.s, np.eye(self.s.nv), [], []
        for v, own in enumerate(self.vectors):
            z, reference, metric = (
                self.gather(self.along_z(f"NUMBERS({array})"), v)
                for array in ("s, z", "s, reference", "c, metric")
            )
            g: list[Term] = [
                (f"(s->z[{i}] - s->reference[{i}])", self._coupled(m, v)) for i, m in enumerate(self.in_z)
            ]
            h: list[Term] = [("regularisation", metric and f"({metric})")]
            if weights := self.vector(map(self._alone, own)):
                lines.append(f"factor = {weights};")
                g, h = [("factor", f"({z} - ({reference}))"), *g], [(1.0, "factor"), *h]
            for f, i in enumerate(s.features):
                if i >= 0:  # a computed GP input is not damped
                    lane = self.vector(unit[self.in_z[i], own])
                    g.append((f"s->damping[{f}] * (s->z[{i}] - s->anchor[{f}])", lane))
                    h.append((f"s->damping[{f}]", lane))
            lines += [f"f->g[{v}] = {self.in_chains(g, 2)};", f"f->diagonal[{v}] = {self.in_chains(h, 2)};"]
            lines += self.forget()

            rows = list(enumerate(s.constraints))
            boxes = [(j, row) for j, row in rows[self.problem.nu :] if np.count_nonzero(row) == 1]
            for target, terms in [
                (f"f->g[{v}]", [(f"force[{j}]", self.vector(row[own])) for j, row in rows]),
                (f"f->diagonal[{v}]", [(f"weight[{j}]", self.vector(row[own] ** 2)) for j, row in boxes]),
            ]:
                if any(vector for _, vector in terms):
                    constrained += [
                        f"{target} = {self.in_chains([(1.0, target), *terms], 2)};",
                        *self.forget(),
                    ]
        return lines + if_in_play(constrained)

    def own_row(self, m: int, v: int) -> list[tuple[Entry, str]]:
        """The terms of vector v in row m of its curvature, without the weights that hold inputs."""
        home, lane = self.place(m)
        terms: list[Term] = [(1.0, f"only(f->diagonal[{v}], {lane}, 1)")] if v == home else []
        terms.append((1.0, self._coupled(m, v)))
        terms += [
            (f"weight[{j}]", self.vector(row[m] * row[self.vectors[v]]))
            for j, row in enumerate(self.s.constraints)
            if row[m] and np.count_nonzero(row) > 1
        ]
        return [(factor, vector) for factor, vector in terms if vector]

    @property
    def in_z(self) -> list[int]:
        """The variables that have a place in z, and so a weight."""
        return [*range(self.problem.nx), *range(self.s.ns, self.s.nv)]

    def _weights(self, m: int) -> tuple[str, range, set[int]]:
        """The matrix that weighs variable m, that matrix's variables, and those that it ties m to."""
        nx, ns = self.problem.nx, self.s.ns
        name, variables = ("Q", range(nx)) if m < nx else ("R", range(ns, self.s.nv))
        row = getattr(self.problem, name)[variables.index(m)]
        return name, variables, {variables[j] for j in np.flatnonzero(row)} - {m}

    def _alone(self, m: int) -> Entry:
        """The weight of a variable whose row of Q or R has only its diagonal entry."""
        if m not in self.in_z:
            return 0.0
        name, variables, tied = self._weights(m)
        return 0.0 if tied else f"c->settings.{name}[{variables.index(m)}][{variables.index(m)}]"

    def _coupled(self, m: int, v: int) -> str | None:
        """Vector v of any other variable's row."""
        if m not in self.in_z:
            return None
        name, variables, tied = self._weights(m)
        if not tied or (tied | {m}).isdisjoint(self.vectors[v]):
            return None
        row = offset(f"NUMBERS(c, settings.{name})", variables.index(m) * len(variables))
        return self.gather([(row, variables)], v)
