"""The narrow strips of a wall, where a part's rim runs along one of the geometry's edges.

A rim cannot cross an edge as the part moves, so it often comes to rest against one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from ..algebra.arrays import Array, Indices
from .nearest import Nearest, area_vectors, unit

if TYPE_CHECKING:
    from .hull import Hull

#: In cells: the width below which one counts as narrow, and the least that a mesher can resolve.
NARROW, LEAST = 0.15, 0.04
#: The least slope at which a rim leaves an edge.
OPENING = 0.15


@dataclass(frozen=True, eq=False)
class Strips:
    """For each of some points of the rims: its strip's width, and the way that widens it."""

    nodes: Indices
    widths: Array
    inwards: Array
    #: The distance from the nearest corner of a rim and an edge.
    reach: Array

    @classmethod
    def of(cls, hull: Hull, cell: float) -> Strips:
        sheets, on_edges, x = hull.sheets.repeat(3), hull.edges(), hull.points
        on_rims = (sheets >= 0) & (sheets[hull.twins] < 0)
        corners = KDTree(x[np.intersect1d(hull.sides[on_edges], hull.sides[on_rims])])
        found = [(np.zeros(0, np.intp), np.zeros(0), x[:0], np.zeros(0))]
        for sheet in np.intersect1d(sheets[on_edges], sheets[on_rims]):
            edges = hull.sides[on_edges & (sheets == sheet)]
            nodes = np.setdiff1d(hull.sides[on_rims & (sheets == sheet)], hull.sides[on_edges])
            near, reach = Nearest(x[edges], cell)(x[nodes]), corners.query(x[nodes])[0]
            narrow = near.distances < np.minimum(2 * OPENING * reach, NARROW * cell)
            a, b = edges[near.simplices[narrow]].T
            own = x[
                hull.triangles[hull.sheets == sheet]
            ]  # The strip's slivers may have turned over.
            large = own[(areas := np.linalg.norm(area_vectors(own), axis=1)) >= 0.5 * areas.mean()]
            normals = area_vectors(large)[KDTree(large.mean(axis=1)).query(x[a])[1]]
            inwards = unit(np.cross(normals, x[b] - x[a]))
            widths = ((x[nodes] - near.points)[narrow] * inwards).sum(axis=1)
            found.append((nodes[narrow], widths, inwards, reach[narrow]))
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def widened(self, points: Array, cell: float) -> Array:
        lacking = np.minimum(LEAST * cell, OPENING * self.reach) - self.widths
        points = points.copy()
        points[self.nodes] += np.maximum(lacking, 0)[:, None] * self.inwards
        return points
