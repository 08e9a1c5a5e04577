"""Least sizes that cannot be had, found before the first solve."""

from __future__ import annotations

import math

import numpy as np

from ...design.shapes import Shapes
from ...levelset.search import Search
from ...options import SIZES, Options

#: The fewest cells across a size. Below that, the grey rims of a member's two sides overlap.
RESOLVED = 1.5
#: The same where the part's own mesh is to hold the size.
RESOLVED_IN_THE_PART = 0.3


def sizes_of_the_layout(options: Options, finest: float) -> dict[int, float]:
    """Until the part's stage, none is finer than the last mesh resolves."""
    return {side: max(size, RESOLVED * finest) for side, size in options.sizes.items()}


def refuse_impossible_sizes(options: Options, shapes: Shapes, finest: float) -> None:
    """`finest` is the size of the free cells of the last mesh."""
    least = finest * (RESOLVED_IN_THE_PART if options.finish == "part" else RESOLVED)
    for side, size in options.sizes.items():
        asked, what = f"{SIZES[side]} = {size:.4g}", "material" if side > 0 else "void"
        if size < least:
            raise ValueError(
                f"{asked} is too fine for cells of size {finest:.3g}. Give a length of at least "
                f"{least:.3g}, in the mesh's units, or refine the mesh, as the option "
                "refinements does."
            )
        if size > (most := _widest_ball(shapes)):
            raise ValueError(
                f"{asked} does not fit into the domain, which is about {most:.3g} wide at its "
                "widest. Give a smaller length, in the mesh's units."
            )
        ball = (size, math.pi * size**2 / 4, math.pi * size**3 / 6)[shapes.field.dim - 1]
        if 0 < (room := _most_volume(shapes, side)) < ball:
            raise ValueError(
                f"{asked} needs a volume of {ball:.3g} for one piece of {what}, and the bounds and "
                f"the constraints leave {room:.3g}. Give a smaller length, or loosen them."
            )


def _widest_ball(shapes: Shapes) -> float:
    """The diameter of the largest one in the domain, to a cell."""
    domain, x = shapes.domain, shapes.cells.coordinates
    walls = Search(domain.walls, domain, domain.diameter)
    distances = walls.nearest(x, np.zeros(len(x), np.intp)).distance
    return min(shapes.field.ranks.max(2 * distances + shapes.field.sizes), domain.diameter)


def _most_volume(shapes: Shapes, side: int) -> float:
    """About the most material that is feasible, or on the side −1 the most void."""
    feasible, field = shapes.feasible, shapes.field
    if feasible.exclusive and side < 0:
        return field.volume
    filling = feasible.filling(feasible.undecided(1.0 if side > 0 else 0.0))
    return field.ranks.dot(field.mass, filling if side > 0 else 1 - filling)
