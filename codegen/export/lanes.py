"""How a stage is laid out where the processor has vectors, and the straight-line code for that layout."""

from dataclasses import dataclass

import numpy as np

from ...runtime.result import Array
from ..problem import Problem
from .recursion import products_in
from .rows import cut
from .structure import Structure
from .vector_recursion import VectorRecursion
from .vector_sweep import VectorSweep

WIDEST_BYTES = 32
"""Of the vectors that there is room for."""
MOST_STRAIGHT_PRODUCTS = 2600, 1500
"""In a factorisation with wide and with narrow vectors. With more, its code outgrows the caches."""
CACHED_VECTORS = 900
"""That fit a first-level cache. The linearisation takes as many batches in turn as stay within them."""
LEAD_GAIN = 0.9
"""The share of the products that a lead must get below, since it leaves rows unaligned."""


@dataclass(frozen=True, eq=False)
class Straight:
    """The straight-line code for one width of vector."""

    recursion: VectorRecursion
    sweep: VectorSweep

    @property
    def products(self) -> int:
        return products_in(self.recursion.factor)


@dataclass(frozen=True, eq=False)
class Lanes:
    most: int
    """Lanes in the widest vector."""
    lead: int
    """Columns of G that have a vector to themselves. Where they are sparse, it is 0 in most rows."""
    straight: list[Straight | None]
    """For wide vectors and for narrow ones. None stands for loops over tiles, which need all of G."""
    depth: Array
    """For each state's column of G, the number of rows that it or an earlier one reaches into."""
    places: dict[str, int]
    """Of each varying entry in the stage's `jacobian`."""
    constants: Array
    """The part of `jacobian` that holds G, with 0 for an entry that varies."""
    given: int
    """Numbers of a stage that its model reads besides z: the residual, then the varying parameters."""
    sizes: tuple[int, int, int, int]
    """NX, NU, NS and NV."""

    def padded(self, length: int) -> int:
        return -(-length // self.most) * self.most

    def row(self, length: int) -> int:
        """The room that the vectors of so many columns take."""
        return max(self.most, self.lead + self.padded(length - self.lead))

    @property
    def jacobian(self) -> int:
        return self.padded(max(self.constants.size, 1, *(place + 1 for place in self.places.values())))

    def work(self, in_lanes: int, scalars: int) -> int:
        """The length of the instance's work array, given the temporaries of the model's functions."""
        nx, nu, ns, nv = self.sizes
        results = self.jacobian + self.padded(nx)
        one = self.given + nx + nu + results + max(in_lanes, 1)
        batch = self.most * (results + one * min(max(CACHED_VECTORS // one, 1), 4))
        recursion = (ns + 3 * nu + 3) * self.padded(nv)
        return max(batch, recursion, scalars) + self.most  # it is aligned where it is used


def _stored(s: Structure, most: int, lead: int, whole: bool) -> dict[tuple[int, int], int]:
    """The place of each entry of G that a stage holds: `whole` rows, or their vectors in which one varies."""
    vectors = [(i, own) for i in range(s.ns) for own in cut(s.nv, most, lead)]
    kept = [(i, own) for i, own in vectors if whole or any(isinstance(s.G[i][j], str) for j in own)]
    return {(i, j): n * most + j - own.start for n, (i, own) in enumerate(kept) for j in own}


def _straight(
    problem: Problem, s: Structure, precision: str, most: int, lead: int, narrow: bool, whole: bool
) -> Straight | None:
    """The code for one width, unless it would be too long."""
    lanes, stored = most // 2 if narrow else most, _stored(s, most, lead, whole)
    fixed: dict[str, int] = {}
    given = problem, s, precision, True, lanes, narrow, lead, stored, fixed
    code = Straight(VectorRecursion(*given), VectorSweep(*given))
    limit = MOST_STRAIGHT_PRODUCTS[narrow]
    if s.ns**2 * len(code.recursion.vectors) > 2 * limit:
        return None
    return code if code.products <= limit else None


def _best_lead(problem: Problem, s: Structure, precision: str, most: int) -> int:
    """Of those that take no further vector."""
    costs = {}
    for lead in range(min(most, s.ns)):
        fits = len(cut(s.nv, most, lead)) == len(cut(s.nv, most))
        if fits and (code := _straight(problem, s, precision, most, lead, False, False)):
            costs[lead] = (code.products + lead * (s.ns - lead)) / (LEAD_GAIN if lead else 1)
    return min(costs, key=costs.__getitem__, default=0)


def lay_out(problem: Problem, s: Structure, precision: str) -> Lanes:
    most = WIDEST_BYTES // (4 if precision == "single" else 8)
    for lead, whole in (_best_lead(problem, s, precision, most), False), (0, True):
        straight = [_straight(problem, s, precision, most, lead, narrow, whole) for narrow in (False, True)]
        if all(straight):
            break
    stored = _stored(s, most, lead, whole)
    constants = np.zeros((max(stored.values(), default=-1) // most + 1) * most)
    for (i, j), place in stored.items():
        constants[place] = 0.0 if isinstance(s.G[i][j], str) else s.G[i][j]
    places = {f"G_{i}_{j}": place for (i, j), place in stored.items()}
    after = [name for name in s.linearisation.varying if name not in places]
    places |= {name: constants.size + n for n, name in enumerate(after)}
    pattern = np.array([[entry != 0.0 for entry in row] for row in s.G])
    return Lanes(
        most=most,
        lead=lead,
        straight=straight,
        depth=np.maximum.accumulate((pattern * np.arange(1, s.ns + 1)[:, None]).max(axis=0))[: s.ns],
        places={name: places[name] for name in s.linearisation.varying},
        constants=constants,
        given=max(len(problem.rates), 1) + 2 * max(len(s.features), 1) + len(problem.varying),
        sizes=(problem.nx, problem.nu, s.ns, s.nv),
    )
