"""A stage's rows as vectors, and the C that reads them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .algebra import Algebra
from .ctext import literal
from .structure import Entry

REGISTERS = 16
"""Of SSE and AVX."""
Term = tuple[Entry, str | None]
"""A number and a vector to multiply; None is a vector of zeros."""
Span = tuple[str, range]
"""An array, and the variables that its numbers belong to."""


def cut(length: int, lanes: int, lead: int = 0) -> list[range]:
    """The columns of each vector of a row. The first `lead` share none with the others."""
    parts = (0, lead), (lead, length)
    return [range(j, min(j + lanes, end)) for start, end in parts for j in range(start, end, lanes)]


def overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def offset(array: str, count: int) -> str:
    return f"{array} {'+' if count > 0 else '-'} {abs(count)}" if count else array


def if_in_play(lines: list[str]) -> list[str]:
    """For statements that change nothing at a stage without active constraints."""
    return ["if (in_play) {", *(f"    {line}" for line in lines), "}"]


@dataclass(frozen=True)
class Rows(Algebra):
    """Writes statements for vectors of one width."""

    lanes: int
    narrow: bool
    """Whether they are those of SSE and NEON, not of AVX."""
    lead: int
    stored: dict[tuple[int, int], int]
    """The place in a stage's `jacobian` of each entry of G that is there."""
    fixed: dict[str, int]
    """The constant vectors that statements have used, with their places in a table. Unoptimised, a literal
    would take stack each time."""

    @cached_property
    def vectors(self) -> list[range]:
        return cut(self.s.nv, self.lanes, self.lead)

    @property
    def small(self) -> bool:
        """Whether P G and the inputs' rows stay in registers. Such a stage mostly waits for results."""
        return max(self.s.ns, 2 * self.problem.nu) * len(self.vectors) <= REGISTERS // 2

    def forget(self) -> list[str]:
        """Ends a part of a stage that is not small. Its results stay in memory alone."""
        return [] if self.small else ["FORGET();"]

    def place(self, column: int) -> tuple[int, int]:
        """A column's vector and lane."""
        return next((v, column - own.start) for v, own in enumerate(self.vectors) if column in own)

    def vector(self, entries: Iterable[Entry]) -> str | None:
        """The C for a vector of these entries; None if all are 0."""
        given = list(entries)
        used = [lane for lane, entry in enumerate(given) if entry != 0.0]
        if not used:
            return None
        if len(used) == 1 and given[used[0]] == 1.0:
            return f"unit[{used[0]}]"
        texts = [e if isinstance(e, str) else literal(e, self.precision) if e else "0" for e in given]
        braced = f"{{{', '.join(texts)}}}"
        if any(isinstance(entry, str) for entry in given):
            return f"(lanes_t){braced}"
        return f"fixed[{self.fixed.setdefault(braced, len(self.fixed))}]"

    def unit(self, column: int, v: int) -> str | None:
        return self.vector(float(j == column) for j in self.vectors[v])

    def of_G(self, k: int, v: int) -> str | None:
        """Vector v of G's row k."""
        return self._G[k][v]

    @cached_property
    def _G(self) -> list[list[str | None]]:
        def read(k: int, own: range) -> str | None:
            entries = [self.s.G[k][j] for j in own]
            varies = any(isinstance(entry, str) for entry in entries)
            return f"load({offset('a', self.stored[k, own.start])})" if varies else self.vector(entries)

        return [[read(k, own) for own in self.vectors] for k in range(self.s.ns)]

    def along_z(self, array: str) -> list[Span]:
        """For an array that is ordered like z, and so lacks the previous inputs."""
        nx, ns, nv = self.problem.nx, self.s.ns, self.s.nv
        return [(array, range(nv))] if nx == ns else [(array, range(nx)), (offset(array, nx), range(ns, nv))]

    def gather(self, spans: Sequence[Span], v: int) -> str | None:
        """Vector v from arrays. Whole vectors are read, and the lanes of other variables cleared."""
        own, terms = self.vectors[v], []
        for array, variables in spans:
            if part := overlap(own, variables):
                whole = f"load({offset(array, own.start - variables.start)})"
                first = part.start - own.start
                terms.append(whole if len(part) == self.lanes else f"only({whole}, {first}, {len(part)})")
        return " + ".join(terms) or None

    def scatter(self, spans: Sequence[Span], v: int, vector: str) -> list[str]:
        """Stores vector v in arrays, and nothing beyond them."""
        own, lines = self.vectors[v], []
        for array, variables in spans:
            if part := overlap(own, variables):
                to, first = offset(array, part.start - variables.start), part.start - own.start
                lines.append(f"store_only({to}, {vector}, {first}, {len(part)});")
        return lines

    def in_chains(self, terms: Iterable[Term], chains: int) -> str:
        """A sum as several that do not wait for each other."""
        kept = [(factor, name) for factor, name in terms if factor != 0.0 and name]
        kept.sort(key=lambda term: term[0] != 1.0)  # these start a chain at no cost
        count = max(min(chains, len(kept) // 2), 1)
        parts = [self.sum(kept[n::count]) for n in range(count)]
        return "ZERO" if not kept else parts[0] if count == 1 else " + ".join(f"({part})" for part in parts)
