"""A mesh of the whole domain in simplices, each of one material."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask, Whole
from ..levelset.clipping import determinants, measures
from ..meshing.conforming import Fitted, row_numbers, sides

#: Two facets lie in one plane if the square of their angle is below this.
FLAT = 1e-8


@dataclass(frozen=True)
class Label:
    """What some cells or facets have in common, beside all that sets them apart from others."""

    markers: list[int]
    #: Whether they are the facets of a periodic seam.
    seam: bool = False
    #: For cells, 1 if they are kept solid, and −1 if they are kept void.
    kept: int = 0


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

    def rigid(self) -> Indices:
        """The facets that must stay in their planes: the labelled ones, and those of regions."""
        return np.vstack([self.facets, self.inner_facets[0][self.between(self.regions)]])

    def blocked(self, rigid: Indices) -> Array:
        """For each point, a matrix whose null space has the moves that keep these facets' places.

        The rim of a patch keeps its place too.
        """
        blocked = np.zeros((len(self.points), self.dim, self.dim))
        normal = normals(self.points[rigid])
        np.add.at(blocked, self.twins[rigid], (normal[:, :, None] * normal[:, None])[:, None])
        ends = np.sort(sides(self.facets, self.dim - 1), axis=1)
        keys = row_numbers(np.column_stack([ends, np.repeat(self.patches, self.dim)]))
        rims = ends[np.bincount(keys)[keys] != 2]
        across = np.tile(np.eye(self.dim), (len(rims), 1, 1))
        if self.dim == 3:
            along = np.diff(self.points[rims], axis=1)[:, 0]
            along /= np.linalg.norm(along, axis=1, keepdims=True)
            across -= along[:, :, None] * along[:, None]
        np.add.at(blocked, self.twins[rims], across[:, None])
        return blocked[self.twins]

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
                found[marked.get(marker, self.facets)] = True
        return found

    def marked_cells(self) -> dict[int, Mask]:
        return _by_marker(self.cell_labels, self.regions)

    def fitted(self, field: int, interface_marker: int) -> Fitted:
        """As the writers of files take it."""
        solid = self.has(field)
        interface = self.inner_facets[0][self.between(solid.astype(np.intp))]
        return Fitted(
            self.points,
            np.zeros(len(self.points)),
            self.twins,
            self.cells,
            {**self.marked_facets(), interface_marker: interface},
            np.arange(len(self.cells)),
            bool((self.twins != np.arange(len(self.twins))).any()),
            solid,
        )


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
