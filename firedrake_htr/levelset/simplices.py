"""Simplices: how a cell is split into them, their measures, and the gradients on them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace, as_vector

from ..algebra.parallel import Array, Indices

#: The cells in a batch.
BATCH = 10_000
#: The faces of the cells that are no simplices, each with its vertices in cyclic order.
FACES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 4): [(0, 1), (2, 3), (0, 2), (1, 3)],
    (3, 6): [(0, 2, 4), (1, 3, 5), (0, 2, 3, 1), (0, 4, 5, 1), (2, 4, 5, 3)],
    (3, 8): [
        (side, side + a, side + a + b, side + b)
        for a, b in itertools.combinations((1, 2, 4), 2)
        for side in (0, 7 - a - b)
    ],
}


@dataclass(frozen=True, eq=False)
class Corners:
    """The vertices of cells, as rows of `positions`. Indexed by cells, it gives their coordinates.

    An array of all those coordinates would take half a kilobyte for each node of tetrahedra.
    """

    positions: Array
    rows: Indices

    def __getitem__(self, cells: Indices | slice) -> Array:
        return self.positions.take(self.rows[cells], axis=0)


def symmetric_split(dim: int, vertices: int) -> Array:
    """A cell's simplices: [s, k, i] is the weight of vertex i in corner k of simplex s.

    Other cells are split about their centre and those of their four-sided faces. That favours
    no diagonal, fits from cell to cell, and keeps the integrals of a quadrilateral's basis.
    """
    unit = np.eye(vertices)
    if vertices == dim + 1:
        return unit[None]
    parts = []
    for face in FACES[dim, vertices]:
        corners = unit[list(face)]
        if len(face) == dim:
            parts.append([unit.mean(axis=0), *corners])
        else:
            sides = zip(corners, np.roll(corners, 1, axis=0), strict=True)
            parts += [[unit.mean(axis=0), corners.mean(axis=0), *side] for side in sides]
    return np.array(parts)


def corner_values(w: Function) -> tuple[Corners, Array]:
    """The vertices of this rank's cells, and w at each of them.

    Discontinuous coordinates keep the cells of a periodic mesh whole.
    """
    mesh = w.function_space().mesh()
    if not mesh.extruded and all(map(_is_continuous_and_linear, (w, mesh.coordinates))):
        # A discontinuous space would stay with the mesh, and take kilobytes for each node.
        x = mesh.coordinates.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension)
        at = w.dat.data_ro_with_halos.real[w.cell_node_map().values]
        return Corners(x.copy(), mesh.coordinates.cell_node_map().values), at
    columns = [*SpatialCoordinate(mesh), w]
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = VectorFunctionSpace(mesh, family, 1, dim=len(columns), variant="equispaced")
    values = Function(space).interpolate(as_vector(columns)).dat.data_ro.real
    rows = np.arange(len(values)).reshape(-1, space.cell_node_map().arity)
    return Corners(values[:, :-1].copy(), rows), values[rows, -1]


def batches(count: int) -> list[slice]:
    """Work on all cells at once would need temporaries of several times the mesh's size."""
    return [slice(first, first + BATCH) for first in range(0, count, BATCH)]


def measures(vertices: Array) -> Array:
    """The length, area or volume of each simplex; 1 for a point."""
    edges = vertices[..., 1:, :] - vertices[..., :1, :]
    dim = edges.shape[-2]
    # Cauchy-Binet: the Gram determinant would lose half the digits of a flat simplex.
    minors = itertools.combinations(range(edges.shape[-1]), dim)
    squares = sum(determinants(edges[..., list(axes)]) ** 2 for axes in minors)
    return np.sqrt(squares) / math.factorial(dim)


def gradients(vertices: Array, values: Array) -> Array:
    """The gradient of a linear function on each simplex."""
    edges, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    if edges.shape[1:] == (2, 2):
        turned = (rises[:, :1] * edges[:, 1] - rises[:, 1:] * edges[:, 0])[:, ::-1] * [1, -1]
        return turned / determinants(edges)[:, None]
    if edges.shape[1:] == (3, 3):
        normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
        volumes = np.einsum("sa,sa->s", edges[:, 0], normals[:, 0])
        return np.einsum("sk,ska->sa", rises, normals) / volumes[:, None]
    weights = np.linalg.solve(edges @ edges.transpose(0, 2, 1), rises[..., None])
    return (weights * edges).sum(axis=1)


def determinants(a: Array) -> Array:
    """By cofactors, which for many tiny matrices is several times as fast as LAPACK."""
    size = a.shape[-1]
    if size < 2:
        return a[..., 0, 0] if size else np.ones(a.shape[:-2])
    if size == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    return np.einsum("...i,...i", a[..., 0, :], np.cross(a[..., 1, :], a[..., 2, :]))


def _is_continuous_and_linear(function: Function) -> bool:
    element = function.ufl_element()
    return element.family() in ("Lagrange", "Q") and element.degree() == 1


def normals(corners: Array) -> Array:
    """Those of some facets, of unit length. In 2D they point to an edge's right."""
    edges = corners[:, 1:] - corners[:, :1]
    found = (
        edges[:, 0, ::-1] * [1, -1] if corners.shape[1] == 2 else np.cross(*edges.swapaxes(0, 1))
    )
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def hat_gradients(corners: Array) -> Array:
    """[s, i, axis]: that of corner i's hat function, within simplex s."""
    edges = corners[:, 1:] - corners[:, :1]
    others = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)
