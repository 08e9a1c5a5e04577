"""Solids that hold what lies within a thickness of some faces. They may reach beyond the bodies."""

from __future__ import annotations

from typing import Any

import numpy as np
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.BRepLib import BRepLib
from OCP.BRepOffsetAPI import BRepOffsetAPI_MakeThickSolid
from OCP.BRepPrimAPI import BRepPrimAPI_MakeCylinder
from OCP.GeomAbs import GeomAbs_Cylinder
from OCP.gp import gp_Ax2, gp_Pnt
from OCP.TopAbs import TopAbs_COMPOUND, TopAbs_REVERSED
from OCP.TopoDS import TopoDS_Iterator

from .basics import parts


def layers_of(faces: list[Any], thickness: float, marker: int) -> list[Any]:
    """Each face is as the body that it bounds has it."""
    bores = [face for face in faces if _is_a_bore(face)]
    others = [face for face in faces if not _is_a_bore(face)]
    return _around(bores, thickness) + (_thickened(others, thickness, marker) if others else [])


def _is_a_bore(face: Any) -> bool:
    """Or half of one."""
    surface = BRepAdaptor_Surface(face)
    if surface.GetType() != GeomAbs_Cylinder:
        return False
    hollow = surface.Cylinder().Direct() == (face.Orientation() == TopAbs_REVERSED)
    return hollow and surface.LastUParameter() - surface.FirstUParameter() > 3


def _around(bores: list[Any], thickness: float) -> list[Any]:
    """They reach past a bore's ends, and so hold its chamfers and its floor too."""
    found: list[tuple[Any, list[float]]] = []
    for surface in map(BRepAdaptor_Surface, bores):
        own, ends = surface.Cylinder(), (surface.FirstVParameter(), surface.LastVParameter())
        for cylinder, known in [*found, (own, [])]:
            axis = cylinder.Axis()
            offsets = [
                np.subtract(surface.Value(0, v).Coord(), axis.Location().Coord()) for v in ends
            ]
            low, high = sorted(np.dot(offsets, axis.Direction().Coord()))
            if not known:
                found.append((own, [low - thickness, high + thickness]))
            elif _are_one(own, cylinder) and low < known[1] and high > known[0]:
                known[:] = min(known[0], low - thickness), max(known[1], high + thickness)
                break
    solids = []
    for cylinder, (low, high) in found:
        frame = cylinder.Position()
        start = np.add(frame.Location().Coord(), low * np.array(frame.Direction().Coord()))
        axes = gp_Ax2(gp_Pnt(*start), frame.Direction(), frame.XDirection())
        solids.append(
            BRepPrimAPI_MakeCylinder(axes, cylinder.Radius() + thickness, high - low).Shape()
        )
    return solids


def _are_one(cylinder: Any, other: Any) -> bool:
    near, axis = 1e-6 * cylinder.Radius(), cylinder.Axis()
    coaxial = any(other.Axis().IsCoaxial(way, 1e-6, near) for way in (axis, axis.Reversed()))
    return coaxial and abs(cylinder.Radius() - other.Radius()) < near


def _thickened(faces: list[Any], thickness: float, marker: int) -> list[Any]:
    sewing, solids = BRepBuilderAPI_Sewing(), []
    for face in faces:
        sewing.Add(face)
    sewing.Perform()
    for shell in _leaves(sewing.SewedShape()):
        thick = BRepOffsetAPI_MakeThickSolid()
        thick.MakeThickSolidBySimple(shell, -thickness)
        found = parts(thick.Shape(), 3) if thick.IsDone() else []
        if not (found and all(map(BRepLib.OrientClosedSolid_s, found))):
            raise ValueError(
                f"The faces with the marker {marker} have no layer so thick: they must join "
                "smoothly, and bend less than that. Draw it as a body in your CAD program."
            )
        solids += found
    return solids


def _leaves(shape: Any) -> list[Any]:
    if shape.ShapeType() != TopAbs_COMPOUND:
        return [shape]
    found, within = [], TopoDS_Iterator(shape)
    while within.More():
        found += _leaves(within.Value())
        within.Next()
    return found
