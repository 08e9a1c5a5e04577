"""The user's cells as simplices: each rank's own, or some of all ranks' on the first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Indices, Ranks
from ..levelset.cells import global_numbers, numbered_cells
from ..levelset.simplices import measures, symmetric_split
from .conforming import Complex, row_numbers, sides
from .markers import marked_faces
from .naming import name_of, pooled


class TooFewCells(ValueError):
    """Across a periodic direction, so that a cell is not known by its corners."""


@dataclass(frozen=True, eq=False)
class CellArrays:
    """For each cell: its vertices, their global numbers, and some values at them."""

    dim: int
    corners: Array
    numbers: Indices
    values: Array
    #: For each marker, arrays with the nodes of a face in each row.
    faces: dict[int, list[Indices]]
    periodic: bool

    @classmethod
    def of(cls, space: Any, values: Array, marked: bool = True) -> CellArrays:
        """This rank's, from values at the owned nodes of CG1. Those may have several columns.

        Unless `marked`, it has no `faces`.
        """
        points, numbers = numbered_cells(space)
        corners = points[:]
        known = np.rint(global_numbers(space).dat.data_ro_with_halos).astype(np.intp)
        order, columns, nodal = np.argsort(known), [], Function(space)
        places = order[np.searchsorted(known, numbers, sorter=order)]
        for column in np.atleast_2d(values.T):
            nodal.dat.data_wo[:] = column
            columns.append(nodal.dat.data_ro_with_halos[places])
        at_corners = np.stack(columns, axis=-1).reshape(*numbers.shape, *values.shape[1:])
        periodic = _is_periodic(corners, numbers, Ranks(space.comm))
        dim, faces = space.mesh().topological_dimension, marked_faces(space) if marked else {}
        return cls(dim, corners, numbers, at_corners, faces, periodic)

    def gathered(self, chosen: Any, ranks: Ranks) -> CellArrays:
        """The chosen cells of all ranks on the first. The others keep their own."""
        corners, numbers, values = (
            ranks.gather(part[chosen].T).T for part in (self.corners, self.numbers, self.values)
        )
        faces: dict[int, list[Indices]] = {}
        for part in ranks.comm.gather(self.faces) or []:
            for marker, groups in part.items():
                faces.setdefault(marker, []).extend(groups)
        return replace(self, corners=corners, numbers=numbers, values=values, faces=faces)

    def volume(self, chosen: Any) -> float:
        split = symmetric_split(self.dim, self.numbers.shape[1])
        return sum(float(measures(part @ self.corners[chosen]).sum()) for part in split)

    def simplices(self) -> Complex:
        """Their `phi` are the values."""
        split = symmetric_split(self.dim, self.numbers.shape[1])
        weights, table = np.unique(split.reshape(-1, split.shape[2]), axis=0, return_inverse=True)
        table = table.reshape(split.shape[:2])
        x = (weights @ self.corners).reshape(-1, self.corners.shape[2])
        # A vertex or a centre is known by the nodes that it is the mean of.
        names = np.column_stack([name_of(self.numbers, row > 0) for row in weights]).ravel()
        _, first, point = np.unique(names, return_index=True, return_inverse=True)
        if self.periodic and len(x):
            copy = np.rint(2**24 * (x - x[first[point]]) / np.ptp(x, axis=0).max())
            point = row_numbers(np.column_stack([copy.astype(np.intp), names]))
            first = np.unique(point, return_index=True)[1]
        point = point.reshape(-1, len(weights))

        cell, row = np.divmod(first, len(weights))
        terms = np.einsum("pi,pi...->p...i", weights[row], self.values[cell])
        # In one order, so that all ranks round alike, and put a point on the same side.
        values = np.sort(terms, axis=-1).cumsum(axis=-1)[..., -1]
        marked = {
            marker: self._facets(groups, weights, sides(table, self.dim), point)
            for marker, groups in self.faces.items()
        }
        cells = point[:, table].reshape(-1, self.dim + 1)
        origin = np.repeat(np.arange(len(point)), len(table))
        return Complex(x[first], values, names[first], cells, marked, origin, self.periodic)

    def _facets(
        self, groups: list[Indices], weights: Array, facets: Indices, point: Indices
    ) -> Indices:
        """The simplices' facets that make up these faces."""
        found = [np.zeros((0, self.dim), np.intp)]
        for group in groups:
            near = np.flatnonzero(np.isin(self.numbers, group).sum(axis=1) >= group.shape[1])
            for facet in facets:
                support = weights[facet].any(axis=0)
                if support.sum() == group.shape[1]:
                    on = np.isin(name_of(self.numbers[near], support), name_of(group))
                    found.append(point[near[on]][:, facet])
        return np.unique(np.sort(np.concatenate(found), axis=1), axis=0)


def closable(part: Complex, ranks: Ranks) -> Complex:
    """A periodic mesh can be closed again only if its simplices are known by their corners."""
    if part.periodic:
        cells = np.sort(part.names[part.cells], axis=1)
        names = name_of(cells), name_of(sides(cells, part.dim))
        copies, neighbours = (pooled(each, each, ranks)[1] for each in names)
        if ranks.any((copies > 1).any() or (neighbours > 2).any() or not np.diff(cells).all()):
            raise TooFewCells(
                "The mesh has under three cells across a periodic direction, too few to cut a part "
                "from. Use three or more."
            )
    return part


def _is_periodic(corners: Array, numbers: Indices, ranks: Ranks) -> bool:
    """Whether a node lies in two places."""
    x = corners.reshape(-1, corners.shape[2])
    nodes, first, node = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    agreed = pooled(nodes, x[first], ranks)[0]
    return ranks.max(np.abs(x - agreed[node])) > 1e-3 * ranks.min(np.ptp(corners, axis=1).max(1))
