"""The boundary's normals, averaged over about a cell.

A facet's own normal jumps whenever the boundary passes a node, and ripples turn it at almost no
cost. A penalty on those normals has a kink at every node, and can be dodged by a saw's teeth.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..algebra.matrices import sparse_rows
from ..algebra.parallel import Array, Indices
from .cut import Cut
from .facets import Facets

#: The weight of a facet's own normal. Without it the discs would overlook corners, and in a film
#: the normals of the two sides would cancel.
OWN = 0.5


class SmoothNormals:
    """Each node has the integral of ψᵢ × the normal, and each facet interpolates those.

    Such a normal depends on φ beyond its own cell. So the facets get further unknowns, numbered
    after the nodes: the interpolated vector's components. `chained` eliminates them.
    """

    def __init__(self, cut: Cut) -> None:
        self._cut, cells, field = cut, cut.cells, cut.cells.field
        self._nodes: int = field.K.mat.getSize()[0]
        self._normals = cut.gradient / cut.slope[:, None]
        self._at_nodes = np.column_stack([cells.local(cut.integrals(n)) for n in self._normals.T])
        self._own = OWN * field.h ** (field.dim - 1)

    def of(self, facets: Facets) -> Facets:
        """Some of this rank's facets of the cut, with these normals."""
        cut, places, axes = self._cut, facets.places, self._normals.shape[1]
        around = self._at_nodes[cut.nodes[places]]
        vectors = np.einsum("fi,fia->fa", cut.means[places], around) + self._own * facets.normals
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        normals = vectors / lengths
        turn = (np.eye(axes) - normals[:, :, None] * normals[:, None]) / lengths[..., None]
        slide = facets.d_centres @ (cut.motions[1][places].transpose(0, 2, 1) @ around)
        further = self._nodes + axes * places[:, None] + np.arange(axes)
        return replace(
            facets,
            normals=normals,
            numbers=np.hstack([facets.numbers, further]),
            d_centres=np.hstack([facets.d_centres, 0 * turn]),
            d_normals=np.hstack([(slide + self._own * facets.d_normals) @ turn, turn]),
            d_areas=np.hstack([facets.d_areas, 0 * normals]),
        )

    def pull(self, numbers: Indices, derivative: Array) -> tuple[Indices, Array]:
        """A derivative in the unknowns `numbers`, as one in φ at some nodes. It is collective."""
        cut, further = self._cut, numbers >= self._nodes
        places = numbers[further] - self._nodes
        vectors = np.bincount(places, derivative[further], self._normals.size)
        each = cut.means * vectors.reshape(self._normals.shape).T[..., None]
        at_nodes = np.array([cut.cells.local(cut.cells.add(cut.nodes, part)) for part in each])
        nodes = cut.nodes[self._firsts]
        chained = np.einsum("aci,caik->ck", at_nodes[:, nodes], self._of_the_cells)
        return (
            np.append(numbers[~further], cut.cells.numbers[nodes]),
            np.append(derivative[~further], chained),
        )

    def chained(self, numbers: Indices, derivatives: Array) -> scipy.sparse.csr_array:
        """The same for rows of derivatives, as a matrix whose columns are all ranks' nodes."""
        cut, nodes, (_, axes, width, _) = self._cut, self._nodes, self._of_the_cells.shape
        corners = cut.cells.numbers[cut.nodes]
        components = axes * corners[:, None] + np.arange(axes)[:, None]
        means = np.broadcast_to(cut.means[:, None], components.shape)
        hats = sparse_rows(components.reshape(-1, width), means, axes * nodes)
        places = components[self._firsts, ..., None], corners[self._firsts, None, None]
        values, rows, columns = map(np.ravel, np.broadcast_arrays(self._of_the_cells, *places))
        integrals = scipy.sparse.csr_array((values, (rows, columns)), (axes * nodes, nodes))
        if not cut.cells.ranks.serial:
            integrals = cut.cells.ranks.comm.allreduce(integrals)
        whole = sparse_rows(numbers, derivatives, nodes + self._normals.size)
        return whole[:, :nodes] + whole[:, nodes:] @ hats @ integrals

    @cached_property
    def _firsts(self) -> Indices:
        """The first facet of each cell."""
        return np.flatnonzero(np.diff(self._cut.owners, prepend=-1))

    @cached_property
    def _of_the_cells(self) -> Array:
        """[cell, axis, i, k]: the derivative in φₖ of the cell's part of node i's integral."""
        cut, normals, (d_centres, hat_gradients) = self._cut, self._normals, self._cut.motions
        tilts = hat_gradients - (hat_gradients @ normals[..., None]) * normals[:, None]
        growth = cut.area_derivatives[..., None] * normals[:, None]
        growth += (cut.areas / cut.slope)[:, None, None] * tilts
        shifts = (cut.areas[:, None] * normals)[:, :, None, None] * d_centres[:, None]
        # The product rule, on the mean of ψᵢ times area × normal.
        left = np.concatenate([cut.means[..., None], hat_gradients], axis=2)
        right = np.concatenate([growth.transpose(0, 2, 1)[..., None], shifts], axis=3)
        return np.add.reduceat(left[:, None] @ right.transpose(0, 1, 3, 2), self._firsts)
