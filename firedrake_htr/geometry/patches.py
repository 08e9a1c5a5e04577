"""A bicubic spline surface over a chart, which is fitted to its points and to its borders."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from ..algebra.arrays import Array
from ..algebra.factors import factorised
from .curves import clamped, even_breaks, gram, halved
from .nearest import unit

#: In cells: the longest span of its knots, the shortest that is halved, and the length below which
#: it is stiff.
SPAN, SHORTEST, STIFF = 2.0, 0.2, 0.05
#: That length for a correction, which must not ripple the surface beside an edge.
STIFF_CORRECTION = 0.25


@dataclass(frozen=True, eq=False)
class Targets:
    """At some places, the points that the surface is to have, with the weight of each square.

    With `directions`, they are its derivatives along those instead.
    """

    places: Array
    values: Array
    weights: Array
    tolerances: Array
    directions: Array | None = None

    @classmethod
    def joined(cls, parts: list[Targets]) -> Targets:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(each) for each in columns if each[0] is not None))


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


def fitted(
    breaks: tuple[Array, Array], targets: list[Targets], cells: Array, first: Patch | None = None
) -> Patch:
    """The spans are halved where a target is missed by more than its tolerance.

    `cells` has the size of a cell at its points. Of a `first` patch on those breaks, it is a smooth
    correction.
    """
    while True:
        patch, finer = _on(breaks, targets, float(cells.mean()), first), list(breaks)
        missed = np.vstack([x.places[misses(patch, x) > x.tolerances] for x in targets])
        for axis, places in enumerate(missed.T):
            finer[axis] = halved(
                breaks[axis], places, np.ones(len(places), bool), SHORTEST * cells.min()
            )
        if sum(map(len, finer)) == sum(map(len, breaks)):
            return patch
        breaks = finer[0], finer[1]


def misses(patch: Patch, targets: Targets) -> Array:
    if targets.directions is None:
        return np.linalg.norm(patch.surface(targets.places) - targets.values, axis=1)
    found = np.einsum("pda,pd->pa", patch.slopes(targets.places), targets.directions)
    return np.linalg.norm(found - targets.values, axis=1)


def _on(
    breaks: tuple[Array, Array], targets: list[Targets], cell: float, first: Patch | None
) -> Patch:
    u, v = ([scipy.sparse.coo_array(gram(x, order)) for order in range(3)] for x in breaks)
    bending = sum((1 + k % 2) * scipy.sparse.kron(u[k], v[2 - k], "csr") for k in range(3))
    matrix = ((STIFF_CORRECTION if first else STIFF) * cell) ** 4 * bending
    origin, knots = targets[0].values.mean(axis=0), tuple(map(clamped, breaks))
    loads = matrix @ (_poles_on(knots, first) - origin) if first else np.zeros(3)
    for each in targets:
        rows = _basis(knots, each.places, each.directions)
        matrix = matrix + rows.T @ scipy.sparse.diags_array(each.weights) @ rows
        values = each.values - origin * (each.directions is None)
        loads = loads + rows.T @ (each.weights[:, None] * values)
    poles = origin + factorised(matrix)(loads)
    return Patch(breaks, NdBSpline(knots, poles.reshape(len(knots[0]) - 4, -1, 3), 3))


def _poles_on(knots: tuple[Array, ...], patch: Patch) -> Array:
    """Those of the same surface, on knots that include its own."""
    u, v = (np.convolve(t[1:-1], np.ones(3) / 3, "valid").clip(t[0], t[-1]) for t in knots)
    values = patch.surface(np.stack(np.meshgrid(u, v, indexing="ij"), axis=2))
    rows = make_interp_spline(v, values.swapaxes(0, 1), 3, knots[1]).c
    return make_interp_spline(u, rows.swapaxes(0, 1), 3, knots[0]).c.reshape(-1, 3)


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
