"""A tighter tolerance for the shape, and a longer memory, if j is ill-conditioned as a misfit is.

Such a j is steep in a few directions and flat in the rest. A model that has not learnt which is
which predicts far too little, and would end the shape stage early. The tolerance gains the hidden
source 4% of its objective. The memory saves a hard tomography target a seventh of its solves, and
if it were always long, the heat sink would lose 3%.
"""

from __future__ import annotations

import numpy as np

from ..levelset.phase_field import C0, PhaseField
from ..objective.point import Point
from ..options import LONGEST_MEMORY, MEMORY
from .stage import Workspace

#: j counts as stiff once it has fallen by this many times what is left of the objective.
FALL = 10.0
#: The largest stiffness, and so the most by which the tolerance is divided.
STIFFEST = 10.0
#: The memory is lengthened only until its steps hold this many values, which is 16 MB.
STORED = 2_000_000


def stiffness(work: Workspace, point: Point) -> float:
    """From 1 up, as the fall of j so far dwarfs what is left of it."""
    first, last = work.course.first_j, point.j
    if work.options.finish == "nodes" or first is None:
        return 1.0
    left = abs(last) + work.options.gamma * interface(work.shapes.field, point)
    return float(np.clip(abs(first - last) / (FALL * left), 1, STIFFEST))


def memory(work: Workspace, point: Point) -> int:
    """How many steps the L-BFGS model keeps."""
    room = max(MEMORY, STORED // work.shapes.field.unknowns)
    return work.options.memory or min(round(MEMORY * stiffness(work, point)), LONGEST_MEMORY, room)


def interface(field: PhaseField, point: Point) -> float:
    """About C0 × the perimeter. Times γ it is the one scale that a constant in j cannot shift."""
    return max(field.interface(point.w), 0.1 * C0 * field.length ** (field.dim - 1))
