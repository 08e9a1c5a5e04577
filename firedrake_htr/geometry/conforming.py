"""A whole mesh of simplices on one rank, and its division along the boundary of a shape."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Indices, Ranks
from .cells import numbered_cells, symmetric_split
from .level_set import determinants
from .markers import marked_faces


class TooFewCells(ValueError):
    """Across a periodic direction, so that a cell is not known by its corners."""


@dataclass(frozen=True, eq=False)
class Complex:
    """Simplices with a level set, and the marked facets by their marker.

    A periodic mesh is cut open along its seams. Points that are one in it share a `twin` number.
    """

    points: Array
    phi: Array
    twin: Indices
    cells: Indices
    marked: dict[int, Indices]
    #: For each cell, the cell of the user's mesh that it lies in, counted rank after rank.
    origin: Indices

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def materials(self) -> Indices:
        """1 for the shape's cells and 2 for the rest, once the mesh has been divided."""
        return np.where((self.phi[self.cells] > 0).any(axis=1), 1, 2)

    @property
    def inside(self) -> Indices:
        return self.cells[self.materials == 1]


def gathered(level_set: Function) -> Complex | None:
    """The level set's mesh, split into simplices, on the first rank. The others get None."""
    return gathered_values(level_set.function_space(), level_set.dat.data_ro)


def gathered_values(space: Any, values: Array) -> Complex | None:
    """The same for the values at the owned nodes of CG1. With several columns, `phi` has them."""
    ranks = Ranks(space.comm)
    corners, numbers, phi = (ranks.gather(part.T).T for part in (*numbered_cells(space), values))
    faces, dim = marked_faces(space), space.mesh().topological_dimension
    return ranks.on_root(lambda: _split(dim, corners, numbers, phi, faces))


def closable(whole: Complex) -> Complex:
    """A periodic mesh can be closed again only if its simplices are known by their corners."""
    if whole.dim < whole.points.shape[1] and whole.twin.max() + 1 == len(whole.twin):
        return whole  # Three sheets of a surface may meet in an edge.
    cells = np.sort(whole.twin[whole.cells], axis=1)
    twice = row_numbers(cells).max() + 1 < len(cells) or not np.diff(cells, axis=1).all()
    if twice or np.bincount(row_numbers(sides(cells, whole.dim))).max() > 2:
        raise TooFewCells(
            "The mesh has under three cells across a periodic direction, too few to cut a part "
            "from. Use three or more."
        )
    return whole


def divided(whole: Complex, margin: float) -> tuple[Complex, Indices]:
    """Put a point where φ changes sign along an edge, at least `margin` of it from either end.

    The new points come last, with φ = 0, and the edges that they lie on are returned.
    """
    phi = np.where(whole.phi == 0, -1e-300, whole.phi)
    edges = sides(whole.cells[np.ptp(np.sign(phi)[whole.cells], axis=1) > 0], 2)
    edges = np.unique(np.sort(edges[(phi[edges] > 0).sum(axis=1) == 1], axis=1), axis=0)
    a, b = edges.T
    share = np.clip(phi[a] / (phi[a] - phi[b]), margin, 1 - margin)
    return bisected(replace(whole, phi=phi), edges, share), edges


