"""The way between the nodes of a mesh and those of a Submesh or a copy of it."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from petsc4py import PETSc

from ..algebra.parallel import Array, Indices
from ..levelset.cells import global_numbers
from .plex import vertex_nodes


def lies_in(part: Any, mesh: Any) -> bool:
    """Whether it is the mesh, a copy with its nodes in the same order, or a Submesh of those."""
    if part.topology is mesh.topology:
        return True
    if getattr(part, "submesh_parent", None) is not None:
        return part.comm.size == mesh.comm.size and lies_in(part.submesh_parent, mesh)
    return bool(np.array_equal(part.coordinates.dat.data_ro, mesh.coordinates.dat.data_ro))


class Embedding:
    """For a `part` that `lies_in` a mesh. Its vectors hold the owned nodes of CG1."""

    def __init__(self, part: Any, mesh: Any) -> None:
        self._space = FunctionSpace(mesh, "CG", 1)
        self._nodes = _nodes_in(part, mesh)[: FunctionSpace(part, "CG", 1).dof_dset.size]

    def restricted(self, values: Array) -> Array:
        whole = Function(self._space)
        whole.dat.data_wo[:] = values
        return whole.dat.data_ro_with_halos[self._nodes]

    def extended(self, values: Array, outside: float = 0.0) -> Array:
        numbers = np.rint(global_numbers(self._space).dat.data_ro_with_halos[self._nodes])
        whole = Function(self._space).assign(outside)
        with whole.dat.vec as vector:
            vector.setValues(numbers.astype(PETSc.IntType), values)
            vector.assemble()
        return whole.dat.data_ro.copy()


def _nodes_in(part: Any, mesh: Any) -> Indices:
    """The mesh's local node for each local node of the part."""
    space, parent = FunctionSpace(part, "CG", 1), getattr(part, "submesh_parent", None)
    nodes = np.arange(space.dof_dset.total_size)
    if parent is not None and part.topology is not mesh.topology:
        plex, first = part.topology_dm, parent.topology_dm.getDepthStratum(0)[0]
        vertices = plex.getSubpointIS().indices[slice(*plex.getDepthStratum(0))] - first
        above = vertex_nodes(FunctionSpace(parent, "CG", 1))[vertices]
        nodes[vertex_nodes(space)] = _nodes_in(parent, mesh)[above]
    return nodes
