"""Faces and edges as fine simplices."""

from __future__ import annotations

from typing import Any

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Curve
from OCP.BRepLib import BRepLib_ToolTriangulatedShape
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.GCPnts import GCPnts_TangentialDeflection
from OCP.TopAbs import TopAbs_REVERSED
from OCP.TopLoc import TopLoc_Location

from ..bodies import Sheet
from ..nearest import unit

#: The most that neighbouring triangles turn by, in radians; and segments.
ANGLE, CURVE_ANGLE = 0.3, 0.02


def triangulate(shape: Any, sag: float) -> None:
    BRepMesh_IncrementalMesh(shape, sag, False, ANGLE, False)


def face_sheet(face: Any) -> Sheet:
    """That of a face of a shape that has been triangulated."""
    place = TopLoc_Location()
    if (mesh := BRep_Tool.Triangulation_s(face, place)) is None:
        raise ValueError("one of its faces has no area, or a boundary that crosses itself")
    BRepLib_ToolTriangulatedShape.ComputeNormals_s(face, mesh)
    move, nodes = place.Transformation(), range(1, mesh.NbNodes() + 1)
    points = np.array([mesh.Node(k).Transformed(move).Coord() for k in nodes])
    normals = np.array([mesh.Normal(k).Transformed(move).Coord() for k in nodes])
    triangles = np.array([mesh.Triangle(k + 1).Get() for k in range(mesh.NbTriangles())]) - 1
    turn = -1 if face.Orientation() == TopAbs_REVERSED else 1
    return Sheet(points, triangles[:, ::turn], normals[:, :, None] * normals[:, None])


def edge_sheet(edge: Any, sag: float, dim: int) -> Sheet:
    curve = BRepAdaptor_Curve(edge)
    places = GCPnts_TangentialDeflection(curve, CURVE_ANGLE, sag)
    steps = [places.Parameter(k + 1) for k in range(places.NbPoints())]
    points = np.array([curve.Value(t).Coord() for t in steps])[:, :dim]
    along = unit(np.array([curve.DN(t, 1).Coord() for t in steps])[:, :dim])
    segments = np.arange(len(steps) - 1)[:, None] + np.arange(2)
    turn = -1 if edge.Orientation() == TopAbs_REVERSED else 1
    return Sheet(points, segments[:, ::turn], np.eye(dim) - along[:, :, None] * along[:, None])


def vertex_sheet(vertex: Any) -> Sheet:
    """In 2D."""
    point = np.array([BRep_Tool.Pnt_s(vertex).Coord()[:2]])
    return Sheet(point, np.zeros((1, 2), np.intp), np.zeros((1, 2, 2)))
