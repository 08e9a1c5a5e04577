"""The term that keeps a shape's members, or its gaps, from being thinner than a given size.

A disc of that diameter is laid against each facet of the boundary. If the shape has the size, no
other part of the boundary enters the disc. The term is the integral, along the boundary, of the
square of the depth by which one does. It sees thin members and tight bends alike.

The walls and the fixed regions count only where they face the boundary, since the corners that it
makes with them are exempt. That fades smoothly with the angle.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from ..design.shapes import Shapes
from ..geometry.cut import Cut
from ..geometry.facets import Facets
from ..geometry.normals import SmoothNormals
from ..geometry.search import Nearest, Search
from ..geometry.sizes import FACING
from .squares import Residuals, Squares, dot
from .terms import Term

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

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return replace(self, shapes=band)

    def residuals(self, cut: Cut) -> Residuals:
        boundary, field, found = self.shapes.boundary(cut), cut.cells.field, []
        slack, normals = SLACK * field.h, SmoothNormals(cut)
        smooth = normals.of(boundary.own)
        for side, diameter in self.diameters.items():
            discs = _Discs(smooth[boundary.bound(side)].turned(side), (diameter + slack) / 2, slack)
            free, rigid = boundary.searches(side, diameter)
            found += [discs.entered(free), discs.walled(rigid)]
        return Residuals.joined(found, normals)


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
        own, centres, reach = self.own, self.centres, self.radius - self.slack
        near = np.flatnonzero(np.abs(walls.nearest(centres, own.kinds).distance) < reach)
        i, k = walls.within(centres[near], own.kinds[near], reach + walls.largest_radius)
        i = near[i]
        found = walls.nearest_on(centres[i], k)
        facing, ahead = self._shares(i, walls, k)
        products = facing * ahead * self._depths(i, walls, found)[0]
        order = np.lexsort([-products, i])
        best = order[(np.diff(i[order], prepend=-1) > 0) & (products[order] > 0)]

        mine, wall, facing, ahead = own[i[best]], walls.facets[k[best]], facing[best], ahead[best]
        # The derivatives of the share, in the cosine and in the wall's height above the facet.
        d_cosine = (-FADE * (facing < 1) * ahead)[:, None, None]
        d_height = (facing * (ahead < 1) / self.slack)[:, None, None]
        normal, opposite = mine.normals[:, None], wall.normals[:, None]
        chord = (wall.centres - mine.centres)[:, None]
        d_own = dot(mine.d_normals, d_cosine * opposite + d_height * chord)
        d_own -= dot(mine.d_centres, d_height * normal)
        d_wall = dot(wall.d_normals, d_cosine * normal) + dot(wall.d_centres, d_height * normal)
        whole, share = self._residuals(i[best], walls, found[best]), facing * ahead
        derivatives = share[:, None] * whole.derivatives
        derivatives += whole.values[:, None] * np.hstack([d_own, d_wall])
        return replace(whole, values=share * whole.values, derivatives=derivatives)

    def _shares(self, i: Indices, walls: Search, k: Indices) -> tuple[Array, Array]:
        """A wall counts as far as it faces a facet, and lies ahead of it and not across a gap."""
        normals, chords = self.own.normals[i], walls.facets.centres[k] - self.own.centres[i]
        facing = -FADE * (dot(normals, walls.facets.normals[k]) + math.cos(CORNER))
        return np.clip(facing, 0, 1), np.clip(dot(chords, normals) / self.slack, 0, 1)

    def _depths(self, i: Indices, others: Search, found: Nearest) -> tuple[Array, Array]:
        """Those in the discs i, and a factor that is 2 where the centre is behind the other facet.

        A centre that has passed through a thin member is deeper still, by what it has overshot.
        """
        heights = dot(self.centres[i] - found.point, others.facets.normals[found.index])
        behind: Array = np.where(heights < 0, 2.0, 0.0)
        depths = self.radius - self.slack - np.abs(found.distance) - behind * heights
        return np.maximum(depths, 0), behind

    def _residuals(self, i: Indices, others: Search, found: Nearest) -> Residuals:
        own, other = self.own[i], others.facets[found.index]
        depths, behind = self._depths(i, others, found)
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
