"""What a part is held to beside its limits: the shape's layout, the sizes and the rules."""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array
from ...levelset.phase_field import C0
from ...manufacture.rules import weights as rule_weights
from ...part.terms import Demands, Growth, Terms
from ..shape.penalty import GROWTH
from ..shape.stage import ShapeStage
from .state import PartState

#: Boundary beyond the layout's costs what its motion by so many cells is worth.
TWIGS = 2.0
#: Unasked, the least gap is the least width, up to so many cells.
AGAINST_BEADS = 3.0
#: A size that stays short by this share under a higher weight cannot be had, as between a fixed
#: region and a wall. A still higher one would only roughen the part, and break its limits.
OUT_OF_REACH = 0.25


def demands_on(state: PartState, shape: ShapeStage, growth: Growth | None) -> Demands:
    options, field = shape.work.options, shape.field
    sizes = shape.sizes.lengths if options.sizes or options.overhang else {}
    if sizes:  # Without a least gap, a member could turn into beads.
        width = options.sizes.get(1, sizes[1])
        sizes = {1: width, -1: min(width, AGAINST_BEADS * field.h)} | options.sizes
    return Demands(
        prices=state.priced * C0 * options.gamma * np.array(options.prices(field.count)),
        growth=growth,
        sizes=sizes,
        open_walls=not options.min_gap,
        rules=shape.work.rules,
        size_weight=state.size_weight,
        rule_weight=state.rule_weight,
    )


def press(state: PartState, shape: ShapeStage, terms: Terms, distances: Array) -> bool:
    """Raise the weight of a size or a rule that is missed, and tell whether one is."""
    sizes, field, boundary = shape.work.options.sizes, shape.field, terms.boundary(distances)
    shares = [
        boundary.size(side, kind).diameter / size
        for side, size in sizes.items()
        for kind in range(field.count)
    ]
    lacking = 1 - min(shares, default=1)
    thin = 0 < lacking <= max(OUT_OF_REACH, 0.8 * state.lacking)
    state.lacking = lacking if thin else state.lacking
    off = any(miss.worst > rule_weights.WORST * field.h for miss in terms.misses(distances))
    state.size_weight *= GROWTH if thin else 1.0
    state.rule_weight *= GROWTH if off else 1.0
    return thin or off


def can_be_made(shape: ShapeStage, terms: Terms, distances: Array) -> bool:
    """After a cut. One that frees a foot leaves a gap to its wall, which may have no room."""
    field, gap = shape.field, shape.work.options.min_gap
    if rule_weights.broken(terms.misses(distances), field.h):
        return False
    return not gap or terms.boundary(distances).has_size(-1, (1 - OUT_OF_REACH) * gap)


def growth_beyond(shape: ShapeStage) -> Growth | None:
    """The forces that the price of the boundary balances make it swell, and not branch."""
    cut, field = shape.cut, shape.field
    if not cut.perimeter:
        return None
    perimeter = field.ranks.sum(cut.integrals())
    volume = min(field.ranks.dot(field.mass, side) for side in (cut.fractions, 1 - cut.fractions))
    curvature = (1 - 1 / field.dim) * perimeter / volume
    price = TWIGS * field.h * max(shape.pressure() - shape.price * curvature, 0)
    return Growth(perimeter * max(shape.state.unmended_perimeter / cut.perimeter, 1), price)
