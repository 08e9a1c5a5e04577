"""The term that keeps the level set close to a distance, in a run with a least size.

Nothing else depends on its slope. The size's penalty would use that freedom to bend the boundary
into teeth that are smaller than a cell, where its steps then stall.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...algebra.parallel import Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...objective.squares import Residuals, Squares
from ...objective.terms import Term

#: A slope that is off by a factor of e counts as a miss of this many cells.
MISS = 0.1


@dataclass(frozen=True, eq=False)
class UnitSlope(Squares):
    weight: float

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return self

    def residuals(self, cut: Cut) -> Residuals:
        real = np.flatnonzero(cut.areas > 0)
        areas = cut.areas[real, None]
        root = MISS * cut.cells.field.h * np.sqrt(areas)
        return Residuals(
            root[:, 0] * np.log(cut.slope[real]),
            cut.cells.numbers[cut.nodes[real]],
            -root * cut.rises[real],
            cut.area_derivatives[real] / areas,
        )
