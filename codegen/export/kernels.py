"""The sparse linear algebra of a stage, written out as C statements."""

import re
import textwrap
from dataclasses import dataclass

import numpy as np

from ..problem import Problem
from .lanes import Lanes, lay_out
from .recursion import MOST_IN_PART, MOST_PRODUCTS, Recursion, in_parts, joined_parts, products_in
from .structure import Structure

MOST_UNROLLED_TERMS = 2000
"""Of a stage's factorisation, for the covariance to be carried by straight-line code."""
MOST_TILED_TERMS = 4500
"""The same for the factorisation itself, which then takes up to about 35 KiB of flash."""
MOST_STACK_BYTES = 480
"""For a stage's matrix."""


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
    own_cost: dict[str, list[list[str]]]
    """For the loops over tiles of vectors, in parts: what concerns the inputs, and what the states alone."""
    lanes: Lanes

    def row(self, room: str, length: int) -> str:
        """The C for the length of a row that the recursion works on. `room` is the macro NAME_ROOM."""
        return f"{room}({length}, {self.lanes.row(length)})"

    @staticmethod
    def mentions(lines: list[str], start: str) -> bool:
        """Whether statements use a variable. `start` is its name with what follows it."""
        code = "\n".join(line for line in lines if not line.startswith("/*"))
        return re.search(rf"(?<![\w>]){re.escape(start)}", code) is not None

    @staticmethod
    def enumerators(values: dict[str, int]) -> str:
        text = ", ".join(f"{name}={value}" for name, value in values.items())
        return textwrap.fill(text, 96, initial_indent="    ", subsequent_indent="    ").replace("=", " = ")


def write_kernels(problem: Problem, structure: Structure, precision: str) -> Kernels:
    """Specialise every kernel to the problem."""
    s = structure
    nonzeros = sum(entry != 0.0 for row in s.G for entry in row)
    terms = nonzeros * (s.ns + s.nv // 2) + problem.nu * s.nv**2 // 3
    unrolled, tiled = terms <= MOST_UNROLLED_TERMS, terms <= MOST_TILED_TERMS
    writer = _Writer(problem, s, precision, tiled)
    rows = writer.row_costs(range(problem.nu, len(s.constraints)), range(s.nv))
    factor = writer.factor_in_tiles() if tiled else in_parts(writer.factor_by_rows(), MOST_IN_PART // 2)
    products = sum(map(products_in, factor))
    fits = s.nv**2 * (4 if precision == "single" else 8) <= MOST_STACK_BYTES
    small = tiled and fits and products <= MOST_PRODUCTS
    return Kernels(
        unrolled=unrolled,
        small=small,
        product_shape=(1, 1) if unrolled else (2 * s.nv, s.nv),
        constraint_values=writer.constraint_values(),
        last_rows=writer.row_costs([j for j, on_input in enumerate(s.on_input) if not on_input], range(s.ns)),
        factor=joined_parts(factor, products if small else MOST_IN_PART) if tiled else factor,
        advance=writer.advance(),
        cost_gradient=writer.cost_gradient(),
        row_forces=[line for line in rows if line.startswith("g")],
        pull_back=writer.pull_back("costate"),
        own_cost={
            "inputs": in_parts(writer.stage_cost(range(s.ns, s.nv), s.ns)),
            "states": in_parts(writer.stage_cost(range(s.ns))),
        },
        lanes=lay_out(problem, s, precision),
    )


class _Writer(Recursion):
    def constraint_values(self) -> list[str]:
        nx, s = self.problem.nx, self.s
        names = [f"z[{i}]" for i in range(nx)] + [f"before[{nx + i}]" for i in s.limited]
        names += [f"z[{nx + i}]" for i in range(self.problem.nu)]
        return [f"value[{j}] = {self.dot(row, names.__getitem__)};" for j, row in enumerate(s.constraints)]

    def cost_gradient(self) -> list[str]:
        lines = []
        for name, matrix, first in ("Q", self.problem.Q, 0), ("R", self.problem.R, self.problem.nx):
            for i, row in enumerate((matrix != 0) | np.eye(len(matrix), dtype=bool)):
                terms = (
                    (f"c->settings.{name}[{i}][{j}]", f"error[{first + j}]") for j in np.flatnonzero(row)
                )
                lines.append(f"gradient[{first + i}] = {self.sum(terms)};")
        return lines

    def advance(self) -> list[str]:
        nx, s = self.problem.nx, self.s
        lines = [f"d[{i}] = s->step[{i}];" for i in range(nx)]
        lines += [f"d[{nx + n}] = before[{nx + i}];" for n, i in enumerate(s.limited)]
        for n, i in enumerate(range(s.ns, s.nv)):
            law = self.sum(((f"s->gain[{n}][{j}]", f"d[{j}]") for j in range(i)), f"s->gain[{n}][NV - 1]")
            lines.append(f"s->multiplier[{n}] = d[{i}] = {law};")
        lines += [f"s->step[{nx + n}] = d[{s.ns + n}] += s->origin[{n}];" for n in range(self.problem.nu)]
        after = [self.dot(s.G[i], lambda j: f"d[{j}]", f"s->gap[{i}]") for i in range(nx)]
        return lines + [f"x[{i}] = {total};" for i, total in enumerate(after)]
