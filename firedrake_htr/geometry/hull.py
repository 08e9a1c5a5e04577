"""A part's closed surface in triangles, each of which is in a sheet."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..algebra.arrays import Array, Indices, Mask
from .nearest import Nearest, area_vectors, facet_normals, unit
from .strips import LEAST, NARROW, Strips

#: The thickness in cells below which a part counts as thin, and the least fineness.
THIN, FINEST = 0.6, 0.1
#: The least cosine between the normals around a point at which a free sheet grazes an exact one.
GRAZING = 0.7
#: Two free triangles make a crack if the cosine between their normals is below this.
CRACK = -0.5


@dataclass(frozen=True, eq=False)
class Hull:
    """Its triangles face outwards. Sheets meet in creases.

    A sheet from 0 up lies on an exact surface of that number, and a negative one is free. Side
    3k + i goes from corner i of triangle k to its next corner.
    """

    points: Array
    triangles: Indices
    sheets: Indices

    @property
    def corners(self) -> Array:
        return self.points[self.triangles]

    @cached_property
    def sides(self) -> Indices:
        return sides_of(self.triangles)

    @cached_property
    def twins(self) -> Indices:
        """For each side, the one that goes the other way."""
        forwards, backwards = (
            self.sides @ way for way in ([len(self.points), 1], [1, len(self.points)])
        )
        order = np.argsort(forwards)
        return order[np.searchsorted(forwards, backwards, sorter=order)]

    def fineness(self, cell: float) -> Array:
        """For each point 1, or less where the part or a gap is thin, or a strip of a wall narrow.

        A triangle is near to another if their centres are, and their normals are opposite.
        """
        centres, normals = self.corners.mean(axis=1), THIN / 2 * cell * facet_normals(self.corners)
        others = KDTree(np.column_stack([centres, -normals]))
        free = self.sheets < 0
        gaps = others.query(np.column_stack([centres, normals])[free], eps=0.2)[0]
        found = np.ones(len(self.points))
        np.minimum.at(
            found, self.triangles[free], np.maximum(gaps / (THIN * cell), FINEST)[:, None]
        )
        strips = Strips.of(self, cell)
        np.minimum.at(
            found, strips.nodes, np.maximum(strips.widths / (NARROW * cell), LEAST / NARROW)
        )
        return found

    def refined(self, side: float, cell: float) -> Hull:
        """With no side that is longer than this, times the fineness."""
        hull = self
        while True:
            lengths = hull._lengths()
            if not (long := lengths > side * hull.fineness(cell)[hull.sides].mean(axis=1)).any():
                return hull
            longest = 3 * np.arange(len(hull.sheets)) + lengths.reshape(-1, 3).argmax(axis=1)
            while len(more := longest[long.reshape(-1, 3).any(axis=1) & ~long[longest]]):
                long[more] = long[hull.twins[more]] = True
            hull = hull._bisected(long, longest)

    def _lengths(self) -> Array:
        return np.linalg.norm(np.diff(self.points[self.sides], axis=1)[:, 0], axis=1)

    def _bisected(self, chosen: Mask, longest: Indices) -> Hull:
        """A triangle with a chosen side is halved at its longest, and then at its others."""
        points, middles = self._middles(chosen)
        order = longest[:, None] - longest[:, None] % 3 + (longest[:, None] + np.arange(3)) % 3
        (a, b, c), (ab, bc, ca) = self.triangles.ravel()[order].T, middles[order].T
        children = [
            (ab < 0, (a, b, c)),
            ((ab >= 0) & (bc < 0), (ab, b, c)),
            (bc >= 0, (ab, b, bc)),
            (bc >= 0, (ab, bc, c)),
            ((ab >= 0) & (ca < 0), (a, ab, c)),
            (ca >= 0, (a, ab, ca)),
            (ca >= 0, (ca, ab, c)),
        ]
        triangles = np.vstack([np.column_stack(corners)[has] for has, corners in children])
        return Hull(points, triangles, np.concatenate([self.sheets[has] for has, _ in children]))

    def _middles(self, chosen: Mask) -> tuple[Array, Indices]:
        """The points with one more on each chosen side, and for each side that one or −1."""
        own = chosen & (np.arange(len(self.sides)) < self.twins)
        numbers = np.where(own, len(self.points) + np.cumsum(own) - 1, -1)
        points = np.vstack([self.points, self.points[self.sides[own]].mean(axis=1)])
        return points, np.maximum(numbers, numbers[self.twins])

    def subdivided(self) -> Hull:
        """Triangle k becomes 4k to 4k + 2 at its corners, and 4k + 3 between them."""
        points, middles = self._middles(np.ones(len(self.sides), bool))
        middles = middles.reshape(-1, 3)
        outer = np.stack([self.triangles, middles, np.roll(middles, 1, axis=1)], axis=2)
        triangles = np.concatenate([outer, middles[:, None]], axis=1).reshape(-1, 3)
        return Hull(points, triangles, self.sheets.repeat(4))

    def borders(self, labels: Indices) -> Mask:
        """The sides between triangles of two labels."""
        return labels.repeat(3) != labels[self.twins // 3]

    def edges(self) -> Mask:
        """The sides between two exact sheets."""
        exact = (self.sheets >= 0).repeat(3)
        return self.borders(self.sheets) & exact & exact[self.twins]

    def connected(self, labels: Indices) -> Indices:
        """A number for each set of triangles of one label that their sides join."""
        within = np.flatnonzero(~self.borders(labels))
        return components(within // 3, self.twins[within] // 3, len(labels))

    def pinches(self, labels: Indices) -> Indices:
        """The points at which the triangles of a label touch each other, and no more."""
        on = self.borders(labels)
        pairs = np.column_stack([self.sides[on, 0], labels.repeat(3)[on]])
        pairs, counts = np.unique(pairs, axis=0, return_counts=True)
        return np.unique(pairs[counts > 1, 0])

    def without_crumbs(self, width: float) -> Hull:
        """A free sheet takes over the exact faces beside it that are narrower than this."""
        face, on = self.connected(self.sheets), self.borders(self.sheets)
        areas = np.bincount(face, np.linalg.norm(area_vectors(self.corners), axis=1))
        narrow = 2 * areas < width * np.bincount(face.repeat(3), self._lengths() * on)
        beside = np.zeros(len(areas), np.intp)
        np.minimum.at(beside, face.repeat(3), self.sheets[self.twins // 3])
        taken = (narrow & (beside < 0))[face] & (self.sheets >= 0)
        return replace(self, sheets=np.where(taken, beside[face], self.sheets))

    def cracks(self) -> Array:
        """The middles of the sides at which a free sheet doubles back."""
        normals = facet_normals(self.corners).repeat(3, axis=0)
        within = (self.sheets < 0).repeat(3) & ~self.borders(self.sheets)
        sharp = within & ((normals * normals[self.twins]).sum(axis=1) < CRACK)
        return self.points[self.sides[sharp]].mean(axis=1)

    def faceted_at(self, places: Array) -> Hull:
        """Each free triangle around the point that is nearest to a place becomes a sheet."""
        free = self.triangles[self.sheets < 0]
        if not (len(places) and len(free)):
            return self
        own = free[Nearest(self.points[free])(places).simplices]
        distances = np.linalg.norm(self.points[own] - places[:, None], axis=2)
        return self._faceted_around(own[np.arange(len(own)), distances.argmin(axis=1)])

    def without_pinches(self) -> Hull:
        """A free sheet takes over what it grazes around a pinch. At a crease it ends in facets."""
        sheets, normals = self.sheets.copy(), facet_normals(self.corners)
        for _ in range(3):
            for point in self.pinches(sheets):
                around = (self.triangles == point).any(axis=1)
                cosines = normals[around] @ normals[around].T
                if sheets[around].min() < 0 and cosines.min() > GRAZING:
                    sheets[around] = sheets[around][sheets[around] < 0].max()
        hull = replace(self, sheets=sheets)
        return hull._faceted_around(hull._free_pinches())

    def _free_pinches(self) -> Indices:
        return self.pinches(np.where(self.sheets < 0, self.sheets, np.arange(len(self.sheets))))

    def _faceted_around(self, points: Indices) -> Hull:
        """And around any pinch that this makes."""
        hull, new = self, self.sheets.min() - 1 - np.arange(len(self.sheets))
        pinches = self._free_pinches()
        while len(points):
            around = (self.sheets < 0) & np.isin(self.triangles, points).any(axis=1)
            hull = replace(hull, sheets=np.where(around, new, hull.sheets))
            points = np.setdiff1d(hull._free_pinches(), pinches)
        return hull

    def chains(self, labels: Indices, corners: Indices) -> list[Indices]:
        """The borders as runs of sides, from corner to corner. A ring without one gets one.

        Beside the given `corners`, those are the points where three labels meet. The lower label
        is on the left.
        """
        on = self.borders(labels)
        stops = np.bincount(self.sides[on, 0], minlength=len(self.points)) != 2
        stops[corners] = True
        left = np.flatnonzero(on & (labels.repeat(3) < labels[self.twins // 3]))
        following = dict(zip(self.sides[left, 0].tolist(), left.tolist(), strict=True))
        chains, done = [], set()
        for first in left[np.argsort(~stops[self.sides[left, 0]], kind="stable")].tolist():
            if first not in done:
                chain, start = [first], self.sides[first, 0]
                while not stops[end := self.sides[chain[-1], 1]] and end != start:
                    chain.append(following[end])
                done.update(chain)
                chains.append(np.array(chain))
        return chains

    def along(self, chain: Indices) -> Indices:
        """Its points, with both ends."""
        return np.append(self.sides[chain, 0], self.sides[chain[-1], 1])

    def normals(self, chosen: Mask | Indices) -> Array:
        """At each point, the mean over some of the triangles."""
        total, own = np.zeros_like(self.points), self.triangles[chosen]
        np.add.at(total, own, area_vectors(self.points[own])[:, None])
        return unit(total)


def sides_of(triangles: Indices) -> Indices:
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)


def components(first: Indices, second: Indices, count: int) -> Indices:
    """Those of a graph that has these links."""
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def laplacian(points: Array, simplices: Indices) -> tuple[scipy.sparse.csr_array, Array]:
    """The stiffness and the lumped mass of some segments or triangles."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    metric, count = edges @ edges.swapaxes(1, 2), simplices.shape[1]
    metric += 1e-10 * np.trace(metric, axis1=1, axis2=2)[:, None, None] * np.eye(count - 1)
    measures = np.sqrt(np.linalg.det(metric)) / (count - 1)
    slopes = np.column_stack([-np.ones(count - 1), np.eye(count - 1)])
    values = measures[:, None, None] * (slopes.T @ np.linalg.inv(metric) @ slopes)
    rows, columns = np.broadcast_arrays(simplices[:, :, None], simplices[:, None])
    shape = len(points), len(points)
    stiffness = scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)
    return stiffness, np.bincount(simplices.ravel(), (measures / count).repeat(count), len(points))
