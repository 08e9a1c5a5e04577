"""The term that keeps a shape's members, or its gaps, from being thinner than a given size.

A disc of that diameter is laid against each facet of the boundary. If the shape has the size, no
other part of the boundary enters the disc. The term is the integral, along the boundary, of the
square of the depth by which one does. It sees thin members and tight bends alike.

The walls and the fixed regions count only where they face the boundary, since the corners that it
makes with them are exempt. That must fade smoothly with the angle, so for those the term adds up
depths over pairs of facets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.parallel import Array, Mask
from ..design.shapes import Shapes
from ..geometry.cut import Cut
from ..geometry.facets import Facets
from ..geometry.search import Search
from ..geometry.sizes import FACING
from .squares import Residuals, Squares, dot
from .terms import Term

#: Two facets face each other in full within the angle `FACING`, and less and less up to this one.
CORNER = math.radians(50)
#: The disc keeps this many cells off its own facet, so that a polygon's corners stay outside it.
SLACK = 0.1
#: A patch of wall this wide, in diameters, weighs as much as a facet in the disc does.
PATCH = 1 / 8


@dataclass(frozen=True, eq=False)
class Depths:
    """For some pairs of facets: the depth, and its derivatives in the chord from the first to the
    second and in their two normals."""

    first: Facets
    second: Facets
    values: Array
    d_chord: Array
    d_first: Array
    d_second: Array


@dataclass(frozen=True, eq=False)
class LeastSize(Squares):
    """`diameters` has one for the side +1, for −1, or for both."""

    shapes: Shapes
    diameters: dict[int, float]
    weight: float

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return replace(self, shapes=band)

    def residuals(self, cut: Cut) -> list[Residuals]:
        boundary, field, found = self.shapes.boundary(cut), cut.cells.field, []
        slack = SLACK * field.h
        for side, diameter in self.diameters.items():
            own, unit = boundary.bound(side), (PATCH * diameter) ** (field.dim - 1)
            free, rigid = boundary.searches(side, diameter)
            found.append(_in_the_disc(own, free, diameter, slack, field.dim))
            found.append(_weighted(_across(own, rigid, diameter, slack), unit))
        return found


def _in_the_disc(own: Facets, others: Search, diameter: float, slack: float, dim: int) -> Residuals:
    """The depth of the point that is nearest to each disc's centre."""
    radius = (diameter + slack) / 2
    centres = own.centres + radius * own.normals
    found = others.nearest(centres, own.kinds)
    entered = found.distance < radius - slack
    own, other = own[entered], others.facets[found.index[entered]]
    offsets, aside = centres[entered] - other.centres, found.point[entered] - other.centres
    distances, heights = np.abs(found.distance[entered]), dot(offsets, other.normals)
    away = found.direction[entered] * np.copysign(1, found.distance[entered, None])
    # A centre that has passed through a thin member is deeper still, by what it has overshot.
    behind = 2.0 * (heights < 0)
    depths = np.maximum(radius - slack - distances - behind * heights, 0)
    push = away + behind[:, None] * other.normals
    tilt = dot(away, other.normals)[:, None] * aside + behind[:, None] * offsets
    growth = dot(away, aside) / other.areas / max(dim - 1, 1)
    of_own = -dot(own.d_centres + radius * own.d_normals, push[:, None])
    of_other = dot(other.d_centres, push[:, None]) - dot(other.d_normals, tilt[:, None])
    root = np.sqrt(own.areas) * (depths > 0)
    return Residuals(
        root * depths,
        np.hstack([own.numbers, other.numbers]),
        root[:, None] * np.hstack([of_own, of_other + growth[:, None] * other.d_areas]),
        np.hstack([own.d_areas / own.areas[:, None], 0 * other.d_areas]),
    )


def _across(own: Facets, others: Search, diameter: float, slack: float) -> Depths:
    """The depth below a paraboloid, which stands on the facet and has the disc's height and width.

    It fades out within the `slack` of its floor, since what lies behind a facet is across a gap.
    """
    i, k = others.within(own.centres + 0.375 * diameter * own.normals, own.kinds, 0.625 * diameter)
    normals, opposite = own.normals[i], others.facets.normals[k]
    chords = others.facets.centres[k] - own.centres[i]
    heights = dot(chords, normals)
    depths = diameter - heights - 4 * (dot(chords, chords) - heights**2) / diameter
    rate = 1 / (math.cos(FACING) - math.cos(CORNER))
    facing = np.clip(-rate * (dot(normals, opposite) + math.cos(CORNER)), 0, 1)
    ahead = np.clip(heights / slack, 0, 1)

    kept = (depths > 0) & (facing * ahead > 0)
    normals, opposite, chords = normals[kept], opposite[kept], chords[kept]
    heights, depths, facing, ahead = (x[kept, None] for x in (heights, depths, facing, ahead))
    d_height = facing * (ahead * (8 * heights / diameter - 1) + (ahead < 1) * depths / slack)
    d_cosine = -rate * (facing < 1) * ahead * depths
    return Depths(
        own[i[kept]],
        others.facets[k[kept]],
        (facing * ahead * depths)[:, 0],
        d_chord=d_height * normals - facing * ahead * 8 * chords / diameter,
        d_first=d_height * chords + d_cosine * opposite,
        d_second=d_cosine * normals,
    )


def _weighted(depths: Depths, unit: float) -> Residuals:
    """A pair's weight is the product of its areas, over the `unit` of area."""
    pair, chord = (depths.first, depths.second), depths.d_chord
    root = np.sqrt(depths.first.areas * depths.second.areas / unit)
    derivatives = [
        dot(facets.d_centres, shift[:, None]) + dot(facets.d_normals, tilt[:, None])
        for facets, shift, tilt in zip(
            pair, (-chord, chord), (depths.d_first, depths.d_second), strict=True
        )
    ]
    return Residuals(
        root * depths.values,
        np.hstack([facets.numbers for facets in pair]),
        root[:, None] * np.hstack(derivatives),
        np.hstack([facets.d_areas / facets.areas[:, None] for facets in pair]),
    )
