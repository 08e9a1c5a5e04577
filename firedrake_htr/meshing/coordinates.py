"""Coordinates for a mesh that was cut from another, where its DMPlex cannot hold them.

Firedrake's own coordinates are the truth. The DMPlex of a mesh that was loaded, curved, moved or
made by `Mesh(coordinates)` has others.
"""

from __future__ import annotations

from typing import Any

import FIAT
import numpy as np
from firedrake import Function, FunctionSpace, Mesh, SpatialCoordinate, VectorFunctionSpace
from firedrake.mesh import make_mesh_from_mesh_topology

from ..algebra.parallel import Array, Mask


def degree_of(mesh: Any) -> int:
    """That of its coordinates: above 1, its cells are curved."""
    return int(np.max(mesh.coordinates.ufl_element().degree()))


def has_seams(mesh: Any) -> bool:
    """Whether each cell has coordinates of its own, as on a periodic mesh."""
    return bool(mesh.coordinates.function_space().finat_element.is_dg())


def is_plain(mesh: Any) -> bool:
    """Whether its DMPlex can hold all of its geometry: it is not curved, periodic or immersed."""
    axes = {mesh.topological_dimension, mesh.topology_dm.getCoordinateDim()}
    return degree_of(mesh) == 1 and not has_seams(mesh) and axes == {mesh.geometric_dimension}


def vertex_positions(mesh: Any) -> Array:
    """At the local nodes of CG1, on a mesh without seams."""
    x = mesh.coordinates
    if degree_of(mesh) > 1:
        x = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh))
    return x.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)


def cell_coordinates(mesh: Any) -> Array:
    """For each owned cell, a row of the values that define its geometry."""
    x = mesh.coordinates
    values = x.dat.data_ro_with_halos[x.cell_node_map().values]
    return values.reshape(-1, x.cell_node_map().arity * mesh.geometric_dimension)


def inherited(fine: Any, coarse: Any, weights: Array, parents: Array) -> tuple[Any, Mask]:
    """The fine mesh in the exact geometry of the coarse one, and the cells that it mirrors.

    `weights[c, i, k]` is the share of its parent's corner k in corner i of cell c, and `parents`
    has that parent's row of `cell_coordinates`.
    """
    x = Function(
        FunctionSpace(fine, coarse.coordinates.ufl_element()), name=fine.coordinates.name()
    )
    nodes, axes = x.cell_node_map().values, coarse.geometric_dimension
    parents = parents.reshape(*nodes.shape, axes)
    basis = x.function_space().finat_element.fiat_equivalent
    hats = FunctionSpace(fine, "CG", 1).finat_element.fiat_equivalent
    samples = FIAT.create_quadrature(basis.get_reference_element(), 2 * degree_of(coarse))
    points = np.asarray(samples.get_points())
    corners = np.linalg.lstsq(_tabulated(hats, points), points, rcond=None)[0]

    values, mirrored = np.zeros((len(x.dat.data_ro_with_halos), axes)), np.zeros(len(nodes), bool)
    patterns, kinds = np.unique(weights, axis=0, return_inverse=True)
    for kind, pattern in enumerate(patterns):
        cells, inside = kinds.ravel() == kind, _tabulated(hats, points) @ pattern @ corners
        transfer = _fit(_tabulated(basis, points), _tabulated(basis, inside))
        values[nodes[cells]] = transfer @ parents[cells]
        turn = _fit(points - points.mean(axis=0), inside - inside.mean(axis=0))
        mirrored[cells] = np.linalg.det(turn) < 0
    x.dat.data_wo[:] = values[: len(x.dat.data_ro)].reshape(x.dat.data_ro.shape)
    return _mesh_at(x, fine), mirrored


def curved_like(straight: Any, mesh: Any) -> Any:
    """Simplices that were cut from the mesh's cells, taken as straight, and bent as those are."""
    if (degree := degree_of(mesh)) == 1:
        return straight
    family = "DG" if has_seams(mesh) else "CG"
    variant = {"variant": "equispaced"}
    corners = Function(VectorFunctionSpace(mesh, family, 1, **variant))
    corners.interpolate(SpatialCoordinate(mesh))
    degree *= 1 if mesh.ufl_cell().is_simplex else 2
    space = VectorFunctionSpace(straight, family, degree, **variant)
    return _mapped(space, Mesh(corners, comm=mesh.comm), mesh)


def placed(refined: Any, first: Any) -> Any:
    """A mesh that was refined from the first one's DMPlex, with the first one's coordinates."""
    if degree_of(first) == 1 and not has_seams(first):
        return refined
    space = FunctionSpace(refined, first.coordinates.ufl_element())
    return _mapped(space, make_mesh_from_mesh_topology(first.topology, "plain"), first)


def is_oriented(mesh: Any) -> bool:
    """Whether `init_cell_orientations` has been called, which it may be only once."""
    return hasattr(mesh, "_cell_orientations")


def orient(mesh: Any, flipped: Mask | None) -> None:
    """Say which owned cells face the other way, or with None forget that."""
    vars(mesh).pop("_cell_orientations", None)
    if flipped is not None:
        flags = Function(FunctionSpace(mesh, "DG", 0), name="cell_orientations", dtype=np.int32)
        flags.dat.data_wo[:] = flipped
        mesh._cell_orientations = flags.topological


def _mapped(space: Any, source: Any, target: Any) -> Any:
    """The space's mesh under the map from `source` to `target`, two geometries of one topology."""
    images = Function(FunctionSpace(source, target.coordinates.ufl_element()))
    images.dat.data_wo[:] = target.coordinates.dat.data_ro
    x = Function(space, name=space.mesh().coordinates.name()).interpolate(images)
    return _mesh_at(x, space.mesh())


def _mesh_at(x: Function, like: Any) -> Any:
    mesh = Mesh(x, name=like.name, comm=like.comm)
    mesh.tolerance = like.tolerance
    return mesh


def _tabulated(element: Any, points: Array) -> Array:
    return element.tabulate(0, points)[(0,) * points.shape[1]].T


def _fit(basis: Array, values: Array) -> Array:
    """By least squares. Halves and quarters come out exactly, so that a wall stays in place."""
    found = np.linalg.lstsq(basis, values, rcond=None)[0]
    simple = np.rint(1024 * found) / 1024
    return np.where(np.abs(found - simple) < 1e-12, simple, found)
