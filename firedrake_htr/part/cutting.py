"""The first body: the user's mesh, cut where an integrand jumps and along the shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Indices, Mask, Ranks
from ..meshing.conforming import Complex, edges_of, face_marker, oriented
from ..meshing.naming import name_of, pooled
from ..meshing.sharing import bisected_alike, bounding, kinds_of
from ..tape.posing.places import Border, Place
from .parcel import Label, Parcel

#: The least share of an edge on either side of a shape's boundary, and of a condition's border.
MARGIN, BORDER_MARGIN = 0.03, 1e-4


@dataclass(frozen=True, eq=False)
class UsersMesh:
    """This rank's cells in simplices, whose `phi` has a column for each field's level set.

    The other arrays have a row for each of the user's cells.
    """

    simplices: Complex
    markers: dict[int, Mask]
    #: Cells with other numbers here have other data.
    kinds: Indices
    #: For each field, 1 where it is kept, −1 where it is kept out, and else 0.
    kept: Indices
    ranks: Ranks


def cut(users: UsersMesh, in_cells: list[Place], on_facets: list[tuple[Place, Any]]) -> Parcel:
    mesh, dim, ranks = users.simplices, users.simplices.dim, users.ranks
    walls = bounding(mesh, 0 * mesh.origin, ranks)[0]
    # The level sets ride along as further coordinates, and the walls as a marker.
    mesh = replace(
        mesh,
        points=np.column_stack([mesh.points, mesh.phi]),
        phi=np.zeros(len(mesh.points)),
        marked={**mesh.marked, -1: walls},
    )
    borders = [border for place in in_cells for border in place.borders()]
    for border in borders:
        mesh = _along_a_border(mesh, border, mesh.cells, ranks)
    for place, where in on_facets:
        for border in place.borders():
            mesh = _along_a_border(mesh, border, _facets_of(mesh, where), ranks)
    for column in range(dim, mesh.points.shape[1]):
        mesh = _along_a_shape(mesh, column, ranks)
    x, phi = mesh.points[:, :dim], mesh.points[:, dim:]
    kept, inside = users.kept[mesh.origin], phi[mesh.cells].sum(axis=1) > 0
    inside = np.where(kept == 0, inside, kept > 0)
    truths = [place.holds(x[mesh.cells].mean(axis=1)) for place in in_cells]
    marks = {marker: cells[mesh.origin] for marker, cells in users.markers.items()}
    regions, found = _labelled(marks, [kept[:, 0], users.kinds[mesh.origin], *truths], ranks)
    cell_labels = [Label(markers, kept=kept) for markers, (kept, *_) in found]
    mesh = replace(mesh, points=x)
    curved = _curved(mesh, regions, borders, ranks)
    facets, patches, facet_labels = _patches(mesh, on_facets, curved, ranks)
    return Parcel(
        points=x,
        names=mesh.names,
        cells=oriented(x, mesh.cells),
        materials=inside @ 2 ** np.arange(inside.shape[1]),
        regions=regions,
        facets=facets,
        patches=patches,
        cell_labels=cell_labels,
        facet_labels=facet_labels,
    )


def _facets_of(mesh: Complex, where: Any) -> Indices:
    """Those of an integral's markers. Without any, the walls."""
    markers = [-1] if isinstance(where, str) else np.atleast_1d(where).tolist()
    return np.vstack([mesh.cells[:0, 1:], *(mesh.marked[k] for k in markers if k in mesh.marked)])


def _along_a_border(mesh: Complex, border: Border, among: Indices, ranks: Ranks) -> Complex:
    """Cut the edges of some simplices where a smooth function is zero."""
    x, edges = mesh.points[:, : mesh.dim], edges_of(among)
    values = border(x)
    edges = edges[values[edges[:, 0]] * values[edges[:, 1]] < 0]
    (a, b), share = edges.T, np.full(len(edges), 0.5)
    for k in range(2, 48):
        share += np.sign(border(x[a] + share[:, None] * (x[b] - x[a])) * values[a]) / 2**k
    apart = np.abs(share - 0.5) < 0.5 - BORDER_MARGIN
    return bisected_alike(mesh, edges[apart], share[apart], ranks)


