"""How a part is kept to the layout that the shape stage has found."""

from __future__ import annotations

from ...levelset.phase_field import C0
from ...part.terms import Growth
from ..shape.stage import ShapeStage

#: Boundary beyond the layout's costs what its motion by so many cells is worth.
TWIGS = 2.0


def growth_beyond(shape: ShapeStage) -> Growth | None:
    """The forces that the price of the boundary balances make it swell, and not branch."""
    cut, field = shape.cut, shape.field
    if not cut.perimeter:
        return None
    perimeter = field.ranks.sum(cut.integrals())
    volume = min(field.ranks.dot(field.mass, side) for side in (cut.fractions, 1 - cut.fractions))
    curvature = (1 - 1 / field.dim) * perimeter / volume
    price = TWIGS * field.h * max(shape.pressure() - shape.price * curvature, 0)
    if shape.state.mendings:  # The layout had more boundary, before a false joint was mended.
        rows = [record for record in shape.work.log.history if record.stage == "shape"]
        perimeter *= max(record.energy for record in rows) / (C0 * cut.perimeter)
    return Growth(perimeter, price)
