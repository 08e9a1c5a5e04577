"""The shape that a run found: its measures, a mesh that fits it, and files to build it from."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
from firedrake import Constant, Function
from pyadjoint import stop_annotating

from .algebra.parallel import Array, Ranks
from .meshing.conforming import Complex, Fitted
from .meshing.fitting import Fitting
from .meshing.joining import joined, spread_mesh
from .meshing.splitting import CellArrays, closable
from .meshing.surface import Skin
from .output import cad
from .output.files import require_writable, write_on_root
from .records import DESIGN

#: The dimensions of the shapes that each format takes.
FORMATS = {
    ".stl": (2, 3),
    ".msh": (1, 2, 3),
    ".svg": (2,),
    ".dxf": (2,),
    ".gds": (2,),
    ".3mf": (2, 3),
}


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
    #: The part's own mesh, if it has left the level set.
    fitted: Fitted | None = field(default=None, repr=False, metadata=DESIGN)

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
    ) -> None:
        """Write the shape to a file, in the mesh's units.

        Args:
            path: its suffix is the format: .stl, .3mf, .msh, .svg, .dxf or .gds.
            thickness: that of the plate in a 2D shape's .stl or .3mf. The default is a tenth of the
                domain's shorter side.
            origin: the point of the mesh that becomes the file's origin.
            unit: the mesh's unit of length in metres. The default is 1e-3 for a .3mf, and 1e-6 for
                a .gds.
            grid: that on which the corners of a .gds lie, in metres. The default is 1e-9.
        """
        suffix, ranks = Path(path).suffix.lower(), Ranks(self.level_set.comm)
        self._check(suffix, thickness, unit, grid)
        height, metres = _length(thickness, "thickness"), _length(unit, "unit")
        step, shift = _length(grid, "grid") or cad.NANOMETRE, self._point(origin)
        ranks.on_root(lambda: require_writable(os.fspath(path), "path"))
        with stop_annotating():
            mesh: Any = self._whole(shift) if suffix == ".msh" else self._skin(shift)
        writers = {
            ".stl": lambda file: cad.write_stl(file, mesh, height),
            ".3mf": lambda file: cad.write_3mf(file, mesh, height, metres or 1e-3),
            ".msh": lambda file: cad.write_msh(file, mesh),
            ".svg": lambda file: cad.write_svg(file, mesh),
            ".dxf": lambda file: cad.write_dxf(file, mesh),
            ".gds": lambda file: cad.write_gds(file, mesh, metres or 1e-6, step),
        }
        write_on_root(ranks, path, writers[suffix])

    @cached_property
    def _fitting(self) -> Fitting:
        return Fitting.of(self._cells(), Ranks(self.level_set.comm))

    def _cells(self) -> CellArrays:
        return CellArrays.of(self.level_set.function_space(), self.level_set.dat.data_ro)

    def _skin(self, origin: Array) -> Skin | None:
        if not (whole := self.fitted):
            return Skin.of(self.level_set, origin)
        return Skin(
            replace(whole, points=whole.points - origin), np.ones(len(whole.points), bool), 0
        )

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

    def _check(self, suffix: str, thickness: Any, unit: Any, grid: Any) -> None:
        mesh = self.level_set.function_space().mesh()
        dim = mesh.topological_dimension
        flat = dim == mesh.geometric_dimension
        possible = [name for name, dims in FORMATS.items() if dim in dims] if flat else [".msh"]
        if suffix not in possible:
            kind = f"a {dim}D shape" + ("" if flat else " on an immersed mesh")
            raise ValueError(
                f"Cannot write {kind} to a file with the suffix {suffix!r}. "
                f"End the path in {' or '.join(possible)}."
            )
        if thickness is not None and (dim != 2 or suffix not in (".stl", ".3mf")):
            raise ValueError("Only the .stl or .3mf of a 2D shape takes a thickness: leave it out.")
        if unit is not None and suffix not in (".3mf", ".gds"):
            raise ValueError("Only a .gds or a .3mf states a unit: leave it out.")
        if grid is not None and suffix != ".gds":
            raise ValueError("Only a .gds has a grid: leave it out.")
        if not self.pieces:
            raise ValueError(
                "The shape is empty, so there is nothing to write. result.message says why it "
                "may be; a smaller gamma often helps."
            )

    def _point(self, origin: Any) -> Array:
        axes = self.level_set.function_space().mesh().geometric_dimension
        with contextlib.suppress(TypeError, ValueError):
            values = origin.values() if isinstance(origin, Constant) else origin
            point = np.zeros(axes) if origin is None else np.array(values, float)
            if point.shape == (axes,) and np.isfinite(point).all():
                return point
        raise ValueError(f"origin must be a point of {axes} finite coordinates, not {origin!r}.")


def _length(given: Any, name: str) -> float | None:
    if given is None:
        return None
    with contextlib.suppress(TypeError, ValueError, OverflowError, NotImplementedError):
        if not isinstance(given, str | bytes) and 0 < float(given) < math.inf:
            return float(given)
    raise ValueError(f"{name} must be a finite number > 0, or a Constant, not {given!r}.")
