"""The ranks' parts of a divided mesh, joined into one of Firedrake's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Mesh
from petsc4py import PETSc

from ..algebra.parallel import ALONE, Array, Indices, Mask, Ranks
from .conforming import Complex, oriented
from .labels import CELL_MARKERS, FACET_MARKERS, label_points
from .naming import pooled
from .sharing import are_sides, owners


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


def own_cells(mesh: Complex, chosen: Mask) -> Complex:
    """With these cells, and with their points and marked facets alone."""
    cells = mesh.cells[chosen]
    used, numbers = np.unique(cells, return_inverse=True)
    marked = {k: np.searchsorted(used, x[are_sides(x, cells)]) for k, x in mesh.marked.items()}
    points = mesh.points[used], mesh.phi[used], mesh.names[used]
    return Complex(
        *points, numbers.reshape(cells.shape), marked, mesh.origin[chosen], mesh.periodic
    )


def spread_mesh(whole: Complex | None, regions: Mapping[int, Mask], ranks: Ranks) -> Any:
    """From the first rank's mesh, of which each takes a compact share."""

    def parts() -> list[Any]:
        assert whole
        centres, count = whole.points[whole.cells].mean(axis=1), ranks.comm.size
        shares = owners(centres, count, ALONE) == np.arange(count)[:, None]
        return [(own_cells(whole, own), {k: x[own] for k, x in regions.items()}) for own in shares]

    part, own = ranks.comm.scatter(ranks.on_root(parts))
    return joined(part, ranks, own)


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
