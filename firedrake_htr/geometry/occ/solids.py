"""Solids from a network of faces, or from the outlines of a plate. No Boolean makes them."""

from __future__ import annotations

from typing import Any

import numpy as np
from OCP.BRep import BRep_Builder
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeFace
from OCP.BRepPrimAPI import BRepPrimAPI_MakePrism
from OCP.Geom import Geom_Plane
from OCP.gp import gp_Dir, gp_Pnt, gp_Vec
from OCP.ShapeFix import ShapeFix_Shape
from OCP.TopAbs import TopAbs_FORWARD, TopAbs_REVERSED
from OCP.TopoDS import (
    TopoDS_Edge,
    TopoDS_Face,
    TopoDS_Shell,
    TopoDS_Solid,
    TopoDS_Vertex,
    TopoDS_Wire,
)

from ...algebra.arrays import Array
from ..curves import Curve, start_of
from ..nearest import area_vectors, pieces_of
from ..network import Network
from .exact import Surfaces, curve_of, surface_of, trace_of

#: OpenCASCADE's least tolerance.
PRECISION = 1e-7
BUILDER = BRep_Builder()


def solids_of(network: Network, surfaces: Surfaces) -> list[Any]:
    """One for each piece, with its cavities."""
    hull, borders = network.hull, network.borders
    vertices = {k: _vertex(hull.points[k]) for border in borders for k in border.nodes[[0, -1]]}
    edges = [_edge(x.curve, vertices[x.nodes[0]], vertices[x.nodes[-1]]) for x in borders]
    shell_of = hull.connected(0 * hull.sheets)
    shells: dict[int, Any] = {}
    for number in range(network.labels.max() + 1):
        loops, own = network.loops(number), np.flatnonzero(network.labels == number)
        wires = [_wire([(edges[k], ahead) for k, ahead in loop]) for loop in loops]
        if number < len(network.patches):
            face = _face(surface_of(network.patches[number]), wires)
            for k, _ in (each for loop in loops for each in loop):
                BUILDER.UpdateEdge(edges[k], trace_of(borders[k].traces[number]), face, PRECISION)
        else:
            face = _exact_face(
                surfaces, hull.sheets[own[0]], hull.points[hull.triangles[own]], wires
            )
        if (k := shell_of[own[0]]) not in shells:
            BUILDER.MakeShell(shells.setdefault(k, TopoDS_Shell()))
        BUILDER.Add(shells[k], face)
    found = []
    for piece in pieces_of([hull.corners[shell_of == k] for k in range(len(shells))]):
        BUILDER.MakeSolid(solid := TopoDS_Solid())
        for k in piece:
            shells[k].Closed(True)
            BUILDER.Add(solid, shells[k])
        found.append(_completed(solid, network.gap))
    return found


def plate_of(loops: list[list[Curve]], thickness: float) -> Any:
    """The first loop goes anticlockwise around a piece, and the others are its holes."""
    wires = []
    for loop in loops:
        ends = [_vertex(np.append(start_of(curve), 0)) for curve in loop]
        edges = map(_edge, loop, ends, ends[1:] + ends[:1])
        wires.append(_wire([(edge, True) for edge in edges]))
    face = _completed(_face(Geom_Plane(gp_Pnt(), gp_Dir(0, 0, 1)), wires), 1e-4 * thickness)
    return BRepPrimAPI_MakePrism(face, gp_Vec(0, 0, thickness)).Shape()


def _vertex(point: Array) -> Any:
    BUILDER.MakeVertex(vertex := TopoDS_Vertex(), gp_Pnt(*point), PRECISION)
    return vertex


def _edge(curve: Curve, start: Any, end: Any) -> Any:
    geometry, first, last = curve_of(curve)
    BUILDER.MakeEdge(edge := TopoDS_Edge(), geometry, PRECISION)
    BUILDER.Add(edge, start.Oriented(TopAbs_FORWARD))
    BUILDER.Add(edge, end.Oriented(TopAbs_REVERSED))
    BUILDER.Range(edge, first, last)
    return edge


def _wire(edges: list[tuple[Any, bool]]) -> Any:
    BUILDER.MakeWire(wire := TopoDS_Wire())
    for edge, ahead in edges:
        BUILDER.Add(wire, edge if ahead else edge.Reversed())
    wire.Closed(True)
    return wire


def _face(surface: Any, wires: list[Any]) -> Any:
    if not wires:  # A whole sphere.
        return BRepBuilderAPI_MakeFace(surface, PRECISION).Face()
    BUILDER.MakeFace(face := TopoDS_Face(), surface, PRECISION)
    for wire in wires:
        BUILDER.Add(face, wire)
    return face


def _exact_face(surfaces: Surfaces, number: int, corners: Array, wires: list[Any]) -> Any:
    areas = area_vectors(corners)
    largest = np.linalg.norm(areas, axis=1).argmax()
    if surfaces.normal(number, corners[largest].mean(axis=0)) @ areas[largest] > 0:
        return _face(surfaces.all[number].Copy(), wires)
    return _face(surfaces.all[number].Copy(), [wire.Reversed() for wire in wires]).Reversed()


def _completed(shape: Any, gap: float) -> Any:
    """With the edges' traces on the exact surfaces, the cylinders' seams, and true tolerances."""
    fixer = ShapeFix_Shape(shape)
    fixer.SetPrecision(PRECISION)
    fixer.SetMaxTolerance(max(10 * gap, 1e-4))
    fixer.Perform()
    return fixer.Shape()
