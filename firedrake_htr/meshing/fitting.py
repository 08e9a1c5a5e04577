"""A mesh that is fitted to a shape, and has no slivers.

A plain cut leaves slivers wherever the boundary passes near a node. So the cut is made well
inside each edge, and the points are then moved: those of the cut back to the boundary, and the
nodes out of their way. Nothing is merged, so the pieces and the holes stay as they are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ..algebra.parallel import Array, Indices, Ranks
from ..levelset.simplices import determinants, gradients, measures
from .conforming import Complex, divided, rim, sides
from .splitting import CellArrays

#: The least share of an edge on either side of the first cut.
MARGIN = 0.25
#: The price of leaving the boundary, and of moving at all, for a squared distance in edges.
OFF_BOUNDARY, AWAY = 1e4, 30.0
#: A cell's distortion is raised to this power, so that the worst count most.
POWER = 4


@dataclass(frozen=True, eq=False)
class Fitting:
    """The names of the points that move, in order, and their `shifts`. Every rank has all."""

    names: Indices
    shifts: Array

    @classmethod
    def of(cls, cells: CellArrays, ranks: Ranks) -> Fitting:
        """It is found on the first rank, from the cut cells and their neighbours."""
        inside = cells.values > 0
        crossed = np.unique(cells.numbers[inside.any(axis=1) & ~inside.all(axis=1)])
        near = np.isin(cells.numbers, np.concatenate(ranks.comm.allgather(crossed))).any(axis=1)
        band = cells.gathered(near, ranks)
        return ranks.comm.bcast(ranks.on_root(lambda: cls._of_the_band(band.simplices())))

    def applied(self, whole: Complex, interface_marker: int) -> Complex:
        """To any part of the mesh. The domain and its marked facets keep their place exactly."""
        mesh = divided(whole, MARGIN)[0]
        x, moving = mesh.points.copy(), np.isin(mesh.names, self.names)
        x[moving] += self.shifts[np.searchsorted(self.names, mesh.names[moving])]
        facets = sides(mesh.inside, mesh.dim)
        interface = facets[(mesh.phi[facets] == 0).all(axis=1)]
        return replace(mesh, points=x, marked={**mesh.marked, interface_marker: interface})

    @classmethod
    def _of_the_band(cls, band: Complex) -> Fitting:
        mesh, edges = divided(band, MARGIN)
        x = _relaxed(band, mesh, edges) if len(edges) else mesh.points
        before, after = (measures(each).sum() for each in (band.points[band.cells], x[mesh.cells]))
        if abs(after - before) > 1e-3 * before:
            raise ValueError(
                f"Fitting the mesh takes the volume of the cells along the shape from {before:.6g} "
                f"to {after:.6g}, so some are turned over. Check it for flat or overlapping "
                "cells, also across any periodic seam."
            )
        names, first = np.unique(mesh.names, return_index=True)
        return cls(names, (x - mesh.points)[first])


def _relaxed(whole: Complex, mesh: Complex, edges: Indices) -> Array:
    """The points that minimise the cells' distortion plus the price of their displacement."""
    x, names, axes = mesh.points, mesh.names, mesh.points.shape[1]
    a, b = edges.T
    cuts = np.arange(len(whole.points), len(x))
    moving = np.unique(names[mesh.cells[(mesh.phi[mesh.cells] == 0).any(axis=1)]])
    # The points that stay share one last slot, whose displacement is zero.
    slot = np.where(np.isin(names, moving), np.searchsorted(moving, names), len(moving))
    cells = mesh.cells[(slot[mesh.cells] < len(moving)).any(axis=1)]

    target = np.zeros((len(moving) + 1, axes))
    share = (mesh.phi[a] / (mesh.phi[a] - mesh.phi[b]))[:, None]
    target[slot[cuts]] = x[a] + share * (x[b] - x[a]) - x[cuts]
    normals, size = _surroundings(whole, edges, slot, len(target))
    stiffness = (AWAY * np.eye(axes) + OFF_BOUNDARY * normals) / size[:, None, None] ** 2
    basis = _basis(stiffness, _blocked(mesh, cells, slot, len(size)))
    distortion = _Distortion(x[cells])

    def objective(unknowns: Array) -> tuple[float, Array]:
        moves = np.einsum("pab,pb->pa", basis, unknowns.reshape(-1, axes))
        value, forces = distortion(moves[slot[cells]])
        spring = np.einsum("pab,pb->pa", stiffness, moves - target)
        slope = 2 * spring + _summed(slot[cells], forces, len(size))
        value += np.vdot(spring, moves - target)
        return value, np.einsum("pab,pa->pb", basis, slope).ravel()

    found = scipy.optimize.minimize(
        objective,
        np.zeros(target.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 150, "ftol": 1e-6, "maxls": 50},
    )
    return x + np.einsum("pab,pb->pa", basis, found.x.reshape(-1, axes))[slot]


