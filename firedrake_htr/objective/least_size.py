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
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Indices, Mask
from ..design.shapes import Shapes
from ..geometry.cut import Cut
from ..geometry.facets import Facets, Search
from ..geometry.sizes import FACING
from .terms import Curvature, Term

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
class Residuals:
    """The depths times the root of their weights, with derivatives in φ at the nodes `numbers`."""

    values: Array
    numbers: Indices
    #: At fixed weights; and that of the weights' logarithm.
    derivatives: Array
    growth: Array


@dataclass(frozen=True, eq=False)
class LeastSize(Term):
    """½ weight Σ residual². `diameters` has one for the side +1, for −1, or for both."""

    shapes: Shapes
    diameters: dict[int, float]
    weight: float
    #: Those of the latest few shapes, whose values and derivatives are asked for in turn.
    _known: dict[Cut, list[Residuals]] = field(default_factory=dict, init=False)

    def value(self, cut: Cut) -> float:
        local = sum(each.values @ each.values for each in self._residuals(cut))
        return 0.5 * self.weight * cut.cells.ranks.add(float(local))

    def derivative(self, cut: Cut) -> Array:
        total = np.zeros_like(cut.phi)
        for each in self._residuals(cut):
            values = each.values[:, None]
            forces = values * (each.derivatives + 0.5 * values * each.growth)
            total += cut.cells.add_anywhere(each.numbers.ravel(), forces.ravel())
        return self.weight * total

    def curvature(self, cut: Cut) -> Curvature:
        """Gauss and Newton's. It couples a member's two sides, which can then move together."""
        found = self._residuals(cut)
        numbers = np.concatenate([each.numbers for each in found])
        values = math.sqrt(self.weight) * np.concatenate([each.derivatives for each in found])
        places = np.repeat(np.arange(len(numbers)), numbers.shape[1]), numbers.ravel()
        shape = len(numbers), cut.cells.field.K.mat.getSize()[0]
        return Curvature(root=scipy.sparse.csr_array((values.ravel(), places), shape))

    def at_nodes(self, cut: Cut) -> Array:
        """The value, shared out among the nodes beside the facets that cause it."""
        total = np.zeros_like(cut.phi)
        for each in self._residuals(cut):
            own = each.numbers[:, : cut.nodes.shape[1]]
            shares = np.repeat(each.values**2 / own.shape[1], own.shape[1])
            total += cut.cells.add_anywhere(own.ravel(), shares)
        return 0.5 * self.weight * total

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return replace(self, shapes=band)

    def _residuals(self, cut: Cut) -> list[Residuals]:
        if cut not in self._known:
            boundary, found = self.shapes.boundary(cut), []
            slack = SLACK * cut.cells.field.h
            for side, diameter in self.diameters.items():
                own, unit = (
                    boundary.own.turned(side),
                    (PATCH * diameter) ** (cut.cells.field.dim - 1),
                )
                free, rigid = boundary.searches(side, diameter)
                found.append(_in_the_disc(own, free, diameter, slack, cut.cells.field.dim))
                found.append(_weighted(_across(own, rigid, diameter, slack), unit))
            if len(self._known) > 2:
                del self._known[next(iter(self._known))]
            self._known[cut] = found
        return self._known[cut]


def _in_the_disc(own: Facets, others: Search, diameter: float, slack: float, dim: int) -> Residuals:
    """The depth of the point that is nearest to each disc's centre."""
    radius = (diameter + slack) / 2
    centres = own.centres + radius * own.normals
    found = others.nearest(centres, own.kinds)
    entered = found.distance < radius - slack
    own, other = own[entered], others.facets[found.index[entered]]
    offsets, aside = centres[entered] - other.centres, found.point[entered] - other.centres
    distances, heights = np.abs(found.distance[entered]), _dot(offsets, other.normals)
    away = found.direction[entered] * np.copysign(1, found.distance[entered, None])
    # A centre that has passed through a thin member is deeper still, by what it has overshot.
    behind = 2.0 * (heights < 0)
    depths = np.maximum(radius - slack - distances - behind * heights, 0)
    push = away + behind[:, None] * other.normals
    tilt = _dot(away, other.normals)[:, None] * aside + behind[:, None] * offsets
    growth = _dot(away, aside) / other.areas / max(dim - 1, 1)
    of_own = -_dot(own.d_centres + radius * own.d_normals, push[:, None])
    of_other = _dot(other.d_centres, push[:, None]) - _dot(other.d_normals, tilt[:, None])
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
    heights = _dot(chords, normals)
    depths = diameter - heights - 4 * (_dot(chords, chords) - heights**2) / diameter
    rate = 1 / (math.cos(FACING) - math.cos(CORNER))
    facing = np.clip(-rate * (_dot(normals, opposite) + math.cos(CORNER)), 0, 1)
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
        _dot(facets.d_centres, shift[:, None]) + _dot(facets.d_normals, tilt[:, None])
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


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...a,...a->...", a, b)
