"""Material that does nothing, and that no motion of the boundary removes.

A foot cannot leave its wall or the border of a region, a rim cannot pass an edge of the domain, and
a spike cannot get thinner. So between two meshes such lumps are cut off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.parallel import Array, Indices, Ranks
from ...levelset.search import tree_of
from ...meshing.conforming import edges_of, sides
from ...meshing.naming import name_of
from ...meshing.sharing import connected
from ...part.background import Background
from ...part.body import Body
from ...part.nearby import Boxes, Cloud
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


def without_its_lumps(descent: Descent, background: Background, boldness: float) -> Body | None:
    """None means that it has none that can go.

    With a `boldness` below 1, a point must do that much less to count as dead.
    """
    motion = descent.positions.motion
    if not motion.free.any():
        return None
    body = descent.body
    sizes = background.sizes(body.points)
    phi = _live_level_set(body, descent.work / boldness, sizes)
    to_fixed = background.fixed[1].distances(body.points) / sizes
    phi = np.maximum(phi, (TO_A_FIXED_NODE - to_fixed) / 2)
    phi[body.facets[body.of_patches("seam")]] = LEVEL
    kept = body.touched(body.kept(body.regions) > 0)
    phi[kept] = np.maximum(phi[kept], 0)
    edges = edges_of(body.cells[body.materials > 0])
    lumps = connected(edges[(phi[edges] < 0).all(axis=1)], len(phi), body.common, body.ranks)
    goes = body.highest(np.bincount(lumps, phi < THINNEST - LEVEL, len(phi))) > 0
    is_stuck = np.isin(motion.nodes, body.rigid()) | (descent.positions.room.lower == 0)
    for each in (is_stuck, descent.forces * motion.free):
        goes &= np.bincount(lumps[motion.nodes], each, len(goes)) > 0
    return _cut(body, np.where(goes[lumps], phi, np.abs(phi))) if goes.any() else None


def _live_level_set(body: Body, work: Array, sizes: Array) -> Array:
    """It is smooth, so a cut along it leaves no crater. The `work` is known on the skin."""
    skin, solid = np.unique(body.skin()), body.materials > 0
    work = work[skin][tree_of(body.points[skin]).query(body.points)[1]]
    cells, inside = body.cells[solid], body.touched(solid)
    idle = body.points[np.intersect1d(np.flatnonzero(work < LIVE), cells)]
    near = inside & (Cloud(idle, idle[:, :0], body.ranks).distances(body.points) < 2 * sizes)
    kinds = np.column_stack([np.ones_like(work), np.minimum(work / LIVE, 1), np.minimum(work, 1)])
    amounts = body.volumes()[solid, None] * kinds[cells].mean(axis=1)
    places = np.column_stack([body.points, BLUR * sizes])[near]
    material, live, done = _blurred(amounts, body.points[cells].mean(axis=1), places, body.ranks).T
    phi = np.full(len(work), LEVEL)
    phi[near] = live - LEVEL * np.clip((BUSY - done / material) / (BUSY - LIVE), 0, 1)
    return phi


def _blurred(amounts: Array, centres: Array, places: Array, ranks: Ranks) -> Array:
    """The densities of all ranks' amounts. Each place has its coordinates, and then a width."""
    boxes, tree, reach = Boxes(centres, ranks), tree_of(centres), 3 * ranks.max(places[:, -1])

    def densities(places: Array) -> Array:
        pairs = tree_of(places[:, :-1]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        width = places[pairs["i"], -1]
        bell = np.exp(-((pairs["v"] / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width) ** tree.m
        each = (bell * amount[pairs["j"]] for amount in amounts.T)
        return np.column_stack([np.bincount(pairs["i"], x, len(places)) for x in each])

    total = np.zeros((len(places), amounts.shape[1]))
    for rows, found in boxes.ask(places, boxes.gaps(places[:, :-1]) < reach, densities):
        total[rows] += found
    return total


def is_better(body: Body, state: PartState, meshes: Meshes) -> bool:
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
    pieces, volumes = _pieces(new)
    largest = np.argsort(-volumes)[: np.count_nonzero(_pieces(body)[1])]
    crumbs = (new.materials > 0) & ~np.isin(pieces, largest)
    if body.ranks.count(crumbs & (new.kept(new.regions) > 0)):
        return None
    return Body.of(replace(new.parcel(), materials=np.where(crumbs, 0, new.materials)), body.ranks)


def _pieces(body: Body) -> tuple[Indices, Array]:
    """A number for each cell of material, which those that a facet joins share; and the volumes."""
    solid, ranks = body.materials > 0, body.ranks
    facets = sides(body.cells[solid], body.dim)
    names, is_common = name_of(facets), (facets < body.common).all(axis=1)
    common, numbers = np.unique(ranks.joined(names[is_common])), np.empty(len(facets), np.intp)
    numbers[is_common] = np.searchsorted(common, names[is_common])
    numbers[~is_common] = len(common) + np.unique(names[~is_common], return_inverse=True)[1]
    first, pieces = numbers[:: body.dim + 1], np.full(len(solid), -1)
    links = np.column_stack([first.repeat(body.dim + 1), numbers])
    pieces[solid] = connected(links, len(common) + len(facets), len(common), ranks)[first]
    return pieces, ranks.add(np.bincount(pieces[solid], body.volumes()[solid], len(common)))
