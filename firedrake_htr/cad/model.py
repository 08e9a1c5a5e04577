"""A shape as CAD programs take it: in curves and in smooth faces, with its geometry's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.parallel import Array
from ..geometry import worker
from ..geometry.bodies import MILLIMETRE, Geometry
from ..geometry.curves import Curve, in_parts
from ..geometry.hull import Hull
from ..geometry.nearest import enclosed, pieces_of
from ..meshing.conforming import Fitted
from ..meshing.mirroring import mirrored, reflection
from ..meshing.surface import Skin, Surface, boundary, plate_thickness, sound
from .outlines import outlines, sampled, segments_of
from .sheets import Walls

#: The range of the cells' size in millimetres. CAD programs take points within 1e-7 for one.
CELLS = 2e-3, 1e6
#: The most spans in a side face of a plate. OpenCASCADE gets the volume of longer ones wrong.
SPANS = 6


@dataclass(frozen=True, eq=False)
class Model:
    """The `mesh` is of the whole domain, and `cell` is the size of the user's cells."""

    mesh: Fitted
    geometry: Geometry | None
    cell: float

    def placed(self, origin: Array, planes: list[tuple[Array, Array]]) -> Model:
        """With its mirror images. Its mesh has that origin already, and its geometry gets it."""
        mesh, geometry, same = self.mesh, self.geometry, np.eye(len(origin), len(origin) + 1)
        if geometry and origin.any():
            geometry = geometry.copied(np.column_stack([same[:, :-1], -origin])[None])
        for plane in planes:
            mesh = mirrored(mesh, *plane, len(geometry.faces) if geometry else 0)[0]
            geometry = geometry and geometry.copied(np.array([same, reflection(*plane)]))
        return Model(mesh, geometry, self.cell)

    def in_millimetres(self, unit: float) -> Model:
        scale = unit / MILLIMETRE
        if not CELLS[0] <= scale * self.cell <= CELLS[1]:
            raise ValueError(
                f"With unit={unit:g} m the mesh's cells are {scale * self.cell:.3g} mm wide, and a "
                f"STEP file takes {CELLS[0]:g} to {CELLS[1]:g}. Give the mesh's unit in metres, "
                "such as unit=1, or write another format."
            )
        if self.geometry and not np.isclose(unit, self.geometry.unit, atol=0):
            raise ValueError(
                f"The mesh's geometry gives it unit={self.geometry.unit:g}: leave it out."
            )
        geometry = self.geometry and self.geometry.in_units_of(MILLIMETRE)
        return Model(
            replace(self.mesh, points=scale * self.mesh.points), geometry, scale * self.cell
        )

    @cached_property
    def surface(self) -> Surface:
        return sound(boundary(Skin.around(self.mesh)))

    @cached_property
    def walls(self) -> Walls:
        return Walls.of(self.mesh, len(self.geometry.faces) if self.geometry else 0, self.cell)

    def outlines(self) -> list[list[Curve]]:
        return outlines(self.surface.loops(), self.walls, self.geometry, self.cell)

    def solid(self) -> bytes:
        points, (used, triangles) = (
            self.surface.points,
            np.unique(self.surface.facets, return_inverse=True),
        )
        hull = Hull(points[used], triangles, self.walls.sheets_of(points[self.surface.facets]))
        return worker.call("writing.part", hull, self.geometry, self.walls.planes, self.cell)

    def plate(self, thickness: float) -> bytes:
        loops = self.outlines()
        polygons = [
            segments_of(np.vstack([sampled(curve, self.cell / 10)[:-1] for curve in loop]))
            for loop in loops
        ]
        loops = [[part for curve in loop for part in in_parts(curve, SPANS)] for loop in loops]
        pieces = [[loops[k] for k in piece] for piece in pieces_of(polygons)]
        return worker.call("writing.plate", pieces, thickness, sum(map(enclosed, polygons)))


def step_file(models: list[Model | None], unit: float, thickness: float | None) -> bytes:
    """Of a model for each material that is not empty. `unit` is theirs, in metres."""

    def file_of(model: Model) -> bytes:
        if model.mesh.dim == 3:
            return model.in_millimetres(unit).solid()
        height = plate_thickness(model.mesh, thickness) * unit / MILLIMETRE
        return model.in_millimetres(unit).plate(height)

    files = [file_of(model) if model else b"" for model in models]
    return worker.call("writing.assembly", files) if len(files) > 1 else files[0]
