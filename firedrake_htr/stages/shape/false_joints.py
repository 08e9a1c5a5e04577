"""The last check of a shape: that j does not owe its value to a joint that the mesh misrepresents.

The grey rims of two parts carry heat or load across a gap of under two cells, and a neck that thin
is grey throughout, and so too soft. A rim may also reach a wall that the part does not. j may come
to rely on such a *false joint*, which makes a fine hinge or insulator. At an optimum the derivative
does not show this. It takes a solve, with those gaps truly open and those necks truly solid.
"""

from __future__ import annotations

import math

import numpy as np

from ...algebra.parallel import Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.facets import Facets
from ...levelset.pieces import bridges, piece_numbers
from ...levelset.search import Search
from ...levelset.sizes import Boundary, FixedNodes
from ...manufacture.sizes.weights import MARGIN, REPRESENTED
from ...objective.blank import BlankDesigns
from ...records import Iteration
from ...tape.internals.forms import is_firedrakes
from ...tape.peak_block import PeakBlock
from ...tape.supports import acted_on
from .stage import ShapeStage

#: j relies on the joints if that solve costs this share of the design's worth, beyond what the
#: derivative foresees. For a compliance that is about a seventh of j.
RELIED_ON = 0.05
#: The most times that a run mends them.
MENDINGS = 3
#: The rim reaches a wall where a node has this fraction.
GRAZED = 0.15
#: The part touches it if, within so many cells, a node of the wall is so many inside the shape.
NEARBY, COVERED = 2.5, 0.3


def mend_false_joints(stage: ShapeStage, blank: BlankDesigns) -> Iteration | None:
    """If j relies on any, close the gaps, and from then on keep them from coming back.

    None means that it does not, or that the run has given up and noted their place.
    """
    state, shapes, merit, old = stage.state, stage.shapes, stage.work.merit, stage.state.point
    field, state.false_joint = shapes.field, []
    necks, gaps = (narrows(shapes, stage.cut, side) for side in (1, -1))
    gaps |= false_contacts(shapes, stage.cut) & _may_be_loaded(stage)
    if not field.ranks.count(necks | gaps):
        return None
    exposed = _if_relied_on(stage, blank, necks, gaps)
    has_both = field.ranks.count(necks) and field.ranks.count(gaps)
    if exposed is None and has_both and _is_slender(shapes, stage.cut):
        # In a slender truss, what the solid necks gain can hide the loss of a whole member.
        exposed = _if_relied_on(stage, blank, np.zeros_like(necks), gaps)
    if exposed is None:
        return None
    if state.mendings == MENDINGS:
        places = shapes.cells.coordinates[necks | gaps].tolist()
        state.false_joint = max(field.ranks.comm.allgather(max(places, default=[])))
        return None

    state.unmended_perimeter = max(state.unmended_perimeter, stage.cut.perimeter)
    # A gap that is worse closed than open is left to the least gap, which widens it.
    cut = _closed(shapes, stage.cut, gaps) if field.ranks.count(gaps) else None
    point = cut and merit.point(shapes.design(cut), old.setting)
    if cut and point and point.merit < exposed:
        stage.take(cut, point)
        stage.hold(gaps)
    coarsest = field.ranks.max(field.sizes[necks | gaps])
    state.joint_cells = max(state.joint_cells, 2.0 ** round(math.log2(coarsest / field.h)))
    # Members that the budget cannot widen would fall into beads. They are kept whole instead.
    state.slender = _is_slender(shapes, stage.cut)
    if state.slender:
        stage.hold(stage.cut.phi > 0)
    state.mendings += 1
    stage.sizes.begin()
    stage.wake_mended()
    return stage.record("move", old, "accepted")


def _if_relied_on(stage: ShapeStage, blank: BlankDesigns, necks: Mask, gaps: Mask) -> float | None:
    """The merit with these necks solid and these gaps open, if that is much worse."""
    shapes, old, field = stage.shapes, stage.state.point, stage.field
    solid = field.widened(necks, 1) & _unclaimed(shapes, stage.cut)
    w = np.where(solid, shapes.feasible.upper, old.w)
    w = np.where(field.widened(gaps, 1), shapes.feasible.lower, w)
    if (exposed := stage.work.merit.value(w, old.setting)) is None:  # So abrupt a change may fail.
        return None
    loss = exposed - old.merit - max(field.ranks.dot(old.dmerit, w - old.w), 0)
    is_small = loss <= RELIED_ON * blank.variation(old) or loss <= RELIED_ON * blank.worth(old)
    return None if is_small else exposed


def _is_slender(shapes: Shapes, cut: Cut) -> bool:
    """Whether a budget keeps its members thinner than the mesh represents."""
    is_thin = mean_width(shapes, cut) < REPRESENTED + MARGIN
    return is_thin and bool(shapes.binding(cut).any())


