"""Look-up tables (`ca.interpolant`) as piecewise polynomials, which plain C can evaluate.

Two operations suffice, and neither has a derivative: `cell` finds the interval of a grid that holds a value,
and `entry` reads a table. The polynomial itself is ordinary arithmetic, which CasADi differentiates.
"""

import hashlib
import itertools
import re
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from ...runtime.result import Array

MOST_COEFFICIENTS = 500_000
_AGREEMENT = 1e-8  # between the polynomials and the interpolant, relative to its largest value

Table = tuple[float, ...]
_PRIMITIVES: dict[str, tuple[str, Table]] = {}


@lru_cache(maxsize=256)
def _primitive(kind: str, table: Table) -> ca.Function:
    name = f"{kind}_{hashlib.sha256(np.array(table).tobytes()).hexdigest()[:16]}"
    _PRIMITIVES[name] = kind, table
    argument, data = ca.MX.sym("argument"), ca.MX(ca.DM(table))
    result = ca.low(data, argument) if kind == "cell" else data.nz[argument]
    # Declaring it not differentiable would be simpler, but then CasADi's forward mode gives NaN.
    return ca.Function(name, [argument], [result], {"never_inline": True})


def look_up(kind: str, table: Table, argument: ca.SX) -> ca.SX:
    """The `cell` of a grid that holds the argument, the outer ones being endless; or a table's `entry`."""
    return _primitive(kind, table)(argument)


def as_primitive(function: ca.Function) -> tuple[str, Table] | None:
    """The kind and the table behind a call that `look_up` made."""
    return _PRIMITIVES.get(function.name())


def is_zero_derivative(function: ca.Function) -> bool:
    """Whether this is what CasADi makes of a call by `look_up` when it differentiates."""
    found = re.fullmatch(r"(?:fwd|adj)\d+_.*?((?:cell|entry)_[0-9a-f]+)", function.name())
    return found is not None and found[1] in _PRIMITIVES


def is_interpolant(function: ca.Function) -> bool:
    return function.class_name() in ("LinearInterpolant", "BSplineInterpolant") and function.n_in() == 1


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial on each cell of a grid, in coordinates that run from 0 to 1 across the cell."""

    grids: list[Array]
    coefficients: Array
    """[cells of each axis..., powers of each axis..., results]."""
    zero_outside: bool
    """As CasADi's B-splines are. Its linear tables carry their outer cells on."""

    def __call__(self, arguments: list[ca.SX], result: int) -> ca.SX:
        axes = len(self.grids)
        start, places, inside = ca.SX(0), [], ca.SX(1)
        for grid, argument in zip(self.grids, arguments, strict=True):
            cell = look_up("cell", tuple(grid), argument)
            left, per_width = (look_up("entry", tuple(t), cell) for t in (grid, 1 / np.diff(grid)))
            places.append((argument - left) * per_width)
            start = start * (len(grid) - 1) + cell
            inside = ca.logic_and(inside, ca.logic_and(grid[0] <= argument, argument <= grid[-1]))

        by_power = np.moveaxis(self.coefficients[..., result], range(axes), range(-axes, 0))

        def horner(powers: tuple[int, ...]) -> ca.SX:
            if len(powers) == axes:
                return look_up("entry", tuple(by_power[powers].ravel()), start)
            total = ca.SX(0)
            for power in reversed(range(self.coefficients.shape[axes + len(powers)])):
                total = total * places[len(powers)] + horner((*powers, power))
            return total

        return ca.if_else(inside, horner(()), 0) if self.zero_outside else horner(())


def piecewise(interpolant: ca.Function) -> Piecewise:
    """The same function, found by sampling each cell, and checked between the samples."""
    grids, degrees = _grids_and_degrees(interpolant)
    axes, results = len(grids), interpolant.nnz_out(0)
    cells, orders = [len(grid) - 1 for grid in grids], [degree + 1 for degree in degrees]
    if np.prod([*cells, *orders, results], dtype=float) > MOST_COEFFICIENTS:
        raise InputError(
            f"the table {interpolant.name()!r} needs over {MOST_COEFFICIENTS:,} coefficients: coarsen it"
        )

    def sampled(places: list[Array]) -> Array:
        lines = [
            grid[:-1, None] + np.diff(grid)[:, None] * at for grid, at in zip(grids, places, strict=True)
        ]
        points = np.array(list(itertools.product(*(line.ravel() for line in lines))))
        values = interpolant.map(len(points))(points.T).full().T
        values = values.reshape(*itertools.chain(*(line.shape for line in lines)), results)
        return values.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), 2 * axes)

    def transformed(values: Array, matrices: list[np.ndarray]) -> Array:
        for axis, matrix in enumerate(matrices, axes):
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
        return values

    nodes = [(np.arange(order) + 0.5) / order for order in orders]
    coefficients = transformed(sampled(nodes), [np.linalg.inv(np.vander(n, increasing=True)) for n in nodes])
    between = np.array([0.07, 0.94])
    wanted = sampled([between] * axes)
    found = transformed(coefficients, [np.vander(between, order, increasing=True) for order in orders])
    if not np.abs(found - wanted).max() <= _AGREEMENT * np.abs(wanted).max():
        raise InputError(f"the table {interpolant.name()!r} is not a finite polynomial on each of its cells")
    return Piecewise(grids, coefficients, zero_outside=interpolant.class_name() == "BSplineInterpolant")


def _grids_and_degrees(interpolant: ca.Function) -> tuple[list[Array], list[int]]:
    """CasADi shows an interpolant's knots only in the C that it generates for it."""
    generator = ca.CodeGenerator("table")
    generator.add(interpolant)
    code = generator.dump()
    call = re.search(r"(interpn|nd_boor_eval)\)?\([^,]+, ?\d+, ?(casadi_c\d+), ?(casadi_s\d+), ?(\w+)", code)
    if call is None:
        raise InputError(f"the grid of the table {interpolant.name()!r} cannot be read in this CasADi")

    def array(name: str) -> Array:
        body = code.partition(f" {name}[")[2].partition("{")[2].partition("}")[0]
        return np.array(body.split(","), dtype=float)

    knots = np.split(array(call[2]), array(call[3]).astype(int)[1:-1])
    degrees = [1] * len(knots) if call[1] == "interpn" else array(call[4]).astype(int).tolist()
    return [np.unique(axis) for axis in knots], degrees
