"""The labels of a DMPlex, which hold the user's markers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.cython.dmcommon import complete_facet_labels
from firedrake.mesh import make_mesh_from_mesh_topology
from petsc4py import PETSc

from ..algebra.parallel import Indices, Mask

CELL_MARKERS, FACET_MARKERS = "Cell Sets", "Face Sets"


def label_points(plex: PETSc.DMPlex, name: str, points: Mapping[int, Indices]) -> None:
    plex.createLabel(name)
    for value, some in points.items():
        own = PETSc.IS().createGeneral(np.unique(some).astype(PETSc.IntType), PETSc.COMM_SELF)
        plex.getLabel(name).setStratumIS(int(value), own)


def label_values(mesh: Any, name: str) -> list[int]:
    """Those that a label has on any rank."""
    plex = mesh.topology_dm
    here = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return sorted(set(mesh.comm.allreduce(here)))


def cell_labels(mesh: Any, name: str) -> dict[int, Mask]:
    """For each value that the label has on this rank, which of the rank's own cells have it."""
    plex, cells = mesh.topology_dm, mesh.cell_closure[: mesh.cell_set.size, -1]
    values = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return {value: np.isin(cells, stratum(plex, name, value)) for value in values}


def marked_sides(mesh: Any) -> tuple[list[int], list[int]]:
    """The markers that exterior facets have, and those that interior ones have."""
    plex, found = mesh.topology_dm, []
    first, last = plex.getHeightStratum(1)
    owned, exterior = np.zeros((2, plex.getChart()[1]), bool)
    owned[mesh.cell_closure[: mesh.cell_set.size]] = True
    exterior[stratum(plex, "exterior_facets", 1)] = True
    for marker in label_values(mesh, FACET_MARKERS):
        points = stratum(plex, FACET_MARKERS, marker)
        facets = points[owned[points] & (first <= points) & (points < last)]
        found += [(marker, side) for side in np.unique(exterior[facets]).tolist()]
    pairs = sorted(set(mesh.comm.allreduce(found)))
    return [k for k, outside in pairs if outside], [k for k, outside in pairs if not outside]


def without_facets(mesh: Any, markers: list[int]) -> Any:
    """In place of a new mesh, one without these markers, and their facets not "on_boundary"."""
    plex = mesh.topology_dm
    kept, (first, last) = stratum(plex, "exterior_facets", 1), plex.getHeightStratum(1)
    for marker in markers:
        kept = np.setdiff1d(kept, stratum(plex, FACET_MARKERS, marker))
        plex.clearLabelStratum(FACET_MARKERS, marker)
    label_points(plex, "exterior_facets", {1: kept[(first <= kept) & (kept < last)]})
    complete_facet_labels(plex)
    del mesh.topology.exterior_facets, mesh.topology._exterior_facet_numbers_classes_set
    mesh.topology._shared_data_cache.clear()
    return make_mesh_from_mesh_topology(mesh.topology, mesh.name)


def stratum(plex: PETSc.DMPlex, name: str, value: int) -> Indices:
    here = plex.getStratumSize(name, value)
    return plex.getStratumIS(name, value).indices if here else np.zeros(0, np.intp)
