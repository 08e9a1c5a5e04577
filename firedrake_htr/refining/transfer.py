"""Carrying a run over to a finer mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..algebra.parallel import Array
from ..checkpoint.encoding import carried
from ..objective.blank import BlankValues
from ..run.run import Run
from ..run.setup import Setup
from ..run.stages import Stages
from ..run.start import Unsolvable


def transferred(old: Run, setup: Setup, carry: Callable[[Array], Array]) -> Stages:
    """The stages of the old run with the parts of the new mesh, solved there at the same design."""
    coarse, fine, states = old.stages.field, setup.shapes.field, old.stages.states()
    states = replace(
        states,
        homotopy=replace(states.homotopy, step=None, refused=False),
        blank=BlankValues(),
    )
    states = carried(states, coarse, fine, carry)
    pairs = [pair for pair in states.pairs if fine.ranks.dot(pair.s, pair.y) > 0]
    stages = setup.stages(old.stages.options, replace(states, pairs=pairs))

    shapes, shape, merit = stages.shapes, stages.shape, stages.merit
    w, cut = setup.team.agree(shapes.feasible.nearest(stages.point.w)), None
    if shape:
        # Finer cells leave the sizes and the rules less of a margin.
        shape.state.ramps = [replace(ramp, rises=0) for ramp in shape.state.ramps]
        near = shapes.redistanced(shape.cut)
        if cut := shapes.feasible_near(near, shape.state.multipliers > 0):
            shape.state.phi = setup.team.agree(cut.phi)
            w = shapes.design(shape.cut)
    if not (point := merit.calibrated(w, old.stages.merit.held(old.stages.point))):
        raise Unsolvable(f"at the design on the next mesh, {merit.j.failure}")
    if not shape:
        stages.homotopy.move_to(merit.lagrangian.rescale(point))
    elif cut:
        stages.reopen(merit.lagrangian.rescale(point))
    else:  # This mesh's constraints allow no shape nearby, so the homotopy looks for one.
        stages.restart(point, eps=fine.h)
    return stages
