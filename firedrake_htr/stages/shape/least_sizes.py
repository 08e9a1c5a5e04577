"""How the shape stage comes to meet a least width and gap: by a term whose weight rises in steps.

While the weight is low, j decides which thin parts go and which grow, and the rest of the shape
has time to make up for it. A high weight from the start would fatten them all.
"""

from __future__ import annotations

from ...design.shapes import Shapes
from ...geometry.cut import Cut
from ...objective.least_size import LeastSize

#: The width and the gap, in cells, that the mesh represents well enough to have no false joints.
REPRESENTED = 2.0
#: The term's discs are this many cells too large, since a penalty is never quite met.
MARGIN = 0.3
#: At first, a part that lacks all of its size feels this many times the mean force on the boundary.
FIRST_WEIGHT = 3.0
#: The factor of each rise, and the most rises.
GROWTH, RISES = 3.0, 5
#: The share of a size that is enough, after so many rises. The excess lets it survive a foundry's
#: pixels. But a high weight stiffens the steps, and the last hundredth can cost 5% of j.
ENOUGH = (1.02, 1.02, 1.02, 1.0, 0.98, 0.96)
#: The weight rises once a step predicts less than this share of the term's value.
SETTLED = 0.1


def size_term(shapes: Shapes, sizes: dict[int, float], weight: float) -> LeastSize:
    diameters = {side: size + MARGIN * shapes.field.h for side, size in sizes.items()}
    return LeastSize(shapes, diameters, weight)


def first_weight(sizes: dict[int, float], pressure: float, price: float) -> float:
    """`pressure` is the mean of |∇j| on the boundary, and `price` that of its length."""
    size = min(sizes.values())
    return FIRST_WEIGHT * (pressure + price / size) / size


def misses_a_size(shapes: Shapes, sizes: dict[int, float], cut: Cut, rises: int) -> bool:
    boundary, share = shapes.boundary(cut), ENOUGH[rises]
    return not all(boundary.has_size(side, share * size) for side, size in sizes.items())
