"""The rules of a process, as a penalty of the shape stage."""

from __future__ import annotations

from ...manufacture.rules import weights
from ...manufacture.rules.probing import Miss
from ...manufacture.rules.term import RuleTerm
from ...objective.terms import Term
from ...records import Iteration
from .penalty import Penalty

#: The tries in turn: +1 adds the material that the rules ask for, and −1 removes what they forbid.
MENDINGS = (1, -1, -1, 1)


class ProcessRules(Penalty):
    def terms(self) -> list[Term]:
        return [self._term()] if self.stage.work.rules else []

    def broken(self) -> list[Miss]:
        return weights.broken(self._term().misses(self.stage.cut), self.stage.field.h)

    def first_weight(self) -> float:
        return weights.first_weight(self.stage.pressure(), self.stage.price, self.stage.field.h)

    def most_rises(self) -> int:
        return weights.RISES

    def is_missed(self) -> bool:
        return weights.are_missed(self._term().misses(self.stage.cut), self.stage.field.h)

    def mend(self) -> Iteration | None:
        """Go on from a mended shape. None means that nothing is broken, or that no try is left.

        It is for where no step of the boundary helps: nothing draws a loose tip to the floor.
        """
        stage = self.stage
        state, work, old = stage.state, stage.work, stage.state.point
        while state.rule_mendings < len(MENDINGS) and self.broken():
            phi = work.agree(work.rules.spread(stage.cut.phi, MENDINGS[state.rule_mendings]))
            state.rule_mendings += 1
            if not stage.field.ranks.count((phi > 0) != (stage.cut.phi > 0)):
                continue
            if state.held is not None:  # A post that has not helped may go again.
                state.held = state.held * (phi > 0)
            shapes, void = stage.shapes, stage.cut.phi <= 0
            new = shapes.redistanced(shapes.cut(phi))
            if stage.take_regardless(shapes.feasible_near(new, shapes.binding(stage.cut))):
                if work.options.overhang:  # Under a shallow angle no probe misses a post that goes.
                    stage.hold(void & (phi > 0))
                stage.wake_mended()
                return stage.record("move", old, "accepted")
        return None

    def _term(self) -> RuleTerm:
        return RuleTerm(self.stage.shapes, self.stage.work.rules, self.ramp.weight)