def narrows(shapes: Shapes, cut: Cut, side: int) -> Mask:
    """The free nodes of the necks that are too thin to be represented; on the side −1, the gaps.

    What lies on its two sides must not meet nearby, so the tip of a wedge is none.
    """
    cells, field = shapes.cells, shapes.field
    facets, thin = Facets.of(cut), np.zeros_like(shapes.fixed)
    # On a graded mesh each part of the boundary is judged by its own cells, to a factor of two.
    octaves = np.rint(np.log2(field.sizes / field.h))
    met = np.unique(octaves[cut.integrals() > 0]).tolist()
    for octave in sorted(set(field.ranks.comm.allreduce(met))):
        h = field.h * 2**octave
        boundary = Boundary(
            facets, FixedNodes.of(cells, 0 * cut.phi), shapes.domain, h, field.count
        )
        own, misses = boundary.misses(side, REPRESENTED * h / 2)
        numbers = own.numbers[misses > 0].ravel()
        thin |= (cells.add_anywhere(numbers, np.ones(len(numbers))) > 0) & (octaves == octave)
    thin &= (side * cut.phi > 0) & ~shapes.fixed & _unclaimed(shapes, cut)
    sides = np.where(field.widened(thin, 2), -side * cut.phi, -np.abs(cut.phi))
    part, count = piece_numbers(cells, np.where(field.widened(thin, 1), 1.0, -1.0))
    separates = field.ranks.add(np.bincount(part + 1, bridges(cells, sides, thin), count + 1)) > 0
    return thin & separates[part + 1]


def false_contacts(shapes: Shapes, cut: Cut) -> Mask:
    """The free nodes of the walls that the grey rim reaches, where the shape covers none nearby.

    A clamp or a load there acts on the rim, and would not on the part.
    """
    walls, cells = shapes.domain.walls, shapes.cells
    own = np.isin(walls.numbers, cells.owned_numbers)
    values = np.zeros((3, *walls.numbers.shape))
    places = np.searchsorted(cells.owned_numbers, walls.numbers[own])
    values[:, own] = cut.phi[places], cut.fractions[places], shapes.field.sizes[places]
    phi, fractions, sizes = cells.ranks.add(values)
    h = sizes.mean(axis=1)
    covered = phi.max(axis=1) > COVERED * h
    is_grazed = ~covered & (fractions.max(axis=1) > GRAZED)
    grazed, reach = walls[is_grazed], NEARBY * h[is_grazed]
    search = Search(walls[covered], shapes.domain, reach.max(initial=0))
    i, k = search.within(grazed.centres, grazed.kinds, reach.max(initial=0))
    alike = (grazed.normals[i] * search.facets.normals[k]).sum(axis=1) > 0.7
    alike &= np.linalg.norm(grazed.centres[i] - search.facets.centres[k], axis=1) <= reach[i]
    numbers = np.delete(grazed.numbers, i[alike], axis=0)
    return np.isin(cells.owned_numbers, numbers) & ~shapes.fixed & _unclaimed(shapes, cut)


def mean_width(shapes: Shapes, cut: Cut) -> float:
    """That of a shape's free members, in cells, if they are strips or plates."""
    field = shapes.field
    volume = field.ranks.dot(field.mass * ~shapes.fixed, cut.fractions)
    surface = field.ranks.dot(cut.integrals() * ~shapes.fixed, field.sizes)
    return 2 * volume / surface if surface else math.inf


def _may_be_loaded(stage: ShapeStage) -> Mask:
    """The nodes with a load or a support. The tape may not show those of a user's own Block, and
    a Submesh has other walls than the PDE."""
    blocks, field = stage.work.merit.j.blocks, stage.field
    is_plain = all(is_firedrakes(block) or isinstance(block, PeakBlock) for block in blocks)
    if not (blocks and is_plain) or field.space.mesh().submesh_parent:
        return np.ones(len(field.mass), bool)
    return np.repeat(acted_on(blocks, field.space), field.count)


def _unclaimed(shapes: Shapes, cut: Cut) -> Mask:
    """The nodes of each field at which no other exclusive material is present."""
    if not shapes.feasible.exclusive:
        return np.ones_like(shapes.fixed)
    return np.repeat(shapes.feasible.totals(cut.fractions), shapes.field.count) <= cut.fractions


def _closed(shapes: Shapes, cut: Cut, gaps: Mask) -> Cut | None:
    new = shapes.redistanced(
        shapes.cut(np.where(gaps, np.maximum(cut.phi, 0.5 * shapes.field.sizes), cut.phi))
    )
    return shapes.feasible_near(new, shapes.binding(cut))