def _surroundings(whole: Complex, edges: Indices, slot: Indices, slots: int) -> tuple[Array, Array]:
    """For each slot, the mean of nnᵀ over the boundary's facets there, and the mean edge."""
    inside, count = whole.phi > 0, len(whole.points)
    cells = whole.cells[inside[whole.cells].any(axis=1) & ~inside[whole.cells].all(axis=1)]
    normal = gradients(whole.points[cells], whole.phi[cells])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    ends = np.sort(sides(cells, 2), axis=1)
    cell = np.arange(len(ends)) // (len(ends) // len(cells))
    crossed = inside[ends].sum(axis=1) == 1
    on = slot[count + np.searchsorted(edges @ [count, 1], ends[crossed] @ [count, 1])]
    normal = normal[cell[crossed]]
    normals = _summed(on, normal[:, :, None] * normal[:, None, :], slots)
    normals /= np.maximum(np.bincount(on, minlength=slots), 1)[:, None, None]
    length = np.linalg.norm(whole.points[ends[:, 1]] - whole.points[ends[:, 0]], axis=1)
    users = np.concatenate([slot[ends[:, 0]], slot[ends[:, 1]], on])
    total = np.bincount(users, np.concatenate([length, length, length[crossed]]), slots)
    return normals, np.where(total > 0, total, 1) / np.maximum(
        np.bincount(users, minlength=slots), 1
    )


def _blocked(mesh: Complex, cells: Indices, slot: Indices, slots: int) -> Array:
    """For each slot, a matrix whose null space holds the moves that change no feature.

    The features are the domain's boundary, each marked set of facets and its rim, and on an
    immersed mesh the cells themselves.
    """
    axes = mesh.points.shape[1]
    features = [rim(mesh.cells)[0], *mesh.marked.values()]
    if mesh.dim > 1:
        features += [rim(facets)[0] for facets in mesh.marked.values()]
    if axes > mesh.dim:
        features.append(cells)
    blocked = np.zeros((slots, axes, axes))
    for simplices in features:
        frame = _frames(mesh.points[simplices])
        across = np.eye(axes) - frame @ frame.transpose(0, 2, 1)
        blocked += sum(_summed(corner, across, slots) for corner in slot[simplices].T)
    blocked[-1] += np.eye(axes)
    return blocked


def _basis(stiffness: Array, blocked: Array) -> Array:
    """The allowed moves of each slot, scaled to cost about alike; other columns are zero."""
    values, vectors = np.linalg.eigh(blocked)
    free = vectors * (values < 1e-10)[:, None, :]
    # The distortion adds a stiffness of about a tenth of the boundary's.
    least = np.linalg.eigvalsh(stiffness)[:, :1] * (0.1 * OFF_BOUNDARY / AWAY)
    values, vectors = np.linalg.eigh(free.transpose(0, 2, 1) @ stiffness @ free)
    return free @ vectors / np.sqrt(values + least)[:, None, :]


class _Distortion:
    """Σ (|A|² / (d det(A)^(2/d)))^POWER, where A maps the regular simplex to a cell."""

    def __init__(self, corners: Array) -> None:
        dim = self._dim = corners.shape[1] - 1
        regular = np.linalg.cholesky(0.5 * (np.eye(dim) + 1))
        #: From a simplex's corners to the rows of Aᵀ.
        self._shape = np.linalg.solve(regular, np.column_stack([-np.ones(dim), np.eye(dim)]))
        frame = _frames(corners)
        frame[:, :, 0] *= np.sign(determinants(self._shape @ corners @ frame))[:, None]
        self._frame, self._start = frame, self._shape @ corners @ frame
        self._soft = 1e-3 * determinants(self._start)

    def __call__(self, moves: Array) -> tuple[float, Array]:
        """The value and its derivative, as the corners move."""
        dim, A = self._dim, self._start + self._shape @ moves @ self._frame
        det, squares = determinants(A), np.einsum("cij,cij->c", A, A)
        # A smooth positive part keeps a trial step that turns a cell over finite, and very dear.
        root = np.hypot(det, self._soft)
        volume = np.where(det > 0, 0.5 * (root + det), 0.5 * self._soft**2 / (root + np.abs(det)))
        cost = (squares / (dim * volume ** (2 / dim))) ** POWER
        if dim == 1:  # An interval has no shape: only its shrinking is paid for.
            cost = (1e3 * self._soft / volume) ** 2
            slope = (-2 * cost / root)[:, None, None]
        else:
            turned = (
                A[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
                if dim == 2
                else np.cross(A[:, [1, 2, 0]], A[:, [2, 0, 1]])
            )
            slope = A / squares[:, None, None] - turned / (dim * root)[:, None, None]
            slope *= (2 * POWER * cost)[:, None, None]
        return float(cost.sum()), self._shape.T @ slope @ self._frame.transpose(0, 2, 1)


def _frames(corners: Array) -> Array:
    """Orthonormal columns that span each simplex."""
    return np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]


def _summed(slots: Indices, values: Array, count: int) -> Array:
    """The sum of the values that belong to each slot."""
    shape = values.shape[slots.ndim :]
    columns = values.reshape(slots.size, int(np.prod(shape))).T
    return np.array([np.bincount(slots.ravel(), c, count) for c in columns], float).T.reshape(
        count, *shape
    )
