"""A STEP file's geometry: its bodies, checked and joined where they touch."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from OCP.Bnd import Bnd_Box
from OCP.BRepAlgoAPI import BRepAlgoAPI_BuilderAlgo, BRepAlgoAPI_Common, BRepAlgoAPI_Section
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeFace
from OCP.BRepCheck import BRepCheck_Analyzer
from OCP.gp import gp_Dir, gp_Pln, gp_Pnt, gp_Trsf, gp_Vec
from OCP.TopLoc import TopLoc_Location

from ...algebra.arrays import Array, Indices, Mask
from ..bodies import MILLIMETRE, Edge, Face, Geometry, Sheet, Tags
from ..nearest import enclosed
from .basics import Parts, as_text, compound, from_text, listed, measure, parts
from .document import Tagged, tagged_shapes
from .layers import layers_of
from .tessellation import edge_sheet, face_sheet, triangulate, vertex_sheet

#: As shares of the geometry's size: how far its simplices are from its faces, and the widest gap
#: between two bodies that touch.
SAG, TOUCHING = 2e-4, 1e-6
#: Two bodies overlap if they share this much of the smaller.
OVERLAP = 1e-4


def read(contents: bytes, name: str, dim: int | None) -> Geometry:
    """Without a `dim`, solids are 3D and a flat sheet is 2D. In 2D, solids give their section."""
    tagged = tagged_shapes(contents, name)
    whole = compound(each.shape for each in tagged if each.is_a_part)
    (low, high), solids = _box(whole, name), parts(whole, 3)
    size = float(np.linalg.norm(high - low))
    if not solids and (dim == 3 or high[2] - low[2] > TOUCHING * size):
        raise ValueError(
            f"{name} is no solid: it has {len(parts(whole, 2))} faces that enclose no body. Knit "
            "them into a solid in your CAD program. A 2D domain must lie in a plane z = const."
        )
    if not BRepCheck_Analyzer(whole).IsValid():
        raise ValueError(f"{name} has a faulty body. Check and heal it in your CAD program.")
    dim = dim or (3 if solids else 2)
    found = [(x, _tags_of(x, tagged, 3 if solids else 2)) for x in solids or parts(whole, 2)]
    marks = [
        (x, each.tags)
        for each in tagged
        if not (each.is_a_part or parts(each.shape, 3 if solids else 2))
        for x in parts(each.shape, 2 if solids else 1)
    ]
    if dim == 2:
        found, marks = _flattened(found, marks, (low[2] + high[2]) / 2, bool(solids))
    triangulate(compound(shape for shape, _ in marks), SAG * size)
    sheets, tags = [_sheet(shape, dim, size) for shape, _ in marks], [x for _, x in found]
    try:
        pieces, owners = _fused([shape for shape, _ in found], dim, size)
        _refuse_overlaps(pieces, owners, tags, dim)
        geometry = _geometry(pieces, [tags[k] for k in owners.argmax(axis=0)], dim, size)
    except ValueError as error:
        raise ValueError(f"{name} cannot be used: {error}.") from error
    for face in geometry.faces:
        for k in _holding(face.sheet, sheets, size):
            face.tags.names.extend(marks[k][1].names)
            face.tags.colours.extend(marks[k][1].colours)
    return geometry


def with_layers(
    old: Geometry, layers: dict[int, tuple[list[int], float]]
) -> tuple[Geometry, Indices, Indices, dict[int, Mask]]:
    """For each marker, what lies within a thickness of some faces becomes a body of its own.

    With the new geometry come the old face of each face or −1, the old body of each body, and the
    bodies in each layer.
    """
    if old.dim == 2:
        raise ValueError("Only a 3D mesh takes layers. In 2D, draw them as bodies.")
    old, whole, count = old.in_units_of(MILLIMETRE), from_text(old.brep), len(old.bodies)
    faces = parts(whole, 2)
    tools = [
        (solid, marker)
        for marker, (chosen, thickness) in layers.items()
        for solid in layers_of([faces[k] for k in chosen], thickness, marker)
    ]
    pieces, owners = _fused([*parts(whole, 3), *(solid for solid, _ in tools)], 3, old.size)
    kept = np.flatnonzero(owners[:count].any(axis=0))
    body, markers = owners[:count, kept].argmax(axis=0), np.array([k for _, k in tools])
    new = _geometry([pieces[k] for k in kept], [old.bodies[k] for k in body], 3, old.size)
    sheets = [face.sheet for face in old.faces]
    face = [max(_holding(each.sheet, sheets, old.size), default=-1) for each in new.faces]
    within = {k: owners[count:, kept][markers == k].any(axis=0) for k in layers}
    return new, np.array(face), body, within


def _box(shape: Any, name: str) -> Array:
    box = Bnd_Box()
    BRepBndLib.AddOptimal_s(shape, box, False, False)
    if box.IsVoid() or not parts(shape, 2):
        raise ValueError(f"{name} is no solid: it has no faces. Export the bodies, not a sketch.")
    return np.array([box.CornerMin().Coord(), box.CornerMax().Coord()])


def _tags_of(body: Any, tagged: list[Tagged], dim: int) -> Tags:
    """Its own colour goes before its part's."""
    own = [each.tags for each in tagged if Parts(each.shape, dim).number(body) >= 0]
    names = dict.fromkeys(name for tags in own for name in tags.names)
    return Tags(list(names), [colour for tags in own for colour in tags.colours][-1:])


