"""A part as the text of a STEP file, which has been read back and checked."""

from __future__ import annotations

import contextlib
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.BRepCheck import BRepCheck_Analyzer
from OCP.IFSelect import IFSelect_RetDone
from OCP.Standard import Standard_Failure
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.XCAFDoc import XCAFDoc_DocumentTool

from ...algebra.arrays import Array
from ..bodies import Geometry
from ..charts import Unfit, charts
from ..curves import Curve
from ..fairing import faired, on_its_faces
from ..hull import Hull
from ..nearest import Nearest, enclosed
from ..network import network
from .basics import compound, measure, parts
from .document import new_document, tagged_shapes
from .exact import Surfaces
from .solids import plate_of, solids_of
from .tessellation import face_sheet, triangulate

#: How far a file's solid may be from the part: in cells, and as a share of its volume.
DISTANCE, VOLUME = 0.1, 0.01
#: The largest tolerance in cells that it may have. A reader widens that over edges that cross.
LOOSEST = 0.025
#: The mean width in cells below which a sliver of a wall is no face of its own.
CRUMB = 0.02


@dataclass(frozen=True)
class Try:
    """Its lengths are in cells."""

    #: The longest side of a triangle, before those are subdivided once more.
    side: float
    #: The fairing's length, and how far it moves a point.
    length: float
    moves: float
    #: How far a spline is from the faired hull, and the most that a chart reaches from its seed.
    tolerance: float
    radius: float


#: Each follows the part's facets more closely than the one before, with more faces. They are gone
#: through twice, since a failure leaves facets where it was.
TRIES = (
    Try(0.9, 0.5, 0.06, 0.03, 7.0),
    Try(0.8, 0.45, 0.055, 0.025, 6.0),
    Try(0.75, 0.35, 0.045, 0.02, 5.0),
    Try(0.6, 0.25, 0.04, 0.02, 4.0),
    Try(0.55, 0.2, 0.03, 0.02, 3.5),
    Try(0.5, 0.12, 0.02, 0.015, 3.0),
)


def part(hull: Hull, geometry: Geometry | None, planes: list[Array], cell: float) -> bytes:
    """All is in millimetres. The hull's exact sheets are the geometry's faces, then the planes."""
    surfaces, faults = Surfaces(geometry, planes), []
    hull = hull.faceted_at(hull.cracks()).without_crumbs(CRUMB * cell)
    for number, each in enumerate(2 * TRIES):
        try:
            solids, corners = _solids(hull, geometry, surfaces, cell, each, number)
            text, shape = _checked(solids, enclosed(corners))
            _check_the_distance(shape, corners, cell)
            return text
        except Unfit as fault:
            faults.append(str(fault))
            if number:  # The first is often mere chance, and facets are harder to mesh.
                hull = hull.faceted_at(fault.places)
        except Standard_Failure as fault:
            faults.append(str(fault))
    raise ValueError(f"No valid solid could be fitted to the shape: {'; '.join(faults[-3:])}.")


def plate(pieces: list[list[list[Curve]]], thickness: float, area: float) -> bytes:
    """Each piece has its loops."""
    try:
        return _checked([plate_of(loops, thickness) for loops in pieces], area * thickness)[0]
    except (Unfit, Standard_Failure) as fault:
        raise ValueError(f"No valid plate could be fitted to the shape: {fault}.") from None


def assembly(files: list[bytes]) -> bytes:
    """One of several materials, from a file for each."""
    shapes = {f"material {k}": _read(file) for k, file in enumerate(files, start=1) if file}
    whole = _read(text := _written(shapes))
    if not BRepCheck_Analyzer(whole).IsValid():
        raise ValueError("The materials' solids are not valid when they are read back together.")
    return text


def _solids(
    hull: Hull, geometry: Geometry | None, surfaces: Surfaces, cell: float, way: Try, seed: int
) -> tuple[list[Any], Array]:
    """With them come the triangles of the part on its true faces."""
    coarse = hull.refined(way.side * cell, cell).without_pinches()
    fine = on_its_faces(coarse.subdivided(), geometry, cell / 2)
    cells = cell * fine.fineness(cell)
    smooth = _on_their_surfaces(
        faired(fine, way.length * cell, way.moves * cells, geometry, cell), surfaces
    )
    found = charts(coarse, smooth, way.radius * cell, np.random.default_rng(seed))
    faces = network(smooth, found, surfaces.project, cells, way.tolerance)
    return solids_of(faces, surfaces), fine.corners


def _on_their_surfaces(hull: Hull, surfaces: Surfaces) -> Hull:
    """The points of its creases."""
    on = hull.borders(hull.sheets) & (hull.sheets >= 0).repeat(3)
    points = hull.points.copy()
    own: dict[int, list[int]] = {}
    for node, sheet in zip(hull.sides[on, 0], hull.sheets.repeat(3)[on], strict=True):
        own.setdefault(node, []).append(sheet)
    for node, sheets in own.items():
        points[node] = surfaces.project(points[[node]], sheets)
    return replace(hull, points=points)


def _checked(solids: list[Any], volume: float) -> tuple[bytes, Any]:
    """Their file, and what is read from it."""
    text = _written({"part": compound(solids) if len(solids) > 1 else solids[0]})
    shape = _read(text)
    if not BRepCheck_Analyzer(shape).IsValid():
        raise Unfit("it is not valid when it is read back")
    found = parts(shape, 3)
    if len(found) != len(solids) or len(parts(compound(found), 2)) != len(parts(shape, 2)):
        raise Unfit(f"it reads back as {len(found)} solids, and not {len(solids)}")
    if abs((own := measure(shape, 3)[0]) - volume) > VOLUME * volume:
        raise Unfit(f"its volume is {own:.6g} mm³, and the part's is {volume:.6g}")
    return text, shape


def _check_the_distance(shape: Any, corners: Array, cell: float) -> None:
    loosest = max(parts(shape, 0), key=BRep_Tool.Tolerance_s, default=None)
    if loosest and BRep_Tool.Tolerance_s(loosest) > LOOSEST * cell:
        raise Unfit("its faces do not meet", BRep_Tool.Pnt_s(loosest).Coord())
    triangles = np.concatenate([_triangles(face, cell) for face in parts(shape, 2)])
    for some, others in ((triangles, corners), (corners, triangles)):
        probes = np.unique(np.concatenate(some), axis=0)
        distances = Nearest(others, cell)(probes, DISTANCE * cell).distances / cell
        if (most := distances.max()) > DISTANCE:
            raise Unfit(f"it is {most:.2g} cells from the part", probes[distances.argmax()])


def _triangles(face: Any, cell: float) -> Array:
    """A narrow strip needs the finer ones."""
    for sag in (5e-3, 2e-4):
        triangulate(face, sag * cell)
        with contextlib.suppress(ValueError):
            return face_sheet(face).corners
    raise Unfit(f"the face at {measure(face, 2)[1].round(3).tolist()} crosses itself")


def _written(shapes: dict[str, Any]) -> bytes:
    document, writer = new_document(), STEPCAFControl_Writer()
    tool = XCAFDoc_DocumentTool.ShapeTool_s(document.Main())
    for name, shape in shapes.items():
        TDataStd_Name.Set_s(tool.AddShape(shape, False), TCollection_ExtendedString(name))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.step")
        if not writer.Transfer(document) or writer.Write(str(path)) != IFSelect_RetDone:
            raise ValueError(f"The STEP file could not be written in {folder}. Make room there.")
        return path.read_bytes()


def _read(text: bytes) -> Any:
    return compound(each.shape for each in tagged_shapes(text, "The new file") if each.is_a_part)
