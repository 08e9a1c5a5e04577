"""What a part's objective has beside j: the price of its boundary, its sizes and its rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.matrices import sparse_rows
from ..algebra.parallel import ALONE, Array, Indices
from ..levelset.facets import Facets
from ..levelset.search import tree_of
from ..levelset.sizes import Boundary, FixedNodes
from ..manufacture.rules.probing import Miss, Probing
from ..manufacture.rules.rules import Rules
from ..manufacture.sizes.term import size_residuals
from ..meshing.sharing import owners
from ..objective.squares import Residuals
from .background import Background
from .model import Expansion
from .motion import Motion

#: In the user's cells: a node this near to a fixed one is held by it, and up to the second it is
#: in a corner with it.
HELD, BESIDE = 0.9, 2.0
#: The discs are this many cells too large, since a penalty is never quite met.
MARGIN = 0.15
#: The factors on the layout's perimeter up to which it is free, and from which it is fully priced.
GROWTH = 1.05, 1.15


@dataclass(frozen=True, eq=False)
class Growth:
    """The cost of more boundary than the layout has. Else a heat sink would branch for ever."""

    #: The layout's perimeter, and the full price of more.
    perimeter: float
    price: float

    def __call__(self, perimeter: float) -> tuple[float, float, float]:
        """The cost and its two derivatives. The price rises evenly, from none to the full one."""
        free, full = (share * self.perimeter for share in GROWTH)
        share = float(np.clip((perimeter - free) / (full - free), 0, 1))
        cost = share**2 * (full - free) / 2 + max(perimeter - full, 0)
        return self.price * cost, self.price * share, self.price / (full - free) * (0 < share < 1)


@dataclass(frozen=True, eq=False)
class Demands:
    #: That of each field's boundary.
    prices: Array
    growth: Growth | None
    #: The least size on each side of the boundary, if any.
    sizes: dict[int, float]
    open_walls: bool
    rules: Rules
    size_weight: float
    rule_weight: float


class Terms:
    """As a function of the motion's unknowns, which any scalars follow.

    Each rank tests a share of the facets against the sizes and the rules.
    """

    def __init__(self, motion: Motion, background: Background, demands: Demands) -> None:
        self._motion, self._background, self.demands = motion, background, demands
        self._h, self._count = background.field.h, background.field.count
        x, body = motion.body.points[motion.nodes], motion.body
        on_a_region = np.isin(motion.nodes, body.twins[body.rigid()]) & ~motion.free
        sizes = background.sizes(x)
        solid, void = (background.fixed[side].distances(x) / sizes for side in (1, -1))
        near = np.minimum(solid, void) < BESIDE
        if on_a_region.any():
            near |= tree_of(x[on_a_region]).query(x)[0] < (BESIDE - HELD) * self._h
        kept = self._kept_sides()
        self._fixed = FixedNodes(
            *map(np.flatnonzero, ((solid < HELD) | (kept > 0), (void < HELD) | (kept < 0), near))
        )
        centres, comm = motion.facets(np.zeros(len(motion)), self._count).centres, body.ranks.comm
        self._own, walls = owners(centres, comm.size, ALONE) == comm.rank, np.unique(body.walls())
        self._walled = [
            tree_of(body.points[walls[body.touched(body.has(field))[walls]]])
            for field in range(self._count)
        ]

    def __call__(self, unknowns: Array) -> Expansion:
        motion, demands, size = self._motion, self.demands, len(unknowns)
        facets = motion.facets(unknowns[: len(motion)], self._count)
        prices, lengthening = (
            demands.prices[facets.kinds],
            _summed(facets.numbers, facets.d_areas, size),
        )
        value, price, rise = demands.growth(facets.areas.sum()) if demands.growth else (0, 0, 0)
        value += float(prices @ facets.areas)
        slope = _summed(facets.numbers, (prices + price)[:, None] * facets.d_areas, size)
        curvature = (demands.prices.max() + price) * motion.stiffness
        curvature.resize((size, size))
        for weight, found in self._residuals(facets):
            value += 0.5 * weight * float(found.values @ found.values)
            slope += weight * _summed(found.numbers, found.forces, size)
            root = sparse_rows(found.numbers, found.derivatives, size)
            curvature = curvature + weight * (root.T @ root)
        return Expansion(value, slope, curvature, np.sqrt(rise) * lengthening)

    def boundary(self, s: Array) -> Boundary:
        """For the measures of its least sizes."""
        return self._boundary(self._motion.facets(s, self._count))

    def misses(self, s: Array) -> list[Miss]:
        if not self.demands.rules:
            return []
        return self._probing(self._motion.facets(s, self._count)).misses()

    def _residuals(self, facets: Facets) -> list[tuple[float, Residuals]]:
        demands, found = self.demands, []
        if demands.sizes:
            diameters = {side: size + MARGIN * self._h for side, size in demands.sizes.items()}
            boundary = self._boundary(facets, demands.open_walls)
            parts = size_residuals(boundary, diameters, self._h, lambda own: own)
            found.append((demands.size_weight, Residuals.joined(parts)))
        if demands.rules:
            found.append((demands.rule_weight, self._probing(facets).residuals()))
        gather = self._background.ranks.comm.allgather
        return [(weight, Residuals.joined(gather(own))) for weight, own in found]

    def _boundary(self, facets: Facets, open_walls: bool = False) -> Boundary:
        domain, roofs = self._background.domain, self.demands.rules.roofs
        return Boundary(
            facets[self._own], self._fixed, domain, self._h, self._count, roofs, open_walls
        )

    def _probing(self, facets: Facets) -> Probing:
        own = facets[self._own & self._motion.free[facets.numbers].any(axis=1)]
        return Probing(self.demands.rules, self._background.domain, own, facets, self._walled)

    def _kept_sides(self) -> Array:
        """1 at the nodes whose facets bound a kept solid, and −1 for a kept void."""
        motion, found = self._motion, np.zeros(len(self._motion))
        behind, ahead = motion.body.kept(motion.sides.regions).T
        found[motion.numbers[ahead < 0]] = -1
        found[motion.numbers[behind > 0]] = 1
        return found


def _summed(numbers: Indices, values: Array, size: int) -> Array:
    return np.bincount(numbers.ravel(), values.ravel(), size)
