"""A shape in the formats of printers, CAD programs and mesh readers. It runs on one rank."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..algebra.parallel import Array
from ..levelset.clipping import measures
from ..meshing.conforming import Complex, oriented
from ..meshing.surface import Skin, Surface, boundary, plate

CELL_TYPES = ("vertex", "line", "triangle", "tetra")
#: The longer side of an SVG's page, in pixels. A mesh does not know its unit of length.
PAGE = 1000
#: The most that a plate's thickness and the domain's size may differ by, as a factor.
SLENDEREST = 1e9
#: A GDS file's usual grid, in metres, and the most corners of a polygon that all readers take.
NANOMETRE, GDS_POINTS = 1e-9, 4000
#: A grid holds a part whose mean width is at least this many of its steps.
GDS_STEPS = 5
#: The units of a 3MF file in metres, and the bound on its coordinates.
UNITS = {
    "MicroMeter": 1e-6,
    "MilliMeter": 1e-3,
    "CentiMeter": 1e-2,
    "Inch": 0.0254,
    "Foot": 0.3048,
    "Meter": 1.0,
}
LARGEST_3MF = 1e9


def write_stl(path: Path, skin: Skin, thickness: float | None) -> None:
    import meshio

    surface = _closed_surface(skin, thickness, "An STL")
    mesh = meshio.Mesh(surface.points, [("triangle", surface.facets)])
    meshio.write(path, mesh, "stl", binary=True)


def write_3mf(path: Path, skin: Skin, thickness: float | None, unit: float) -> None:
    """One object. A unit that the format does not know is converted to millimetres."""
    try:
        import lib3mf
    except ImportError as error:
        raise ImportError("A .3mf needs lib3mf: install it, or write an .stl.") from error

    known = [name for name, metres in UNITS.items() if math.isclose(unit, metres)]
    name, surface = (known or ["MilliMeter"])[0], _closed_surface(skin, thickness, "A 3MF")
    used, facets = np.unique(surface.facets, return_inverse=True)
    points = (surface.points[used] * unit / UNITS[name]).tolist()
    if np.abs(points).max() >= LARGEST_3MF:
        raise ValueError(f"With unit={unit:g} m the shape is too large for a 3MF file.")
    wrapper = lib3mf.get_wrapper()
    model = wrapper.CreateModel()
    model.SetUnit(getattr(lib3mf.ModelUnit, name))
    part = model.AddMeshObject()
    part.SetGeometry(
        [lib3mf.Position(tuple(point)) for point in points],
        [lib3mf.Triangle(tuple(facet)) for facet in facets.reshape(-1, 3).tolist()],
    )
    model.AddBuildItem(part, wrapper.GetIdentityTransform())
    writer = model.QueryWriter("3mf")
    # The usual six decimals would merge the points of a small part.
    writer.SetDecimalPrecision(int(np.clip(9 - np.log10(np.abs(points).max()), 1, 16)))
    path.write_bytes(bytes(writer.WriteToBuffer()))


def _closed_surface(skin: Skin, thickness: float | None, file: str) -> Surface:
    """The closed surface of a solid, or of a plate, for a format of single precision."""
    sides = np.ptp(skin.mesh.points, axis=0)
    if thickness and not 1 / SLENDEREST < thickness / sides.max() < SLENDEREST:
        raise ValueError(
            f"thickness = {thickness:g} is out of all proportion to the domain, which is "
            f"{sides.max():g} long. Give it in the mesh's units."
        )
    surface = plate(skin, thickness or 0.1 * sides.min()) if skin.mesh.dim == 2 else boundary(skin)
    if defect := _sound(surface).defect(np.float32):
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

    facets = np.concatenate(list(mesh.marked.values()))
    markers = np.repeat(list(mesh.marked), [len(part) for part in mesh.marked.values()])
    blocks = [
        (CELL_TYPES[mesh.dim - 1], facets),
        (CELL_TYPES[mesh.dim], oriented(mesh.points, mesh.cells)),
    ]
    tags = [markers, mesh.materials]
    x = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write(path, meshio.Mesh(x, blocks, cell_data=data), "gmsh22", binary=False)


def write_svg(path: Path, skin: Skin) -> None:
    """One filled path in the mesh's units, on a page that is the domain, with y upwards."""
    import svg

    low, high = skin.mesh.points.min(axis=0), skin.mesh.points.max(axis=0)
    steps: list[svg.PathData] = []
    for loop in _sound(boundary(skin)).loops():
        (x, y), *rest = (loop * [1, -1] + [0, low[1] + high[1]]).tolist()
        steps += [svg.M(x, y), *(svg.L(x, y) for x, y in rest), svg.Z()]
    width, height = (PAGE * (high - low) / (high - low).max()).tolist()
    drawing = svg.SVG(
        width=width,
        height=height,
        viewBox=svg.ViewBoxSpec(*low.tolist(), *(high - low).tolist()),
        elements=[svg.Path(d=steps, fill="black", fill_rule="evenodd")],
    )
    path.write_text(str(drawing), "utf-8")


def write_dxf(path: Path, skin: Skin) -> None:
    """A closed polyline for each outline and each hole, without units."""
    from ezdxf.filemanagement import new

    drawing = new(units=0)
    for loop in _sound(boundary(skin)).loops():
        drawing.modelspace().add_lwpolyline(loop.tolist(), close=True)
    drawing.saveas(path)


def write_gds(path: Path, skin: Skin, unit: float, grid: float) -> None:
    """One cell, with the shape on layer 0. The format has no holes, so each is slit open."""
    import gdstk

    surface, extent = _sound(boundary(skin)), unit * np.ptp(skin.mesh.points, axis=0).max()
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
    library = gdstk.Library(unit=unit, precision=grid)
    library.new_cell("shape").add(*polygons)
    path.touch()  # gdstk's own error would not say why it cannot.
    library.write_gds(path, max_points=GDS_POINTS)


def _area(loop: Array) -> float:
    x, y = (loop - loop[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _sound(surface: Surface) -> Surface:
    if defect := surface.defect():
        raise ValueError(
            f"The shape's boundary cannot be written, since {defect}. The mesh's cells overlap or "
            "are turned over: check its coordinates, also across any periodic seam."
        )
    return surface
