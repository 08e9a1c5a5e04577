"""The way out of a local minimum: change the topology, let the boundary settle, keep it if better.

`candidates.py` proposes the moves. A move with all its steps is one iteration, so the run never
holds a worse shape than it had.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.parallel import Array
from ...levelset.cut import Cut
from ...objective.lbfgs import LBFGS
from ...records import Iteration
from ..log import Log
from ..stiffness import memory
from .candidates import Candidates
from .stage import LONGEST, ShapeStage

#: The moves that may fail, and those that may succeed, in one shape stage. A failure costs a few
#: solves, and the candidates come in the order of their promise.
FAILURES, SUCCESSES = 2, 20
#: The most steps that settle a move, and how many times its latest gain it may still be behind.
#: Giving up then saves the arch a tenth of its solves.
STEPS, BEHIND = 20, 4.0


def try_a_move(stage: ShapeStage) -> Iteration | None:
    """Try the next move from a shape that is at rest. Return None if there is none."""
    too_thin = stage.sizes.is_missed()
    if not (cut := _next_candidate(stage, too_thin)):
        return None
    old, before = stage.state.point, stage.objective
    if not too_thin:  # What is left of the penalty is for a margin, which is worth no loss of j.
        before -= stage.sizes.value()
    trial = _settled(stage, cut, goal := before - stage.negligible())
    better = trial is not None and trial.objective < goal and not trial.rules.broken()
    if not better:
        stage.state.refused_moves += 1
        stage.state.refused_nodes = np.maximum(_refused(stage), _changed(stage, cut))
    if not trial:
        return stage.record("move", old, "failed")
    if better:
        stage.state, stage.work.lbfgs.pairs = trial.state, trial.work.lbfgs.pairs
        stage.state.at_rest, stage.state.kept_moves = False, stage.state.kept_moves + 1
        if too_thin:  # The sizes' weight is by now so high that the new layout could not settle.
            stage.sizes.begin()
            stage.state.thinned = True
            stage.wake()
    outcome = "accepted" if better else "rejected"
    return stage.record("move", old, outcome, actual=before - trial.objective)


def _next_candidate(stage: ShapeStage, too_thin: bool) -> Cut | None:
    work, shapes, point = stage.work, stage.shapes, stage.state.point
    # A merit whose weights adapt cannot compare two layouts, unless one misses a user's size.
    if (
        (point.limits and not (too_thin and work.options.sizes))
        or stage.state.blocked
        or (stage.state.thinned and not too_thin)
        or stage.state.refused_moves >= FAILURES
        or stage.state.kept_moves >= SUCCESSES
    ):
        return None
    hessian, ranks = work.lbfgs.hessian(point), shapes.field.ranks

    def rise(s: Array) -> float:
        return 0.5 * ranks.dot(s, hessian.times(s, ranks))

    force = shapes.span * point.dmerit - stage.state.multipliers @ shapes.rows
    if work.rules:  # Less what the rules themselves hold against it.
        force = work.rules.imposed(stage.cut.fractions)[1](force[None])[0]
    penalties = {}
    for side, size in stage.sizes.lengths.items() if too_thin else ():
        penalties[side] = stage.sizes.term({side: size}).at_nodes(stage.cut)
    candidates = Candidates(shapes, work.rules, stage.cut, force, stage.price, rise, penalties)
    cuts = candidates.shapes(thin_parts_alone=bool(point.limits))
    found = next((cut for cut in cuts if not _was_refused(stage, cut)), None)
    phi = work.agree(found and found.phi)
    return None if phi is None else shapes.cut(phi)


def _changed(stage: ShapeStage, cut: Cut) -> Array:
    return 1.0 * ((cut.phi > 0) != (stage.cut.phi > 0))


def _refused(stage: ShapeStage) -> Array:
    return 0 * stage.cut.phi if stage.state.refused_nodes is None else stage.state.refused_nodes


def _was_refused(stage: ShapeStage, cut: Cut) -> bool:
    """Whether it is much the same as a move that has failed, if for a slightly different shape."""
    changed, refused, ranks = _changed(stage, cut), _refused(stage), stage.field.ranks
    return 2 * ranks.dot(changed, refused) >= max(ranks.sum(changed), 1)


def _settled(stage: ShapeStage, cut: Cut, goal: float) -> ShapeStage | None:
    """A copy of the stage that has stepped from this shape until it reached the goal, or gave up.

    It has a log and a memory of its own. None means that the shape's solve failed.
    """
    work, old, field = stage.work, stage.state.point, stage.field
    if not (point := work.merit.point(stage.shapes.design(cut), old.setting)):
        return None
    lbfgs = LBFGS(field, work.options, work.lbfgs.pairs)
    lbfgs.learn(old, point, memory(work, old))
    log = Log(levels=work.log.levels)
    scratch = replace(work, log=log, lbfgs=lbfgs, derivative_check=None)
    state = replace(stage.state, phi=cut.phi, point=point, radius=LONGEST, at_rest=False)
    trial = ShapeStage(scratch, state)

    def distance() -> float:
        return field.ranks.dot(field.mass, np.abs(trial.state.point.w - old.w))

    jump, gain = distance(), 0.0
    for _ in range(STEPS):
        if trial.objective < goal:
            break
        record = trial.iterate()
        gain = max(record.predicted, record.actual or 0.0, gain / 2)
        undone = distance() < jump / 2  # Giving up then saves a path up to half of its solves.
        if undone or trial.state.at_rest or trial.objective - goal > BEHIND * gain:
            break
    return trial
