"""What a part owes to the user's mesh: its first body, its sizes, and its fixed regions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..design.control_map import ControlMap
from ..design.kept import Kept
from ..design.shapes import CLEARANCE, NECK, Shapes
from ..levelset.pieces import bridges, piece_numbers
from ..levelset.search import Search, tree_of
from ..levelset.simplices import hat_gradients
from ..meshing.conforming import row_numbers
from ..meshing.coordinates import degree_of
from ..meshing.faces import geometry_of, with_faces
from ..meshing.labels import CELL_MARKERS, cell_labels, label_values
from ..meshing.sharing import kinds_of
from ..meshing.splitting import CellArrays, TooFewCells, closable
from ..tape.peak_block import PeakBlock
from ..tape.posing.spaces import CannotPose
from ..tape.posing.survey import Survey
from .body import Body
from .cutting import UsersMesh, cut
from .motion import Motion
from .nearby import Boxes, Cloud

#: Data with no more than this many values mark regions, whose borders the part's mesh keeps.
MOST_KINDS = 16
#: The share of a peak from which a kept region is not laid bare.
HOT = 0.4
#: The most simplices that one rank remeshes. It takes about a minute for 300,000.
MOST = 3_000_000


class Background:
    """Each rank keeps its own nodes, so the methods are collective.

    Attributes:
        domain: its walls and its periods.
        fixed: the nodes that are fixed in some field, under 1 as solid and under −1 as void.
        bounded: those that the bounds fix, with their places for values. A kept region has its
            own facets in the body.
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
        ranks, x = self.ranks, shapes.cells.coordinates[:: field.count]
        if (
            count := ranks.max(np.array(self.mesh.cell_set.size)) * len(shapes.cells.type.split)
        ) > MOST:
            raise CannotPose(
                f"its mesh makes {count:.2g} simplices on a rank, and each takes {MOST:.0g}"
            )

        def cloud(nodes: Mask) -> Cloud:
            chosen = x[shapes.columns(nodes).any(axis=1)]
            return Cloud(chosen, chosen, ranks)

        solid = shapes.feasible.lower > 0.5
        self.fixed = {1: cloud(shapes.fixed & solid), -1: cloud(shapes.fixed & ~solid)}
        self.bounded, self.domain = cloud(shapes.fixed & ~kept.nodes), shapes.domain.for_simplices()
        images, nodes = self.domain.images(x, ranks.max(field.sizes))
        self._sizes = Cloud(images, field.sizes[:: field.count][nodes, None], ranks)

    def sizes(self, points: Array) -> Array:
        """Those of the user's cells around some points, by their volumes.

        The nodes of a wall, or the small cells along a fillet, would mislead.
        """
        sizes = self._sizes.nearest(points, 3**self.field.dim)[1][..., 0]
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
        none, own = np.zeros(len(cells.numbers), bool), cell_labels(self.mesh, CELL_MARKERS)
        markers = {k: own.get(k, none) for k in label_values(self.mesh, CELL_MARKERS)}
        data = [f for f in survey.cellwise if f.function_space().mesh().unique() is self.mesh]
        few = [values for values in map(_in_cells, data) if has_few_kinds(values, ranks)]
        kinds, mesh = kinds_of(np.column_stack([*few, kept.cells]), ranks)[0], cells.simplices()
        regions = kinds_of(np.column_stack([kinds, *markers.values()]), ranks)[0]
        mesh = with_faces(mesh, self.geometry, regions[mesh.origin], ranks)
        users = UsersMesh(mesh, markers, kinds, kept.cells, ranks)
        return Body.of(cut(users, survey.in_cells, survey.on_facets), ranks)

    def sharp(self, body: Body) -> Array:
        """The fields in each cell: at the bounds that hold there, and beside a fixed region too."""
        bounds = self._bounds.nearest(body.points[body.cells].mean(axis=1))[1][:, 0]
        low, high = np.split(bounds, 2, axis=1)
        inside = np.column_stack([*map(body.has, range(self.field.count))])
        astray = (low == high) & (inside != (low > 0.5))
        return np.where(astray, inside, np.where(inside, high, low))

    def level_set(self, body: Body) -> Array:
        """The signed distance from its boundary, at this rank's nodes.

        A member that passes between the nodes takes the nearest, if the part would else fall apart.
        """
        count, x = self.field.count, self._shapes.cells.coordinates
        kinds, materials = np.arange(len(x)) % count, _materials_at(body, x)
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
    def _bounds(self) -> Cloud:
        places = np.column_stack([self._map.sampled(x) for x in self._shapes.cells.coordinates.T])
        feasible, columns = self._map.user_feasible, self._shapes.columns
        bounds = np.column_stack([columns(feasible.lower), columns(feasible.upper)])
        return Cloud(places[:: self.field.count], bounds, self.ranks)


def has_few_kinds(values: Array, ranks: Ranks) -> bool:
    """Whether the rows of some data, one for each cell, mark regions."""
    distinct = values[np.unique(row_numbers(values), return_index=True)[1][: MOST_KINDS + 1]]
    return len(kinds_of(distinct, ranks)[1]) <= MOST_KINDS


def _in_cells(data: Function) -> Array:
    values = data.dat.data_ro_with_halos[data.cell_node_map().values[:, 0]]
    return values.reshape(len(values), data.dat.cdim)


def _materials_at(body: Body, points: Array) -> Indices:
    """Those of the cell that each point lies in, or of the one that it is least outside of."""
    corners = body.points[body.cells]
    centres, slopes = corners.mean(axis=1), hat_gradients(corners)
    tree, boxes = tree_of(centres), Boxes(corners.reshape(-1, body.dim), body.ranks)

    def deepest(points: Array) -> Array:
        found = np.full((len(points), 2), -np.inf)
        for cell in tree.query(points, range(1, 8 * body.dim + 1))[1].T[: tree.n]:
            depths = np.einsum("pia,pa->pi", slopes[cell], points - centres[cell]).min(axis=1)
            deeper = depths > found[:, 0]
            found[deeper] = np.column_stack([depths, body.materials[cell]])[deeper]
        return found

    gaps, best = boxes.gaps(points), np.full((len(points), 2), -np.inf)
    for rows, found in boxes.ask(points, gaps == gaps.min(axis=1, keepdims=True), deepest):
        best[rows] = np.where(found[:, :1] > best[rows, :1], found, best[rows])
    return best[:, 1].astype(np.intp)


def _refuse_other_meshes(mesh: Any) -> None:
    kinds = {
        "extruded": mesh.extruded,
        "curved": degree_of(mesh) > 1,
        "immersed": mesh.geometric_dimension > mesh.topological_dimension,
        "of one dimension": mesh.topological_dimension == 1,
    }
    for kind in (kind for kind, is_so in kinds.items() if is_so):
        raise CannotPose(f"its mesh is {kind}")
