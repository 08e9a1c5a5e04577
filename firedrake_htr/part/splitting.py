"""A body with some of its edges split, and what is made that way: a cut, and a thin layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Indices, Mask
from ..meshing.conforming import Complex, bisected, edges_of
from ..meshing.naming import name_of
from .body import Body

#: The least share of an edge on either side of a cut.
MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Split:
    """The old points keep their numbers in the `body`."""

    body: Body
    #: For each of its cells, the old one that it lies in.
    origin: Indices
    #: It takes any values at the old points to the new ones.
    interpolation: scipy.sparse.csr_array


def cut_back(body: Body, phi: Array) -> Body:
    """Without its material where φ, which is given at its points, is negative."""
    new, goes = _cut(body, body.cells[body.materials > 0], phi)
    return replace(new, materials=np.where(goes, 0, new.materials))


def filled(body: Body, phi: Array, material: int) -> Body:
    """With that material in place of its void where φ is negative."""
    new, goes = _cut(body, body.cells[body.materials == 0], phi)
    return replace(new, materials=np.where(goes & (new.materials == 0), material, new.materials))


def _cut(body: Body, cells: Indices, phi: Array) -> tuple[Body, Mask]:
    """With these cells split along the zeros of φ; and the new cells on its negative side."""
    edges = edges_of(cells)
    edges = edges[phi[edges[:, 0]] * phi[edges[:, 1]] < 0]
    share = np.clip(phi[edges[:, 0]] / (phi[edges[:, 0]] - phi[edges[:, 1]]), MARGIN, 1 - MARGIN)
    new = _split(body, edges, share).body
    return new, np.isin(new.cells, np.flatnonzero(phi < 0)).any(axis=1)


def with_a_layer(body: Body, share: float) -> Split:
    """With points on either side of the materials' boundary, at this share of the edges there."""
    interface, edges = body.interface(), edges_of(body.cells)
    across = np.isin(body.twins[edges], body.twins[interface]).all(axis=1)
    across &= ~np.isin(name_of(body.twins[edges]), name_of(body.twins[edges_of(interface)]))
    halved = _split(body, edges[across], np.full(across.sum(), 0.5))
    edges = edges_of(halved.body.cells)
    on = np.isin(halved.body.twins[edges], body.twins[interface])
    leaving = on.sum(axis=1) == 1
    found = _split(halved.body, edges[leaving], np.where(on[leaving, 0], share, 1 - share))
    interpolation = found.interpolation @ halved.interpolation
    return Split(found.body, halved.origin[found.origin], interpolation)


def _split(body: Body, edges: Indices, share: Array) -> Split:
    count, periodic = len(body.points), bool(body.of_patches("seam").any())
    patches = {k: body.facets[body.patches == k] for k in range(len(body.facet_labels))}
    origin = np.arange(len(body.cells))
    whole = Complex(body.points, np.zeros(count), body.twins, body.cells, patches, origin, periodic)
    whole = bisected(whole, edges, share)
    _, first, same = np.unique(whole.names, return_index=True, return_inverse=True)
    new = replace(
        body,
        points=whole.points,
        twins=first[same],
        cells=whole.cells,
        materials=body.materials[whole.origin],
        regions=body.regions[whole.origin],
        facets=np.vstack([*whole.marked.values()]),
        patches=np.repeat([*whole.marked], [*map(len, whole.marked.values())]),
    )
    weights, rows = np.column_stack([1 - share, share]).ravel(), np.arange(len(edges)).repeat(2)
    between = scipy.sparse.csr_array((weights, (rows, edges.ravel())), (len(edges), count))
    kept = scipy.sparse.eye_array(count)
    return Split(new, whole.origin, scipy.sparse.csr_array(scipy.sparse.vstack([kept, between])))
