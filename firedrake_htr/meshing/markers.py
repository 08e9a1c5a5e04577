"""The facets that the user has marked, by the global numbers of their nodes."""

from __future__ import annotations

import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..algebra.parallel import Indices
from ..levelset.cells import global_numbers, numbered_cells
from .labels import FACET_MARKERS, label_values, stratum


def marker_numbers(space: WithGeometry) -> list[int]:
    """The user's markers, and on an extruded mesh two further ones for its bottom and its top."""
    mesh = space.mesh()
    markers = label_values(mesh, FACET_MARKERS)
    if mesh.extruded and not mesh.extruded_periodic:
        markers += [max(markers, default=0) + k for k in (1, 2)]
    return markers


def marked_faces(space: WithGeometry) -> dict[int, list[Indices]]:
    """For each marker, an array with a row for each face that this rank knows of."""
    mesh, markers = space.mesh(), marker_numbers(space)
    numbers = np.rint(global_numbers(space).dat.data_ro_with_halos).astype(np.intp)
    faces = {}
    if mesh.extruded and not mesh.extruded_periodic:
        cells = numbered_cells(space)[1]
        for end in ("top", "bottom"):
            on = np.isin(cells, numbers[space.boundary_nodes(end)])
            faces[markers.pop()] = cells[on].reshape(-1, cells.shape[1] // 2)
    for marker in markers:
        faces[marker] = numbers[_nodes_of_faces(space, marker)]
    return {marker: [rows] for marker, rows in faces.items() if len(rows)}


def nodes_of_facets(space: WithGeometry, points: Indices) -> Indices:
    """A row of local nodes of CG1 for each of these points of its DMPlex that is a facet."""
    plex, section = space.mesh().topology_dm, space.dm.getLocalSection()
    facets, vertices = range(*plex.getHeightStratum(1)), range(*plex.getDepthStratum(0))
    rows = [
        [
            section.getOffset(v)
            for v in plex.getTransitiveClosure(facet)[0].tolist()
            if v in vertices
        ]
        for facet in points.tolist()
        if facet in facets
    ]
    return np.array(rows, np.intp).reshape(len(rows), len(rows[0]) if rows else plex.getDimension())


def _nodes_of_faces(space: WithGeometry, marker: int) -> Indices:
    mesh, section = space.mesh(), space.dm.getLocalSection()
    plex = mesh.topology_dm
    points = stratum(plex, FACET_MARKERS, marker) if plex.hasLabel(FACET_MARKERS) else np.arange(0)
    nodes, vertices = nodes_of_facets(space, points), plex.getDepthStratum(0)
    if not (mesh.extruded and len(nodes)):
        return nodes
    # Above each base vertex, the nodes follow one another.
    layer, column = np.arange(mesh.layers - 1)[:, None, None], section.getDof(vertices[0])
    return np.concatenate([nodes + layer, nodes + (layer + 1) % column], 2).reshape(
        -1, 2 * nodes.shape[1]
    )
