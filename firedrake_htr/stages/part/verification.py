"""A part's values on one mesh, and what a finer mesh of the same part shows of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...algebra.parallel import Array, Mask
from ...levelset.simplices import normals
from ...part.body import Body
from ...part.posed import PosedProblem
from ...part.problem import Problem
from ...tape.failures import SolveFailed
from ..shape.stage import ShapeStage
from .meshes import Meshes

#: By the dimension, the share by which a finer mesh may change a value; a limited peak, twice it.
AGREED = {2: 0.01, 3: 0.03}
#: The share by which it may find a limit broken: as a rule, and that on a peak.
BROKEN, BROKEN_PEAK = 0.02, 0.05
#: A peak at a corner is singular if the cells there, a tenth as large, raise it by this share.
SINGULAR = 0.12
#: The most corners that get such cells, and the least share of the peak that each must have.
CORNERS, HOT = 8, 0.6
#: Facets that meet at a smaller angle may stand for a smooth face.
KINK = np.radians(40)
#: The sharp j is no value of the same problem if it is this many times the shape's.
ABSURD = 1e3


@dataclass(frozen=True, eq=False)
class Verification:
    values: Array
    #: Whether j, and each constraint that is near its limit, is as on the part's own mesh.
    agrees: bool
    #: Where a peak grows without bound, if one does.
    singular_at: list[float]


def refuse_an_absurd_j(j: float, shape: ShapeStage) -> None:
    """`j` is that of the first part, which is the shape with sharp materials."""
    point = shape.state.point
    scale = abs(point.j) + shape.field.ranks.sum(np.abs(point.dj)) + shape.objective - point.merit
    if abs(shape.work.merit.j.factor * j) > ABSURD * scale:
        raise SolveFailed(
            f"j is {j:.3g} on the part's mesh. An explicit time step is unstable on "
            "its small cells, and a power of grad(w) has no meaning there"
        )


def allowances(problem: Problem) -> Array:
    """The share by which a finer mesh may find each limit broken."""
    return np.where(problem.peaked[1:], BROKEN_PEAK, BROKEN)


def missing_margins(problem: Problem, verified: Array) -> Array:
    """By how much more to keep off each broken limit, for half of its allowance to be left."""
    excess, allowed = problem.excess(verified), allowances(problem) * np.abs(problem.limits)
    return np.where((excess > allowed) & (allowed > 0) & ~problem.linear, excess - allowed / 2, 0)


def measured(meshes: Meshes, body: Body, scalars: Array) -> tuple[Array, Array | None]:
    """The values, and how near each point comes to a peak."""
    posed = PosedProblem(meshes.problem, body, meshes.background.sharp(body), scalars)
    try:
        return posed.values(body.points, scalars), posed.heights()
    finally:
        posed.close()


def hot_corners(meshes: Meshes, body: Body, heights: Array | None) -> Array:
    """The few corners that are nearest to a peak. The part makes none with a free wall."""
    if heights is None:
        return body.points[:0]
    motion = meshes.motion(body)
    is_corner, rim = motion.corners.copy(), motion.nodes[motion.rim]
    on_a_region = body.between_regions()
    is_corner[np.intersect1d(motion.nodes, on_a_region)] = True
    is_corner &= ~_only_faceted(body)
    is_corner[rim] |= body.points_on(meshes.problem.survey.supports)[rim]
    hot = np.flatnonzero(is_corner & (heights > HOT))
    return body.points[hot[np.argsort(-heights[hot])[:CORNERS]]]


def _only_faceted(body: Body) -> Mask:
    """The points of curved faces at which the skin has no more of a kink than its facets make."""
    skin, count = body.skin(), len(body.points)
    normal = normals(body.points[skin])
    squares = np.zeros((count, body.dim, body.dim))
    np.add.at(squares, skin, (normal[:, :, None] * normal[:, None])[:, None])
    values = np.linalg.eigvalsh(squares)
    curved = np.isin(np.arange(count), body.facets[body.of_patches("curved")])
    return curved & (values[:, -2] < np.tan(KINK / 2) ** 2 * values[:, -1])


def verified(
    meshes: Meshes, finer: Body, scalars: Array, corners: Array, values: Array, size_of_j: float
) -> Verification:
    """The `values` are those on the part's own mesh."""
    problem = meshes.problem
    found, heights = measured(meshes, finer, scalars)
    sizes, agreed = np.abs(np.append(size_of_j, problem.limits)), AGREED[finer.dim]
    gaps = np.abs(found - values) / np.where(sizes > 0, sizes, np.inf)
    binding = np.append(True, problem.excess(found) > -agreed * sizes[1:])
    agrees = not (binding & (gaps > agreed * np.append(1, 1 + problem.peaked[1:]))).any()
    if heights is not None and len(corners) and (gaps * problem.peaked > SINGULAR).any():
        highest = heights.max(), finer.points[heights.argmax()].tolist()
        place = max(finer.ranks.comm.allgather(highest))[1]
        if np.linalg.norm(corners - place, axis=1).min() < 0.3 * meshes.background.field.h:
            return Verification(found, agrees, place)
    return Verification(found, agrees, [])
