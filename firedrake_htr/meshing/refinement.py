"""Finer meshes from a user's mesh, and the way from each mesh's nodes to the next one's.

The steps are those of Firedrake's `refine_marked_elements` and `MeshHierarchy`. They are taken on a
copy of the DMPlex, so that the new mesh can be spread evenly, has the user's coordinates, and
holds on to no earlier one unless multigrid may need it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake import Function, FunctionSpace, Mesh, TestFunction, assemble, dx
from firedrake.cython.mgimpl import transform_source_points
from firedrake.mg.mesh import make_unoverlapped_dm
from petsc4py import PETSc

from ..algebra.matrices import from_rows, sparse_rows
from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..levelset.cells import global_numbers
from . import coordinates
from .faces import attach, geometry_of, label_faces, snap
from .hierarchy import add_level, in_hierarchy, with_own_hierarchy
from .labels import cell_labels, label_points
from .plex import overlap_of, spread, turn_alike, vertex_nodes

#: The label that holds, for each cell, the size of the first mesh's cell that it lies in. Labels
#: are whole numbers, so it counts `STEPS` for each doubling of the volume.
ORIGIN, STEPS, ZERO = "htr_origin", 8, 10_000
NAME = "refined"


@dataclass(frozen=True)
class Traits:
    """What the user gave the first mesh, and every mesh that is made from it must have too."""

    overlap: tuple[Any, int]
    oriented: bool
    multigrid: bool

    @classmethod
    def of(cls, mesh: Any) -> Traits:
        return cls(overlap_of(mesh), coordinates.is_oriented(mesh), in_hierarchy(mesh))


class Refinement:
    """A mesh that is refined pass by pass. `carry` takes nodal values from the first to it.

    `depth` is the number of refinements that have led from the user's mesh to this one.
    """

    def __init__(self, mesh: Any, depth: int = 0, traits: Traits | None = None) -> None:
        self._traits, self._users = traits or Traits.of(mesh), not depth
        self._levels = self._traits.multigrid and in_hierarchy(mesh)
        self.mesh = with_own_hierarchy(mesh) if self._levels and self._users else mesh
        attach(self.mesh, geometry_of(mesh))
        self._ranks = Ranks(mesh.comm)
        self._passes: list[PETSc.Mat] = []

    def close(self) -> None:
        for matrix in self._passes:
            matrix.destroy()

    def carry(self, values: Array) -> Array:
        for matrix in self._passes:
            x, y = matrix.createVecs()
            x.array_w[:] = values
            matrix.mult(x, y)
            values = y.array_r.copy()
            x.destroy()
            y.destroy()
        return values

    def everywhere(self) -> None:
        self._refine(lambda plex, _: plex.refine())

    def around(self, core: Mask, band: Mask, depth: int, corners: int | None = None) -> None:
        """Make the cells within a band of nodes `depth` halvings finer than the user's.

        A cell is within it if all its corners are, or this many. Cells that lag behind get passes
        of their own only if the band's core has reached them.
        """
        dim = self.mesh.topological_dimension
        for level in range(1, depth + 1):
            # A bisection is 1/dim of a halving. Half of that is left for curved cells.
            done = 0 if self._users else halvings(self.mesh)
            coarse = done < level - 1 + 0.5 / dim
            if level == depth or self._ranks.count(coarse & self._within(core, corners)):
                self._bisect(coarse & self._within(band, corners))

    def _within(self, nodes: Mask, corners: int | None) -> Mask:
        indicator = Function(FunctionSpace(self.mesh, "CG", 1))
        indicator.dat.data_wo[:] = self.carry(nodes.astype(float))
        inside = indicator.dat.data_ro_with_halos[indicator.cell_node_map().values] > 0.99
        return inside.sum(axis=1) >= (corners or inside.shape[1])

    def _bisect(self, marked: Mask) -> None:
        cells = self.mesh.cell_closure[: len(marked), -1][marked]

        def split(plex: PETSc.DMPlex, point_of: Indices) -> PETSc.DMPlex:
            label_points(plex, "htr_refine", {1: point_of[cells]})
            if self.mesh.topological_dimension == 3:
                turn_alike(plex)
            skeleton = {"dm_plex_transform_type": "refine_sbr"}
            with petsctools.inserted_options(parameters=skeleton, options_prefix=""):
                finer = plex.adaptLabel("htr_refine")
            finer.removeLabel("htr_refine")
            return finer

        self._refine(split)

    def _refine(self, split: Callable[[PETSc.DMPlex, Indices], PETSc.DMPlex]) -> None:
        mesh, space = self.mesh, FunctionSpace(self.mesh, "CG", 1)
        plex = make_unoverlapped_dm(mesh.topology_dm)
        original = plex.getSubpointIS().indices
        point_of = np.full(mesh.topology_dm.getChart()[1], -1)
        point_of[original] = np.arange(len(original))
        vertices = original[slice(*plex.getDepthStratum(0))]
        nodes = vertex_nodes(space)[vertices - mesh.topology_dm.getDepthStratum(0)[0]]
        self._prepare(plex, nodes, point_of[mesh.cell_closure[: mesh.cell_set.size, -1]])
        label_faces(mesh, plex, point_of)
        finer = split(plex, point_of)
        sources, first = transform_source_points(finer), finer.getDepthStratum(0)[0]
        numbers = np.rint(global_numbers(space).dat.data_ro_with_halos).astype(np.intp)
        parents = _parents(plex, sources[first : finer.getDepthStratum(0)[1]], numbers[nodes], mesh)
        sources = original[sources[: finer.getHeightStratum(0)[1]]]
        plex.destroy()

        # Multigrid needs each cell on the rank of its parent.
        layout = {"overlap_type": self._traits.overlap, "partition": not self._levels}
        fine = Mesh(
            finer,
            name=NAME,
            distribution_parameters=layout,
            comm=mesh.comm,
            tolerance=mesh.tolerance,
        )
        points = np.argsort(vertex_nodes(FunctionSpace(fine, "CG", 1)))
        parents = spread(fine, parents, first, finer.getDepthStratum(0)[0] + points)
        if not coordinates.is_plain(mesh):
            fine = self._in_its_geometry(fine, numbers, parents, sources)
        snap(fine, geometry_of(mesh))
        if self._levels:
            cells = np.arange(*finer.getHeightStratum(0))
            add_level(mesh, fine, spread(fine, sources[:, None], 0, cells)[:, 0])
        self._passes.append(_interpolation(space, FunctionSpace(fine, "CG", 1), parents))
        self.mesh, self._users = fine, False

    def _prepare(self, plex: PETSc.DMPlex, nodes: Indices, cells: Indices) -> None:
        """Give the copy the true vertices, by which it finds long edges, and the first sizes."""
        mesh = self.mesh
        if plex.getCoordinateDim() == mesh.geometric_dimension and not coordinates.has_seams(mesh):
            x = plex.getCoordinatesLocal().duplicate()
            x.array_w[:] = coordinates.vertex_positions(mesh)[nodes].ravel()
            plex.setCoordinatesLocal(x)
        if self._users:
            plex.removeLabel(ORIGIN)  # The user's mesh may be an earlier run's last.
            sizes = np.rint(_log_volumes(mesh)).astype(int)
            label_points(plex, ORIGIN, {size: cells[sizes == size] for size in np.unique(sizes)})
        plex.setRefinementUniform(True)
        plex.setSaveTransform()

    def _in_its_geometry(
        self, fine: Any, numbers: Indices, parents: Indices, sources: Indices
    ) -> Any:
        """`parents` is for the fine nodes, and `sources` for the cells before they were spread."""
        mesh, owned = self.mesh, self.mesh.cell_set.size
        cell_at = np.zeros(len(mesh.cell_closure), np.intp)
        cell_at[mesh.cell_closure[:owned, -1]] = np.arange(owned)

        def of_the_parent(rows: Any) -> Any:
            cells = fine.cell_closure[: fine.cell_set.size, -1]
            return spread(fine, rows[cell_at[sources]], 0, cells)

        old, new = (FunctionSpace(m, "CG", 1).cell_node_map().values for m in (mesh, fine))
        weights = (parents[new][..., None] == of_the_parent(numbers[old])[:, None, None]).mean(2)
        rows = of_the_parent(coordinates.cell_coordinates(mesh))
        placed, mirrored = coordinates.inherited(fine, mesh, weights, rows)
        if self._traits.oriented:
            flipped = of_the_parent(mesh.cell_orientations().dat.data_ro[:, None])[:, 0] > 0
            coordinates.orient(placed, flipped ^ mirrored)
        return placed


def halvings(mesh: Any) -> Array:
    """For each cell, how often the size of the user's cell there has been halved."""
    now = _log_volumes(mesh)
    first = now.copy()
    for size, cells in cell_labels(mesh, ORIGIN).items():
        first[cells] = size
    return (first - now) / (STEPS * mesh.topological_dimension)


