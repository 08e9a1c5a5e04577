"""The shape that a run found: its measures, a mesh that fits it, and files to build it from."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
from firedrake import COMM_WORLD, Function
from mpi4py import MPI
from pyadjoint import stop_annotating

from .algebra.parallel import Array, Ranks
from .checkpoint import saving
from .geometry.bodies import Geometry
from .meshing.conforming import Complex, Fitted, divided
from .meshing.faces import with_faces
from .meshing.fitting import Fitting
from .meshing.joining import joined, spread_mesh
from .meshing.splitting import CellArrays, closable
from .meshing.surface import Skin, boundary
from .output.export import Arguments, export
from .records import DESIGN

#: The least share of an edge on either side of a level set's boundary, for curves and faces.
MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class Shape:
    """The part to build: on your mesh, nearly the set in which `level_set` is positive.

    Its boundary does not follow the sides of your cells. Call its methods on every rank.
    :doc:`/shapes` explains each field.
    """

    level_set: Function = field(repr=False, metadata=DESIGN)
    j: float
    j_error: float
    volume: float
    perimeter: float
    pieces: int
    stationarity: float
    #: The marker of the shape's boundary in `mesh()`: one above the largest of the user's.
    interface_marker: int
    constraint_values: list[float] = field(default_factory=list)
    #: The diameters of the largest discs, or balls, that reach all of the material and of the void.
    min_width: float = math.inf
    min_gap: float = math.inf
    #: A point of the boundary at which each is least. An infinite size has no coordinates.
    min_width_at: list[float] = field(default_factory=list)
    min_gap_at: list[float] = field(default_factory=list)
    #: Whether j and the constraints' values are those with sharp materials.
    as_built: bool = False
    #: The part's own mesh, if it has left the level set. Only the first rank has its cells.
    fitted: Fitted | None = field(default=None, repr=False, metadata=DESIGN)
    #: The CAD geometry of its mesh, if it has one, and the size of the cells along its boundary.
    geometry: Geometry | None = field(default=None, repr=False, metadata=DESIGN)
    cell_size: float = 0.0

    def mesh(self) -> Any:
        """A new mesh of the whole domain, in simplices that are fitted to the shape.

        Its cells are marked 1 inside and 2 outside. Its facets keep the user's markers, and
        those between the two materials have `interface_marker`.
        """
        with stop_annotating():
            if whole := self.fitted:
                regions = {k: whole.materials == k for k in (1, 2)}
                return spread_mesh(whole, regions, Ranks(self.level_set.comm))
            cells, ranks = self._cells(), Ranks(self.level_set.comm)
            own = closable(cells.simplices(), ranks)
            part = self._fitting.applied(own, self.interface_marker)
            return joined(part, ranks, {k: part.materials == k for k in (1, 2)})

    def write(
        self,
        path: str | os.PathLike[str],
        thickness: SupportsFloat | None = None,
        origin: Sequence[float] | None = None,
        unit: SupportsFloat | None = None,
        grid: SupportsFloat | None = None,
        *,
        mirror: Sequence[Any] | None = None,
        polygons: bool = False,
        layer: int | None = None,
        datatype: int | None = None,
        cell: str | None = None,
    ) -> None:
        """Write the shape to a file, which is checked first.

        Args:
            path: its suffix is the format: .step, .stl, .3mf, .msh, .svg, .dxf or .gds.
            thickness: that of the plate in a 2D shape's .step, .stl or .3mf. The default is a tenth
                of the domain's shorter side.
            origin: the point of the mesh that becomes the file's origin.
            unit: the mesh's unit of length in metres. The default is that of its geometry; or else
                1e-3 for a .step or a .3mf, 1e-6 for a .gds, and none for a .dxf.
            grid: that on which the corners of a .gds lie, in metres. The default is 1e-9.
            mirror: for a half model, the walls (point, normal) across which its images are added.
            polygons: gives a .dxf or an .svg straight segments alone.
            layer: that of a .gds, by default 0.
            datatype: that of a .gds, by default 0.
            cell: the name of the cell of a .gds, by default "shape".
        """
        given = Arguments(
            thickness, origin, unit, grid, mirror, polygons or None, layer, datatype, cell
        )
        export([self], path, given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store it with its mesh in an HDF5 file, for `load`.

        Args:
            path: the file, such as "part.h5".
        """
        saving.save(self, path, self.level_set.comm)

    @classmethod
    def load(cls, path: str | os.PathLike[str], comm: MPI.Comm = COMM_WORLD) -> Shape:
        """One that `save` has stored, on a new mesh. A Result's file gives its first shape.

        Args:
            path: the file.
            comm: the ranks to spread it over, however many saved it.
        """
        from .result import Result

        found = saving.load(path, comm, [Shape, Result])
        return found.shape if isinstance(found, Result) else found

    def boundary(self) -> Array:
        """The corners of its segments or triangles, which face outwards. Every rank gets all."""
        ranks, axes = (
            Ranks(self.level_set.comm),
            self.level_set.function_space().mesh().geometric_dimension,
        )
        with stop_annotating():
            skin: Any = self._skin(np.zeros(axes))
        surface = ranks.comm.bcast(ranks.on_root(lambda: boundary(skin)))
        return surface.points[surface.facets]

    @cached_property
    def _fitting(self) -> Fitting:
        return Fitting.of(self._cells(), Ranks(self.level_set.comm))

    def _cells(self) -> CellArrays:
        return CellArrays.of(self.level_set.function_space(), self.level_set.dat.data_ro)

    def _skin(self, origin: Array) -> Skin | None:
        if not (whole := self.fitted):
            return Skin.of(self.level_set, origin)
        return Skin.around(replace(whole, points=whole.points - origin))

    def _cut(self, origin: Array) -> Fitted | None:
        """On the first rank, a mesh that has its very boundary, and marks its geometry's faces."""
        if self.fitted:
            return replace(self.fitted, points=self.fitted.points - origin)
        cells, ranks = self._cells(), Ranks(self.level_set.comm)
        cells = cells.gathered(np.ones(len(cells.numbers), bool), ranks)

        def cut() -> Fitted:
            mesh = divided(with_faces(cells.simplices(), self.geometry), MARGIN)[0]
            parts: Any = vars(mesh) | {"points": mesh.points - origin}
            return Fitted(**parts, solid=mesh.materials == 1)

        return ranks.on_root(cut)

    def _whole(self, origin: Array) -> Complex | None:
        """The fitted mesh on the first rank."""
        if self.fitted:
            return replace(self.fitted, points=self.fitted.points - origin)
        cells, ranks = self._cells(), Ranks(self.level_set.comm)
        if cells.periodic:
            closable(cells.simplices(), ranks)
        fitting, cells = self._fitting, cells.gathered(np.ones(len(cells.numbers), bool), ranks)
        mesh = ranks.on_root(lambda: fitting.applied(cells.simplices(), self.interface_marker))
        return mesh and replace(mesh, points=mesh.points - origin)
