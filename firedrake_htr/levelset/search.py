"""The nearest point on some facets, and the facets near a point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices
from .facets import Domain, Facets

#: The most facets in one of the smallest bounding boxes.
LEAF = 8


@dataclass(frozen=True, eq=False)
class Nearest:
    """For each of some points: the nearest facet, and the nearest point on it.

    The `distance` is negative behind the facet, and `direction` is its gradient.
    """

    index: Indices
    point: Array
    distance: Array
    direction: Array

    def __getitem__(self, which: Indices) -> Nearest:
        return Nearest(*(values[which] for values in vars(self).values()))


class Search:
    """Finds nearest points on facets, across a periodic seam too, for points within `reach`."""

    def __init__(self, facets: Facets, domain: Domain, reach: float) -> None:
        centres, which = domain.images(facets.centres, reach)
        if len(which) > len(facets):
            facets = replace(facets[which], centres=centres)
        self.facets, self.dim, self._kernels = facets, domain.dim, domain.kernels

    def within(self, points: Array, kinds: Indices, radius: float) -> tuple[Indices, Indices]:
        """The pairs of a point and a facet of its own field whose centre is within the radius."""
        pairs = [np.zeros((2, 0), np.intp)]
        for kind, among in self._members.items():
            own, tree = np.flatnonzero(kinds == kind), self._trees[kind]
            found = tree_of(points[own]).sparse_distance_matrix(tree, radius, output_type="ndarray")
            pairs.append(np.array([own[found["i"]], among[found["j"]]]))
        points_, facets = np.hstack(pairs)
        return points_, facets

    def nearest(self, points: Array, kinds: Indices) -> Nearest:
        """On the facets of each point's own field. If that has none, the distance is infinite."""
        return self.nearest_on(points, self.chosen("find_nearest", kinds, points))

    def chosen(self, kernel: str, kinds: Indices, points: Array, *more: Array) -> Indices:
        """For each point, the facet of its own field that a kernel's search chooses, or else −1."""
        index, arrays = np.full(len(points), -1), [*map(np.ascontiguousarray, (points, *more))]
        for kind, (discs, boxes) in self._hierarchies.items():
            own = np.flatnonzero(kinds == kind)
            given = discs, boxes, LEAF, len(discs), len(own), own, points.shape[1]
            self._kernels.call(kernel, *given, *arrays, index)
        return index

    def nearest_on(self, points: Array, index: Indices) -> Nearest:
        """For each point, on the facet of this index."""
        points = np.ascontiguousarray(points)
        found = points.copy(), np.full(len(points), np.inf), np.zeros_like(points)
        self._kernels.call("find_feet", self._discs, *points.shape, points, index, *found)
        return Nearest(np.maximum(index, 0), *found)

    @cached_property
    def _members(self) -> dict[int, Indices]:
        kinds = self.facets.kinds
        return {int(kind): np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}

    @cached_property
    def _trees(self) -> dict[int, KDTree]:
        return {kind: tree_of(self.facets.centres[own]) for kind, own in self._members.items()}

    @cached_property
    def _discs(self) -> Array:
        """Each row is a `Disc` of kernels/nearest.c."""
        facets, discs = self.facets, np.zeros((len(self.facets), 8))
        areas, axes = facets.areas, facets.centres.shape[1]
        discs[:, :axes], discs[:, 3 : 3 + axes] = facets.centres, facets.normals
        discs[:, 6] = (0, areas / 2, np.sqrt(areas / np.pi))[self.dim - 1]
        discs[:, 7] = np.arange(len(facets))
        return discs

    @cached_property
    def _hierarchies(self) -> dict[int, tuple[Array, Array]]:
        """For each field, its discs in their order, and a row for each `Box`."""
        found = {}
        for kind, own in self._members.items():
            discs, boxes = found[kind] = self._discs[own], np.empty((4 * len(own) // LEAF + 4, 6))
            self._kernels.call("build_boxes", discs, boxes, LEAF, 0, 0, len(discs))
        return found


def tree_of(points: Array) -> KDTree:
    """SciPy's balanced tree can crash on points that differ only by rounding, as along a wall."""
    return KDTree(points, balanced_tree=False)
