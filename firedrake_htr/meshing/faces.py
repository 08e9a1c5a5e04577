"""A mesh and the geometry that it was made from: which of its facets are on which face."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, JacobianDeterminant, TestFunction, assemble, dx

from ..algebra.parallel import ALONE, Array, Indices, Ranks
from ..geometry.bodies import Geometry
from ..levelset.cells import global_numbers
from . import coordinates
from .conforming import Complex, face_marker
from .labels import CELL_MARKERS, label_points, label_values, stratum
from .markers import nodes_of_facets
from .sharing import bounding

#: A facet is on a face if its corners are within this share of the geometry's size.
ON_A_FACE = 5e-4
#: The least share of its volume that a cell keeps when its corners move onto a face.
KEPT_VOLUME = 0.3
#: The label that takes each facet's face through a refinement.
LABEL = "htr_face"


def attach(mesh: Any, geometry: Geometry | None) -> Any:
    mesh.topology._htr_geometry = geometry
    return mesh


def geometry_of(mesh: Any) -> Geometry | None:
    return getattr(mesh.topology, "_htr_geometry", None)


def with_faces(
    mesh: Complex, geometry: Geometry | None, regions: Indices | None = None, ranks: Ranks = ALONE
) -> Complex:
    """With a `face_marker` on the walls, and on the facets between `regions` that are on a face."""
    if not geometry:
        return mesh
    facets, walls = bounding(mesh, 0 * mesh.origin if regions is None else regions, ranks)
    faces = _faces(geometry, mesh.points[facets], walls)
    marked = {face_marker(k): facets[faces == k] for k in set(faces.tolist()) - {-1}}
    return replace(mesh, marked=mesh.marked | marked)


def label_faces(mesh: Any, plex: Any, point_of: Indices) -> None:
    """On a copy of its DMPlex, which has the points `point_of`."""
    if geometry := geometry_of(mesh):
        facets, corners, walls = bounding_facets(mesh)
        faces, facets = _faces(geometry, corners, walls), point_of[facets]
        plex.removeLabel(LABEL)
        found = {k: facets[(faces == k) & (facets >= 0)] for k in set(faces.tolist()) - {-1}}
        label_points(plex, LABEL, found)


def snap(fine: Any, geometry: Geometry | None) -> None:
    """Move the nodes of a mesh that was refined from a labelled one onto their faces."""
    if not geometry:
        return
    space, plex = FunctionSpace(attach(fine, geometry), "CG", 1), fine.topology_dm
    numbers = np.rint(global_numbers(space).dat.data_ro_with_halos).astype(np.intp)
    own = [
        (number, face)
        for face in label_values(fine, LABEL)
        for number in np.unique(numbers[nodes_of_facets(space, stratum(plex, LABEL, face))])
    ]
    on, faces = np.reshape(fine.comm.allreduce(own), (-1, 2)).T
    x, numbers = fine.coordinates.dat.data_ro.copy(), numbers[: space.dof_dset.size]
    here = np.isin(on, numbers)  # A rank owns a run of numbers, in their order.
    nodes = np.searchsorted(numbers, on[here])
    shifts, before = geometry.snapped(x, nodes[:, None], faces[here]) - x, _volumes(fine)
    flat = Function(FunctionSpace(fine, "DG", 0))
    for share in (0.5, 0.5, 0.0, 0.0, 0.0, 0.0):
        fine.coordinates.dat.data[:] = x + shifts
        flat.dat.data_wo[:] = _volumes(fine) / before < KEPT_VOLUME
        shifts[assemble(flat * TestFunction(space) * dx).dat.data_ro > 0] *= share


def _volumes(mesh: Any) -> Array:
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(JacobianDeterminant(mesh)).dat.data_ro


def _faces(geometry: Geometry, corners: Array, walls: Any) -> Indices:
    """Those of some facets, or −1 for one within the domain that is on none."""
    found = np.empty(len(corners), np.intp)
    found[walls] = geometry.faces_of(corners[walls], walls=True)[0]
    faces, off = geometry.faces_of(corners[~walls], walls=False)
    found[~walls] = np.where(off < ON_A_FACE * geometry.size, faces, -1)
    return found


def bounding_facets(mesh: Any) -> tuple[Indices, Array, Any]:
    """This rank's that bound the domain or a marker's cells, their corners, and which are walls."""
    plex, closure = mesh.topology_dm, mesh.cell_closure
    last = plex.getHeightStratum(1)[1]
    own = closure[:, -1 - mesh.ufl_cell().num_facets : -1]
    walls = np.intersect1d(stratum(plex, "exterior_facets", 1), own)
    counts, facets = np.bincount(own.ravel(), minlength=last), walls
    for marker in label_values(mesh, CELL_MARKERS):
        inside = own[np.isin(closure[:, -1], stratum(plex, CELL_MARKERS, marker))]
        once = np.bincount(inside.ravel(), minlength=last) == 1
        facets = np.union1d(facets, np.flatnonzero(once & (counts == 2)))
    nodes = nodes_of_facets(FunctionSpace(mesh, "CG", 1), facets)
    return facets, coordinates.vertex_positions(mesh)[nodes], np.isin(facets, walls)
