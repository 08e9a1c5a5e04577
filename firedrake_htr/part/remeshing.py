"""A body with new cells of given sizes, by Dapogny, Dobrzynski and Frey's Mmg."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices
from ..geometry.bodies import Geometry
from ..levelset.simplices import measures
from ..meshing.conforming import oriented, row_numbers, sides
from ..meshing.faces import KEPT_VOLUME
from ..meshing.invariants import FACETING
from ..tape.posing.places import Border
from .body import FLAT, Body, normals

#: The most that neighbouring edges differ by, as a factor.
GRADATION = 1.6


class MeshingFailed(RuntimeError):
    """Its message is the cause."""


def remeshed(body: Body, sizes: Array, finest: float, sag: float) -> Body:
    """The walls, the patches and the regions stay exactly as they are, unless they are curved.

    Args:
        body: the old one.
        sizes: the length of the edges that is wanted at each of its points.
        finest: the shortest edge that a bend of the materials' boundary may call for.
        sag: how far the facets of that boundary may be from a smooth surface through its points.
            With 0, the boundary stays exactly as it is too.
    """
    from mmgpy import MmgMesh2D, MmgMesh3D

    dim, old = body.dim, body.points
    rigid = body.rigid() if sag else np.vstack([body.rigid(), body.interface()])
    unlabelled = body.between(body.regions) | body.between(body.materials)
    facets = np.vstack([body.facets, body.inner_facets[0][unlabelled]])
    first = _once(facets)
    references = np.append(body.patches + 2, np.ones(unlabelled.sum(), np.intp))[first]
    facets, kinds = facets[first], int(body.materials.max()) + 1
    is_seam = np.array([False, False, *(label.seam for label in body.facet_labels)])[references]
    cells = _ints(body.cells), _ints(1 + body.regions * kinds + body.materials)
    mesh: Any = MmgMesh2D() if dim == 2 else MmgMesh3D()
    if dim == 2:
        mesh.set_mesh_size(vertices=len(old), triangles=len(body.cells), edges=len(facets))
        mesh.set_vertices(old)
        mesh.set_triangles(*cells)
        mesh.set_edges(_ints(facets), _ints(references))
        mesh.set_required_edges(_ints(np.flatnonzero(is_seam)))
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
        mesh.set_required_triangles(_ints(np.flatnonzero(is_seam)))
    corners = np.flatnonzero(np.linalg.eigvalsh(body.blocked(rigid))[:, 0] > FLAT)
    mesh.set_corners(_ints(corners))
    mesh.set_required_vertices(_ints(np.union1d(corners, facets[is_seam])))
    mesh["metric"] = sizes[:, None]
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
    return _checked(body, _read(mesh, body, kinds))


def snapped(body: Body, geometry: Geometry | None, borders: list[Border]) -> Body:
    """With its curved patches on their true surfaces, as far as the cells allow."""
    faces, border, volumes = body.of_patches("face"), body.of_patches("border"), body.volumes()
    points = body.points.copy()
    for k in set(border.tolist()) - {-1}:
        own = np.setdiff1d(body.facets[border == k], body.facets[(border != k) & (faces < 0)])
        points[own] = _onto(borders[k], points[own], 1e-6 * np.ptp(points))
    if geometry:
        points = geometry.snapped(points, body.facets[faces >= 0], faces[faces >= 0])
    shifts = points - body.points
    for tries in itertools.count():
        new = body.moved(body.points + shifts)
        if not (flat := new.volumes() < KEPT_VOLUME * volumes).any():
            break
        shifts[body.cells[flat]] *= 0.5 if tries < 4 else 0.0
    return new


def _onto(border: Border, points: Array, step: float) -> Array:
    """A step of Newton's method towards its zeros."""
    values = border(points)
    slopes = np.column_stack([border(points + d) - values for d in step * np.eye(3)]) / step
    return points - (values / np.maximum((slopes**2).sum(axis=1), 1e-300))[:, None] * slopes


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


def _read(mesh: Any, old: Body, kinds: int) -> Body:
    points = mesh.get_vertices()
    lists = [mesh.get_triangles_with_refs(), mesh.get_edges_with_refs()]
    if old.dim == 3:
        lists = [mesh.get_tetrahedra_with_refs(), lists[0]]
    (cells, of_cells), (facets, of_facets) = ([x.astype(np.intp) for x in pair] for pair in lists)
    twins, tied = np.arange(len(points)), np.flatnonzero(old.twins != np.arange(len(old.twins)))
    if len(tied):
        find = KDTree(points).query
        twins[find(old.points[tied])[1]] = find(old.points[old.twins[tied]])[1]
    regions, materials = np.divmod(of_cells - 1, kinds)
    labelled = _once(facets)  # Mmg lists a facet within the domain from both of its sides.
    labelled = labelled[of_facets[labelled] >= 2]
    new = replace(old, points=points, twins=twins, cells=oriented(points, cells), regions=regions)
    return replace(
        new, materials=materials, facets=facets[labelled], patches=of_facets[labelled] - 2
    )


def _checked(old: Body, new: Body) -> Body:
    share = FACETING if old.of_patches("curved").any() else 1e-3
    for name, (before, after) in {
        "region": [np.bincount(b.regions, b.volumes(), len(b.cell_labels)) for b in (old, new)],
        "patch": [_areas(old), _areas(new)],
    }.items():
        if not np.allclose(after, before, share, 1e-3 * share * before.sum()):
            raise MeshingFailed(f"Mmg changed the size of a {name} of the domain")
    return new


def _areas(body: Body) -> Array:
    return np.bincount(body.patches, measures(body.points[body.facets]), len(body.facet_labels))
