"""A subdivided hull without the kinks of the triangles that it came from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..algebra.arrays import Array, Indices, Mask
from .hull import Hull, laplacian

#: The most times that the points which have gone too far are held more firmly.
ROUNDS = 10


def faired(hull: Hull, length: float, tolerance: float, snap: Callable[[Hull], Hull]) -> Hull:
    """First its creases, and then its free sheets between them. No point goes much too far.

    Args:
        hull: its exact sheets are on their surfaces.
        length: waves that are shorter than 2π times this go.
        tolerance: how far a point may move.
        snap: puts the exact sheets back onto their surfaces.
    """
    on, free = hull.borders(hull.sheets), hull.sheets < 0
    creases = np.unique(np.sort(hull.sides[on & free.repeat(3)], axis=1), axis=0)
    meeting = np.bincount(hull.sides[on, 0], minlength=len(hull.points))
    points = _smoothed(hull.points, hull.points, creases, meeting == 2, length, 0.8 * tolerance)
    points = snap(replace(hull, points=points)).points
    points = _smoothed(hull.points, points, hull.triangles[free], meeting == 0, length, tolerance)
    return replace(hull, points=points)


def _smoothed(
    first: Array, now: Array, simplices: Indices, moving: Mask, length: float, tolerance: float
) -> Array:
    """A thin plate that is drawn to the `first` points. Those that are not `moving` are as `now`.

    What the first fit misses is fitted too, so that a bar does not shrink.
    """
    stiffness, mass = laplacian(first, simplices)
    if not len(own := np.flatnonzero(moving & (mass > 0))):
        return now
    rows, mass, firmness = stiffness[own], mass[own], np.ones(len(own))
    bending = length**4 * rows[:, own].T @ scipy.sparse.diags_array(1 / mass) @ rows
    neighbours = (rows[:, own] != 0).astype(float)
    for _ in range(ROUNDS):
        matrix = bending[:, own] + scipy.sparse.diags_array(springs := firmness * mass)
        settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        solve = splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **settings).solve
        shifts = solve(-bending @ now)
        shifts -= solve(springs[:, None] * shifts)
        if (excess := np.linalg.norm(shifts, axis=1) / tolerance).max() <= 1:
            break
        factors = np.where(excess > 1, (1.4 * excess) ** 3, 1)
        firmness *= np.maximum(factors, neighbours @ factors / neighbours.sum(axis=1))
    points = now.copy()
    points[own] += shifts
    return points
