"""The bodies of a STEP file, as arrays. In 2D a body is a region, and its faces are curves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array, Indices
from .nearest import Nearest, enclosed

#: OpenCASCADE's unit of length, in metres.
MILLIMETRE = 1e-3
#: The usual ones, by their names in a 3MF file.
UNITS = {
    "MicroMeter": 1e-6,
    "MilliMeter": MILLIMETRE,
    "CentiMeter": 1e-2,
    "Inch": 0.0254,
    "Foot": 0.3048,
    "Meter": 1.0,
}
#: The same by their numbers in a DXF file.
DXF_UNITS = {1: 0.0254, 2: 0.3048, 4: MILLIMETRE, 5: 1e-2, 6: 1.0, 12: 1e-9, 13: 1e-6}


@dataclass(frozen=True)
class Tags:
    """What the CAD program says of a face or a body. A colour is such as "#ff0000"."""

    names: list[str] = field(default_factory=list)
    colours: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A face or an edge, as fine simplices whose corners lie on it.

    `across` has a matrix for each point, which projects onto the directions that leave the sheet.
    """

    points: Array
    simplices: Indices
    across: Array

    @property
    def corners(self) -> Array:
        return self.points[self.simplices]

    def projected(self, points: Array) -> Array:
        """The nearest points of the true sheet. The corners' tangents tell how it bulges."""
        found = self._nearest(points)
        near = self.simplices[found.simplices]
        chords = self.points[near] - found.points[:, None]
        bulge = np.einsum("pi,piab,pib->pa", found.weights, self.across[near], chords)
        return found.points + bulge / 2

    def distances(self, points: Array) -> Array:
        return np.linalg.norm(self.projected(points) - points, axis=1)

    def box_distances(self, points: Array) -> Array:
        """Those from the box around it, which are less."""
        inside = np.clip(points, self.points.min(axis=0), self.points.max(axis=0))
        return np.linalg.norm(points - inside, axis=1)

    @cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self.corners)


@dataclass(frozen=True, eq=False)
class Face:
    """Its facets face away from the first of its `bodies`. A wall has no second."""

    sheet: Sheet
    bodies: list[int]
    tags: Tags


@dataclass(frozen=True, eq=False)
class Edge:
    """In 2D it is a point, as a segment of no length."""

    sheet: Sheet
    faces: list[int]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Bodies that touch share a face. `brep` has them exactly, in millimetres.

    `unit` is that of the arrays, in metres. They may have been moved or copied since: each of the
    `moves` has the matrices [A b], in millimetres, of the copies that took the place of the last.
    """

    brep: str
    unit: float
    bodies: list[Tags]
    faces: list[Face]
    edges: list[Edge]
    moves: list[Array] = field(default_factory=list)

    @cached_property
    def box(self) -> Array:
        points = np.vstack([face.sheet.points for face in self.faces])
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def dim(self) -> int:
        return self.box.shape[1]

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    def in_units_of(self, unit: float) -> Geometry:
        def scaled(sheet: Sheet) -> Sheet:
            return replace(sheet, points=sheet.points * (self.unit / unit))

        faces = [replace(face, sheet=scaled(face.sheet)) for face in self.faces]
        edges = [replace(edge, sheet=scaled(edge.sheet)) for edge in self.edges]
        return replace(self, unit=unit, faces=faces, edges=edges)

    def copied(self, matrices: Array) -> Geometry:
        """A copy for each matrix [A b], which keeps lengths."""
        faces, edges = [], []
        for k, matrix in enumerate(matrices):
            turn, shift = matrix[:, :-1], matrix[:, -1]

            def moved(sheet: Sheet, turn: Array = turn, shift: Array = shift) -> Sheet:
                way = 1 if np.linalg.det(turn) > 0 else -1
                across = turn @ sheet.across @ turn.T
                return Sheet(sheet.points @ turn.T + shift, sheet.simplices[:, ::way], across)

            faces += [replace(face, sheet=moved(face.sheet)) for face in self.faces]
            edges += [
                Edge(moved(edge.sheet), [k * len(self.faces) + face for face in edge.faces])
                for edge in self.edges
            ]
        in_millimetres = matrices * np.append(np.ones(self.dim), self.unit / MILLIMETRE)
        return replace(self, faces=faces, edges=edges, moves=[*self.moves, in_millimetres])

    def surface(self, body: int) -> Array:
        """The corners of its facets, which face outwards."""
        own = [(face.sheet, face.bodies[0] == body) for face in self.faces if body in face.bodies]
        return np.concatenate([sheet.corners[:, :: 1 if first else -1] for sheet, first in own])

    def volume(self) -> float:
        return sum(enclosed(self.surface(body)) for body in range(len(self.bodies)))

    def faces_of(self, corners: Array, walls: bool) -> tuple[Indices, Array]:
        """For a mesh's facets the face that each is of, and how far its worst corner is from it.

        They are among the `walls`, or else among the faces between two bodies.
        """
        probes = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        reach = np.linalg.norm(np.ptp(corners, axis=1), axis=1) / 2
        found, (best, off) = np.full(len(corners), -1), np.full((2, len(corners)), np.inf)
        for number, face in enumerate(self.faces):
            near = np.flatnonzero(face.sheet.box_distances(probes[:, -1]) < reach)
            if (len(face.bodies) == 1) != walls or not len(near):
                continue
            distances = face.sheet.distances(np.concatenate(probes[near])).reshape(len(near), -1)
            scores = distances[:, :-1].sum(axis=1) + 0.1 * distances[:, -1]
            better, near = scores < best[near], near[scores < best[near]]
            found[near], best[near] = number, scores[better]
            off[near] = distances[better, :-1].max(axis=1)
        return found, off

    def snapped(self, points: Array, facets: Indices, faces: Indices) -> Array:
        """The points, with the corners of these facets on their faces, or on an edge between."""
        pairs = np.unique(np.column_stack([facets.ravel(), faces.repeat(facets.shape[1])]), axis=0)
        nodes, starts = np.unique(pairs[:, 0], return_index=True)
        groups: dict[tuple[int, ...], list[int]] = {}
        for node, own in zip(nodes, np.split(pairs[:, 1], starts[1:]), strict=False):
            groups.setdefault(tuple(own.tolist()), []).append(node)
        points = points.copy()
        for common, some in groups.items():
            points[some] = self._onto(points[some], set(common))
        return points

    def _onto(self, points: Array, faces: set[int]) -> Array:
        """Where three faces meet, or two that share no edge, the points stay."""
        sheets = [edge.sheet for edge in self.edges if faces <= set(edge.faces)]
        if len(faces) == 1:
            sheets = [self.faces[min(faces)].sheet]
        found = np.array([sheet.projected(points) for sheet in sheets] or [points])
        return found[np.linalg.norm(found - points, axis=2).argmin(axis=0), np.arange(len(points))]
