"""A mesh of simplices, or one rank's part of it, and its division along the boundary of a shape.

Each choice depends on lengths and on the points' names alone, so the ranks' parts fit together.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from ..levelset.simplices import determinants
from .naming import name_of

#: The marker of the facets around kept cells, which face away from those.
KEPT = -1


@dataclass(frozen=True, eq=False)
class Complex:
    """Simplices with a level set, and the marked facets by their marker.

    A periodic mesh is cut open along its seams. Points that are one in it share their name.
    The negative markers are not the user's: see `KEPT` and `face_marker`.
    """

    points: Array
    phi: Array
    names: Indices
    cells: Indices
    marked: dict[int, Indices]
    #: For each cell, the cell of the user's mesh that it lies in.
    origin: Indices
    periodic: bool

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


@dataclass(frozen=True, eq=False)
class Fitted(Complex):
    """One whose cells are each of one material already, so that it needs no level set."""

    solid: Mask

    @property
    def materials(self) -> Indices:
        return np.where(self.solid, 1, 2)


def face_marker(face: int) -> int:
    """That of the facets on a face of the CAD geometry; and back from that marker to the face."""
    return -2 - face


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
    names = name_of(whole.names[edges])
    _, first, copy = np.unique(names, return_index=True, return_inverse=True)
    length = np.linalg.norm(x[b] - x[a], axis=1).astype(np.float32)[first[copy]]
    turn = np.append(np.argsort(np.lexsort([names, -length])), len(edges))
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
        np.append(whole.names, names),
        cells,
        {marker: split(facets)[0] for marker, facets in whole.marked.items()},
        whole.origin[source],
        whole.periodic,
    )


def sides(simplices: Indices, corners: int) -> Indices:
    """Each simplex's faces with this many corners, one simplex after another."""
    choices = np.array(list(itertools.combinations(range(simplices.shape[1]), corners)))
    return simplices[:, choices].reshape(-1, corners)


def edges_of(simplices: Indices) -> Indices:
    """Each once. They and their ends are sorted."""
    ends = np.sort(sides(simplices, 2), axis=1)
    count = ends.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique(ends @ [count, 1]), count))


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
