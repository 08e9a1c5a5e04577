"""This rank's cells as arrays, and the exchange of nodal values with the other ranks."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..algebra.parallel import Array, Indices, Mask
from .kernels import Kernels
from .phase_field import PhaseField
from .simplices import Corners, batches, corner_values, measures, symmetric_split


def global_numbers(space: WithGeometry) -> Function:
    """The Function whose value at each node is that node's number among all ranks'."""
    numbers = Function(space)
    numbers.dat.data_wo[:] = np.arange(*space.dof_dset.layout_vec.getOwnershipRange())
    return numbers


def numbered_cells(space: WithGeometry) -> tuple[Corners, Indices]:
    """The vertices of this rank's cells, and their global numbers."""
    points, numbers = corner_values(global_numbers(space))
    return points, np.rint(numbers).astype(np.intp)


@dataclass(frozen=True, eq=False)
class CellType:
    """What all cells of a mesh have in common."""

    #: That of `symmetric_split`.
    split: Array
    #: The edges, as pairs of vertices.
    edges: Indices
    #: The vertices' weights in each edge and each centre, through which a shape can join them.
    junctions: Array

    @classmethod
    def of(cls, dim: int, vertices: int) -> CellType:
        split = symmetric_split(dim, vertices)
        used = [np.flatnonzero((part == 1).any(axis=0)) for part in split]
        edges = np.unique(
            [pair for some in used for pair in itertools.combinations(some, 2)], axis=0
        )
        middles, ends = split.reshape(-1, vertices), np.eye(vertices)[edges].sum(axis=1)
        junctions = np.unique(np.vstack([ends, middles[middles.max(axis=1) < 1]]), axis=0)
        return cls(split, edges, junctions)


class Cells:
    """The cells that this rank owns, with straight edges.

    A *local* vector has an entry for each node of these cells, whoever owns it. `nodes` indexes
    local vectors, and `numbers` holds their global numbers.

    Attributes:
        hats, mass: the integral of each vertex's hat function over each cell, and over all cells.
        coordinates: each node's; on a periodic seam, the largest.
        prices: the field's, as a local vector.
    """

    def __init__(self, field: PhaseField) -> None:
        self.points, numbers = numbered_cells(field.space)
        if (count := field.count) > 1:
            self.points = replace(self.points, rows=np.tile(self.points.rows, (count, 1)))
            numbers = np.concatenate([count * numbers + k for k in range(count)])
        self._connect(field, numbers)
        self.kernels, self.type = (
            Kernels(field.ranks.comm),
            CellType.of(field.dim, numbers.shape[1]),
        )
        self.hats: Array = np.zeros(self.nodes.shape)
        for some, part in itertools.product(batches(len(self.nodes)), self.type.split):
            self.hats[some] += measures(part @ self.points[some])[:, None] * part.mean(axis=0)
        self.mass = self.add(self.nodes, self.hats)
        self.coordinates = np.column_stack(
            [self.largest(self.nodes, x[self.points.rows]) for x in self.points.positions.T]
        )

    def _connect(self, field: PhaseField, numbers: Indices) -> None:
        self.field, self.ranks = field, field.ranks
        self.owned_numbers: Indices = np.arange(*field.K.mat.getOwnershipRange())
        self.numbers = np.unique(numbers)
        self.nodes: Indices = np.searchsorted(self.numbers, numbers)
        self._owned = field.K.mat.createVecRight()
        self._local = PETSc.Vec().createSeq(len(self.numbers), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self.numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, wanted, self._local, None)
        wanted.destroy()
        self.prices = self.local(field.prices)

    @cached_property
    def tiebreak(self) -> Array:
        """From 1 to 3, by position: it tells mirror images apart, on any partition alike."""
        x = self.coordinates / self.field.length
        return 2 + np.sin(x @ [1.0, 1.3, 1.7][: x.shape[1]])

    def close(self) -> None:
        for item in (self._scatter, self._owned, self._local):
            item.destroy()

    def local(self, x: ArrayLike) -> Array:
        self._owned.array_w[:] = x
        self._scatter.scatter(self._owned, self._local)
        return self._local.array_r.copy()

    def add(self, nodes: Indices, values: Array) -> Array:
        """For each owned node, the sum of the values that any rank has for it."""
        local = np.bincount(nodes.ravel(), values.ravel(), len(self.numbers))
        return self._collect(local, 0.0, PETSc.InsertMode.ADD_VALUES)

    def add_anywhere(self, numbers: Indices, values: Array) -> Array:
        """The same for any nodes, which are given by their global numbers."""
        self._owned.set(0.0)
        self._owned.setValues(numbers.astype(PETSc.IntType), values, PETSc.InsertMode.ADD_VALUES)
        self._owned.assemble()
        return self._owned.array_r.copy()

    def largest(self, nodes: Indices, values: Array) -> Array:
        """As `add`, but the largest value, or −∞."""
        local = np.full(len(self.numbers), -np.inf)
        np.maximum.at(local, nodes.ravel(), values.ravel())
        return self._collect(local, -np.inf, PETSc.InsertMode.MAX_VALUES)

    def across(self, mask: Mask) -> Indices:
        """The cells with nodes on both sides of a local mask."""
        count = self.count(mask)
        return np.flatnonzero((count > 0) & (count < self.nodes.shape[1]))

    def count(self, mask: Mask) -> Any:
        """For each cell, how many of its nodes are in a local mask."""
        return sum(mask.view(np.uint8)[column] for column in self.nodes.T)

    def _collect(self, local: ArrayLike, initial: float, mode: int) -> Array:
        self._local.array_w[:] = local
        self._owned.set(initial)
        self._scatter.scatter(self._local, self._owned, mode, PETSc.ScatterMode.REVERSE)
        return self._owned.array_r.copy()


class BandCells(Cells):
    """Those of the `whole` that have no other nodes than some, whose own field is given."""

    def __init__(self, whole: Cells, nodes: Mask, field: PhaseField) -> None:
        first = field.K.mat.getOwnershipRange()[0]
        numbers = whole.local(np.where(nodes, first + np.cumsum(nodes) - 1, -1)).astype(np.intp)
        kept = np.flatnonzero(whole.count(numbers >= 0) == whole.nodes.shape[1])
        self._connect(field, numbers[whole.nodes[kept]])
        self.kernels, self.type, self.hats = whole.kernels, whole.type, whole.hats[kept]
        self.points = replace(whole.points, rows=whole.points.rows[kept])
        self.mass, self.coordinates = whole.mass[nodes], whole.coordinates[nodes]
