"""A shape in the formats of printers, foundries and mesh readers. It runs on one rank."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.parallel import Array
from ..geometry.bodies import UNITS
from ..levelset.simplices import measures
from ..meshing.conforming import Complex, oriented
from ..meshing.surface import Skin, Surface, boundary, plate, plate_thickness, sound

CELL_TYPES = ("vertex", "line", "triangle", "tetra")
#: A GDS file's usual grid, in metres, and the most corners of a polygon that all readers take.
NANOMETRE, GDS_POINTS = 1e-9, 4000
#: A grid holds a part whose mean width is at least this many of its steps.
GDS_STEPS = 5
#: The bound on a 3MF file's coordinates.
LARGEST_3MF = 1e9


@dataclass(frozen=True)
class Layout:
    """That of a GDS file. Its lengths are in metres, and its lists are by material."""

    unit: float
    grid: float
    layers: list[int]
    datatypes: list[int]
    cell: str


def write_stl(path: Path, skin: Skin, thickness: float | None) -> None:
    import meshio

    surface = _closed_surface(skin, thickness, "An STL")
    mesh = meshio.Mesh(surface.points, [("triangle", surface.facets)])
    meshio.write(path, mesh, "stl", binary=True)


def write_3mf(path: Path, skins: list[Skin | None], thickness: float | None, unit: float) -> None:
    """An object for each material. A unit that the format lacks is converted to millimetres."""
    try:
        import lib3mf
    except ImportError as error:
        raise ImportError("A .3mf needs lib3mf: install it, or write an .stl.") from error

    known = [name for name, metres in UNITS.items() if math.isclose(unit, metres)]
    name, wrapper, largest = (known or ["MilliMeter"])[0], lib3mf.get_wrapper(), 0.0
    model = wrapper.CreateModel()
    model.SetUnit(getattr(lib3mf.ModelUnit, name))
    for number, skin in ((k, skin) for k, skin in enumerate(skins, start=1) if skin):
        surface = _closed_surface(skin, thickness, "A 3MF")
        used, facets = np.unique(surface.facets, return_inverse=True)
        points = (surface.points[used] * unit / UNITS[name]).tolist()
        if (largest := max(largest, np.abs(points).max())) >= LARGEST_3MF:
            raise ValueError(f"With unit={unit:g} m the shape is too large for a 3MF file.")
        part = model.AddMeshObject()
        part.SetName(f"material {number}" if len(skins) > 1 else "part")
        part.SetGeometry(
            [lib3mf.Position(tuple(point)) for point in points],
            [lib3mf.Triangle(tuple(facet)) for facet in facets.reshape(-1, 3).tolist()],
        )
        model.AddBuildItem(part, wrapper.GetIdentityTransform())
    writer = model.QueryWriter("3mf")
    # The usual six decimals would merge the points of a small part.
    writer.SetDecimalPrecision(int(np.clip(9 - np.log10(largest), 1, 16)))
    path.write_bytes(bytes(writer.WriteToBuffer()))


def _closed_surface(skin: Skin, thickness: float | None, file: str) -> Surface:
    """The closed surface of a solid, or of a plate, for a format of single precision."""
    sides = np.ptp(skin.mesh.points, axis=0)
    flat = skin.mesh.dim == 2
    surface = plate(skin, plate_thickness(skin.mesh, thickness)) if flat else boundary(skin)
    if defect := sound(surface).defect(np.float32):
        corner = ", ".join(f"{x:.9g}" for x in skin.mesh.points.min(axis=0))
        far = np.abs(skin.mesh.points).max() > 2 * sides.max()
        raise ValueError(
            f"{file} holds single precision, and in that this shape's surface is broken: {defect}. "
            + (
                f"The mesh is too far from its origin: pass origin=({corner})."
                if far
                else "The mesh's lengths are out of its range: write .msh, which holds double."
            )
        )
    return surface


def write_msh(path: Path, mesh: Complex) -> None:
    """Gmsh's format 2.2, with the markers as physical tags."""
    import meshio

    marked = {marker: facets for marker, facets in mesh.marked.items() if marker >= 0}
    facets = np.concatenate(list(marked.values()))
    markers = np.repeat(list(marked), [len(part) for part in marked.values()])
    blocks = [
        (CELL_TYPES[mesh.dim - 1], facets),
        (CELL_TYPES[mesh.dim], oriented(mesh.points, mesh.cells)),
    ]
    tags = [markers, mesh.materials]
    x = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write(path, meshio.Mesh(x, blocks, cell_data=data), "gmsh22", binary=False)


def write_gds(path: Path, skins: list[Skin | None], layout: Layout) -> None:
    import gdstk

    library = gdstk.Library(unit=layout.unit, precision=layout.grid)
    cell = library.new_cell(layout.cell)
    for skin, layer, datatype in zip(skins, layout.layers, layout.datatypes, strict=True):
        for polygon in _polygons(skin, layout.unit, layout.grid) if skin else ():
            polygon.layer, polygon.datatype = layer, datatype
            cell.add(polygon)
    path.touch()  # gdstk's own error would not say why it cannot.
    library.write_gds(path, max_points=GDS_POINTS)


def _polygons(skin: Skin, unit: float, grid: float) -> list[Any]:
    """A GDS file has no holes, so each is slit open."""
    import gdstk

    surface, extent = sound(boundary(skin)), unit * np.ptp(skin.mesh.points, axis=0).max()
    remedy = "Give the mesh's unit in metres: 1 for a mesh in metres, 1e-9 for one in nanometres"
    if unit * np.abs(skin.mesh.points).max() / grid >= 2**31:
        raise ValueError(
            f"With unit={unit:g} m the domain is {extent:.3g} m long, and reaches beyond the "
            f"coordinates of a GDS file. {remedy}. If it is far from its origin, pass origin too."
        )
    width = 2 * unit * surface.volume / measures(surface.points[surface.facets]).sum()
    if width < GDS_STEPS * grid:
        raise ValueError(
            f"With unit={unit:g} m the part's mean width is {width:.3g} m, which a grid of "
            f"{grid:g} m cannot hold. {remedy}. If the part is that fine, pass a finer grid."
        )
    loops = sorted(((_area(loop), loop) for loop in surface.loops()), key=lambda item: abs(item[0]))
    largest = loops[-1][0]
    holes = [loop for area, loop in loops if area * largest < 0]  # They turn the other way.
    polygons: list[gdstk.Polygon] = []
    for loop in (loop for area, loop in loops if area * largest > 0):
        # The smaller outlines come first, so that an island takes its own holes.
        outline = gdstk.Polygon(loop.tolist())
        within = gdstk.inside([tuple(hole[0]) for hole in holes], outline) if holes else ()
        own = [hole.tolist() for hole, inside in zip(holes, within, strict=True) if inside]
        holes = [hole for hole, inside in zip(holes, within, strict=True) if not inside]
        polygons += gdstk.boolean(outline, own, "not", grid / unit)
    return polygons


def _area(loop: Array) -> float:
    x, y = (loop - loop[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
