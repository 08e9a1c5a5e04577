"""The connected pieces of a shape."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components

from ..algebra.parallel import Array, Indices, Mask
from .cells import Cells
from .cut import Cut


class Pieces:
    """Those of a shape. Each array that it returns has an entry for every piece, on every rank."""

    def __init__(self, cut: Cut) -> None:
        self._cut, cells = cut, cut.cells
        #: The piece that each node is in, or −1.
        self.numbers, self._count = piece_numbers(cells, cut.phi)
        facets = cells.local(self.numbers)[cut.nodes].max(axis=1)
        self.perimeters = self._totals(facets.astype(np.intp), cut.costs)
        rims = cells.largest(cut.nodes, np.broadcast_to(facets[:, None], cut.nodes.shape))
        self._owners = np.where(cut.phi > 0, self.numbers, np.maximum(rims, -1)).astype(np.intp)

    def sums(self, values: ArrayLike) -> Array:
        """Over the nodes inside."""
        return self._totals(self.numbers, values)

    def integrals(self, derivative: Array) -> Array:
        """The derivative times the fractions."""
        return self._totals(self._owners, derivative * self._cut.fractions)

    def fractions(self, piece: int) -> Array:
        return self._cut.fractions * (self._owners == piece)

    def alone(self, piece: int) -> Array:
        """The level set without the other pieces."""
        phi = self._cut.phi
        return np.where(self.numbers == piece, phi, -np.abs(phi))

    def _totals(self, owners: Indices, values: ArrayLike) -> Array:
        local = np.bincount(owners + 1, np.asarray(values, float), self._count + 1)[1:]
        return self._cut.cells.ranks.add(local)


def piece_numbers(cells: Cells, phi: Array) -> tuple[Indices, int]:
    """The piece of {φ > 0} that each node is in, from 0, or −1 outside; and how many there are."""
    local = cells.local(phi)
    group = _local_groups(cells, local)
    everyone = np.arange(len(local))
    # Each piece takes the largest number among its nodes, passed on from rank to rank.
    name = cells.owned_numbers.astype(float)
    while True:
        largest = np.full(len(local), -1.0)
        np.maximum.at(largest, group, cells.local(name))
        name, before = cells.largest(everyone, largest[group]), name
        if not cells.ranks.count(name != before):
            break
    leaders = name[(name == cells.owned_numbers) & (phi > 0)]
    names = np.concatenate(cells.ranks.comm.allgather(leaders))
    return np.where(phi > 0, np.searchsorted(names, name), -1), len(names)


def _local_groups(cells: Cells, phi: Array) -> Indices:
    """Two nodes are joined by an edge, or through a centre that is inside."""
    count = cells.count(phi > 0)
    whole = cells.nodes[count == cells.nodes.shape[1]].astype(np.int32)
    nodes = cells.nodes[(count > 0) & (count < cells.nodes.shape[1])]
    values, links = phi[nodes], [[whole[:, 0], others] for others in whole.T[1:]]
    for weights in cells.type.junctions:
        among = np.flatnonzero(weights)
        inside = values[:, among] > 0
        joined = inside & (values @ weights > 0)[:, None]
        first = nodes[np.arange(len(nodes)), among[inside.argmax(axis=1)]]
        cell, k = np.nonzero(joined)
        links.append([first[cell], nodes[cell, among[k]]])
    rows, columns = (np.concatenate(ends, dtype=np.int32) for ends in zip(*links, strict=True))
    graph = scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (len(phi),) * 2)
    return connected_components(graph, directed=False)[1]


def bridges(cells: Cells, phi: Array, allowed: Mask) -> Mask:
    """Outside nodes, of those allowed, that join pieces across gaps of one node or two.

    Two pieces get one bridge, where φ is largest, and none if others already join them.
    """
    piece, count = piece_numbers(cells, phi)
    if count < 2:
        return np.zeros_like(allowed)
    local = cells.local(phi * (1 + 1e-4 * cells.tiebreak))
    label, open_ = cells.local(piece), cells.local(allowed & (phi <= 0)) > 0
    edges = cells.nodes[open_[cells.nodes].any(axis=1)][:, cells.type.edges].reshape(-1, 2)
    edges = np.concatenate([edges, edges[:, ::-1]])
    # An open node takes the number of a piece beside it. A bridge is where two numbers meet.
    shore = edges[open_[edges[:, 0]] & (label[edges[:, 1]] >= 0)]
    label = np.maximum(label, cells.local(cells.largest(shore[:, 0], label[shore[:, 1]])))
    ends = label[edges]
    edges = edges[open_[edges[:, 0]] & (ends.min(axis=1) >= 0) & (ends[:, 0] != ends[:, 1])]
    depth = np.maximum(-local[edges], 0).sum(axis=1)
    offers = np.column_stack([depth, label[edges], cells.numbers[edges]])
    offers = np.concatenate(cells.ranks.comm.allgather(offers))
    joined, chosen = DisjointSet(range(count)), []
    for one, other, *nodes in offers[np.argsort(offers[:, 0]), 1:].astype(int).tolist():
        if joined.merge(one, other):
            chosen += nodes
    return np.isin(cells.owned_numbers, chosen) & (phi <= 0)


def specks(cells: Cells, phi: Array) -> int:
    """How many pieces are under three nodes across. The largest is never a speck."""
    piece, count = piece_numbers(cells, phi)
    nodes = cells.ranks.add(np.bincount(piece + 1, minlength=count + 1))[1:]
    return int(np.count_nonzero(nodes < min(3**cells.field.dim, nodes.max(initial=0))))
