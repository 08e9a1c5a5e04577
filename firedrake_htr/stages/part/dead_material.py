"""Material that does nothing, and that no motion of the boundary removes.

A foot cannot leave its wall or the border of a region, a rim cannot pass an edge of the domain, and
a spike cannot get thinner. So between two meshes such lumps are cut off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.parallel import Array, Indices
from ...geometry.hull import components
from ...levelset.search import tree_of
from ...meshing.conforming import edges_of
from ...part.background import Background
from ...part.body import Body
from ...part.room import TO_A_FIXED_NODE
from ...part.splitting import cut_back
from ...tape.failures import SolveFailed
from .descent import Descent
from .meshes import Meshes
from .state import PartState
from .verification import measured

#: Material that does such a share of what the free boundary does counts in full; and from the
#: second on it is never cut.
LIVE, BUSY = 0.55, 0.85
#: In the user's cells, the width over which the live material is blurred. A flat skin then has ½,
#: and a dead point goes below the `LEVEL`. A lump must get down to the last.
BLUR, LEVEL, THINNEST = 0.8, 0.42, 0.25
#: The share by which a cut may break a limit.
HARMLESS = 0.03


def dead_lumps(descent: Descent, background: Background, boldness: float) -> Array | None:
    """A function at the body's points that is negative in them, if there are any.

    With a `boldness` below 1, a point must do that much less to count as dead.
    """
    body, motion = descent.body, descent.positions.motion
    if not motion.free.any():
        return None
    sizes = background.sizes(body.points)
    phi = _live_level_set(body, descent.work / boldness, sizes)
    fixed = background.points[(background.fixed > 0).any(axis=1)]
    phi = np.maximum(phi, (TO_A_FIXED_NODE - tree_of(fixed).query(body.points)[0] / sizes) / 2)
    phi[body.facets[body.of_patches("seam")]] = LEVEL
    kept = body.cells[body.kept() > 0]
    phi[kept] = np.maximum(phi[kept], 0)
    edges = edges_of(body.cells[body.materials > 0])
    first, second = edges[(phi[edges] < 0).all(axis=1)].T
    lumps = components(first, second, len(phi))
    goes = np.bincount(lumps, phi < THINNEST - LEVEL) > 0
    is_stuck = np.isin(motion.nodes, body.rigid()) | (descent.positions.room.lower == 0)
    for each in (is_stuck, descent.forces * motion.free):
        goes &= np.bincount(lumps[motion.nodes], each, len(goes)) > 0
    return np.where(goes[lumps], phi, np.abs(phi)) if goes.any() else None


def _live_level_set(body: Body, work: Array, sizes: Array) -> Array:
    """It is smooth, so a cut along it leaves no crater. The `work` is known on the skin."""
    skin, solid = np.unique(body.skin()), body.materials > 0
    work = work[skin][tree_of(body.points[skin]).query(body.points)[1]]
    cells, idle = body.cells[solid], np.intersect1d(np.flatnonzero(work < LIVE), body.cells[solid])
    near = np.flatnonzero(tree_of(body.points[idle]).query(body.points)[0] < 2 * sizes)
    near = np.intersect1d(near, cells)
    widths, centres = BLUR * sizes[near], body.points[cells].mean(axis=1)
    pairs = tree_of(body.points[near]).sparse_distance_matrix(
        tree_of(centres), 3 * widths.max(initial=0), output_type="ndarray"
    )
    point, cell, width = pairs["i"], pairs["j"], widths[pairs["i"]]
    bell = np.exp(-((pairs["v"] / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width) ** body.dim
    bell *= body.volumes()[solid][cell]
    material, live, done = (
        np.bincount(point, bell * x[cells].mean(axis=1)[cell], len(near))
        for x in (np.ones_like(work), np.minimum(work / LIVE, 1), np.minimum(work, 1))
    )
    phi = np.full(len(work), LEVEL)
    phi[near] = live - LEVEL * np.clip((BUSY - done / material) / (BUSY - LIVE), 0, 1)
    return phi


def without_its_lumps(state: PartState, meshes: Meshes) -> Body | None:
    """The part, if it has any and a solve shows that this pays. Else the next search is wary."""
    lumps, state.lumps = state.lumps, None
    if lumps is None:
        return None
    assert state.body
    if (lighter := _cut(state.body, lumps)) and _is_better(lighter, state, meshes):
        return lighter
    state.boldness /= 2
    return None


def _is_better(body: Body, state: PartState, meshes: Meshes) -> bool:
    """In the Lagrangian. A peak moves with every change of the mesh, so it must only stay near."""
    problem, old = meshes.problem, state.values
    assert old is not None and state.sizes is not None
    state.solves += 1
    try:
        new = measured(meshes, body, state.scalars)[0]
    except SolveFailed:
        return False
    before, after = problem.excess(old), problem.excess(new)
    rise = problem.j.factor * (new[0] - old[0])
    rise += (state.multipliers * ~problem.peaked[1:]) @ (after - before)
    worse = problem.missed(after) - problem.missed(before) > HARMLESS * state.sizes
    return bool(rise < 0 and not (worse & ~problem.linear).any())


def _cut(body: Body, lumps: Array) -> Body | None:
    """Any crumbs go with them. None means that a kept region would come loose."""
    new = cut_back(body, lumps)
    solid, pieces = new.materials > 0, _pieces(new)
    count = len(np.unique(_pieces(body)[body.materials > 0]))
    largest = np.argsort(-np.bincount(pieces, new.volumes() * solid))[:count]
    crumbs = solid & ~np.isin(pieces, largest)
    if (crumbs & (new.kept() > 0)).any():
        return None
    return replace(new, materials=np.where(crumbs, 0, new.materials))


def _pieces(body: Body) -> Indices:
    """A number for each cell, which those of one piece share."""
    pairs = body.inner_facets[1]
    first, second = pairs[(body.materials[pairs] > 0).all(axis=1)].T
    return components(first, second, len(body.cells))
