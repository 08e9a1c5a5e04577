"""The option `start`: an existing part, on the user's mesh."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.parallel import Array
from ..algebra.spelling import in_words
from ..cad.given_parts import boundary_in
from ..design.shapes import Shapes
from ..geometry.bodies import MILLIMETRE
from ..geometry.nearest import Nearest, facet_normals, split
from ..meshing.conforming import oriented, rim
from ..meshing.faces import geometry_of
from ..meshing.splitting import CellArrays
from ..shape import Shape

#: A facet is on a wall if a point so many cells ahead of it is outside the domain.
ON_A_WALL = 0.2
#: The units that the mesh may have, in metres, in the order in which they are tried.
UNITS = MILLIMETRE, 1.0, 1e-6, 1e-2, 0.0254
#: A part fits if it reaches beyond the domain's box by no more than this share of that.
OVERHANG = 0.25


@dataclass(frozen=True, eq=False)
class GivenStart:
    #: Its level sets.
    phi: Array
    #: The corners of the facets of its boundary, but for those on the walls.
    free: Array

    @classmethod
    def of(cls, parts: list[Any], shapes: Shapes) -> GivenStart:
        """There is one for each binary field: a file's path, or a Shape's boundary."""
        field, mesh = shapes.field, shapes.field.space.mesh()
        if len(parts) != field.count or not 1 < field.dim == mesh.geometric_dimension:
            raise ValueError(
                f"The option start needs a mesh in 2D or 3D, and a part for each of the "
                f"{field.count} binary fields. It has {len(parts)}."
            )
        walls, x = Nearest(_walls(shapes)), shapes.cells.coordinates[:: field.count]
        level_sets, free = [], []
        for part in parts:
            corners = split(_placed(part, walls.corners, shapes), 2 * field.h)[0]
            ahead = corners.mean(axis=1) + ON_A_WALL * field.h * facet_normals(corners)
            is_free, surface = walls.signed(ahead) < 0, Nearest(corners)
            inside = (surface.signed(x) < 0) | ~is_free[surface(x).simplices]
            free.append(corners[is_free])
            distances = Nearest(free[-1])(x).distances if is_free.any() else field.length
            level_sets.append(np.where(inside, 1, -1) * np.maximum(distances, 1e-6 * field.h))
        return cls(np.column_stack(level_sets).ravel(), np.concatenate(free))


def _walls(shapes: Shapes) -> Array:
    """The corners of their facets, which face outwards. A periodic seam is one too."""
    space, ranks = shapes.field.space, shapes.field.ranks
    cells = CellArrays.of(space, np.zeros(space.dof_dset.size), marked=False)
    cells = cells.gathered(np.ones(len(cells.numbers), bool), ranks)

    def walls() -> Array:
        mesh = cells.simplices()
        facets, behind = rim(mesh.cells)
        return mesh.points[oriented(mesh.points, np.column_stack([behind, facets]))[:, 1:]]

    return ranks.comm.bcast(ranks.on_root(walls))


def _placed(part: Any, walls: Array, shapes: Shapes) -> Array:
    """Its boundary in the mesh's units. If those are not known, in the first in which it fits."""
    field, geometry = shapes.field, geometry_of(shapes.field.space.mesh())
    if not isinstance(part, str):
        corners, scales = part.corners, [1.0]
    elif Path(part).suffix.lower() == ".h5":
        corners, scales = Shape.load(part, field.ranks.comm).boundary(), [1.0]
    else:
        corners = field.ranks.comm.bcast(field.ranks.on_root(lambda: boundary_in(part, field.dim)))
        scales = [MILLIMETRE / unit for unit in ([geometry.unit] if geometry else []) + [*UNITS]]
    low, high = walls.min(axis=(0, 1)), walls.max(axis=(0, 1))
    if corners.shape[2] != field.dim:
        raise ValueError(f"The start {part!r} is not in {field.dim}D, as the mesh is.")
    box, slack = np.array([corners.min((0, 1)), corners.max((0, 1))]), OVERHANG * (high - low)
    for scale in scales:
        fits = (scale * box[0] > low - slack).all() and (scale * box[1] < high + slack).all()
        if fits and scale * np.ptp(box, axis=0).max() > 2 * field.h:
            return scale * corners
    raise ValueError(
        f"The start {part!r} reaches from {in_words(box[0])} to {in_words(box[1])}, and the mesh "
        f"from {in_words(low)} to {in_words(high)}. Export it in the design space's coordinates."
    )
