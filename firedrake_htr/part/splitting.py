"""A body with some of its edges split, and what is made that way: a cut, and a thin layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Indices, Mask
from ..meshing.conforming import Complex, bisected, edges_of
from ..meshing.naming import name_of
from ..meshing.sharing import are_sides, bisected_alike
from .body import Body
from .parcel import Parcel

#: The least share of an edge on either side of a cut.
MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Split:
    """The old points keep their numbers in the `parcel`."""

    parcel: Parcel
    #: For each of its cells, the old one that it lies in.
    origin: Indices
    #: It takes any values at the old points to the new ones.
    interpolation: scipy.sparse.csr_array


def cut_back(body: Body, phi: Array) -> Body:
    """Without its material where φ, which is given at its points, is negative."""
    new, goes = _cut(body, body.cells[body.materials > 0], phi)
    return Body.of(replace(new, materials=np.where(goes, 0, new.materials)), body.ranks)


def filled(body: Body, phi: Array, material: int) -> Body:
    """With that material in place of its void where φ is negative."""
    new, goes = _cut(body, body.cells[body.materials == 0], phi)
    materials = np.where(goes & (new.materials == 0), material, new.materials)
    return Body.of(replace(new, materials=materials), body.ranks)


def _cut(body: Body, cells: Indices, phi: Array) -> tuple[Parcel, Mask]:
    """With these cells split along the zeros of φ; and the new cells on its negative side."""
    edges = edges_of(cells)
    edges = edges[phi[edges[:, 0]] * phi[edges[:, 1]] < 0]
    share = np.clip(phi[edges[:, 0]] / (phi[edges[:, 0]] - phi[edges[:, 1]]), MARGIN, 1 - MARGIN)
    parcel = body.parcel()
    new = _parcel_of(bisected_alike(_complex_of(parcel), edges, share, body.ranks), parcel)
    return new, np.isin(new.cells, np.flatnonzero(phi < 0)).any(axis=1)


def with_a_layer(body: Body, share: float) -> Split:
    """With points on either side of the materials' boundary, at this share of the edges there."""
    parcel, edges = body.parcel(), edges_of(body.cells)
    interface = parcel.names[body.interface()]
    across = np.isin(parcel.names[edges], interface).all(axis=1)
    across &= ~np.isin(name_of(parcel.names[edges]), name_of(edges_of(interface)))
    halved = _split(parcel, edges[across], np.full(across.sum(), 0.5))
    edges = edges_of(halved.parcel.cells)
    on = np.isin(halved.parcel.names[edges], interface)
    leaving = on.sum(axis=1) == 1
    found = _split(halved.parcel, edges[leaving], np.where(on[leaving, 0], share, 1 - share))
    interpolation = found.interpolation @ halved.interpolation
    return Split(found.parcel, halved.origin[found.origin], interpolation)


def _split(parcel: Parcel, edges: Indices, share: Array) -> Split:
    """The ranks must have chosen their common edges alike."""
    count, mesh = len(parcel.points), bisected(_complex_of(parcel), edges, share)
    weights, rows = np.column_stack([1 - share, share]).ravel(), np.arange(len(edges)).repeat(2)
    between = scipy.sparse.csr_array((weights, (rows, edges.ravel())), (len(edges), count))
    interpolation = scipy.sparse.vstack([scipy.sparse.eye_array(count), between])
    return Split(_parcel_of(mesh, parcel), mesh.origin, scipy.sparse.csr_array(interpolation))


def _complex_of(parcel: Parcel) -> Complex:
    """Its markers are the patches."""
    own, patches = are_sides(parcel.facets, parcel.cells), range(len(parcel.facet_labels))
    return parcel.complex({k: parcel.facets[own & (parcel.patches == k)] for k in patches})


def _parcel_of(mesh: Complex, old: Parcel) -> Parcel:
    return replace(
        old,
        points=mesh.points,
        names=mesh.names,
        cells=mesh.cells,
        materials=old.materials[mesh.origin],
        regions=old.regions[mesh.origin],
        facets=np.vstack([*mesh.marked.values()]),
        patches=np.repeat([*mesh.marked], [*map(len, mesh.marked.values())]),
    )