def _along_a_shape(mesh: Complex, column: int, ranks: Ranks) -> Complex:
    """Another shape that has the same boundary keeps to it."""
    phi, edges, count = mesh.points[:, column], edges_of(mesh.cells), len(mesh.points)
    edges = edges[phi[edges[:, 0]] * phi[edges[:, 1]] < 0]
    share = phi[edges[:, 0]] / (phi[edges[:, 0]] - phi[edges[:, 1]])
    mesh = bisected_alike(mesh, edges, np.clip(share, MARGIN, 1 - MARGIN), ranks)
    total, ends = ranks.add(np.array([np.abs(phi[edges]).sum(), edges.size]))
    level_sets, size = mesh.points[count:, mesh.dim :], total / max(ends, 1)
    level_sets[np.abs(level_sets + mesh.points[count:, [column]]) < 0.05 * size] = 0
    mesh.points[count:, column] = 0
    return mesh


def _curved(
    mesh: Complex, regions: Indices, borders: list[Border], ranks: Ranks
) -> dict[int, Indices]:
    """In 3D, the facets between regions that are on each of the borders that is no plane.

    Their kinks would hold a part's boundary in place, and fill its mesh with slivers.
    """
    if mesh.dim < 3 or not borders:
        return {}
    facets, walls = bounding(mesh, regions, ranks)
    between, found = facets[~walls], {}
    for number, border in enumerate(borders):
        values = np.abs(border(mesh.points))
        around = np.zeros(len(values))
        np.maximum.at(around, mesh.cells, values[mesh.cells].max(axis=1, keepdims=True))
        own = between[(values <= 20 * BORDER_MARGIN * around)[between].all(axis=1)]
        x = ranks.joined(mesh.points[np.unique(own)])
        if len(x) > 3 and np.linalg.matrix_rank(x - x[0], rtol=1e-3) == 3:
            found[number] = own
    return found


def _patches(
    mesh: Complex, on_facets: list[tuple[Place, Any]], curved: dict[int, Indices], ranks: Ranks
) -> tuple[Indices, Indices, list[Label]]:
    every = np.vstack([*mesh.marked.values(), *curved.values()])
    keys, first = np.unique(name_of(every), return_index=True)
    facets = every[first]

    def among(some: Indices) -> Mask:
        return np.isin(keys, name_of(some))

    markers = sorted({k for some in ranks.comm.allgather([*mesh.marked]) for k in some if k >= 0})
    marks = {marker: among(mesh.marked.get(marker, facets[:0])) for marker in markers}
    centres = mesh.points[facets].mean(axis=1)
    truths = [place.holds(centres) & among(_facets_of(mesh, where)) for place, where in on_facets]
    faces, is_wall, seams = (
        np.full(len(facets), -1),
        among(mesh.marked[-1]),
        np.zeros(len(facets), bool),
    )
    closed = name_of(mesh.names[facets[is_wall]])
    seams[is_wall] = pooled(closed, closed, ranks)[1] > 1
    for marker in (marker for marker in mesh.marked if marker < -1):
        faces[among(mesh.marked[marker])] = face_marker(marker)
    borders = np.full(len(facets), -1)
    for number, some in curved.items():
        borders[among(some) & (faces < 0)] = number
    patches, found = _labelled(marks, [seams, is_wall, faces, borders, *truths], ranks)
    labels = [
        Label(markers, bool(seam), 0, face, border, inner=not (wall or markers))
        for markers, (seam, wall, face, border, *_) in found
    ]
    return facets, patches, labels


def _labelled(
    marks: dict[int, Mask], others: list[Any], ranks: Ranks
) -> tuple[Indices, list[tuple[list[int], list[int]]]]:
    """A number for each combination that occurs; and each one's markers, and its other values."""
    numbers, table = kinds_of(np.column_stack([*others, *marks.values()]).astype(np.intp), ranks)
    count, markers = len(others), np.array([*marks], np.intp)
    return numbers, [(markers[row[count:] > 0].tolist(), row[:count].tolist()) for row in table]
