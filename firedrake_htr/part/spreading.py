"""A body as a Firedrake mesh on all ranks, and the way between the two."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Mask
from ..meshing.joining import joined, own_cells
from ..meshing.naming import name_of
from ..meshing.plex import overlap_of
from ..meshing.sharing import kinds_of
from ..tape.peak_block import heights_of
from .background import has_few_kinds
from .body import Body
from .parcel import Parcel, by_marker


class SpreadBody:
    """`mesh` has the `chosen` cells, and the markers and the overlap of the `users`.

    The `parcel` is this rank's of the body. Its cells may have been split, and its new points last.
    """

    def __init__(self, body: Body, parcel: Parcel, chosen: Mask, users: Any) -> None:
        self._body, self._parcel, self._ranks = body, parcel, body.ranks
        own = own_cells(parcel.complex(parcel.marked_facets()), chosen)
        regions = by_marker(parcel.cell_labels, parcel.regions[chosen])
        self.mesh = mesh = joined(own, body.ranks, regions, overlap_type=overlap_of(users))
        x = mesh.coordinates
        local = KDTree(parcel.points).query(x.dat.data_ro_with_halos)[1]
        self._points, self._corners = local[: len(x.dat.data_ro)], local[x.cell_node_map().values]
        self.cellwise = FunctionSpace(mesh, "DG", 0)
        names, cells = name_of(parcel.cells), np.empty(len(self._corners), np.intp)
        order = np.argsort(names)
        found = order[np.searchsorted(names, name_of(self._corners), sorter=order)]
        cells[self.cellwise.cell_node_map().values[:, 0]] = found
        self._cells = cells

    def coordinates(self, points: Array) -> Array:
        """This rank's, as one vector."""
        return points[self._points].ravel()

    def pulled(self, derivative: Array) -> Array:
        """The chain rule for `coordinates`."""
        total = np.zeros_like(self._parcel.points)
        np.add.at(total, self._points, derivative.reshape(-1, self._body.dim))
        return self._body.summed(total)

    def function(self, values: Array) -> Function:
        """From a value for each of the parcel's cells."""
        function = Function(self.cellwise)
        function.dat.data_wo[:] = values[self._cells]
        return function

    def at_nodes(self, values: Array) -> Array:
        """For this rank's nodes of CG1, from the parcel's points."""
        space = FunctionSpace(self.mesh, "CG", 1)
        found = np.empty(space.node_set.total_size)
        found[space.cell_node_map().values] = values[self._corners]
        return found[: space.node_set.size]

    def even_out(self, data: Function) -> None:
        """Give all cells of each region the commonest of its values, which are one for each cell.

        The user's cells are not quite in the regions that a curved face bounds.
        """
        regions, values = (
            self._parcel.regions[self._cells],
            data.dat.data.reshape(-1, data.dat.cdim),
        )
        if has_few_kinds(values, self._ranks):
            numbers, kinds = kinds_of(np.column_stack([regions, values]), self._ranks)
            counts = self._ranks.add(np.bincount(numbers, minlength=len(kinds)))
            for region, *value in kinds[np.argsort(counts, kind="stable")]:
                values[regions == region] = value

    def heights(self, blocks: list[Any], cells: Mask | None) -> Array | None:
        """At each point, those of the peaks among some blocks that were taped on the mesh."""
        found = heights_of(blocks, None if cells is None else cells[self._cells].astype(float))
        return None if found is None else self.at_points(found)

    def at_points(self, values: Array) -> Array:
        """For each of the parcel's points, from this rank's nodes of CG1."""
        nodal = Function(FunctionSpace(self.mesh, "CG", 1))
        nodal.dat.data_wo[:] = values
        found = np.full(len(self._parcel.points), -np.inf)
        found[self._corners] = nodal.dat.data_ro_with_halos[nodal.cell_node_map().values]
        return self._body.highest(found)