def bisected(whole: Complex, edges: Indices, share: Array) -> Complex:
    """Put a point with φ = 0 at this share of each edge. The edges and their ends are sorted.

    Every cell splits its edges in one order, the longest first, and so fits its neighbours.
    """
    x, count, (a, b) = whole.points, len(whole.points), edges.T
    twin = row_numbers(np.sort(whole.twin[edges], axis=1))
    length = np.zeros(len(edges))
    length[twin] = np.linalg.norm(x[b] - x[a], axis=1).astype(np.float32)
    turn = np.append(np.argsort(np.lexsort([twin, -length[twin]])), len(edges))
    total = count + len(edges)
    keys, touched = np.append(a * total + b, total**2), np.isin(np.arange(total), edges)

    def split(simplices: Indices) -> tuple[Indices, Indices]:
        """The parts, and the simplex that each comes from."""
        pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
        source, finished, sources = np.arange(len(simplices)), [], []
        while len(simplices) and len(pairs):
            both = touched[simplices][:, pairs].all(axis=2)
            cell, pair = np.nonzero(both)
            wanted = np.sort(simplices[cell[:, None], pairs[pair]], axis=1) @ [total, 1]
            edge, found = np.full(both.shape, len(edges)), np.searchsorted(keys, wanted)
            edge[both] = np.where(keys[found] == wanted, found, len(edges))
            more = (edge < len(edges)).any(axis=1)
            finished.append(simplices[~more])
            sources.append(source[~more])
            simplices, edge = simplices[more], edge[more]
            rows, first = np.arange(len(simplices)), turn[edge].argmin(axis=1)
            halves = [simplices.copy(), simplices.copy()]
            for half, end in zip(halves, pairs[first].T, strict=True):
                half[rows, end] = count + edge[rows, first]
            simplices, source = np.concatenate(halves), np.tile(source[more], 2)
        return np.concatenate([*finished, simplices]), np.concatenate([*sources, source])

    cells, source = split(whole.cells)
    return Complex(
        np.concatenate([x, x[a] + share[:, None] * (x[b] - x[a])]),
        np.append(whole.phi, np.zeros(len(edges))),
        np.append(whole.twin, whole.twin.max() + 1 + twin),
        cells,
        {marker: split(facets)[0] for marker, facets in whole.marked.items()},
        whole.origin[source],
    )


def sides(simplices: Indices, corners: int) -> Indices:
    """Each simplex's faces with this many corners, one simplex after another."""
    choices = np.array(list(itertools.combinations(range(simplices.shape[1]), corners)))
    return simplices[:, choices].reshape(-1, corners)


def rim(simplices: Indices) -> tuple[Indices, Indices]:
    """The facets that belong to one simplex only, and that simplex's remaining corner."""
    facets = sides(simplices, simplices.shape[1] - 1)
    numbers = row_numbers(np.sort(facets, axis=1))
    single = np.bincount(numbers)[numbers] == 1
    return facets[single], simplices[:, ::-1].ravel()[single]


def oriented(points: Array, simplices: Indices) -> Indices:
    """The simplices with a positive orientation, where they fill their space and so have one."""
    if simplices.shape[1] <= points.shape[1]:
        return simplices
    turned = determinants(points[simplices[:, 1:]] - points[simplices[:, :1]]) < 0
    result = simplices.copy()
    result[turned, -2:] = simplices[turned, :-3:-1]
    return result


def row_numbers(rows: Indices | Array) -> Indices:
    """Consecutive numbers from 0, the same for equal rows."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.intp)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def _split(
    dim: int, corners: Array, numbers: Indices, phi: Array, faces: dict[int, list[Indices]]
) -> Complex:
    split = symmetric_split(dim, numbers.shape[1])
    weights, table = np.unique(split.reshape(-1, split.shape[2]), axis=0, return_inverse=True)
    table = table.reshape(split.shape[:2])
    x = (weights @ corners).reshape(-1, corners.shape[2])
    # A vertex or a centre is known by the nodes that it is the mean of.
    supports = np.sort(np.where(weights > 0, numbers[:, None], -1), axis=2)
    twin = row_numbers(supports.reshape(-1, numbers.shape[1]))
    any_copy = np.empty_like(x)
    any_copy[twin] = x
    copy = np.rint(2**24 * (x - any_copy[twin]) / np.ptp(x, axis=0).max())
    point = row_numbers(np.column_stack([copy.astype(np.intp), twin]))
    first = np.unique(point, return_index=True)[1]
    point = point.reshape(len(numbers), -1)

    marked = {}
    for marker, groups in faces.items():
        found = []
        for group in groups:
            near = np.flatnonzero(np.isin(numbers, group).sum(axis=1) >= group.shape[1])
            for facet in sides(table, dim):
                support = np.flatnonzero(weights[facet].sum(axis=0))
                if len(support) == group.shape[1]:
                    keys = np.concatenate([group, numbers[near][:, support]])
                    keys = row_numbers(np.sort(keys, axis=1))
                    found.append(
                        point[near[np.isin(keys[len(group) :], keys[: len(group)])]][:, facet]
                    )
        marked[marker] = np.unique(np.sort(np.concatenate(found), axis=1), axis=0)
    values = np.einsum("pi,ci...->cp...", weights, phi[numbers]).reshape(-1, *phi.shape[1:])
    cells, origin = point[:, table].reshape(-1, dim + 1), np.repeat(range(len(numbers)), len(table))
    return Complex(x[first], values[first], twin[first], cells, marked, origin)
