"""New cells for one rank's parcel, by Dapogny, Dobrzynski and Frey's Mmg."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices
from ..levelset.simplices import normals
from ..meshing.conforming import oriented, row_numbers, sides
from ..meshing.naming import name_of
from .body import Body
from .parcel import Parcel
from .sliding import FLAT, blocked

#: The most that neighbouring edges differ by, as a factor.
GRADATION = 1.6


class MeshingFailed(RuntimeError):
    """Its message is the cause."""


def adapted(body: Body, frozen: Indices, sizes: Array, finest: float, sag: float) -> Parcel:
    """The `frozen` facets stay, and their points are named by their numbers in the body.

    The other points are named −1. The other arguments are those of `remeshed`.
    """
    from mmgpy import MmgMesh2D, MmgMesh3D

    dim, old = body.dim, body.points
    rigid = body.rigid() if sag else np.vstack([body.rigid(), body.interface()])
    facets = np.vstack([body.facets, body.inner.facets, frozen])
    first = _once(facets)
    references = np.append(body.patches + 2, np.ones(len(facets), np.intp))[first]
    facets, kinds = facets[first], int(body.materials.max()) + 1
    is_frozen = np.isin(name_of(facets), name_of(frozen))
    cells = _ints(body.cells), _ints(1 + body.regions * kinds + body.materials)
    mesh: Any = MmgMesh2D() if dim == 2 else MmgMesh3D()
    if dim == 2:
        mesh.set_mesh_size(vertices=len(old), triangles=len(body.cells), edges=len(facets))
        mesh.set_vertices(old)
        mesh.set_triangles(*cells)
        mesh.set_edges(_ints(facets), _ints(references))
        mesh.set_required_edges(_ints(np.flatnonzero(is_frozen)))
    else:
        ridges = _ridges(old, body.flat(rigid))
        rims, patches = body.rims()
        curved = np.array([label.curved for label in body.facet_labels])
        ridges = np.unique(np.vstack([ridges, rims[curved[patches]]]), axis=0)
        counts = {"triangles": len(facets), "edges": len(ridges), "tetrahedra": len(body.cells)}
        mesh.set_mesh_size(vertices=len(old), **counts)
        mesh.set_vertices(old)
        mesh.set_tetrahedra(*cells)
        mesh.set_triangles(_ints(facets), _ints(references))
        mesh.set_edges(_ints(ridges))
        mesh.set_ridge_edges(_ints(np.arange(len(ridges))))
        mesh.set_required_triangles(_ints(np.flatnonzero(is_frozen)))
    corners = np.flatnonzero(np.linalg.eigvalsh(blocked(body, rigid))[:, 0] > FLAT)
    mesh.set_corners(_ints(corners))
    mesh.set_required_vertices(_ints(np.union1d(corners, facets[is_frozen])))
    mesh["metric"] = np.ascontiguousarray(sizes[:, None])  # mmgpy ignores strides.
    try:
        mesh.remesh(
            hmin=min(finest, sizes.min()),
            hmax=1.01 * sizes.max(),
            hgrad=GRADATION,
            hausd=sag or sizes.max(),
            angle=0,
            opnbdy=1,
            verbose=-1,
        )
    except RuntimeError as error:
        raise MeshingFailed(f"Mmg could not mesh the part ({error})") from error
    return _read(mesh, body, kinds, np.unique(frozen))


def _ints(values: Any) -> Any:
    return np.ascontiguousarray(values, np.int32)


def _once(facets: Indices) -> Indices:
    return np.unique(row_numbers(np.sort(facets, axis=1)), return_index=True)[1]


def _ridges(points: Array, facets: Indices) -> Indices:
    """The edges at which some of these triangles are not in one plane."""
    edges = np.sort(sides(facets, 2), axis=1)
    _, first, number = np.unique(row_numbers(edges), return_index=True, return_inverse=True)
    normal = np.repeat(normals(points[facets]), 3, axis=0)
    bends = (np.cross(normal, normal[first][number]) ** 2).sum(axis=1)
    return edges[first[np.bincount(number, bends > FLAT) > 0]]


def _read(mesh: Any, old: Body, kinds: int, frozen: Indices) -> Parcel:
    points = mesh.get_vertices()
    lists = [mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()]
    if old.dim == 3:
        lists = [mesh.get_tetrahedra_with_refs(), lists[0]]
    (cells, of_cells), (facets, of_facets) = ([x.astype(np.intp) for x in pair] for pair in lists)
    names, same = np.full(len(points), -1), KDTree(points).query(old.points[frozen])[1]
    names[same], points[same] = frozen, old.points[frozen]
    regions, materials = np.divmod(of_cells - 1, kinds)
    labelled = _once(facets)  # Mmg lists a facet within the domain from both of its sides.
    labelled = labelled[of_facets[labelled] >= 2]
    arrays = oriented(points, cells), materials, regions, facets[labelled], of_facets[labelled] - 2
    return Parcel(points, names, *arrays, old.cell_labels, old.facet_labels)
