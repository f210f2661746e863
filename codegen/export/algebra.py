"""Sums and products of sparse matrices, written out as C."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..problem import Problem
from .ctext import literal
from .structure import Entry, Structure

TILE = 4, 6
"""Rows and columns of sums formed at once: with their factors, they fill a Cortex-M's 32 registers."""


def padded(length: int, most: int) -> int:
    """A row's length rounded up to whole vectors. The entries past the diagonal are never used."""
    return min(-(-length // 4) * 4, most)


def lower_triangle(matrix: str, i: int, j: int) -> str:
    return f"{matrix}[{max(i, j)}][{min(i, j)}]"


@dataclass(frozen=True)
class Sum:
    target: str
    terms: Sequence[tuple[Entry, str]]


def groups(indices: Iterable[int], most: int) -> list[list[int]]:
    """The different indices, in as few and as equal groups as hold at most `most`."""
    ordered = sorted(set(indices))
    return [group.tolist() for group in np.array_split(ordered, -(-len(ordered) // most))]


@dataclass(frozen=True)
class Algebra:
    """Writes statements for one problem: straight-line code if `unrolled`, and else loops over rows."""

    problem: Problem
    s: Structure
    precision: str
    unrolled: bool

    def sum(self, terms: Iterable[tuple[Entry, str]], start: str = "") -> str:
        """The C for start + sum of factor * name, without its zeros and ones."""
        text = start
        for factor, name in terms:
            if factor == 0.0:
                continue
            if isinstance(factor, str):
                sign, term = "+", f"{factor} * {name}"
            else:
                sign = "-" if factor < 0 else "+"
                term = name if abs(factor) == 1 else f"{literal(abs(factor), self.precision)} * {name}"
            text += f" {sign} {term}" if text else sign.strip("+") + term
        return text or "0"

    def dot(self, factors: Iterable[Entry], name: Callable[[int], str], start: str = "") -> str:
        return self.sum(((factor, name(i)) for i, factor in enumerate(factors)), start)

    def tiles(self, sums: Mapping[tuple[int, int], Sum]) -> list[list[str]]:
        """The statements for a matrix of sums, a tile at a time.

        A tile's sums grow together in the array `sum`, so each factor is loaded once for them all.
        """
        found = []
        for rows in groups((i for i, _ in sums), TILE[0]):
            for columns in groups((j for i, j in sums if i in rows), TILE[0] * TILE[1] // len(rows)):
                if tile := [sums[i, j] for i in rows for j in columns if (i, j) in sums]:
                    found.append(self._tile(tile))
        return found

    def _tile(self, sums: list[Sum]) -> list[str]:
        lines, terms, begun = [], [list(one.terms) for one in sums], set()

        def add(n: int, k: int) -> None:
            if k < len(terms[n]) and terms[n][k][0] != 0.0:
                lines.append(f"sum[{n}] {'+=' if n in begun else '='} {self.sum([terms[n][k]])};")
                terms[n][k] = 0.0, ""
                begun.add(n)

        for n, own in enumerate(
            terms
        ):  # a term without a product comes first, so that all products are fused
            add(n, next((k for k, (factor, _) in enumerate(own) if factor == 1.0), len(own)))
        for k, n in itertools.product(range(max(map(len, terms))), range(len(sums))):
            add(n, k)
        return lines + [f"{one.target} = {f'sum[{n}]' if n in begun else 0};" for n, one in enumerate(sums)]

    def congruence(self, columns: Sequence[Sequence[Entry]], source: str) -> list[str]:
        """h[m][j] = columns[m] . source . columns[j], for j <= m. The loops keep every row contiguous."""
        size, count, lines = len(columns[0]), len(columns), []
        if not self.unrolled:
            for m, column in enumerate(columns):
                total = self.dot(column, lambda i: f"{source}[{i}][i]")
                lines.append(f"ROW(i, {size}) T[{m}][i] = {total};")
            lines.append(f"for (int i = 0; i < {size}; i++)")
            lines.append(f"    for (int m = 0; m < {count}; m++) T[{count} + i][m] = T[m][i];")
            for m, column in enumerate(columns):
                total = self.dot(column, lambda i: f"T[{count + i}][j]")
                lines.append(f"ROW(j, {padded(m + 1, count)}) h[{m}][j] = {total};")
            return lines
        sparsest_first = sorted(range(count), key=lambda m: sum(entry != 0.0 for entry in columns[m]))
        for done, m in enumerate(sparsest_first, 1):
            for i in range(size):
                if any(columns[j][i] != 0.0 for j in sparsest_first[:done]):
                    terms = ((factor, lower_triangle(source, n, i)) for n, factor in enumerate(columns[m]))
                    lines.append(f"t[{i}] = {self.sum(terms)};")
            for j in sparsest_first[:done]:
                lines.append(f"{lower_triangle('h', m, j)} = {self.dot(columns[j], lambda i: f't[{i}]')};")
        return lines
