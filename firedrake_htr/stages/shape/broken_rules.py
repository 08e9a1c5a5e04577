"""The mending of a shape that breaks a rule where no step of its boundary helps.

A support that was too faint for the first shape is such a case: nothing draws a tip to the floor.
"""

from __future__ import annotations

from ...records import Iteration
from .stage import ShapeStage

#: The tries in turn: +1 adds the material that the rules ask for, and −1 removes what they forbid.
MENDINGS = (1, -1, -1, 1)


def mend_broken_rules(stage: ShapeStage) -> Iteration | None:
    """Go on from a mended shape. None means that nothing is broken, or that no try is left."""
    state, work, old = stage.state, stage.work, stage.state.point
    while state.rule_mendings < len(MENDINGS) and stage.broken_rules():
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
            stage.wake()
            return stage.record("move", old, "accepted")
    return None
