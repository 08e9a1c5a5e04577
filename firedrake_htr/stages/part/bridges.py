"""Gaps that interrupt a member, and that no motion of the boundary closes.

The steps would only grow plates on either side, to pass the load through the soft void. So on each
new mesh a narrow gap whose sides are drawn together is filled, if a solve shows a large gain.
"""

from __future__ import annotations

import numpy as np

from ...levelset.search import tree_of
from ...part.background import Background
from ...part.body import Body
from ...part.room import TO_A_FIXED_NODE
from ...part.splitting import filled
from ...tape.failures import SolveFailed
from .descent import Descent
from .meshes import Meshes
from .state import PartState
from .verification import measured

#: In the user's cells, the widest gap, and how far a bridge reaches beyond its sides.
NARROW, OVERLAP = 1.5, 0.7
#: Its sides feel so many times the mean force on the boundary.
DRAWN = 3.0
#: The share of the objective that a bridge must gain. Less is no reason for another layout.
WORTH_A_BRIDGE = 0.05


def with_bridges(state: PartState, descent: Descent, meshes: Meshes, size: float) -> Body | None:
    """None means that the part needs none. `size` is that of the objective."""
    least = WORTH_A_BRIDGE * size
    if not (body := _bridged(descent, meshes.background, least)):
        return None
    state.solves += 1
    try:
        values = measured(meshes, body, state.scalars)[0]
    except SolveFailed:
        return None
    return body if descent.fall_from(values, descent.cost) < -least else None


def _bridged(descent: Descent, background: Background, least: float) -> Body | None:
    """With the material that is drawn the most, if the derivative foresees the `least` gain."""
    forces, motion, room = descent.forces, descent.positions.motion, descent.positions.room
    pull = -forces / motion.mass
    is_drawn = pull > DRAWN * np.abs(forces).sum() / motion.mass.sum()
    nodes = np.flatnonzero(is_drawn & (room.gaps < NARROW * room.sizes))
    halves, sizes = room.gaps[nodes] / 2, room.sizes[nodes]
    centres = motion.body.points[motion.nodes[nodes]] + halves[:, None] * motion.normals[nodes]
    radii = halves + OVERLAP * sizes
    is_free = background.fixed[-1].distances(centres) > radii + TO_A_FIXED_NODE * sizes
    if -forces[nodes] @ (2 * halves * is_free) <= least:
        return None
    body = descent.body
    distances, nearest = tree_of(centres[is_free]).query(body.points)
    phi = distances - radii[is_free][nearest]
    untouched = body.touched(body.kept(body.regions) < 0)
    untouched[body.facets[body.of_patches("seam")]] = True
    phi[untouched] = np.abs(phi[untouched])
    strongest = nodes[is_free][pull[nodes[is_free]].argmax()]
    beside = motion.sides[(motion.numbers == strongest).any(axis=1)]
    return filled(body, phi, int(beside.materials.max()))
