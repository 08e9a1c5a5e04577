"""The mesh on which a finished shape is solved again: the user's, cut along the shape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import CellNormal, Function, FunctionSpace, VectorFunctionSpace

from ..algebra.parallel import Array, Ranks
from .conforming import Complex
from .coordinates import curved_like
from .joining import joined
from .labels import CELL_MARKERS, cell_labels, label_values, without_facets
from .layered import layered
from .markers import marker_numbers
from .plex import spread, vertex_nodes
from .refinement import Traits
from .splitting import CellArrays, closable


@dataclass(frozen=True, eq=False)
class VerifyingMesh:
    """`inside` and `grey` have a row for each owned node of CG1, and a column for each field."""

    mesh: Any
    #: 1 in the shape, and 0 elsewhere.
    inside: Array
    #: The design that the optimiser saw.
    grey: Array


def verifying_mesh(
    mesh: Any, traits: Traits, level_sets: Array, design: Array, thickness: float
) -> VerifyingMesh:
    """It keeps the markers, the curved cells and the meaning of "on_boundary".

    The arrays are at the mesh's nodes. `thickness` is that of the layer, as a share of an edge.
    """
    space, ranks, count = FunctionSpace(mesh, "CG", 1), Ranks(mesh.comm), design.shape[1]
    own = CellArrays.of(space, np.column_stack([design, level_sets])).simplices()
    fitted, values = layered(closable(own, ranks), thickness, ranks)

    def from_its_origin(rows: Any) -> Any:
        return rows[fitted.origin // (mesh.layers - 1 if mesh.extruded else 1)]

    labels, unmarked = cell_labels(mesh, CELL_MARKERS), np.zeros(mesh.cell_set.size, bool)
    regions = {
        k: from_its_origin(labels.get(k, unmarked)) for k in label_values(mesh, CELL_MARKERS)
    }
    cut = joined(fitted, ranks, regions, overlap_type=traits.overlap)
    if mesh.extruded and not mesh.extruded_periodic:  # There "on_boundary" is the sides alone.
        cut = without_facets(cut, marker_numbers(space)[-2:])
    cut = curved_like(cut, mesh)
    if traits.oriented and mesh.geometric_dimension == mesh.topological_dimension + 1:
        old, new = (Function(VectorFunctionSpace(each, "DG", 0)) for each in (mesh, cut))
        normals = from_its_origin(old.interpolate(CellNormal(mesh)).dat.data_ro)
        new.dat.data_wo[:] = spread(cut, normals, 0, cut.cell_closure[: cut.cell_set.size, -1])
        cut.init_cell_orientations(new)
    values = _at_nodes(cut, fitted, values)
    return VerifyingMesh(cut, values[:, count:], values[:, :count])


def _at_nodes(mesh: Any, fitted: Complex, values: Array) -> Array:
    space = FunctionSpace(mesh, "CG", 1)
    values = values[np.unique(fitted.names, return_index=True)[1]]
    vertices = np.argsort(vertex_nodes(space))[: space.dof_dset.size]
    first = mesh.topology_dm.getDepthStratum(0)[0]
    return spread(mesh, values, len(fitted.cells), first + vertices)
