"""The least width and gap, as a penalty of the shape stage."""

from __future__ import annotations

from ...manufacture.rules.weights import SUPPORT
from ...manufacture.sizes import weights
from ...manufacture.sizes.term import LeastSize
from ...manufacture.sizes.unit_slope import UnitSlope
from ...objective.terms import Term
from ...options import SIZES
from .penalty import Penalty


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
        return [self.term(self.lengths), UnitSlope(self.ramp.weight)] if self.lengths else []

    def term(self, lengths: dict[int, float]) -> LeastSize:
        return weights.size_term(self.stage.shapes, self._sizes(lengths), self.ramp.weight)

    def first_weight(self) -> float:
        return weights.first_weight(self.lengths, self.stage.pressure(), self.stage.price)

    def most_rises(self) -> int:
        options = self.stage.work.options
        is_dropped = options.finish == "part" and not (options.sizes or options.overhang)
        return weights.RISES_BEFORE_A_PART if is_dropped else weights.RISES

    def is_missed(self) -> bool:
        stage, lengths = self.stage, self.lengths
        return bool(lengths) and weights.misses_a_size(
            stage.shapes, self._sizes(lengths), stage.cut, self.ramp.rises
        )

    def trim(self) -> bool:
        stage, sizes = self.stage, self._sizes(self.lengths)
        return stage.take_regardless(
            weights.trimmed(stage.shapes, sizes, stage.cut, self.ramp.rises)
        )

    def after_a_rise(self) -> None:
        """A film would grow into a member, which can leave a misfit five times the error."""
        self.stage.take_regardless(self.stage.shapes.without_films(self.stage.cut))

    def _sizes(self, lengths: dict[int, float]) -> weights.Sizes:
        return weights.Sizes(lengths, self.open_walls)
