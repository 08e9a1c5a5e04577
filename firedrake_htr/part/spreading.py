"""A body as a Firedrake mesh on all ranks, and the way between the two."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Mask, Ranks
from ..meshing.joining import spread_mesh
from ..meshing.naming import name_of
from ..meshing.plex import overlap_of
from ..tape.peak_block import heights_of
from .background import MOST_KINDS
from .body import Body


class SpreadBody:
    """`mesh` has the `chosen` cells, and the markers, the ranks and the overlap of the `users`."""

    def __init__(self, body: Body, chosen: Mask, users: Any) -> None:
        ranks, overlap = Ranks(users.comm), overlap_of(users)
        whole = replace(body.fitted(0, 0), cells=body.cells[chosen], marked=body.marked_facets())
        regions = {marker: cells[chosen] for marker, cells in body.marked_cells().items()}
        self.mesh = mesh = spread_mesh(whole, regions, ranks, overlap_type=overlap)
        self.count = len(whole.cells)
        self._ranks, self._body, x = ranks, body, mesh.coordinates
        local = KDTree(body.points).query(x.dat.data_ro_with_halos)[1]
        self._points, self._corners = local[: len(x.dat.data_ro)], local[x.cell_node_map().values]
        self._with_halo = local[x.cell_node_map().values_with_halo]
        self.cellwise = FunctionSpace(mesh, "DG", 0)
        names, cells = name_of(body.cells), np.empty(len(self._corners), np.intp)
        order = np.argsort(names)
        found = order[np.searchsorted(names, name_of(self._corners), sorter=order)]
        cells[self.cellwise.cell_node_map().values[:, 0]] = found
        self._cells = cells

    def coordinates(self, points: Array) -> Array:
        """This rank's, as one vector."""
        return points[self._points].ravel()

    def pulled(self, derivative: Array) -> Array:
        """The chain rule for `coordinates`."""
        total = np.zeros_like(self._body.points)
        np.add.at(total, self._points, derivative.reshape(-1, self._body.dim))
        return self._ranks.add(total)

    def function(self, values: Array) -> Function:
        """From a value for each of the body's cells."""
        function = Function(self.cellwise)
        function.dat.data_wo[:] = values[self._cells]
        return function

    def at_nodes(self, values: Array) -> Array:
        """For this rank's nodes of CG1, from the body's points."""
        space = FunctionSpace(self.mesh, "CG", 1)
        found = np.empty(space.node_set.total_size)
        found[space.cell_node_map().values_with_halo] = values[self._with_halo]
        return found[: space.node_set.size]

    def even_out(self, data: Function) -> None:
        """Give all cells of each region the commonest of its values, which are one for each cell.

        The user's cells are not quite in the regions that a curved face bounds.
        """
        regions, values = self._body.regions[self._cells], data.dat.data.reshape(-1, data.dat.cdim)
        rows = self._ranks.comm.allgather(np.column_stack([regions, values]))
        kinds, counts = np.unique(np.vstack(rows), axis=0, return_counts=True)
        if len(np.unique(kinds[:, 1:], axis=0)) <= MOST_KINDS:
            for region, *value in kinds[np.argsort(counts, kind="stable")]:
                values[regions == region] = value

    def heights(self, blocks: list[Any], cells: Mask | None) -> Array | None:
        """At each point, those of the peaks among some blocks that were taped on the mesh."""
        found = heights_of(blocks, None if cells is None else cells[self._cells].astype(float))
        return None if found is None else self.at_points(found)

    def at_points(self, values: Array) -> Array:
        """For each of the body's points, from this rank's nodes of CG1."""
        nodal = Function(FunctionSpace(self.mesh, "CG", 1))
        nodal.dat.data_wo[:] = values
        found = np.full(len(self._body.points), -np.inf)
        found[self._corners] = nodal.dat.data_ro_with_halos[nodal.cell_node_map().values]
        return np.max(self._ranks.comm.allgather(found), axis=0)