def can_refine_in_part(mesh: Any) -> bool:
    """PETSc bisects triangles and tetrahedra, but not across a periodic seam."""
    simplices = mesh.ufl_cell().cellname in ("triangle", "tetrahedron")
    return simplices and not coordinates.has_seams(mesh)


def _log_volumes(mesh: Any) -> Array:
    volumes = assemble(TestFunction(FunctionSpace(mesh, "DG", 0)) * dx).dat.data_ro
    return ZERO + STEPS * np.log2(volumes)


def _parents(plex: PETSc.DMPlex, sources: Indices, numbers: Indices, mesh: Any) -> Indices:
    """For each new vertex, the old nodes whose mean it is, repeated to fill its row."""
    (first, last), edges = plex.getDepthStratum(0), range(*plex.getDepthStratum(1))
    width = 2 if mesh.ufl_cell().is_simplex else mesh.ufl_cell().num_vertices

    def corners(point: int) -> Any:
        if point in edges:
            return plex.getCone(point).tolist() * (width // 2)
        found = [v for v in plex.getTransitiveClosure(point)[0].tolist() if first <= v < last]
        return found * (width // len(found))

    rows, new = np.repeat(sources[:, None], width, axis=1), (sources < first) | (sources >= last)
    rows[new] = np.reshape([corners(point) for point in sources[new].tolist()], (-1, width))
    return numbers[rows - first]


def _interpolation(coarse: Any, fine: Any, parents: Indices) -> PETSc.Mat:
    """`parents` has a row for each local node of the fine space."""
    owned, width = fine.dof_dset.size, parents.shape[1]
    rows = parents[:owned]
    weights = sparse_rows(rows, np.full(rows.shape, 1 / width), coarse.dim())
    weights.sum_duplicates()
    return from_rows(weights, Ranks(fine.comm), coarse.dof_dset.size)
