"""Sums and products of sparse matrices, written out as C."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..problem import Problem
from .ctext import literal
from .structure import Entry, Structure


def padded(length: int, most: int) -> int:
    """A row's length rounded up to whole vectors. The entries past the diagonal are never used."""
    return min(-(-length // 4) * 4, most)


def lower_triangle(matrix: str, i: int, j: int) -> str:
    return f"{matrix}[{max(i, j)}][{min(i, j)}]"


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
        for m, column in enumerate(columns):
            for i in range(size):
                if any(earlier[i] != 0.0 for earlier in columns[: m + 1]):
                    terms = ((factor, lower_triangle(source, n, i)) for n, factor in enumerate(column))
                    lines.append(f"t[{i}] = {self.sum(terms)};")
            lines += [f"h[{m}][{j}] = {self.dot(columns[j], lambda i: f't[{i}]')};" for j in range(m + 1)]
        return lines
