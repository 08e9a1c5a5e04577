"""The least width and gap of a shape: the largest discs, or balls, that reach all of its boundary.

The width is found on the `side` +1 of the boundary, in the material, and the gap on the side −1.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from .cells import Cells
from .facets import Domain, Facets
from .search import Nearest, Search, tree_of

#: The boundary is a polygon, and no disc reaches into its corners. So a disc may overlap it by the
#: first of these distances, in cells, and reaches it from the second. That is by the dimension,
#: since a tetrahedron's long edges leave sharper corners on even a perfect ball.
TOUCH, REACH = 0.05, {1: 0.2, 2: 0.2, 3: 0.35}
#: A wall limits a disc only if it faces the boundary within this angle. Else they make a corner.
FACING = math.radians(25)
#: The halvings by which a size is found, and the most times that a disc is pushed aside.
BISECTIONS, PUSHES = 8, 10
#: A ball of radius r sinks by 0.02 h between points that are this many times √(r h) apart.
SPACING = 0.4
#: Tells the facets that are exempt from the gap.
Roofs = Callable[[Facets], Mask]


@dataclass(frozen=True)
class Size:
    """The diameter, and a point of the boundary that a larger disc could not reach."""

    diameter: float
    place: list[float]


@dataclass(frozen=True, eq=False)
class FixedNodes:
    """The numbers of those that are fixed solid and void, and of those with their neighbours."""

    solid: Indices
    void: Indices
    near: Indices

    @classmethod
    def of(cls, cells: Cells, fixed: Array) -> FixedNodes:
        """`fixed` is 1 at the nodes that are fixed solid, −1 at the void ones, and else 0."""
        masks = fixed > 0, fixed < 0, cells.field.widened(fixed != 0, 1)
        return cls(*(cells.numbers[cells.local(mask) > 0] for mask in masks))

    def on(self, side: int) -> Indices:
        return self.solid if side > 0 else self.void


class Boundary:
    """A shape's boundary, and what a disc that is tangent to it can run into.

    `h` is the size of the cells, and `fields` the number of binary fields.
    `own` has this rank's facets, without those that are *held* along a fixed region.
    With `open_walls` the void goes on beyond the domain, so that a wall bounds no gap.

    At a fixed region the boundary has true corners, which no disc reaches. So there a size is
    missed only in a *pinch*: where another facet, or in material a wall, faces one from too near.
    """

    def __init__(
        self,
        facets: Facets,
        fixed: FixedNodes,
        domain: Domain,
        h: float,
        fields: int,
        roofs: Roofs | None = None,
        open_walls: bool = False,
    ) -> None:
        self._h, self._fields, self._fixed, self._roofs, self._all = h, fields, fixed, roofs, facets
        self._known: dict[int, Facets] = {}
        self._across: dict[int, Search] = {}
        # A wall does not move, and its nodes need not be among those of these cells.
        walls = replace(domain.walls, numbers=0 * domain.walls.numbers)
        self._walls = {1: walls, -1: walls[np.full(len(walls), not open_walls)]}
        #: How near a fixed solid is to a wall is the user's choice, and needs no post between them.
        self._walls_of_pinches = {1: walls, -1: walls[np.zeros(len(walls), bool)]}
        held = _among(facets, np.append(fixed.solid, fixed.void))
        self.domain, self.own = domain, facets[~held]
        self._free = self.own.of_all(domain.ranks)
        self._held = facets[held].of_all(domain.ranks)

    def obstacles(self, side: int, radius: float) -> tuple[Search, Search]:
        """Searches on all facets, with normals that point to this side, and on the walls."""
        facets = Facets.joined([self._free, self._held]).turned(side)
        return self._searches(facets, self._walls[side], radius)

    def size(self, side: int, kind: int) -> Size:
        """That of one binary field. It is infinite if the boundary sets no limit."""
        return min(self._of_discs(side, kind), self._of_pinches(side, kind), key=_diameter)

    def _of_pinches(self, side: int, kind: int) -> Size:
        ranks, own, low, high = self.domain.ranks, self._beside_fixed(side), 0.0, self._h
        own = own[own.kinds == kind]
        while not ranks.count(self._pinched(own, side, high) > 0):
            low, high = high, 2 * high
            if low > self.domain.diameter or not ranks.add(len(own)):
                return Size(math.inf, [])
        for _ in range(BISECTIONS):
            pinched = ranks.count(self._pinched(own, side, middle := (low + high) / 2) > 0)
            low, high = (low, middle) if pinched else (middle, high)
        return self._found(low, own, self._pinched(own, side, high))

    def _of_discs(self, side: int, kind: int) -> Size:
        ranks, low, high = self.domain.ranks, 0.0, self._h
        while True:
            own, seeds, searches = self._sampled(side, kind, high)
            if ranks.count((misses := self._misses(own, seeds, high, searches)) > 0):
                break
            low, high = high, 2 * high
            if low > self.domain.diameter:
                return Size(math.inf, [])
        for _ in range(BISECTIONS):
            # What a disc reaches, a smaller one does too.
            own, misses, middle = own[misses > 0], misses[misses > 0], (low + high) / 2
            seeds = seeds[self._distances(seeds.centres, own.centres, high + self._h) < np.inf]
            if ranks.count((found := self._misses(own, seeds, middle, searches)) > 0):
                high, misses = middle, found
            else:
                low = middle
        return self._found(low, own, misses)

    def _found(self, radius: float, own: Facets, misses: Array) -> Size:
        worst: Any = max(zip(misses, own.centres.tolist(), strict=True), default=(0.0, []))
        place = max(self.domain.ranks.comm.allgather(worst))[1]
        return Size(max(2 * radius - TOUCH * self._h, 0), place)

    def has_size(self, side: int, diameter: float) -> bool:
        """Whether `size` would find at least this diameter, in every field."""
        radius = (diameter + TOUCH * self._h) / 2
        samples = (self._sampled(side, kind, radius) for kind in range(self._fields))
        misses = (self._misses(own, seeds, radius, searches) for own, seeds, searches in samples)
        pinched = self._pinched(self._beside_fixed(side), side, radius)
        return not any(self.domain.ranks.count(e > 0) for e in itertools.chain([pinched], misses))

    def misses(self, side: int, radius: float) -> tuple[Facets, Array]:
        """This rank's facets, and by how much the discs of this radius fall short of each."""
        own = self._counted(side)
        misses = np.zeros(len(own))
        for kind in range(self._fields):
            part, seeds, searches = self._sampled(side, kind, radius)
            misses[own.kinds == kind] = self._misses(part, seeds, radius, searches)
        return own, misses

    def bound(self, side: int, facets: Facets) -> Mask:
        """Those of some facets at which the size on this side holds."""
        return ~self._roofs(facets) if self._roofs and side < 0 else np.ones(len(facets), bool)

    def webs(self, side: int, radius: float) -> tuple[Facets, Search]:
        """This rank's held facets whose free side is this one, and a search on what is rigid."""
        facets = self._all[_among(self._all, self._fixed.on(-side))]
        facets = facets[~_among(facets, self._fixed.on(side))]
        rigid = Facets.joined(
            [facets.of_all(self.domain.ranks).turned(side), self._walls_of_pinches[side]]
        )
        return facets[self.bound(side, facets)], Search(rigid, self.domain, 2 * (radius + self._h))

    def _counted(self, side: int) -> Facets:
        """Those of them in no corner with a fixed region, with normals that point to this side."""
        if side not in self._known:
            own = self.own[self.bound(side, self.own)].turned(side)
            self._known[side] = own[~_among(own, self._fixed.near)]
        return self._known[side]

    def _of_free_material(self, side: int) -> Facets:
        """This rank's facets, but for the outline of a fixed region on this side, turned to it."""
        return self._all[~_among(self._all, self._fixed.on(side))].turned(side)

    def _beside_fixed(self, side: int) -> Facets:
        """Those that only a pinch counts at."""
        facets = self._of_free_material(side)
        return facets[_among(facets, self._fixed.near) & self.bound(side, facets.turned(side))]

    def _pinched(self, own: Facets, side: int, radius: float) -> Array:
        """How deep a facet or a wall that faces each of these enters its tangent disc."""
        if not self.domain.ranks.add(len(own)):
            return np.zeros(0)
        if side not in self._across:
            others = self._of_free_material(side).of_all(self.domain.ranks)
            facets = Facets.joined([others, self._walls_of_pinches[side]])
            self._across[side] = Search(facets, self.domain, self.domain.diameter)
        across, touch = self._across[side], TOUCH * self._h
        measure = np.array([radius, touch, math.cos(FACING), 1e6])
        k = across.chosen("find_walls", own.kinds, own.centres, own.normals, measure)
        distance = across.nearest_on(own.centres + radius * own.normals, k).distance
        return np.maximum(radius - touch - distance, 0)

    def _sampled(
        self, side: int, kind: int, radius: float
    ) -> tuple[Facets, Facets, tuple[Search, Search]]:
        """One field's facets, those at which discs begin, and the searches.

        In 3D the last two have only as many facets as such a ball can feel.
        """
        own, free = (facets[facets.kinds == kind] for facets in (self._counted(side), self._free))
        seeds = own
        if self.domain.dim == 3:
            seeds = own.thinned(spacing := SPACING * math.sqrt(radius * self._h))
            free = free.thinned(spacing) if spacing > 0.7 * self._h else free
        rigid = Facets.joined([self._held.turned(side), self._walls[side]])
        return own, seeds, self._searches(free.turned(side), rigid, radius)

    def _searches(self, free: Facets, rigid: Facets, radius: float) -> tuple[Search, Search]:
        reach = 2 * radius + 2 * self._h
        return Search(free, self.domain, reach), Search(rigid, self.domain, reach)

    def _misses(
        self, own: Facets, seeds: Facets, radius: float, searches: tuple[Search, Search]
    ) -> Array:
        """For one field's `own` facets, and the discs that begin at its `seeds`.

        A disc may pass through a wall at a corner, but then reaches no facet that faces the wall
        from beyond its radius. In 3D it does, since such a facet may have no ball of its own.
        """
        (centres, fit), rigid = self._centres(seeds, radius, *searches), searches[1]
        reach = radius + REACH[self.domain.dim] * self._h
        if self.domain.dim == 3:
            return np.maximum(self._distances(own.centres, centres[fit], 2 * reach) - reach, 0)
        clear = fit & (rigid.nearest(centres, seeds.kinds).distance > radius - 2 * TOUCH * self._h)
        wall = rigid.nearest(own.centres + radius * own.normals, own.kinds)
        walled = _faces(own, wall, radius) & (wall.distance > 0) & (wall.distance < radius)
        distances = np.empty(len(own))
        for facets, discs in ((walled, clear), (~walled, fit)):
            distances[facets] = self._distances(own.centres[facets], centres[discs], 2 * reach)
        return np.maximum(distances - reach, 0)

    def _distances(self, points: Array, others: Array, most: float) -> Array:
        """To the nearest of all ranks' `others`. Beyond `most` they are infinite."""
        others = np.concatenate(self.domain.ranks.comm.allgather(others))
        tree = tree_of(self.domain.images(others, most)[0])
        return tree.query(points, distance_upper_bound=most)[0]

    def _centres(
        self, own: Facets, radius: float, free: Search, rigid: Search
    ) -> tuple[Array, Mask]:
        """A disc for each facet, which begins tangent to it and is pushed clear; and which fit."""
        centres, open_ = own.centres + radius * own.normals, np.arange(len(own))
        for _ in range(PUSHES):
            x, kinds = centres[open_], own.kinds[open_]
            near, wall = free.nearest(x, kinds), rigid.nearest(x, kinds)
            walled = _faces(own[open_], wall, radius) & (wall.distance < near.distance)
            depths = radius - np.where(walled, wall.distance, near.distance)
            away = np.where(walled[:, None], wall.direction, near.direction)
            entered = depths > TOUCH * self._h
            open_ = open_[entered]
            centres[open_] += depths[entered, None] * away[entered]
            if not len(open_):
                break
        return centres, ~np.isin(np.arange(len(own)), open_)


def _among(facets: Facets, numbers: Indices) -> Mask:
    """The facets whose cell has one of these nodes."""
    return np.isin(facets.numbers, numbers).sum(axis=1) > 0


def _diameter(size: Size) -> float:
    return size.diameter


def _faces(facets: Facets, wall: Nearest, radius: float) -> Mask:
    """Whether a wall faces each facet across its disc.

    The rigid facets enclose nothing, so one of them may turn its back on a disc from afar.
    """
    ahead = ((facets.centres - wall.point) * wall.direction).sum(axis=1) > 0
    cosines = -(wall.direction * facets.normals).sum(axis=1)
    return ahead & (wall.distance > -radius) & (cosines > math.cos(FACING))
