"""Nodal values at other points, and on a grid of layers. Every rank has all nodes here."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial import KDTree

from ...algebra.matrices import sparse_rows
from ...algebra.parallel import Array, Indices
from ...design.shapes import Shapes
from ...levelset.search import Search, tree_of

#: The most points of a grid. Beyond that it is coarser than the mesh.
MOST_POINTS = 4_000_000


class Nodes:
    """The nodes of one field, and the domain that they fill."""

    def __init__(self, shapes: Shapes) -> None:
        field, self.domain, self.h = shapes.field, shapes.domain, shapes.field.h
        own = shapes.cells.coordinates[:: field.count]
        self.points = np.concatenate(field.ranks.comm.allgather(own))
        #: Of this rank's unknowns.
        self.on_a_wall = field.boundary_nodes()
        self._walls, self._cells = Search(self.domain.walls, self.domain, 2 * self.h), shapes.cells

    def whole(self, own: Array) -> Array:
        """All ranks' values, with a row for each node and a column for each field."""
        ranks, count = self._cells.ranks, self._cells.field.count
        whole = own if ranks.serial else np.concatenate(ranks.comm.allgather(own))
        return whole.reshape(-1, count, *own.shape[1:])

    def own(self, whole: Array) -> Array:
        """The inverse of `whole`."""
        return whole.reshape(-1, *whole.shape[2:])[self._cells.owned_numbers]

    def at(self, targets: Array) -> scipy.sparse.csr_array:
        """The matrix that takes nodal values to these points."""
        tree, which = self._images
        weights = shepard(tree, targets)
        parts = weights.data, which[weights.indices], weights.indptr
        return scipy.sparse.csr_array(parts, (len(targets), len(self.points)))

    def nearest(self, targets: Array) -> Indices:
        tree, which = self._images
        return which[tree.query(targets)[1]]

    def depth(self, points: Array) -> Array:
        """How far inside the domain each point is."""
        return self._walls.nearest(points, np.zeros(len(points), np.intp)).distance

    def extent(self, direction: Array) -> tuple[float, float]:
        """The least and the largest height along a direction."""
        heights = self.domain.images(self.points, 1e-6 * self.h)[0] @ direction
        return float(heights.min()), float(heights.max())

    @cached_property
    def _images(self) -> tuple[KDTree, Indices]:
        """The nodes with their periodic images, and which node each is."""
        points, which = self.domain.images(self.points, self.domain.diameter)
        return tree_of(points), which


class Layers:
    """A grid over the domain, whose first axis runs along the unit vector `direction`.

    Its arrays have a last axis for the fields, and may have a further one.
    """

    def __init__(self, nodes: Nodes, direction: Array) -> None:
        self._nodes, across = nodes, scipy.linalg.null_space(direction[None]).T
        frame = np.vstack([direction, across])
        low, high = np.transpose([nodes.extent(axis) for axis in frame])
        step = max(nodes.h, (np.prod(high - low) / MOST_POINTS) ** (1 / len(frame)))
        self.shape = tuple(np.ceil((high - low) / step).astype(int) + 1)
        self.spacing = (high - low) / (np.array(self.shape) - 1)
        places = np.indices(self.shape).reshape(len(frame), -1).T
        self.points = (low + self.spacing * places) @ frame
        self.depth = nodes.depth(self.points).reshape(self.shape)
        self.inside = self.depth > -step / 2

    def sampled(self, x: Array, outside: float) -> Array:
        return self._filled(self._to_grid, x, outside)

    def pull_sampled(self, derivative: Array) -> Array:
        return times(self._to_grid.T, derivative[self.inside])

    def at_the_nodes(self, values: Array) -> Array:
        return times(self._to_nodes, values[self.inside])

    def pull_at_the_nodes(self, derivative: Array) -> Array:
        return self._filled(self._to_nodes.T, derivative, 0.0)

    @cached_property
    def _to_grid(self) -> scipy.sparse.csr_array:
        return self._nodes.at(self.points[self.inside.ravel()])

    @cached_property
    def _to_nodes(self) -> scipy.sparse.csr_array:
        return shepard(tree_of(self.points[self.inside.ravel()]), self._nodes.points)

    def _filled(self, matrix: scipy.sparse.sparray, x: Array, outside: float) -> Array:
        values = np.full(self.shape + x.shape[1:], outside)
        values[self.inside] = times(matrix, x)
        return values


def shepard(tree: KDTree, targets: Array) -> scipy.sparse.csr_array:
    """The matrix of means over each target's nearest points, with Franke and Little's weights.

    It needs no cells, keeps values within their bounds, and is exact where a target is a point.
    """
    count = min(2**tree.m + 1, tree.n - 1)
    distances, near = tree.query(targets, count + 1)
    distances = np.maximum(distances / distances[:, -1:], 1e-12)
    weights = 1 / distances[:, :-1] - 1 + 1e-9
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse_rows(near[:, :-1], weights, tree.n)


def times(matrix: scipy.sparse.sparray, x: Array) -> Array:
    """Along the first axis of x."""
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
