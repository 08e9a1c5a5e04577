"""The least width and gap, as a penalty of the shape stage."""

from __future__ import annotations

from ...manufacture.rules.weights import SUPPORT
from ...manufacture.sizes import weights
from ...manufacture.sizes.term import LeastSize
from ...manufacture.sizes.unit_slope import UnitSlope
from ...objective.terms import Term
from ...options import SIZES
from .penalty import SETTLED, Penalty


class LeastSizes(Penalty):
    @property
    def lengths(self) -> dict[int, float]:
        """The least size on each side of the boundary, if any.

        One that is not asked for is the mesh's own. Without a least gap, a member could turn into
        a string of beads, with sharp notches between them that no disc is tangent to.
        """
        state, options, h = self.stage.state, self.stage.work.options, self.stage.field.h
        asked, own = self.stage.work.filter.sizes, weights.REPRESENTED * h
        if state.mendings and not state.slender:
            return {side: max(asked.get(side, 0), state.joint_cells * own) for side in SIZES}
        if asked:
            return {side: asked.get(side, own) for side in SIZES}
        return {1: SUPPORT * h} if options.overhang else {}

    @property
    def open_walls(self) -> bool:
        """A gap that is only against beads would draw the shape to the walls nearby, in horns."""
        return not (self.stage.work.options.min_gap or self.stage.state.mendings)

    def terms(self) -> list[Term]:
        return [self.term(self.lengths), UnitSlope(self.stage.state.weight)] if self.lengths else []

    def term(self, lengths: dict[int, float]) -> LeastSize:
        return weights.size_term(self.stage.shapes, self._sizes(lengths), self.stage.state.weight)

    def value(self) -> float:
        """Its part of the present shape's objective."""
        return self.term(self.lengths).value(self.stage.cut) if self.lengths else 0.0

    def are_missed(self) -> bool:
        stage, lengths = self.stage, self.lengths
        return bool(lengths) and weights.misses_a_size(
            stage.shapes, self._sizes(lengths), stage.cut, stage.state.rises
        )

    def begin(self) -> None:
        if lengths := self.lengths:
            stage = self.stage
            stage.state.weight = weights.first_weight(lengths, stage.pressure(), stage.price)
            stage.state.rises = 0

    def press(self, predicted: float) -> None:
        """A shape at rest is trimmed first, which may make the rise needless."""
        stage, state, shapes = self.stage, self.stage.state, self.stage.shapes
        options = stage.work.options
        is_dropped = options.finish == "part" and not (options.sizes or options.overhang)
        can_rise = state.rises < (weights.RISES_BEFORE_A_PART if is_dropped else weights.RISES)
        settled = state.at_rest or (can_rise and predicted < SETTLED * self.value())
        if not (settled and self.are_missed()):
            return
        if state.at_rest and stage.take_regardless(
            weights.trimmed(shapes, self._sizes(self.lengths), stage.cut, state.rises)
        ):
            return
        if can_rise:
            state.weight, state.rises = weights.GROWTH * state.weight, state.rises + 1
            stage.wake_gently()
            stage.take_regardless(shapes.without_films(stage.cut))

    def _sizes(self, lengths: dict[int, float]) -> weights.Sizes:
        return weights.Sizes(lengths, self.open_walls)
