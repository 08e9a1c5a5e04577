"""OpenCASCADE's shapes as Python's lists, numbers and text."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from OCP.BRep import BRep_Builder
from OCP.BRepGProp import BRepGProp
from OCP.BRepTools import BRepTools
from OCP.collections import (
    IndexedMap_TopoDS_Shape_TopTools_ShapeMapHasher,
    List_TopoDS_Shape,
)
from OCP.GProp import GProp_GProps
from OCP.TopAbs import TopAbs_ShapeEnum
from OCP.TopExp import TopExp
from OCP.TopoDS import TopoDS, TopoDS_Compound, TopoDS_Shape
from OCP.TopTools import TopTools_FormatVersion

from ...algebra.arrays import Array

#: By their dimension.
KINDS = "Vertex", "Edge", "Face", "Solid"


class Parts:
    """The distinct parts of one dimension that a shape has, in an order that never varies."""

    def __init__(self, shape: Any, dim: int) -> None:
        self._map = IndexedMap_TopoDS_Shape_TopTools_ShapeMapHasher()
        kind = getattr(TopAbs_ShapeEnum, f"TopAbs_{KINDS[dim].upper()}")
        TopExp.MapShapes_s(shape, kind, self._map)
        self.all = list(map(getattr(TopoDS, KINDS[dim]), self._map))

    def number(self, part: Any) -> int:
        """−1 if it is none of them."""
        return int(self._map.FindIndex(part)) - 1


def parts(shape: Any, dim: int) -> list[Any]:
    return Parts(shape, dim).all


def compound(shapes: Iterable[Any]) -> Any:
    whole, builder = TopoDS_Compound(), BRep_Builder()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def listed(shapes: Iterable[Any]) -> Any:
    found = List_TopoDS_Shape()
    for shape in shapes:
        found.Append(shape)
    return found


def filled(kind: Any, values: list[Any]) -> Any:
    """One of OpenCASCADE's arrays."""
    array = kind(1, len(values))
    for k, value in enumerate(values, start=1):
        array.SetValue(k, value)
    return array


def measure(shape: Any, dim: int) -> tuple[float, Array]:
    """Its area or its volume, and its centre."""
    found = GProp_GProps()
    (BRepGProp.VolumeProperties_s if dim == 3 else BRepGProp.SurfaceProperties_s)(shape, found)
    return found.Mass(), np.array(found.CentreOfMass().Coord())


def as_text(shape: Any) -> str:
    text = io.BytesIO()
    BRepTools.Write_s(shape, text, False, False, TopTools_FormatVersion(1))
    return text.getvalue().decode()


def from_text(text: str) -> Any:
    shape = TopoDS_Shape()
    BRepTools.Read_s(shape, io.BytesIO(text.encode()), BRep_Builder())
    return shape
