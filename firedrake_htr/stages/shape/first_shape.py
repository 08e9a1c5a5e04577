"""The shape that stands for a phase field."""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.distance import unit_slope
from ...levelset.exclusion import best_other
from ...levelset.pieces import bridges, piece_numbers

#: Pieces are joined across a narrow gap where the phase field is above this.
THREAD = 0.15
#: A phase field is a mixture if more than this share of its rarer material is out of place.
MISPLACED = 0.6


def first_shape(shapes: Shapes, w: Array, binding: Mask) -> Cut | None:
    """A feasible shape near w, on which the `binding` constraints bind if they can."""
    profile = _joined(shapes, _claims(shapes, shapes.feasible.filling(w)))
    cut = shapes.redistanced(shapes.cut(unit_slope(Cut(shapes.cells, profile))))
    return shapes.keeping_necks(cut.phi, lambda kept: kept.feasible_near(cut, binding))


def sharpened(shapes: Shapes, w: Array) -> Array:
    """Each field cut half way between its own extremes, however faint it is."""
    ranks, feasible = shapes.field.ranks, shapes.feasible

    def about_its_middle(filling: Array) -> Array:
        return filling - (ranks.min(filling) + ranks.max(filling)) / 2

    phi = shapes.field.each(about_its_middle, feasible.filling(w))
    flat = ranks.max(phi) < 0.005
    return w if flat else shapes.design(shapes.cut(unit_slope(Cut(shapes.cells, phi))))


def is_mixture(shapes: Shapes, w: Array, cut: Cut) -> bool:
    """Whether w has wide grey areas, so that the shape does not resemble it."""
    dot, mass = shapes.field.ranks.dot, shapes.field.mass * ~shapes.fixed
    filling = shapes.feasible.filling(w)
    rarer = min(dot(mass, filling), dot(mass, 1 - filling))
    misplaced = dot(mass, np.abs(filling - cut.fractions))
    return misplaced > max(MISPLACED * rarer, 0.02 * shapes.field.volume)


def _claims(shapes: Shapes, filling: Array) -> Array:
    """Of exclusive materials the leading one has a node, if together they fill half of it."""
    if not shapes.feasible.exclusive:
        return filling
    each = shapes.columns(filling)
    return np.minimum(each.sum(axis=1, keepdims=True), (1 + each - best_other(each)) / 2).ravel()


def _joined(shapes: Shapes, filling: Array) -> Array:
    """A level set of the field's middle level that keeps its thin members, and keeps them on.

    A member thinner than ε is a grey ridge that may stay under ½. Sharpening lifts it, and
    leaves a straight interface in its place. That gains the heat sink 5%.
    """
    field, cells = shapes.field, shapes.cells
    sharp = filling + 0.5 * field.sizes**2 * (field.K @ filling) / (field.prices * field.mass)
    # The inverse of the energy's optimal profile. A tie is outside, however it rounds.
    phi = np.arcsin(np.clip(2 * np.where(shapes.fixed, filling, sharp) - 1 - 1e-9, -1, 1))
    phi[bridges(cells, phi, ~shapes.fixed & (filling > THREAD))] = 0.3
    # What the sharpening alone has made, and is still loose, goes.
    piece, count = piece_numbers(cells, phi)
    cores = field.ranks.add(np.bincount(piece + 1, filling > 0.5, count + 1))
    return np.where((piece >= 0) & (cores[piece + 1] == 0), -0.5, phi)