def _flattened(bodies: list[Any], marks: list[Any], z: float, solid: bool) -> tuple[Any, Any]:
    """Those in the plane at this height, moved to z = 0."""
    plane, shift = BRepBuilderAPI_MakeFace(gp_Pln(gp_Pnt(0, 0, z), gp_Dir(0, 0, 1))), gp_Trsf()
    shift.SetTranslation(gp_Vec(0, 0, -z))

    def flat(pairs: list[Any], operation: Any, dim: int) -> list[Any]:
        return [
            (x, tags)
            for shape, tags in pairs
            for cut in [operation(shape, plane.Face()).Shape() if solid else shape]
            for x in parts(cut.Moved(TopLoc_Location(shift)), dim)
        ]

    return flat(bodies, BRepAlgoAPI_Common, 2), flat(marks, BRepAlgoAPI_Section, 1)


def _fused(bodies: list[Any], dim: int, size: float) -> tuple[list[Any], Mask]:
    """Their pieces, which share a face where they touch; and for each body, those that it has."""
    if len(bodies) == 1:
        return bodies, np.ones((1, 1), bool)
    fusion = BRepAlgoAPI_BuilderAlgo()
    fusion.SetArguments(listed(bodies))
    fusion.SetFuzzyValue(TOUCHING * size)
    fusion.Build()
    if not fusion.IsDone():
        raise ValueError("its bodies could not be joined. Unite them in your CAD program")
    pieces = Parts(fusion.Shape(), dim)
    owners = np.zeros((len(bodies), len(pieces.all)), bool)
    for own, body in zip(owners, bodies, strict=True):
        own[list(map(pieces.number, list(fusion.Modified(body)) or [body]))] = True
    return pieces.all, owners


def _refuse_overlaps(pieces: list[Any], owners: Mask, tags: list[Tags], dim: int) -> None:
    amounts = np.array([measure(piece, dim)[0] for piece in pieces])
    for pair in itertools.combinations(range(len(owners)), 2):
        shared = amounts * owners[list(pair)].all(axis=0)
        if shared.sum() > OVERLAP * (owners[list(pair)] @ amounts).min():
            first, second = (" ".join([f"{k + 1}", *map(repr, tags[k].names[-1:])]) for k in pair)
            centre = measure(pieces[shared.argmax()], dim)[1][:dim].round(9) + 0.0
            raise ValueError(
                f"the bodies {first} and {second} overlap, by {shared.sum():.4g} "
                f"mm{'²³'[dim - 2]} around ({', '.join(f'{x:.4g}' for x in centre)}). Subtract "
                "one from the other in your CAD program"
            )


def _sheet(face: Any, dim: int, size: float) -> Sheet:
    return face_sheet(face) if dim == 3 else edge_sheet(face, SAG * size, 2)


def _geometry(bodies: list[Any], tags: list[Tags], dim: int, size: float) -> Geometry:
    """Its numbers are those of its text, which is all that later calls have."""
    text = as_text(compound(bodies))
    triangulate(whole := from_text(text), SAG * size)
    faces, edges = Parts(whole, dim - 1), Parts(whole, dim - 2)
    sheets: dict[int, Sheet] = {}
    owners: list[list[int]] = [[] for _ in faces.all]
    for number, body in enumerate(parts(whole, dim)):
        own = {faces.number(face): _sheet(face, dim, size) for face in parts(body, dim - 1)}
        turn = 1 if enclosed(np.concatenate([x.corners for x in own.values()])) > 0 else -1
        for k, sheet in own.items():
            sheets.setdefault(k, replace(sheet, simplices=sheet.simplices[:, ::turn]))
            owners[k].append(number)
    sides: list[list[int]] = [[] for _ in edges.all]
    for k, face in enumerate(faces.all):
        for edge in parts(face, dim - 2):
            sides[edges.number(edge)].append(k)
    return Geometry(
        text,
        MILLIMETRE,
        tags,
        [Face(sheets[k], own, Tags()) for k, own in enumerate(owners)],
        [
            Edge(edge_sheet(edge, SAG * size, 3) if dim == 3 else vertex_sheet(edge), own)
            for edge, own in zip(edges.all, sides, strict=True)
            if len(own) > 1
        ],
    )


def _holding(sheet: Sheet, others: list[Sheet], size: float) -> list[int]:
    """Those of the others that this one is a part of."""
    probes = np.vstack([x[:: len(x) // 20 + 1] for x in (sheet.points, sheet.corners.mean(axis=1))])
    return [
        k
        for k, other in enumerate(others)
        if all(far(probes).max() < 2 * SAG * size for far in (other.box_distances, other.distances))
    ]
