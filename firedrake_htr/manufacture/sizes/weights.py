"""How the shape stage comes to meet a least width and gap: by a term whose weight rises in steps.

While the weight is low, j decides which thin parts go and which grow, and the rest of the shape
has time to make up for it. A high weight from the start would fatten them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.sizes import TOUCH
from .term import LeastSize

#: The width and the gap, in cells, that the mesh represents well enough to have no false joints.
REPRESENTED = 2.0
#: The term's discs are this many cells too large, since a penalty is never quite met.
MARGIN = 0.3
#: At first, a part that lacks all of its size feels this many times the mean force on the boundary.
FIRST_WEIGHT = 3.0
#: The most times that the weight rises.
RISES = 5
#: The most for sizes that only keep false joints away, and that the part's stage will drop. That
#: saves an L under a stress norm a fifth of its solves, and the gripper 7%.
RISES_BEFORE_A_PART = 2
#: The share of a size that is enough, after so many rises. The excess lets it survive a foundry's
#: pixels. But a high weight stiffens the steps, and the last hundredth can cost 5% of j.
ENOUGH = (1.02, 1.02, 1.02, 1.0, 0.98, 0.96)
#: The most that is trimmed off a corner at a time, in cells, and the most times.
TRIM, TRIMS = 0.25, 4


@dataclass(frozen=True)
class Sizes:
    """The least length on each side of the boundary that has one. See `Boundary` for the walls."""

    lengths: dict[int, float]
    open_walls: bool


def size_term(shapes: Shapes, sizes: Sizes, weight: float) -> LeastSize:
    diameters = {side: size + MARGIN * shapes.field.h for side, size in sizes.lengths.items()}
    return LeastSize(shapes, diameters, weight, sizes.open_walls)


def first_weight(sizes: dict[int, float], pressure: float, price: float) -> float:
    """`pressure` is the mean of |∇j| on the boundary, and `price` that of its length."""
    size = min(sizes.values())
    return FIRST_WEIGHT * (pressure + price / size) / size


def misses_a_size(shapes: Shapes, sizes: Sizes, cut: Cut, rises: int) -> bool:
    boundary, share = shapes.boundary(cut, sizes.open_walls), ENOUGH[rises]
    return not all(boundary.has_size(side, share * size) for side, size in sizes.lengths.items())


def trimmed(shapes: Shapes, sizes: Sizes, cut: Cut, rises: int) -> Cut | None:
    """A feasible shape that has the sizes, if it takes no more than to trim a few corners.

    Where the boundary just passes a node it can have a tip of next to no area, which the term
    hardly feels at any weight.
    """
    h, add, binding = shapes.field.h, shapes.cells.add_anywhere, shapes.binding(cut)
    for _ in range(TRIMS):
        boundary, phi = shapes.boundary(cut, sizes.open_walls), cut.phi
        for side, size in sizes.lengths.items():
            facets, misses = boundary.misses(side, (ENOUGH[rises] * size + TOUCH * h) / 2)
            if shapes.field.ranks.max(misses) > TRIM * h:
                return None
            numbers = facets.numbers[misses > 0]
            depths = np.repeat(misses[misses > 0] + TOUCH * h, numbers.shape[1])
            total, count = add(numbers.ravel(), depths), add(numbers.ravel(), np.ones(len(depths)))
            phi = phi - side * total / np.maximum(count, 1)
        if not (new := shapes.feasible_near(shapes.cut(phi), binding)):
            return None
        if not misses_a_size(shapes, sizes, cut := new, rises):
            break
    # Trimming for discs of one size may have shut out some smaller ones.
    boundary, kinds = shapes.boundary(cut, sizes.open_walls), range(shapes.field.count)
    lengths = sizes.lengths.items()
    shares = [boundary.size(side, k).diameter / size for side, size in lengths for k in kinds]
    return cut if min(shares) >= ENOUGH[rises] else None
