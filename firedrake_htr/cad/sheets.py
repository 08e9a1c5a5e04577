"""A part's surface, sorted into what is free and what lies on a wall or on a kept body."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices
from ..geometry.hull import components
from ..geometry.nearest import area_vectors, facet_normals
from ..meshing.conforming import KEPT, Complex, face_marker, oriented, rim, row_numbers, sides
from ..meshing.naming import name_of

#: The sheets of the free surface, and of a wall that is not yet known to be of a face or a plane.
FREE, WALL = -1, -2
#: Two facets lie in one plane if the sine of their angle is below this.
FLAT = 1e-6
#: Walls that turn by less than this are facets of one curved wall, unless they are so many cells
#: wide.
GENTLE, WIDE = math.radians(42), 1.2


@dataclass(frozen=True, eq=False)
class Walls:
    """The facets of a mesh that a part's surface may lie on, with the sheet of each."""

    corners: Array
    sheets: Indices
    #: A point and a normal for each exact sheet after the geometry's faces.
    planes: list[Array]

    @classmethod
    def of(cls, mesh: Complex, faces: int, cell: float) -> Walls:
        """The mesh marks those that are on the `faces` of its geometry, and around kept cells."""
        marked = {face_marker(k): some for k, some in mesh.marked.items() if k < -1 and faces}
        facets = [mesh.cells[:0, 1:], *marked.values()]
        sheets = [np.zeros(0, np.intp), *(np.full(len(some), k) for k, some in marked.items())]
        walls, behind = rim(mesh.cells)
        walls = oriented(mesh.points, np.column_stack([behind, walls]))[:, 1:]
        planes: list[Array] = []
        for others, are_kept in ((walls, False), (mesh.marked.get(KEPT, walls[:0]), True)):
            others = others[~np.isin(name_of(others), name_of(np.vstack(facets)))]
            own, count = np.full(len(others), WALL), faces + len(planes)
            if mesh.dim == 3 and len(others):
                own, found = _planes_and_curved_walls(others, mesh.points[others], cell, are_kept)
                planes += found
            facets.append(others)
            sheets.append(np.where(own < 0, own, own + count))
        return cls(mesh.points[np.vstack(facets)], np.concatenate(sheets), planes)

    def sheets_of(self, corners: Array) -> Indices:
        """Those of the facets of the part's surface."""
        distances, near = KDTree(self.corners.mean(axis=1)).query(corners.mean(axis=1))
        heights = np.linalg.norm(area_vectors(corners), axis=1)
        heights /= np.linalg.norm(np.ptp(corners, axis=1), axis=1) ** (corners.shape[2] - 2)
        return np.where(distances < 0.02 * heights, self.sheets[near], FREE)


def _planes_and_curved_walls(
    facets: Indices, corners: Array, cell: float, are_kept: bool
) -> tuple[Indices, list[Array]]:
    """A curved wall is a free sheet of its own. Kept cells that are ragged are smoothed over."""
    edges, normals = sides(facets, 2), facet_normals(corners)
    numbers = row_numbers(np.sort(edges, axis=1))
    order = np.argsort(numbers)
    pairs = np.flatnonzero(np.diff(numbers[order]) == 0)
    a, b = order[pairs] // 3, order[pairs + 1] // 3
    cosines = (normals[a] * normals[b]).sum(axis=1)
    flat = (np.linalg.norm(np.cross(normals[a], normals[b]), axis=1) < FLAT) & (cosines > 0)
    gentle = ~flat & (cosines > math.cos(GENTLE))
    plane = components(a[flat], b[flat], len(facets))
    spans = corners.reshape(-1, 3)[sides(np.arange(facets.size).reshape(-1, 3), 2)[order[pairs]]]
    lengths, count = np.linalg.norm(spans[:, 1] - spans[:, 0], axis=1), plane.max() + 1
    both = plane[np.append(a, b)]
    around, smooth = (np.bincount(both, np.tile(lengths * x, 2), count) for x in (~flat, gentle))
    areas = np.bincount(plane, np.linalg.norm(area_vectors(corners), axis=1))
    narrow = (2 * areas < WIDE * cell * around)[plane]
    curved = narrow & (smooth > 0.3 * around)[plane]
    joined = (flat | gentle) & curved[a] & curved[b]
    sheets = np.where(curved, WALL - components(a[joined], b[joined], len(facets)), plane)
    if are_kept:
        sheets[curved | (areas < cell**2)[plane]] = FREE
    first = np.unique(plane, return_index=True)[1]
    return sheets, list(np.stack([corners[first, 0], normals[first]], axis=1))
