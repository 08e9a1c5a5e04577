"""The rules of a process, as a penalty of the shape stage."""

from __future__ import annotations

from ...manufacture.rules import weights
from ...manufacture.rules.probing import Miss
from ...manufacture.rules.term import RuleTerm
from ...objective.terms import Term
from ...records import Iteration
from .penalty import SETTLED, Penalty

#: The tries in turn: +1 adds the material that the rules ask for, and −1 removes what they forbid.
MENDINGS = (1, -1, -1, 1)


class ProcessRules(Penalty):
    def terms(self) -> list[Term]:
        return [self._term()] if self.stage.work.rules else []

    def broken(self) -> list[Miss]:
        return weights.broken(self._term().misses(self.stage.cut), self.stage.field.h)

    def begin(self) -> None:
        stage = self.stage
        if stage.work.rules:
            weight = weights.first_weight(stage.pressure(), stage.price, stage.field.h)
            stage.state.rule_weight, stage.state.rule_rises = weight, 0

    def press(self, predicted: float) -> None:
        stage, state, term = self.stage, self.stage.state, self._term()
        if not stage.work.rules or state.rule_rises >= weights.RISES:
            return
        settled = state.at_rest or predicted < SETTLED * term.value(stage.cut)
        if settled and weights.are_missed(term.misses(stage.cut), stage.field.h):
            state.rule_weight *= weights.GROWTH
            state.rule_rises += 1
            stage.wake_gently()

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
        return RuleTerm(self.stage.shapes, self.stage.work.rules, self.stage.state.rule_weight)
