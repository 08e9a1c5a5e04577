"""PETSc's DMPlex: its vertices, and its spread over the ranks."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra.parallel import Indices


def vertex_nodes(space: Any) -> Indices:
    """The local node of a CG1 space at each vertex of its DMPlex."""
    vertices, section = space.mesh().topology_dm.getDepthStratum(0), space.dm.getLocalSection()
    return np.fromiter(map(section.getOffset, range(*vertices)), np.intp)


def overlap_of(mesh: Any) -> tuple[Any, int]:
    """The halo to give a mesh that is made from this one.

    A mesh that was loaded or copied has a halo, but says that it has none. It gets the widest kind.
    """
    overlap = mesh._distribution_parameters.get("overlap_type")
    return overlap if overlap and overlap[1] else (DistributedMeshOverlapType.VERTEX, 1)


def spread(mesh: Any, rows: Any, first: int, points: Indices) -> Any:
    """The rows at some points of a new mesh's DMPlex.

    They are given for its points from `first` on, as they were before it was spread over the ranks.
    """
    if not (moves := mesh.topology.sfBC):
        return rows[points - first]
    before, after = np.zeros(moves.getGraph()[0]), np.zeros(mesh.topology_dm.getChart()[1])
    found = np.empty((len(points), rows.shape[1]), rows.dtype)
    for column, target in zip(rows.T, found.T, strict=True):
        before[first : first + len(rows)] = column
        moves.bcastBegin(MPI.DOUBLE, before, after, MPI.REPLACE)
        moves.bcastEnd(MPI.DOUBLE, before, after, MPI.REPLACE)
        target[:] = after[points]
    return found


def turn_alike(plex: PETSc.DMPlex) -> None:
    """Number each tetrahedron's corners by the order in which PETSc will bisect its edges.

    Bisection looks each point up in a list of the patterns that occur, and turned copies of one
    pattern count apart. With fewer patterns it gives the same mesh, several times as fast.
    """
    corners = _corners(plex, range(*plex.getDepthStratum(3))) - plex.getDepthStratum(0)[0]
    ends = np.array(list(itertools.combinations(range(4), 2)))
    x = plex.getCoordinatesLocal().array_r.reshape(-1, 3)
    a, b = x[corners[:, ends[:, 0]]], x[corners[:, ends[:, 1]]]
    order = np.lexsort((*np.moveaxis(a + b, 2, 0)[::-1], np.linalg.norm(a - b, axis=2)))
    meets = (ends[:, :, None] == np.arange(4)).any(axis=1)
    wanted = np.argsort(2 ** np.argsort(order) @ meets)
    turns = _turns()
    for cell, permutation in enumerate(wanted.tolist()):
        plex.orientPoint(cell, turns[tuple(permutation)])


def _corners(plex: PETSc.DMPlex, cells: range) -> Indices:
    found = [plex.getTransitiveClosure(cell)[0][-4:].tolist() for cell in cells]
    return np.array(found, np.intp).reshape(-1, 4)


@functools.cache
def _turns() -> dict[tuple[int, ...], int]:
    """For each order of a tetrahedron's corners, the orientation that PETSc calls it."""
    turns = {}
    for turn in range(-12, 12):
        cell = np.arange(4, dtype=PETSc.IntType)[None]
        one = PETSc.DMPlex().createFromCellList(3, cell, np.eye(4, 3), comm=PETSc.COMM_SELF)
        before = _corners(one, range(1))[0].tolist()
        one.orientPoint(0, turn)
        turns[tuple(before.index(corner) for corner in _corners(one, range(1))[0])] = turn
        one.destroy()
    return turns
