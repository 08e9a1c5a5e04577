"""The exact surfaces that a part's sheets lie on, and curves in OpenCASCADE's form."""

from __future__ import annotations

from typing import Any

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.collections import (
    Array1_double,
    Array1_gp_Pnt,
    Array1_gp_Pnt2d,
    Array1_int,
    Array2_gp_Pnt,
)
from OCP.Geom import Geom_BSplineCurve, Geom_BSplineSurface, Geom_Circle, Geom_Line, Geom_Plane
from OCP.Geom2d import Geom2d_BSplineCurve
from OCP.gp import gp_Ax2, gp_Dir, gp_Pnt, gp_Pnt2d, gp_Trsf
from OCP.ShapeAnalysis import ShapeAnalysis_Surface
from scipy.interpolate import BSpline

from ...algebra.arrays import Array
from ..bodies import Geometry
from ..curves import Arc, Curve, Line
from ..patches import Patch
from .basics import filled, from_text, parts


class Surfaces:
    """Those of a geometry's faces, and then some planes, each a point and a normal."""

    def __init__(self, geometry: Geometry | None, planes: list[Array]) -> None:
        self.all = []
        if geometry:
            self.all = [BRep_Tool.Surface_s(face) for face in parts(from_text(geometry.brep), 2)]
            for move in geometry.moves:
                self.all = [x.Transformed(_transformation(each)) for each in move for x in self.all]
        self.all += [Geom_Plane(gp_Pnt(*point), gp_Dir(*normal)) for point, normal in planes]
        self._finders = list(map(ShapeAnalysis_Surface, self.all))

    def project(self, points: Array, numbers: list[int]) -> Array:
        """Onto each in turn, and so near to all."""
        found = [gp_Pnt(*point) for point in points]
        for number in numbers * (3 if len(numbers) > 1 else 1):
            finder = self._finders[number]
            found = [finder.Value(finder.ValueOfUV(point, 1e-9)) for point in found]
        return np.array([point.Coord() for point in found])

    def normal(self, number: int, point: Array) -> Array:
        place = self._finders[number].ValueOfUV(gp_Pnt(*point), 1e-9)
        return np.cross(*(self.all[number].DN(*place.Coord(), k, 1 - k).Coord() for k in (1, 0)))


def curve_of(curve: Curve) -> tuple[Any, float, float]:
    """With the range of its parameter. One in the plane gets z = 0."""
    if isinstance(curve, Line):
        chord = _in_space(curve.end - curve.start)
        line = Geom_Line(gp_Pnt(*_in_space(curve.start)), gp_Dir(*chord))
        return line, 0.0, float(np.linalg.norm(chord))
    if isinstance(curve, Arc):
        centre, across, ahead = map(
            _in_space, (curve.centre, curve.start - curve.centre, curve.ahead)
        )
        axes = gp_Ax2(gp_Pnt(*centre), gp_Dir(*np.cross(across, ahead)), gp_Dir(*across))
        return Geom_Circle(axes, curve.radius), 0.0, min(curve.angle, 2 * np.pi)
    poles = filled(Array1_gp_Pnt, [gp_Pnt(*_in_space(pole)) for pole in curve.c])
    return Geom_BSplineCurve(poles, *_knots(curve.t), 3), curve.t[0], curve.t[-1]


def trace_of(curve: BSpline) -> Any:
    poles = filled(Array1_gp_Pnt2d, [gp_Pnt2d(*pole) for pole in curve.c])
    return Geom2d_BSplineCurve(poles, *_knots(curve.t), 3)


def surface_of(patch: Patch) -> Any:
    net = patch.surface.c
    poles = Array2_gp_Pnt(1, net.shape[0], 1, net.shape[1])
    for i, row in enumerate(net.tolist(), start=1):
        for k, pole in enumerate(row, start=1):
            poles.SetValue(i, k, gp_Pnt(*pole))
    (u, along_u), (v, along_v) = map(_knots, patch.surface.t)
    return Geom_BSplineSurface(poles, u, v, along_u, along_v, 3, 3)


def _knots(knots: Array) -> tuple[Any, Any]:
    breaks, counts = np.unique(knots, return_counts=True)
    return filled(Array1_double, breaks.tolist()), filled(Array1_int, counts.tolist())


def _in_space(x: Array) -> Array:
    return np.pad(x, (0, 3 - len(x)))


def _transformation(matrix: Array) -> Any:
    move = gp_Trsf()
    move.SetValues(*matrix.ravel())
    return move
