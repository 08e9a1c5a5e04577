"""A refined hull on its true faces, and without the kinks of the triangles that it came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from ..algebra.arrays import Array, Indices, Mask
from ..algebra.factors import factorised
from .bodies import Geometry
from .hull import Hull, laplacian
from .strips import Strips

#: The most times that the points which have gone too far are held more firmly.
ROUNDS = 10


def on_its_faces(hull: Hull, geometry: Geometry | None, length: float) -> Hull:
    """First its edges, and then its faces. The rest follows over about this length."""
    if not geometry:
        return hull
    on_edges, exact = hull.sides[hull.edges()], hull.triangles[hull.sheets >= 0]
    for nodes in (on_edges, exact):
        hull = _followed(hull, _snapped(hull, hull.points, geometry, nodes), nodes, length)
    return hull


def faired(
    hull: Hull, length: float, tolerance: Array, geometry: Geometry | None, cell: float
) -> Hull:
    """First its creases, and then its free sheets between them.

    Args:
        hull: its exact sheets are on their surfaces.
        length: waves that are shorter than 2π times this go.
        tolerance: how far each point may move.
        geometry: has the faces that the creases stay on.
        cell: the size of the user's cells.
    """
    on, free, first = hull.borders(hull.sheets), hull.sheets < 0, hull.points
    creases = np.unique(np.sort(hull.sides[on & free.repeat(3)], axis=1), axis=0)
    meeting = np.bincount(hull.sides[on, 0], minlength=len(first))
    points = _smoothed(first, first, creases, meeting == 2, length, 0.7 * tolerance)
    points = Strips.of(replace(hull, points=points), cell).widened(points, cell)
    points = _snapped(hull, points, geometry, creases)
    points = _followed(hull, points, np.append(creases, hull.triangles[~free]), length).points
    points = _smoothed(first, points, hull.triangles[free], meeting == 0, length, tolerance)
    return replace(hull, points=points)


def _snapped(hull: Hull, points: Array, geometry: Geometry | None, chosen: Indices) -> Array:
    """The chosen ones go onto the faces that they belong to."""
    if not geometry:
        return points
    corners, sheets = hull.triangles.ravel(), hull.sheets.repeat(3)
    on = (sheets >= 0) & (sheets < len(geometry.faces)) & np.isin(corners, chosen)
    return geometry.snapped(points, corners[on, None], sheets[on])


def _followed(hull: Hull, points: Array, given: Indices, length: float) -> Hull:
    """With the given ones of these points. The others follow, or a sliver would turn over."""
    own = np.setdiff1d(np.arange(len(points)), given)
    stiffness, mass = laplacian(
        hull.points, hull.triangles[np.isin(hull.triangles, own).any(axis=1)]
    )
    matrix = stiffness[own][:, own] + scipy.sparse.diags_array(mass[own] / length**2)
    shifts = points - hull.points
    shifts[own] = 0
    shifts[own] = factorised(matrix)(-stiffness[own] @ shifts)
    return replace(hull, points=hull.points + shifts)


def _smoothed(
    first: Array, now: Array, simplices: Indices, moving: Mask, length: float, tolerance: Array
) -> Array:
    """A thin plate that is drawn to the points as they are `now`, and stays near the `first`.

    What one fit misses is fitted too, so that a bar does not shrink.
    """
    stiffness, mass = laplacian(first, simplices)
    if not len(own := np.flatnonzero(moving & (mass > 0))):
        return now
    rows, mass, firmness = stiffness[own], mass[own], np.ones(len(own))
    bending = length**4 * rows[:, own].T @ scipy.sparse.diags_array(1 / mass) @ rows
    neighbours, moved = (rows[:, own] != 0).astype(float), (now - first)[own]
    allowed = np.maximum(tolerance[own], np.linalg.norm(moved, axis=1) + 0.3 * tolerance[own])
    for _ in range(ROUNDS):
        solve = factorised(bending[:, own] + scipy.sparse.diags_array(springs := firmness * mass))
        shifts = solve(-bending @ now)
        shifts -= solve(springs[:, None] * shifts)
        if (excess := np.linalg.norm(moved + shifts, axis=1) / allowed).max() <= 1.05:
            break
        factors = np.where(excess > 1, (1.5 * excess) ** 3, 1)
        firmness *= np.maximum(factors, neighbours @ factors / neighbours.sum(axis=1))
    points = now.copy()
    points[own] += shifts
    return points
