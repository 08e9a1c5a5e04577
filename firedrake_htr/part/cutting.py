"""The first body: the user's mesh, cut where an integrand jumps and along the shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from ..meshing.conforming import (
    Complex,
    bisected,
    edges_of,
    face_marker,
    oriented,
    rim,
    row_numbers,
    sides,
)
from ..meshing.naming import name_of
from ..tape.posing.places import Border, Place
from .body import Body, Label

#: The least share of an edge on either side of a shape's boundary, and of a condition's border.
MARGIN, BORDER_MARGIN = 0.03, 1e-4


@dataclass(frozen=True, eq=False)
class UsersMesh:
    """All of it in simplices, whose `phi` has a column for each field's level set.

    The other arrays have a row for each of the user's cells.
    """

    simplices: Complex
    markers: dict[int, Mask]
    #: Cells with other numbers here have other data.
    kinds: Indices
    #: For each field, 1 where it is kept, −1 where it is kept out, and else 0.
    kept: Indices


def cut(users: UsersMesh, in_cells: list[Place], on_facets: list[tuple[Place, Any]]) -> Body:
    mesh, dim = users.simplices, users.simplices.dim
    walls = rim(mesh.cells)[0]
    # The level sets ride along as further coordinates, and the walls as a marker.
    mesh = replace(
        mesh,
        points=np.column_stack([mesh.points, mesh.phi]),
        phi=np.zeros(len(mesh.points)),
        marked={**mesh.marked, -1: walls},
    )
    borders = [border for place in in_cells for border in place.borders()]
    for border in borders:
        mesh = _along_a_border(mesh, border, mesh.cells)
    for place, where in on_facets:
        for border in place.borders():
            mesh = _along_a_border(mesh, border, _facets_of(mesh, where))
    for column in range(dim, mesh.points.shape[1]):
        mesh = _along_a_shape(mesh, column)
    x, phi = mesh.points[:, :dim], mesh.points[:, dim:]
    kept, inside = users.kept[mesh.origin], phi[mesh.cells].sum(axis=1) > 0
    inside = np.where(kept == 0, inside, kept > 0)
    truths = [place.holds(x[mesh.cells].mean(axis=1)) for place in in_cells]
    marks = {marker: cells[mesh.origin] for marker, cells in users.markers.items()}
    regions, cell_labels = _labelled(marks, [users.kinds[mesh.origin], *truths])
    first = np.unique(regions, return_index=True)[1]
    cell_labels = [
        replace(x, kept=int(kept[k, 0])) for x, k in zip(cell_labels, first, strict=True)
    ]
    mesh = replace(mesh, points=x)
    facets, patches, facet_labels = _patches(mesh, on_facets, _curved(mesh, regions, borders))
    _, first, same = np.unique(mesh.names, return_index=True, return_inverse=True)
    return Body(
        points=x,
        twins=first[same],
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


def _with_twins(mesh: Complex, edges: Indices, share: Array) -> Complex:
    """An edge on a seam is split on both of its sides."""
    if mesh.periodic and len(edges):
        every = edges_of(mesh.cells)
        wanted, names = name_of(mesh.names[edges]), name_of(mesh.names[every])
        chosen = np.isin(names, wanted)
        order = np.argsort(wanted)
        like = order[np.searchsorted(wanted, names[chosen], sorter=order)]
        same_way = mesh.names[every[chosen, 0]] == mesh.names[edges[like, 0]]
        edges, share = every[chosen], np.where(same_way, share[like], 1 - share[like])
    return bisected(mesh, edges, share) if len(edges) else mesh


def _along_a_border(mesh: Complex, border: Border, among: Indices) -> Complex:
    """Cut the edges of some simplices where a smooth function is zero."""
    x, edges = mesh.points[:, : mesh.dim], edges_of(among)
    values = border(x)
    edges = edges[values[edges[:, 0]] * values[edges[:, 1]] < 0]
    (a, b), share = edges.T, np.full(len(edges), 0.5)
    for k in range(2, 48):
        share += np.sign(border(x[a] + share[:, None] * (x[b] - x[a])) * values[a]) / 2**k
    apart = np.abs(share - 0.5) < 0.5 - BORDER_MARGIN
    return _with_twins(mesh, edges[apart], share[apart])


def _along_a_shape(mesh: Complex, column: int) -> Complex:
    """Another shape that has the same boundary keeps to it."""
    phi, edges, count = mesh.points[:, column], edges_of(mesh.cells), len(mesh.points)
    edges = edges[phi[edges[:, 0]] * phi[edges[:, 1]] < 0]
    share = phi[edges[:, 0]] / (phi[edges[:, 0]] - phi[edges[:, 1]])
    mesh = _with_twins(mesh, edges, np.clip(share, MARGIN, 1 - MARGIN))
    level_sets, size = (
        mesh.points[count:, mesh.dim :],
        np.abs(phi[edges]).mean() if len(edges) else 0,
    )
    level_sets[np.abs(level_sets + mesh.points[count:, [column]]) < 0.05 * size] = 0
    mesh.points[count:, column] = 0
    return mesh


def _curved(mesh: Complex, regions: Indices, borders: list[Border]) -> dict[int, Indices]:
    """In 3D, the facets between regions that are on each of the borders that is no plane.

    Their kinks would hold a part's boundary in place, and fill its mesh with slivers.
    """
    if mesh.dim < 3 or not borders:
        return {}
    every, found = sides(mesh.cells, 3), {}
    numbers, behind = row_numbers(np.sort(every, axis=1)), regions.repeat(4)
    first = np.unique(numbers, return_index=True)[1]
    between = first[np.bincount(numbers, behind != behind[first][numbers]) > 0]
    for number, border in enumerate(borders):
        values = np.abs(border(mesh.points))
        around = np.zeros(len(values))
        np.maximum.at(around, mesh.cells, values[mesh.cells].max(axis=1, keepdims=True))
        own = every[between][(values <= 20 * BORDER_MARGIN * around)[every[between]].all(axis=1)]
        x = mesh.points[np.unique(own)]
        if len(x) > 3 and np.linalg.matrix_rank(x - x[0], rtol=1e-3) == 3:
            found[number] = own
    return found


def _patches(
    mesh: Complex, on_facets: list[tuple[Place, Any]], curved: dict[int, Indices]
) -> tuple[Indices, Indices, list[Label]]:
    every = np.vstack([*mesh.marked.values(), *curved.values()])
    keys, first = np.unique(name_of(every), return_index=True)
    facets = every[first]

    def among(some: Indices) -> Mask:
        return np.isin(keys, name_of(some))

    marks = {marker: among(some) for marker, some in mesh.marked.items() if marker >= 0}
    centres = mesh.points[facets].mean(axis=1)
    truths = [place.holds(centres) & among(_facets_of(mesh, where)) for place, where in on_facets]
    _, closed, count = np.unique(name_of(mesh.names[facets]), False, True, True)
    seams = count[closed] > 1
    faces, is_wall = np.full(len(facets), -1), among(mesh.marked[-1])
    for marker in (marker for marker in mesh.marked if marker < -1):
        faces[among(mesh.marked[marker])] = face_marker(marker)
    borders = np.full(len(facets), -1)
    for number, some in curved.items():
        borders[among(some) & (faces < 0)] = number
    patches, labels = _labelled(marks, [seams, is_wall, faces, borders, *truths])
    labels = [
        Label(
            x.markers,
            bool(seams[k]),
            0,
            int(faces[k]),
            int(borders[k]),
            not (is_wall[k] or x.markers),
        )
        for x, k in zip(labels, np.unique(patches, return_index=True)[1], strict=True)
    ]
    return facets, patches, labels


def _labelled(marks: dict[int, Mask], others: list[Any]) -> tuple[Indices, list[Label]]:
    """A number for each combination of markers and other values that occurs, and its label."""
    numbers = row_numbers(np.column_stack([*others, *marks.values()]).astype(np.intp))
    first = np.unique(numbers, return_index=True)[1]
    return numbers, [Label([k for k, has in marks.items() if has[one]]) for one in first]
