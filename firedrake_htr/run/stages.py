"""The stages of a run in their order. `Stages.iterate` shows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..design.scalars import Scalars
from ..design.shapes import Shapes
from ..levelset.cut import Cut
from ..manufacture.filter import Filter
from ..manufacture.rules.rules import Rules
from ..objective.blank import BlankDesigns, BlankValues
from ..objective.derivative_check import DerivativeCheck, Evidence
from ..objective.lagrangian import Weights
from ..objective.lbfgs import LBFGS, Pair
from ..objective.merit import Merit
from ..objective.point import Point
from ..options import Options
from ..records import Iteration
from ..stages import rounding
from ..stages.homotopy.algorithm import Homotopy
from ..stages.homotopy.state import HomotopyState
from ..stages.log import Log
from ..stages.shape.false_joints import mend_false_joints
from ..stages.shape.first_shape import first_shape, is_mixture
from ..stages.shape.moves import try_a_move
from ..stages.shape.stage import FIRST, ShapeStage, ShapeState
from ..stages.stage import Workspace
from ..subproblems.interface import SubproblemSolver


@dataclass(frozen=True, eq=False)
class States:
    """The state of each stage that has begun, and of each part that the stages share."""

    weights: Weights
    scalars: Scalars
    homotopy: HomotopyState
    shape: ShapeState | None = None
    rounded: Point | None = None
    log: Log = field(default_factory=Log)
    pairs: list[Pair] = field(default_factory=list)
    blank: BlankValues = field(default_factory=BlankValues)
    derivative_check: Evidence = field(default_factory=Evidence)

    @property
    def point(self) -> Point:
        """The latest design."""
        return self.rounded or (self.shape or self.homotopy).point


class Stages:
    """It goes on from a copy of the `states`, and gives the merit its weights and its scalars."""

    def __init__(
        self,
        merit: Merit,
        shapes: Shapes,
        rules: Rules,
        blur: Filter,
        solver: SubproblemSolver,
        agree: Callable[[Any], Any],
        options: Options,
        states: States,
    ) -> None:
        self.merit, self.shapes, self.field, self.options = merit, shapes, shapes.field, options
        merit.lagrangian.weights, merit.control_map.scalars = states.weights, states.scalars
        merit.least_variation = options.gamma * self.field.length ** (self.field.dim - 1)
        self.log, lbfgs = _copied(states.log), LBFGS(self.field, options, states.pairs)
        self.blank = BlankDesigns(merit, shapes, states.blank)
        self.check = DerivativeCheck(merit, states.derivative_check)
        self.work = Workspace(
            options, merit, shapes, rules, blur, solver, agree, self.log, lbfgs, self.check
        )
        self.homotopy = Homotopy(self.work, replace(states.homotopy))
        self.shape = ShapeStage(self.work, replace(states.shape)) if states.shape else None
        self.rounded = states.rounded

    def iterate(self) -> Iteration:
        """Make one iteration of the first stage that has work left."""
        self._go_back_if_needed()
        if not self.shape:
            cut = self._first_shape()
            return self._begin_shape(cut) if cut else self.homotopy.iterate()
        if not self.shape.state.at_rest:
            return self.shape.iterate()
        change = (
            self.shape.rules.mend()
            or try_a_move(self.shape)
            or mend_false_joints(self.shape, self.blank)
        )
        return change or self._round(self.shape)

    @property
    def finished(self) -> bool:
        if self.shape:
            return self.rounded is not None
        return self.at_rest and not self.merit.lagrangian.can_tighten(self.point)

    @property
    def at_rest(self) -> bool:
        """Whether the last stage that takes steps has none left."""
        if self.shape:
            return self.shape.state.at_rest
        return self.homotopy.state.finished and not self._first_shape()

    @property
    def point(self) -> Point:
        """The latest design: the phase field, the shape's fractions, or those rounded."""
        return self.rounded or self.unrounded

    @property
    def unrounded(self) -> Point:
        return (self.shape or self.homotopy).state.point

    def cut(self) -> Cut:
        """The shape. Without a shape stage it is the design's middle level."""
        return self.shape.cut if self.shape else self.shapes.middle_level(self.point.w)

    def states(self) -> States:
        """A copy that later iterations leave as it is."""
        return States(
            weights=self.merit.lagrangian.weights,
            scalars=self.merit.control_map.scalars,
            homotopy=replace(self.homotopy.state),
            shape=replace(self.shape.state) if self.shape else None,
            rounded=self.rounded,
            log=_copied(self.log),
            pairs=self.work.lbfgs.pairs,
            blank=self.blank.state,
            derivative_check=self.check.state,
        )

    def reopen(self, point: Point, radius: float = FIRST) -> None:
        """Let the present stage go on from this point, even if it had finished."""
        self.rounded = None
        (self.shape or self.homotopy).move_to(point)
        if self.shape:
            self.shape.wake(radius)
        else:
            self.homotopy.state.finished = False

    def restart(self, point: Point, eps: float | None = None) -> None:
        """Go back to the homotopy: afresh, or at the width `eps` with what has been learnt of j."""
        log, last = self.log, self.shape.state if self.shape else self.homotopy.state.step
        if last and log.open_level():
            stage, predicted = "shape" if self.shape else "homotopy", log.history[-1].predicted
            log.close_level(self.field, stage, self.point.w, predicted, last.multipliers)
        if eps is None:
            self.work.lbfgs.forget()
        self.shape = self.rounded = None
        self.homotopy.restart(self.merit.lagrangian.rescale(point), eps or self.options.eps0)

    def is_due_a_second_try(self) -> bool:
        """Whether the design has vanished where j cannot call it back, for the first time."""
        if self.shape or self.homotopy.state.second_try:
            return False
        return self.blank.has_vanished(self.point, self.options.gamma)

    def _go_back_if_needed(self) -> None:
        """No stage may end off a limit, and no shape begin from a design that has vanished."""
        lagrangian = self.merit.lagrangian
        if self.at_rest and lagrangian.can_tighten(self.point):
            radius = max(self.shape.state.radius, 0.1 * FIRST) if self.shape else FIRST
            self.reopen(lagrangian.tighten(self.point), radius)
        elif self._shape_is_due() and self.is_due_a_second_try():
            self.homotopy.state.second_try = True
            if grey := self.merit.point(self.work.agree(self.shapes.feasible.undecided())):
                self.restart(grey)

    def _shape_is_due(self) -> bool:
        """Whether the last level has just ended, or the last one that the mesh resolves."""
        state, options = self.homotopy.state, self.options
        if options.finish == "nodes" or not state.between_levels or self.log.open_level():
            return False
        unresolved = options.hands_over_at_the_mesh_scale and not self.field.resolves(state.eps)
        return state.finished or unresolved

    def _first_shape(self) -> Cut | None:
        """The shape to go over to now, if any. A mixture gets any further levels first."""
        if not self._shape_is_due():
            return None
        w, priced = self.point.w, np.array(self.log.levels[-1].multipliers) > 0
        cut = first_shape(self.shapes, w, priced & self.shapes.feasible.active(w))
        if cut and not self.homotopy.state.finished and is_mixture(self.shapes, w, cut):
            return None
        return cut

    def _begin_shape(self, cut: Cut) -> Iteration:
        """If the shape's solve fails, the homotopy goes on, as long as it has a further level."""
        self.work.filter.close()
        multipliers = np.nan_to_num(self.log.levels[-1].multipliers)
        stage = ShapeStage(self.work, ShapeState(cut.phi, self.point, FIRST, multipliers, new=True))
        record = stage.iterate()
        self.shape = stage if record.accepted else None
        return record

    def _round(self, shape: ShapeStage) -> Iteration:
        # The verdict needs these. Solving for them now leaves the tape at the rounded design.
        self.blank.alternatives(shape.state.point.w)
        self.merit.j.check_again()
        self.rounded, record = rounding.finish(shape)
        # If the stage goes on, that is for another j or another γ, which may favour other moves.
        shape.state.kept_moves, shape.state.refused_moves, shape.state.refused_nodes = 0, 0, None
        return record


def _copied(log: Log) -> Log:
    return replace(log, history=list(log.history), levels=list(log.levels))
