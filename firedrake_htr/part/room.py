"""How far each node of a body's boundary may go, before the body is meshed anew."""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array, Mask
from ..levelset.facets import Facets
from ..levelset.search import tree_of
from .background import Background
from .body import Body
from .motion import Motion

#: All are in the user's cells. The furthest that a node goes on one mesh.
FURTHEST = 1.5
#: The thinnest that a member or a gap gets, and that a gap to a wall does.
THINNEST, TO_A_WALL = 0.7, 0.05
#: The nearest that the boundary comes to a node that the bounds fix.
TO_A_FIXED_NODE = 0.7
#: The furthest that a node gets from a curved face, as it slides along its tangent.
OFF_A_FACE = 0.05
#: The least share of its volume that a cell keeps; beyond that, the least in one step.
SQUEEZED, FURTHER = 0.25, 0.7


class Room:
    """`lower` and `upper` bound the motion's unknowns, and `sizes` are the user's cells there.

    `gaps` are the distances across the void, to the boundary beyond it or to a wall.
    """

    def __init__(self, motion: Motion, background: Background) -> None:
        self._motion, self._x = motion, motion.body.points[motion.nodes]
        self._least, self.sizes = SQUEEZED * motion.body.volumes(), background.sizes(self._x)
        own = motion.facets(np.zeros(len(motion)), background.field.count)
        across = {side: self._gaps(own, side, None) for side in (-1, 1)}
        to_a_wall = {side: self._gaps(background.domain.walls, side, 1) for side in (-1, 1)}
        self.gaps = np.minimum(across[1], to_a_wall[1])

        def furthest(side: int) -> Array:
            limits = (
                (across[side] - THINNEST * self.sizes) / 2,
                to_a_wall[side] - TO_A_WALL * self.sizes,
                self._to_the_opposite_rim(side),
                self._to_fixed_nodes(background, side),
                self._along_the_faces(background, side),
            )
            return side * motion.free * np.clip(np.min(limits, axis=0), 0, FURTHEST * self.sizes)

        self.lower, self.upper = furthest(-1), furthest(1)

    def go_on_from(self, body: Body) -> None:
        """All nodes press a little on a cell at its limit, which must not hold them all."""
        self._least = np.minimum(self._least, FURTHER * body.volumes())

    def squeezed(self, s: Array, leniency: float = 1.0) -> Mask:
        """The nodes near the cells that this motion would press too flat."""
        body = self._motion.body.moved(self._motion.points(s))
        bad = body.cells[body.volumes() < leniency * self._least]
        if not len(centres := body.ranks.joined(self._motion.body.points[bad].mean(axis=1))):
            return np.zeros(len(s), bool)
        tree = tree_of(self._x)
        distances, nearest = tree.query(centres)
        near = tree.query_ball_point(centres, distances + 0.7 * self.sizes[nearest])
        return np.isin(np.arange(len(s)), np.concatenate(near))

    def _gaps(self, facets: Facets, side: int, facing: int | None) -> Array:
        """Along the normal, to a facet that lies across it. Walls must be `facing` the node."""
        gaps, reach = np.full(len(self._x), np.inf), 2 * FURTHEST + THINNEST
        if not (len(facets) and len(gaps)):
            return gaps
        normals, tree = side * self._motion.normals, tree_of(facets.centres)
        radii, nearest = facets.areas ** (1 / (self._x.shape[1] - 1)), [1, 2, 3, 4][: tree.n]
        for depth in np.arange(0, reach, 0.4):
            probes = self._x + depth * self.sizes[:, None] * normals
            k = self._motion.body.ranks.in_shares(lambda x: tree.query(x, nearest)[1], probes)
            chords = facets.centres[k] - self._x[:, None]
            cosines = np.einsum("pka,pa->pk", facets.normals[k], normals)
            across = -cosines > 0.5 if facing else np.abs(cosines) > 0.5
            ahead = (chords * facets.normals[k]).sum(axis=2) / np.where(across, cosines, 1)
            aside = np.linalg.norm(chords - ahead[..., None] * normals[:, None], axis=2)
            apart = ~(facets.numbers[k] == np.arange(len(gaps))[:, None, None]).any(axis=2)
            # Its own neighbourhood, bent a little, lies at no distance along the normal.
            beyond = ahead > (0 if facing else 0.3 * np.linalg.norm(chords, axis=2))
            hit = across & beyond & (aside < 0.8 * radii[k]) & (apart | bool(facing))
            gaps = np.minimum(gaps, np.where(hit, ahead, np.inf).min(axis=1))
        return gaps

    def _to_the_opposite_rim(self, side: int) -> Array:
        """A foot on a wall, or a gap between two, must not shrink to a point."""
        room, rim = np.full(len(self._x), np.inf), np.flatnonzero(self._motion.rim)
        if len(rim) < 2:
            return room
        x, directions = self._x[rim], side * self._motion.directions[rim]
        speeds = np.maximum(np.linalg.norm(directions, axis=1), 1e-9)
        distances, near = tree_of(x).query(x, min(12, len(rim)))
        ahead = np.einsum("pka,pa->pk", x[near] - x[:, None], directions / speeds[:, None])
        opposed = np.einsum("pka,pa->pk", directions[near], directions) <= 0
        gaps = np.where(opposed & (ahead > 0.7 * distances), ahead, np.inf).min(axis=1)
        room[rim] = (gaps - THINNEST * self.sizes[rim]) / (2 * speeds)
        return room

    def _to_fixed_nodes(self, background: Background, side: int) -> Array:
        distances, fixed = background.bounded.nearest(self._x, 6)
        ahead = side * np.einsum("pka,pa->pk", fixed - self._x[:, None], self._motion.normals)
        return np.where(ahead > 0, distances, np.inf).min(axis=1) - TO_A_FIXED_NODE * self.sizes

    def _along_the_faces(self, background: Background, side: int) -> Array:
        motion, body = self._motion, self._motion.body
        if not background.geometry:
            return np.full(len(self._x), np.inf)
        on, probes = body.of_patches("face") >= 0, body.points.copy()
        facets, faces = body.facets[on], body.of_patches("face")[on].repeat(body.dim)
        sliding = np.isin(facets.ravel(), motion.nodes[motion.free])
        pairs, step = (facets.ravel()[sliding, None], faces[sliding]), side * self.sizes / 4
        ends = []
        for share in (0, 1, 2):
            probes[motion.nodes] = self._x + share * step[:, None] * motion.directions
            ends.append((background.geometry.snapped(probes, *pairs) - probes)[motion.nodes])
        bends = np.linalg.norm(ends[0] - 2 * ends[1] + ends[2], axis=1) / step**2
        return np.sqrt(2 * OFF_A_FACE * self.sizes / np.maximum(bends, 1e-9 / self.sizes))
