"""A bicubic spline surface over a chart, which is fitted to its points and to its borders."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline, NdBSpline
from scipy.sparse.linalg import splu

from ..algebra.arrays import Array
from .curves import clamped, even_breaks, gram, halved
from .nearest import unit

#: In cells: the longest span of its knots, the shortest that is halved, and the length below which
#: it is stiff.
SPAN, SHORTEST, STIFF = 2.0, 0.2, 0.03


@dataclass(frozen=True, eq=False)
class Targets:
    """At some places, the points that the surface is to have, with the weight of each square.

    With `directions`, they are its derivatives along those instead.
    """

    places: Array
    values: Array
    weights: Array
    tolerance: float
    directions: Array | None = None


@dataclass(frozen=True, eq=False)
class Patch:
    breaks: tuple[Array, Array]
    surface: NdBSpline

    def slopes(self, places: Array) -> Array:
        """[point, direction, axis]"""
        return np.stack([self.surface(places, nu=nu) for nu in ((1, 0), (0, 1))], axis=1)

    def normals(self, places: Array) -> Array:
        return unit(np.cross(*self.slopes(places).swapaxes(0, 1)))

    def nearest(self, points: Array, places: Array, reach: float) -> Array:
        """The places of the points, which are within about `reach` of the given ones."""
        for _ in range(4):
            steps = np.einsum(
                "pad,pa->pd", np.linalg.pinv(self.slopes(places)), points - self.surface(places)
            )
            places = places + np.clip(steps, -reach / 2, reach / 2)
        return places


def first_breaks(places: Array, cell: float) -> tuple[Array, Array]:
    u, v = (even_breaks(x.min() - cell / 2, x.max() + cell / 2, SPAN * cell) for x in places.T)
    return u, v


def fitted(breaks: tuple[Array, Array], targets: list[Targets], cell: float) -> Patch:
    """The spans are halved where a target is missed by more than its tolerance."""
    while True:
        patch, finer = _on(breaks, targets, cell), list(breaks)
        missed = np.vstack([x.places[misses(patch, x) > x.tolerance] for x in targets])
        for axis, places in enumerate(missed.T):
            finer[axis] = halved(breaks[axis], places, np.ones(len(places), bool), SHORTEST * cell)
        if sum(map(len, finer)) == sum(map(len, breaks)):
            return patch
        breaks = finer[0], finer[1]


def misses(patch: Patch, targets: Targets) -> Array:
    if targets.directions is None:
        return np.linalg.norm(patch.surface(targets.places) - targets.values, axis=1)
    found = np.einsum("pda,pd->pa", patch.slopes(targets.places), targets.directions)
    return np.linalg.norm(found - targets.values, axis=1)


def _on(breaks: tuple[Array, Array], targets: list[Targets], cell: float) -> Patch:
    u, v = ([gram(each, order) for order in range(3)] for each in breaks)
    bending = sum(scipy.sparse.kron(u[k], v[2 - k]) for k in (0, 1, 1, 2))
    matrix, loads, knots = (STIFF * cell) ** 4 * bending, 0.0, tuple(map(clamped, breaks))
    origin = targets[0].values.mean(axis=0)
    for each in targets:
        rows = _basis(knots, each.places, each.directions)
        matrix = matrix + rows.T @ scipy.sparse.diags_array(each.weights) @ rows
        values = each.values - origin * (each.directions is None)
        loads = loads + rows.T @ (each.weights[:, None] * values)
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    poles = origin + splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **settings).solve(loads)
    return Patch(breaks, NdBSpline(knots, poles.reshape(len(knots[0]) - 4, -1, 3), 3))


def _basis(
    knots: tuple[Array, ...], places: Array, directions: Array | None
) -> scipy.sparse.sparray:
    if directions is not None:
        step = 1e-5 * np.ptp(knots[0])
        ahead, behind = (_basis(knots, places + way * directions, None) for way in (step, -step))
        return (ahead - behind) / (2 * step)
    u, v = (BSpline.design_matrix(x, t, 3, True) for x, t in zip(places.T, knots, strict=True))
    values = u.data.reshape(-1, 4, 1) * v.data.reshape(-1, 1, 4)
    columns = u.indices.reshape(-1, 4, 1) * v.shape[1] + v.indices.reshape(-1, 1, 4)
    layout = values.ravel(), columns.ravel(), 16 * np.arange(len(places) + 1)
    return scipy.sparse.csr_array(layout, (len(places), u.shape[1] * v.shape[1]))
