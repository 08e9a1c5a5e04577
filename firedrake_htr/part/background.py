"""What a part owes to the user's mesh: its first body, its sizes, and its fixed regions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..design.control_map import ControlMap
from ..design.kept import Kept
from ..design.shapes import CLEARANCE, NECK, Shapes
from ..levelset.pieces import bridges, piece_numbers
from ..levelset.search import Search, tree_of
from ..meshing.conforming import row_numbers
from ..meshing.coordinates import degree_of
from ..meshing.faces import geometry_of, with_faces
from ..meshing.labels import CELL_MARKERS, cell_labels, label_values
from ..meshing.splitting import CellArrays, TooFewCells, closable
from ..tape.peak_block import PeakBlock
from ..tape.posing.spaces import CannotPose
from ..tape.posing.survey import Survey
from .body import Body, hat_gradients
from .cutting import UsersMesh, cut
from .motion import Motion

#: Data with no more than this many values mark regions, whose borders the part's mesh keeps.
MOST_KINDS = 16
#: The share of a peak from which a kept region is not laid bare.
HOT = 0.4
#: The most simplices that the first rank remeshes. It takes about a minute for 300,000.
MOST = 3_000_000


class Background:
    """Every rank has all nodes here.

    Attributes:
        domain: its walls, for geometry that takes no other rank.
        fixed: the nodes that are fixed in each field, as 1 for solid and −1 for void.
        bounded: whether the bounds fix a node. A kept region has its own facets in the body.
    """

    def __init__(
        self, shapes: Shapes, control_map: ControlMap, kept: Kept, peaks: Sequence[PeakBlock] = ()
    ) -> None:
        self._peaks = peaks
        self._shapes, self._map, self._kept = shapes, control_map, kept
        self.field = field = shapes.field
        self.mesh, self.ranks = field.space.mesh(), field.ranks
        self.geometry = geometry_of(self.mesh)
        _refuse_other_meshes(self.mesh)
        if (
            count := field.ranks.add(self.mesh.cell_set.size) * len(shapes.cells.type.split)
        ) > MOST:
            raise CannotPose(
                f"its mesh makes {count:.2g} simplices, and one rank meshes {MOST:.0g}"
            )
        self.points = self._whole(shapes.cells.coordinates[:: field.count])
        self._sizes = self._whole(field.sizes[:: field.count])
        state = np.where(shapes.feasible.lower > 0.5, 1, -1) * shapes.fixed
        self.fixed = self._whole(shapes.columns(state))
        self.bounded = self._whole(shapes.columns(shapes.fixed & ~kept.nodes)).any(axis=1)
        self.domain = shapes.domain.alone(Ranks(MPI.COMM_SELF))
        images, self._node_of = self.domain.images(self.points, self._sizes.max())
        self._tree = tree_of(images)

    def sizes(self, points: Array) -> Array:
        """Those of the user's cells around some points, by their volumes.

        The nodes of a wall, or the small cells along a fillet, would mislead.
        """
        near = self._tree.query(points, min(3**self.field.dim, self._tree.n))[1]
        sizes = self._sizes[self._node_of[near]]
        return np.average(sizes, axis=1, weights=sizes**self.field.dim)

    def body(self, phi: Array, survey: Survey) -> Body:
        """The mesh as it is, cut along the shapes of φ."""
        field, ranks, kept = self.field, self.ranks, self._kept
        phi = np.where(self._laid_bare(phi), 0.0, phi)
        cells = CellArrays.of(field.space, self._shapes.columns(phi))
        try:
            if cells.periodic:
                closable(cells.simplices(), ranks)
        except TooFewCells as error:
            raise CannotPose("its mesh has under three cells across a period") from error
        every, own = np.ones(len(cells.numbers), bool), cell_labels(self.mesh, CELL_MARKERS)
        markers = {
            marker: ranks.gather(own.get(marker, ~every))
            for marker in label_values(self.mesh, CELL_MARKERS)
        }
        data = [f for f in survey.cellwise if f.function_space().mesh().unique() is self.mesh]
        data = [ranks.gather(_in_cells(function).T).T for function in data]
        states, cells = ranks.gather(kept.cells.T).T, cells.gathered(every, ranks)

        def first_body() -> Body:
            few = [kind for kind in map(row_numbers, data) if kind.max() < MOST_KINDS]
            kinds = row_numbers(np.column_stack([*few, states]))
            mesh, regions = (
                cells.simplices(),
                row_numbers(np.column_stack([kinds, *markers.values()])),
            )
            mesh = with_faces(mesh, self.geometry, regions[mesh.origin])
            users = UsersMesh(mesh, markers, kinds, states)
            return cut(users, survey.in_cells, survey.on_facets)

        return ranks.comm.bcast(ranks.on_root(first_body))

    def sharp(self, body: Body) -> Array:
        """The fields in each cell: at the bounds that hold there, and beside a fixed region too."""
        tree, lower, upper = self._bounds
        near, fields = tree.query(body.points[body.cells].mean(axis=1))[1], self.field.count
        inside, low, high = (
            np.column_stack([*map(body.has, range(fields))]),
            lower[near],
            upper[near],
        )
        astray = (low == high) & (inside != (low > 0.5))
        return np.where(astray, inside, np.where(inside, high, low))

    def level_set(self, body: Body) -> Array:
        """The signed distance from its boundary, at this rank's nodes.

        A member that passes between the nodes takes the nearest, if the part would else fall apart.
        """
        count, x = self.field.count, self._shapes.cells.coordinates
        kinds, materials = np.arange(len(x)) % count, body.materials[_cells_at(body, x)]
        motion = Motion(body, np.zeros(len(body.points), bool))
        search = Search(motion.facets(np.zeros(len(motion)), count), self.domain, 3 * self.field.h)
        distances = np.minimum(np.abs(search.nearest(x, kinds).distance), self.field.length)
        sides, sizes = np.where((materials >> kinds) & 1, 1, -1), self.field.sizes
        phi, cells = sides * np.maximum(distances, 1e-9 * self.field.h), self._shapes.cells
        if piece_numbers(cells, phi)[1] > sum(map(body.pieces, range(count))):
            joints = bridges(cells, phi, (phi > -sizes / 2) & (materials == 0))
            phi = np.where(joints, NECK * sizes, phi)
        return phi

    def _laid_bare(self, phi: Array) -> Mask:
        """The kept nodes that the shape has come as near to as its clearance allows.

        Beside a member that leaves a solid region, that clearance stays, and tapers off as a
        fillet. It stays near a peak too, since nothing can grow where the region lies bare. A
        patchwork of bare and covered facets would crumple, so the patches must be wide.
        """
        field, kept = self.field, self._kept.nodes
        outer, cover = kept & field.widened(~kept, 1), np.abs(phi) / field.sizes
        for _ in range(2):
            cover = field.M @ (outer * cover) / np.where(outer, field.M @ outer.astype(float), 1)
        bare = outer & (cover < 1.2 * CLEARANCE)
        bare &= ~(field.widened(~kept & (phi > 0), 2) | self._hot()) | (phi < 0)
        return bare & field.widened(bare & ~field.widened(outer & ~bare, 1), 1)

    def _hot(self) -> Mask:
        """The nodes that are near a peak of the design that was last solved for."""
        field, hot = self.field, np.zeros(len(self.field.mass), bool)
        for block in (block for block in self._peaks if block.nodes == field.space):
            hot |= np.repeat(block.heights() > HOT, field.count)
        return field.widened(hot, 1)

    @cached_property
    def _bounds(self) -> tuple[KDTree, Array, Array]:
        places = np.column_stack([self._map.sampled(x) for x in self._shapes.cells.coordinates.T])
        feasible, columns = self._map.user_feasible, self._shapes.columns
        lower, upper = (self._whole(columns(x)) for x in (feasible.lower, feasible.upper))
        return tree_of(self._whole(places[:: self.field.count])), lower, upper

    def _whole(self, own: Any) -> Any:
        return np.concatenate(self.ranks.comm.allgather(own))


def _in_cells(data: Function) -> Array:
    values = data.dat.data_ro_with_halos[data.cell_node_map().values[:, 0]]
    return values.reshape(len(values), data.dat.cdim)


def _cells_at(body: Body, points: Array) -> Indices:
    """The cell that each point lies in, or the one that it is least outside of."""
    corners = body.points[body.cells]
    near = tree_of(corners.mean(axis=1)).query(points, min(8 * body.dim, len(corners)))[1]
    slopes, depths = hat_gradients(corners), np.empty(near.shape)
    for k, cell in enumerate(near.T):
        shares = np.einsum("pia,pa->pi", slopes[cell], points - corners[cell].mean(axis=1))
        depths[:, k] = shares.min(axis=1)
    return near[np.arange(len(points)), depths.argmax(axis=1)]


def _refuse_other_meshes(mesh: Any) -> None:
    kinds = {
        "extruded": mesh.extruded,
        "curved": degree_of(mesh) > 1,
        "immersed": mesh.geometric_dimension > mesh.topological_dimension,
        "of one dimension": mesh.topological_dimension == 1,
    }
    for kind in (kind for kind, is_so in kinds.items() if is_so):
        raise CannotPose(f"its mesh is {kind}")
