"""The closed boundary of a shape: outlines in 2D, and triangles in 3D. It runs on one rank."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..algebra.parallel import Array, Indices
from .conforming import Complex, divided, oriented, rim, row_numbers, sides
from .level_set import determinants, measures

#: The boundary keeps this share of an edge from the nodes, so that no two points of a file
#: coincide in single precision.
MARGIN = 0.005


@dataclass(frozen=True, eq=False)
class Surface:
    """Anticlockwise edges, or triangles that face outwards, around a body of this `volume`."""

    points: Array
    facets: Indices
    volume: float

    def defect(self, precision: type = np.float64) -> str:
        """What is wrong with it once its points are rounded to this precision, if anything."""
        used = np.unique(self.facets)
        with np.errstate(over="ignore"):
            x: Array = self.points.astype(precision).astype(float)
        if not np.isfinite(x[used]).all():
            return "its coordinates overflow"
        if row_numbers(x[used]).max() < row_numbers(self.points[used]).max():
            return "some of its points fall together"
        corners = x[self.facets] - x[used].mean(axis=0)
        if not measures(corners).all():
            return "some of its facets collapse"
        if not _is_closed(self.facets):
            return "it is not closed"
        volume = determinants(corners).sum() / math.factorial(x.shape[1])
        if not math.isclose(volume, self.volume, rel_tol=1e-3):
            return f"it encloses {volume:.6g}, and not {self.volume:.6g}"
        return ""

    def loops(self) -> list[Array]:
        """In 2D, the corners of each outline and of each hole."""
        following, loops = dict(self.facets.tolist()), []
        while following:
            loop = [next(iter(following))]
            while loop[-1] in following:
                loop.append(following.pop(loop[-1]))
            loops.append(self.points[loop[:-1]])
        return loops


def boundary(whole: Complex) -> Surface:
    """That of the shape, with caps where the domain cuts it."""
    return _around(*_body(whole))


def plate(whole: Complex, thickness: float) -> Surface:
    """The boundary of a 2D shape that is extruded from z = 0."""
    x, cells = _body(whole)
    outline, top, count = _around(x, cells), oriented(x, cells), len(x)
    a, b = outline.facets.T
    walls = [np.column_stack(wall) for wall in ((a, b, b + count), (a, b + count, a + count))]
    return Surface(
        np.concatenate([np.column_stack([x, np.full(count, z)]) for z in (0, thickness)]),
        np.concatenate([top[:, ::-1], top + count, *walls]),
        thickness * outline.volume,
    )


def _around(x: Array, cells: Indices) -> Surface:
    facets, behind = rim(cells)
    facets = oriented(x, np.column_stack([behind, facets]))[:, 1:]
    return Surface(x, facets, float(measures(x[cells]).sum()))


def _body(whole: Complex) -> tuple[Array, Indices]:
    """The shape's points and simplices.

    Where two parts of the domain touch in a corner or along an edge, each gets points of its own,
    drawn slightly into it. A boundary that passed twice through one point would be no manifold.
    """
    mesh = divided(whole, MARGIN)[0]
    x, cells = mesh.points, mesh.inside
    on_rim = np.zeros(len(x), bool)
    on_rim[rim(cells)[0]] = True
    near = np.flatnonzero(on_rim[cells].any(axis=1))
    fan = _fans(cells[near])
    point = cells[near].ravel()[np.unique(fan, return_index=True)[1]]
    shared = on_rim[point] & (np.bincount(point)[point] > 1)
    centres = np.zeros((len(point), x.shape[1]))
    np.add.at(centres, fan, x[cells[near]].mean(axis=1, keepdims=True))
    inwards = centres / np.bincount(fan.ravel())[:, None] - x[point]
    cells[near] = np.where(shared, len(x) + np.cumsum(shared) - 1, point)[fan]
    return np.concatenate([x, (x[point] + MARGIN * inwards)[shared]]), cells


def _fans(cells: Indices) -> Indices:
    """A number for each corner, the same for those that facets join around their point."""
    width = cells.shape[1]
    corners = sides(np.arange(cells.size).reshape(cells.shape), width - 1)
    facets = row_numbers(np.sort(sides(cells, width - 1), axis=1))
    # Each corner is linked to the pairs of its point and a facet of its cell.
    pairs = row_numbers(np.column_stack([facets.repeat(width - 1), cells.ravel()[corners.ravel()]]))
    size = cells.size + len(pairs)
    links = np.ones(len(pairs), bool), (corners.ravel(), cells.size + pairs)
    groups = connected_components(scipy.sparse.coo_array(links, (size, size)), directed=False)[1]
    return np.unique(groups[: cells.size], return_inverse=True)[1].reshape(cells.shape)


def _is_closed(facets: Indices) -> bool:
    """Whether each point of an outline, or each edge of a surface, is passed both ways alike."""
    if facets.shape[1] == 2:
        starts, ends = np.sort(facets, axis=0).T
        return bool((starts == ends).all() and np.diff(starts).all())
    edges = np.concatenate([facets[:, pair] for pair in itertools.pairwise((0, 1, 2, 0))])
    ways = np.sign(edges[:, 1] - edges[:, 0])
    return not np.bincount(row_numbers(np.sort(edges, axis=1)), ways).any()
