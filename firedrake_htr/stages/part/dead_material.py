"""Material that does nothing, and that the shape has only since a wall costs no perimeter.

No motion of a boundary frees it from that wall, so it goes before the part is meshed.
"""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array
from ...levelset.pieces import piece_numbers
from ..shape.stage import ShapeStage

#: A node is dead if it does less than such a share of what one on the free boundary does. The first
#: that passes its solve counts.
SHARES = (0.2, 0.05)
#: That solve may lose this share of what so much material is worth on the boundary.
LOSS = 0.4


def without_dead_material(stage: ShapeStage) -> Array:
    """The shape's level set. A rule of a process may need such material, and keeps it."""
    shapes, cut, point, merit = stage.shapes, stage.cut, stage.state.point, stage.work.merit
    field, ranks = shapes.field, shapes.field.ranks
    surface = cut.integrals() * ~field.widened(shapes.fixed, 2)
    if stage.work.rules or not ranks.sum(surface):
        return cut.phi
    explicit = point.dj * merit.j.is_explicit
    effect = field.M @ (np.abs(point.dmerit - explicit) / field.mass) / (field.prices * field.mass)
    usual = (ranks.dot(np.sqrt(effect), surface) / ranks.sum(surface)) ** 2  # Hot spots aside.
    void, pieces = cut.phi <= 0, piece_numbers(shapes.cells, cut.phi)[1]
    for share in SHARES:
        dead = ~void & ~field.widened(shapes.fixed, 1) & (effect < share * usual)
        lump, count = piece_numbers(shapes.cells, np.where(dead, 1.0, -1.0))
        walled, exposed = (
            ranks.add(np.bincount(lump + 1, nodes, count + 1)) > 0
            for nodes in (field.boundary_nodes(), field.widened(void, 1))
        )
        dead &= (walled & exposed)[lump + 1]
        if not ranks.count(dead):
            break
        phi = np.where(field.widened(dead, 1), np.minimum(cut.phi, field.sizes / 2), cut.phi)
        new = shapes.redistanced(shapes.cut(np.where(dead, -field.sizes / 2, phi)))
        w = shapes.design(new)
        if piece_numbers(shapes.cells, new.phi)[1] > pieces:
            continue
        if (value := merit.value(w, point.setting)) is not None:
            loss = value - point.merit - ranks.dot(explicit, w - point.w)
            if loss < LOSS * usual * ranks.dot(field.mass, point.w - w):
                return new.phi
    return cut.phi
