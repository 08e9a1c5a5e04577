"""The term that keeps a shape's members, or its gaps, from being thinner than a given size.

A disc of that diameter is laid against each facet of the boundary. If the shape has the size, no
other part of the boundary enters the disc. The term is the integral, along the boundary, of the
square of the depth by which one does. It sees thin members and tight bends alike.

A wall counts only where it faces the boundary, since the corners that the two make are exempt. That
fades smoothly with the angle. The boundary along a fixed region is in the way of the others like
any other: a corner there is a real one, and is rounded if it can be. Its own discs feel only the
walls and the fixed regions that face it, across a web that can neither grow nor stay.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...algebra.parallel import Array, Indices, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.facets import Facets
from ...levelset.normals import SmoothNormals
from ...levelset.search import Nearest, Search
from ...levelset.sizes import FACING, Boundary
from ...objective.squares import Residuals, Squares, dot
from ...objective.terms import Term

#: Two facets face each other in full within the angle `FACING`, and less and less up to this one.
CORNER = math.radians(50)
FADE = 1 / (math.cos(FACING) - math.cos(CORNER))
#: The disc keeps this many cells off its own facet, so that a polygon's corners stay outside it.
SLACK = 0.05


@dataclass(frozen=True, eq=False)
class LeastSize(Squares):
    """`diameters` has one for the side +1, for −1, or for both."""

    shapes: Shapes
    diameters: dict[int, float]
    weight: float
    open_walls: bool = False

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return replace(self, shapes=band)

    def residuals(self, cut: Cut) -> Residuals:
        boundary, normals = self.shapes.boundary(cut, self.open_walls), SmoothNormals(cut)
        found = size_residuals(boundary, self.diameters, cut.cells.field.h, normals.of)
        return Residuals.joined(found, normals)


def size_residuals(
    boundary: Boundary, diameters: dict[int, float], h: float, smoothed: Callable[[Facets], Facets]
) -> list[Residuals]:
    """`smoothed` gives some facets the normals that their discs lie along."""
    slack, own, found = SLACK * h, smoothed(boundary.own), []
    for side, diameter in diameters.items():
        radius = (diameter + slack) / 2
        discs = _Discs(own[boundary.bound(side, boundary.own)].turned(side), radius, slack)
        facets, walls = boundary.obstacles(side, diameter)
        found += [discs.entered(facets), discs.walled(walls)]
        webs, rigid = boundary.webs(side, radius)
        found.append(_Discs(smoothed(webs).turned(side), radius, slack).walled(rigid))
    return found


@dataclass(frozen=True, eq=False)
class _Discs:
    """Those that are tangent to the `own` facets. Their outermost `slack` does not count."""

    own: Facets
    radius: float
    slack: float

    @cached_property
    def centres(self) -> Array:
        return self.own.centres + self.radius * self.own.normals

    def entered(self, others: Search) -> Residuals:
        """The depth of the point that is nearest to each disc's centre."""
        found = others.nearest(self.centres, self.own.kinds)
        near = np.flatnonzero(found.distance < self.radius - self.slack)
        return self._residuals(near, others, found[near])

    def walled(self, walls: Search) -> Residuals:
        """The largest product of a wall's depth in each disc and the share with which it counts."""
        own, measure = self.own, np.array([self.radius, self.slack, math.cos(CORNER), FADE])
        k = walls.chosen("find_walls", own.kinds, own.centres, own.normals, measure)
        i, k = np.flatnonzero(k >= 0), k[k >= 0]
        mine, wall = own[i], walls.facets[k]
        normal, opposite = mine.normals[:, None], wall.normals[:, None]
        chord = (wall.centres - mine.centres)[:, None]
        # A wall counts as far as it faces a facet, and lies ahead of it and not across a gap.
        facing = np.minimum(-FADE * (dot(normal, opposite)[:, 0] + math.cos(CORNER)), 1)
        ahead = np.minimum(dot(chord, normal)[:, 0] / self.slack, 1)
        # The derivatives of the share, in the cosine and in the wall's height above the facet.
        d_cosine = (-FADE * (facing < 1) * ahead)[:, None, None]
        d_height = (facing * (ahead < 1) / self.slack)[:, None, None]
        d_own = dot(mine.d_normals, d_cosine * opposite + d_height * chord)
        d_own -= dot(mine.d_centres, d_height * normal)
        whole = self._residuals(i, walls, walls.nearest_on(self.centres[i], k))
        share = facing * ahead
        derivatives = share[:, None] * whole.derivatives
        derivatives[:, : d_own.shape[1]] += whole.values[:, None] * d_own
        return replace(whole, values=share * whole.values, derivatives=derivatives)

    def _residuals(self, i: Indices, others: Search, found: Nearest) -> Residuals:
        own, other = self.own[i], others.facets[found.index]
        # A centre that has passed through a thin member is deeper still, by what it has overshot.
        heights = dot(self.centres[i] - found.point, other.normals)
        behind: Array = np.where(heights < 0, 2.0, 0.0)
        depths = np.maximum(self.radius - self.slack - np.abs(found.distance) - behind * heights, 0)
        offsets, aside = self.centres[i] - other.centres, found.point - other.centres
        away = found.direction * np.copysign(1, found.distance[:, None])
        push = away + behind[:, None] * other.normals
        tilt = dot(away, other.normals)[:, None] * aside + behind[:, None] * offsets
        growth = dot(away, aside) / other.areas / max(others.dim - 1, 1)
        of_own = -dot(own.d_centres + self.radius * own.d_normals, push[:, None])
        of_other = dot(other.d_centres, push[:, None]) - dot(other.d_normals, tilt[:, None])
        root = np.sqrt(own.areas) * (depths > 0)
        return Residuals(
            root * depths,
            np.hstack([own.numbers, other.numbers]),
            root[:, None] * np.hstack([of_own, of_other + growth[:, None] * other.d_areas]),
            np.hstack([own.d_areas / own.areas[:, None], 0 * other.d_areas]),
        )
