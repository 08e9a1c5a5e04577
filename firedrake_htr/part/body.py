"""A mesh of the whole domain in simplices, each of one material."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask, Whole
from ..geometry.hull import components
from ..levelset.simplices import determinants, measures
from ..meshing.conforming import (
    KEPT,
    Fitted,
    edges_of,
    face_marker,
    oriented,
    rim,
    row_numbers,
    sides,
)
from ..meshing.naming import name_of

#: Two facets lie in one plane if the square of their angle is below this.
FLAT = 1e-8
#: A patch's rim on a curved face has a corner where the cosine of its turn is below this.
CORNER = 0.35


@dataclass(frozen=True)
class Label:
    """What some cells or facets have in common, beside all that sets them apart from others."""

    markers: list[int]
    #: Whether they are the facets of a periodic seam.
    seam: bool = False
    #: For cells, 1 if they are kept solid, and −1 if they are kept void.
    kept: int = 0
    #: For facets, the face of the geometry that they are on, or the curved border of a condition.
    face: int = -1
    border: int = -1
    #: Whether they are no wall, and have no marker.
    inner: bool = False

    @property
    def curved(self) -> bool:
        """Whether its facets stand for one smooth surface, and need not keep their own planes."""
        return max(self.face, self.border) >= 0


@dataclass(frozen=True, eq=False)
class Body:
    """Its cells have a positive orientation. A periodic mesh is cut open along its seams."""

    points: Whole
    #: For each point, the first that is the same across the seams.
    twins: Whole
    cells: Whole
    #: For each cell, a bit for each binary field that it is in, and its place in `cell_labels`.
    materials: Whole
    regions: Whole
    #: The domain's walls and the marked facets within it, and their places in `facet_labels`.
    facets: Whole
    patches: Whole
    cell_labels: list[Label]
    facet_labels: list[Label]

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def moved(self, points: Array) -> Body:
        new = replace(self, points=points)
        vars(new)["inner_facets"] = self.inner_facets
        return new

    def volumes(self) -> Array:
        """Those of the cells. One that has turned over has a negative one."""
        corners = self.points[self.cells]
        return determinants(corners[:, 1:] - corners[:, :1]) / (2, 6)[self.dim - 2]

    def kept(self) -> Indices:
        """For each cell, 1 if it is kept solid, and −1 if it is kept void."""
        return np.array([label.kept for label in self.cell_labels])[self.regions]

    def has(self, field: int) -> Mask:
        return (self.materials >> field) & 1 == 1

    @cached_property
    def inner_facets(self) -> tuple[Indices, Indices]:
        """Each has two cells, of which the first has the higher materials and lies behind it."""
        facets = sides(self.cells, self.dim)
        numbers = row_numbers(np.sort(facets, axis=1))
        order = np.lexsort([-np.repeat(self.materials, self.dim + 1), numbers])
        pairs = np.flatnonzero(np.diff(numbers[order]) == 0)
        first, second = order[pairs], order[pairs + 1]
        facets = facets[first]
        turned = (first % (self.dim + 1) % 2) == 1
        facets[turned, -2:] = facets[turned, :-3:-1]
        if self.dim == 3:
            facets = facets[:, ::-1]
        return facets, np.column_stack([first, second]) // (self.dim + 1)

    def between(self, values: Indices) -> Mask:
        """The inner facets whose two cells differ in these."""
        return np.diff(values[self.inner_facets[1]], axis=1)[:, 0] != 0

    def interface(self) -> Indices:
        """The facets between two materials."""
        return self.inner_facets[0][self.between(self.materials)]

    def skin(self) -> Indices:
        """Those, and the materials' facets on the domain's boundary."""
        facets = np.vstack([self.interface(), rim(self.cells[self.materials > 0])[0]])
        return facets[np.unique(name_of(facets), return_index=True)[1]]

    def pieces(self, field: int) -> int:
        cells = self.twins[self.cells[self.has(field)]]
        first, second = edges_of(cells).T
        return len(np.unique(components(first, second, len(self.points))[cells]))

    def of_patches(self, name: str) -> Any:
        """For each of the `facets`, this attribute of its label."""
        return np.array([getattr(label, name) for label in self.facet_labels])[self.patches]

    def walls(self) -> Indices:
        """The domain's, and the marked facets within it."""
        return self.facets[~self.of_patches("inner")]

    def rigid(self) -> Indices:
        """The facets that must stay where they are: the labelled ones, and those of regions."""
        return np.vstack([self.facets, self.inner_facets[0][self.between(self.regions)]])

    def flat(self, facets: Indices) -> Indices:
        """Those of them that keep their own planes."""
        return facets[~np.isin(name_of(facets), name_of(self.facets[self.of_patches("curved")]))]

    def rims(self) -> tuple[Indices, Indices]:
        """The edges, or in 2D the points, at which a patch ends; and that patch."""
        ends, patches = np.sort(sides(self.facets, self.dim - 1), axis=1), self.patches
        keys = row_numbers(np.column_stack([ends, patches.repeat(self.dim)]))
        chosen = np.bincount(keys)[keys] != 2
        return ends[chosen], patches.repeat(self.dim)[chosen]

    def blocked(self, rigid: Indices) -> Array:
        """For each point, a matrix whose null space has the moves that keep these facets' places.

        The rim of a patch keeps its place too. On a curved patch, a point has one tangent
        plane, or one tangent along such a rim.
        """
        (rims, patches), flat = self.rims(), self.flat(rigid)
        curved = np.array([label.curved for label in self.facet_labels])[patches]
        blocked = self._squares(flat, normals(self.points[flat]))
        for ends in (rims[~curved], rims[curved]) if self.dim == 2 else (rims[~curved],):
            counts = np.bincount(self.twins[ends].ravel(), minlength=len(blocked))
            blocked += counts[:, None, None] * np.eye(self.dim)
            blocked -= self._squares(ends, self._tangents(ends)) if self.dim == 3 else 0
        if self.of_patches("curved").any():
            blocked += self._blocked_on_curved(np.unique(rims[curved], axis=0))
        return blocked[self.twins]

    def _blocked_on_curved(self, rims: Indices) -> Array:
        on = self.facets[self.of_patches("curved")]
        values, vectors = np.linalg.eigh(self._squares(on, normals(self.points[on])))
        blocked = _outer(vectors[:, :, -1]) * (values[:, -1] > 0)[:, None, None]
        if self.dim == 3:
            values, vectors = np.linalg.eigh(self._squares(rims, self._tangents(rims)))
            counts = np.bincount(rims.ravel(), minlength=len(blocked))
            smooth = (counts == 2) & (values[:, -1] > 1 + CORNER)
            along = _outer(vectors[:, :, -1]) * smooth[:, None, None]
            blocked[counts > 0] = (np.eye(3) - along)[counts > 0]
        return blocked

    def _tangents(self, edges: Indices) -> Array:
        along = np.diff(self.points[edges], axis=1)[:, 0]
        return along / np.linalg.norm(along, axis=1, keepdims=True)

    def _squares(self, simplices: Indices, vectors: Array) -> Array:
        """At each point, the sum of the outer squares of its simplices' vectors."""
        total = np.zeros((len(self.points), self.dim, self.dim))
        np.add.at(total, self.twins[simplices], _outer(vectors)[:, None])
        return total

    def perimeter(self, field: int) -> float:
        facets = self.inner_facets[0][self.between(self.has(field).astype(np.intp))]
        return float(measures(self.points[facets]).sum())

    def marked_facets(self) -> dict[int, Indices]:
        return {k: self.facets[on] for k, on in _by_marker(self.facet_labels, self.patches).items()}

    def points_on(self, places: list[Any]) -> Mask:
        """Each place is a marker or several, or else a word for all walls, as "on_boundary" is."""
        found, marked = np.zeros(len(self.points), bool), self.marked_facets()
        for marker in (marker for place in places for marker in np.ravel(place).tolist()):
            if isinstance(marker, str) or marker in marked:
                found[marked.get(marker, self.walls())] = True
        return found

    def marked_cells(self) -> dict[int, Mask]:
        return _by_marker(self.cell_labels, self.regions)

    def fitted(self, field: int, interface_marker: int) -> Fitted:
        """As the writers of files take it."""
        solid = self.has(field)
        interface = self.inner_facets[0][self.between(solid.astype(np.intp))]
        faces = self.of_patches("face")
        on_faces = {face_marker(k): self.facets[faces == k] for k in set(faces.tolist()) - {-1}}
        kept = [np.column_stack(rim(self.cells[self.kept() == side])[::-1]) for side in (1, -1)]
        on_faces[KEPT] = oriented(self.points, np.vstack(kept))[:, 1:]
        return Fitted(
            self.points,
            np.zeros(len(self.points)),
            self.twins,
            self.cells,
            {**self.marked_facets(), **on_faces, interface_marker: interface},
            np.arange(len(self.cells)),
            bool((self.twins != np.arange(len(self.twins))).any()),
            solid,
        )


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _by_marker(labels: list[Label], numbers: Indices) -> dict[int, Mask]:
    markers = sorted({marker for label in labels for marker in label.markers})
    return {k: np.array([k in label.markers for label in labels])[numbers] for k in markers}


def normals(corners: Array) -> Array:
    """Those of some facets, of unit length. They point away from the first of their cells."""
    edges = corners[:, 1:] - corners[:, :1]
    found = (
        edges[:, 0, ::-1] * [1, -1] if corners.shape[1] == 2 else np.cross(*edges.swapaxes(0, 1))
    )
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def hat_gradients(corners: Array) -> Array:
    """[s, i, axis]: that of corner i's hat function, within simplex s."""
    edges = corners[:, 1:] - corners[:, :1]
    others = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)
