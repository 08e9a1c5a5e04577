"""The ranks' parts of a divided mesh, joined into one of Firedrake's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Mesh
from petsc4py import PETSc

from ..algebra.parallel import Array, Indices, Mask, Ranks
from .conforming import Complex, oriented, sides
from .labels import CELL_MARKERS, FACET_MARKERS, label_points
from .naming import name_of, pooled


def joined(part: Complex, ranks: Ranks, regions: Mapping[int, Mask], **distribution: Any) -> Any:
    """Each cell stays on its rank, and the seams are closed again.

    `regions` has the cells of each marker. The DMPlex has its vertices in the order of their names.
    """
    names, first, vertex = np.unique(part.names, return_index=True, return_inverse=True)
    cells = oriented(part.points, part.cells)
    if part.dim == 3:  # PETSc's reference tetrahedron is left-handed.
        cells = cells[:, [1, 0, 2, 3]]
    vertex += len(cells)
    plex = _plex(vertex[cells], names, part.points[first], ranks)
    found = {marker: np.flatnonzero(mask) for marker, mask in regions.items() if mask.any()}
    label_points(plex, CELL_MARKERS, found)
    found = {
        marker: np.array([plex.getFullJoin(v)[0] if v[1:] else v[0] for v in vertex[each].tolist()])
        for marker, each in part.marked.items()
        if len(each) and marker >= 0
    }
    label_points(plex, FACET_MARKERS, found)
    if part.periodic:
        _give_cells_coordinates(plex, part.points[cells], vertex[cells])
    return Mesh(plex, comm=ranks.comm, distribution_parameters={"partition": False, **distribution})


def spread_mesh(whole: Complex, regions: dict[int, Mask], ranks: Ranks, **distribution: Any) -> Any:
    """Each rank takes a compact share of the cells."""
    own = _share(whole.points[whole.cells].mean(axis=1), ranks.comm.rank, ranks.comm.size)
    used, cells = np.unique(whole.cells[own], return_inverse=True)
    facets = name_of(sides(whole.cells[own], whole.dim))
    marked = {
        marker: np.searchsorted(used, some[np.isin(name_of(some), facets)])
        for marker, some in whole.marked.items()
    }
    points, names, cells = whole.points[used], whole.names[used], cells.reshape(-1, whole.dim + 1)
    part = replace(whole, points=points, names=names, cells=cells, marked=marked)
    return joined(part, ranks, {k: mask[own] for k, mask in regions.items()}, **distribution)


def _share(centres: Array, rank: int, size: int) -> Indices:
    """By halving across the longest side, again and again."""
    own = np.arange(len(centres))
    while size > 1:
        x, half = centres[own], size // 2
        own = own[np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable")]
        low, high = np.split(own, [len(own) * half // size])
        own, rank, size = (low, rank, half) if rank < half else (high, rank - half, size - half)
    return own


def _plex(cones: Indices, names: Indices, x: Array, ranks: Ranks) -> PETSc.DMPlex:
    """Its points are the cells, and then the vertices that have these names."""
    plex, count = PETSc.DMPlex().create(ranks.comm), len(cones) + len(names)
    plex.setDimension(cones.shape[1] - 1)
    plex.setChart(0, count)
    for cell in range(len(cones)):
        plex.setConeSize(cell, cones.shape[1])
    plex.setUp()
    for cell, cone in enumerate(cones.astype(PETSc.IntType)):
        plex.setCone(cell, cone)
    plex.symmetrize()
    plex.stratify()

    vertices = np.arange(len(cones), count, dtype=PETSc.IntType)
    if not ranks.serial:
        here = np.column_stack([np.full_like(vertices, ranks.comm.rank), vertices])
        # The last rank owns a shared point, as in PETSc. Else a Submesh reads a stale halo.
        owners = pooled(names, here, ranks)[0]
        ghosts = owners[:, 0] != ranks.comm.rank
        plex.getPointSF().setGraph(count, vertices[ghosts], owners[ghosts].ravel())
    plex.setCoordinateDim(x.shape[1])
    _lay_out(plex.getCoordinateSection(), range(len(cones), count), x.shape[1], 1)
    plex.setCoordinatesLocal(_vector(x))
    plex.interpolate()
    return plex


def _give_cells_coordinates(plex: PETSc.DMPlex, corners: Array, cones: Indices) -> None:
    """On a periodic mesh each cell has its own, in the order of the vertices of its closure."""
    (cells, count, axes), section = corners.shape, PETSc.Section().create(comm=plex.comm)
    _lay_out(section, range(cells), axes, count)
    for cell, cone in enumerate(cones.tolist()):
        closure = plex.getTransitiveClosure(cell)[0][-count:]
        corners[cell] = corners[cell, [cone.index(v) for v in closure]]
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(axes, section)
    plex.setCellCoordinatesLocal(_vector(corners))


def _lay_out(section: PETSc.Section, points: range, axes: int, count: int) -> None:
    """Make room for `count` positions at each of these points."""
    section.setNumFields(1)
    section.setFieldComponents(0, axes)
    section.setChart(points.start, points.stop)
    for point in points:
        section.setDof(point, count * axes)
        section.setFieldDof(point, 0, count * axes)
    section.setUp()


def _vector(x: Array) -> PETSc.Vec:
    vector = PETSc.Vec().createSeq(x.size, bsize=x.shape[-1], comm=PETSc.COMM_SELF)
    vector.array_w[:] = x.ravel()
    vector.setName("coordinates")
    return vector
