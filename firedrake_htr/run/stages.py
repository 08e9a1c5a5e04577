"""The stages of a run in their order. `Stages.iterate` shows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ..design.shapes import Shapes
from ..levelset.cut import Cut
from ..manufacture.filter import Filter
from ..manufacture.rules.rules import Rules
from ..objective.blank import BlankDesigns, BlankValues
from ..objective.constraints import ConstraintTable
from ..objective.derivative_check import DerivativeCheck, Evidence
from ..objective.lbfgs import LBFGS, Pair
from ..objective.merit import Merit
from ..objective.point import Point
from ..options import Options
from ..records import Iteration
from ..stages import rounding
from ..stages.homotopy.algorithm import Homotopy
from ..stages.homotopy.state import HomotopyState
from ..stages.log import Log
from ..stages.part.stage import PartInputs, PartStage
from ..stages.part.state import PartState, Task
from ..stages.shape.false_joints import mend_false_joints
from ..stages.shape.first_shape import first_shape, is_mixture
from ..stages.shape.moves import try_a_move
from ..stages.shape.stage import FIRST, ShapeStage, ShapeState
from ..stages.stage import Course, Workspace
from ..subproblems.interface import SubproblemSolver

#: The share by which a shape may miss a limit, if a part follows it.
NEAR_A_LIMIT = 0.05


class Phase(Enum):
    """What the next iteration does."""

    #: A step of Algorithm 1.
    HOMOTOPY = auto()
    #: The step from the phase field to a shape.
    FIRST_SHAPE = auto()
    #: A step of the shape's boundary.
    SHAPE = auto()
    #: A change that no such step makes.
    SHAPE_AT_REST = auto()
    #: The rounding to the nodes, unless the loop begins the part first.
    SHAPE_SETTLED = auto()
    PART = auto()
    ROUNDING = auto()
    #: The stage that is at rest goes on under higher penalties, since it is off a limit.
    OFF_A_LIMIT = auto()
    FINISHED = auto()


@dataclass(frozen=True, eq=False)
class States:
    """The state of each stage that has begun, and of each part that the stages share."""

    homotopy: HomotopyState
    shape: ShapeState | None = None
    part: PartState | None = None
    rounded: Point | None = None
    log: Log = field(default_factory=Log)
    course: Course = field(default_factory=Course)
    pairs: list[Pair] = field(default_factory=list)
    blank: BlankValues = field(default_factory=BlankValues)
    derivative_check: Evidence = field(default_factory=Evidence)

    @property
    def point(self) -> Point:
        """The latest design."""
        return self.rounded or (self.shape or self.homotopy).point


class Stages:
    """It goes on from a copy of the `states`."""

    def __init__(
        self,
        merit: Merit,
        shapes: Shapes,
        rules: Rules,
        blur: Filter,
        solver: SubproblemSolver,
        agree: Callable[[Any], Any],
        part_inputs: PartInputs,
        options: Options,
        states: States,
    ) -> None:
        self.merit, self.shapes, self.field, self.options = merit, shapes, shapes.field, options
        self.log, lbfgs = _copied(states.log), LBFGS(self.field, options, states.pairs)
        self.blank = BlankDesigns(merit, shapes, states.blank)
        self.check = DerivativeCheck(merit, states.derivative_check)
        self.work = Workspace(
            *(options, merit, shapes, rules, blur, solver, agree),
            *(self.log, replace(states.course), lbfgs, self.check),
        )
        self.homotopy = Homotopy(self.work, replace(states.homotopy))
        self.shape = ShapeStage(self.work, replace(states.shape)) if states.shape else None
        self.rounded, self._part_inputs = states.rounded, part_inputs
        self.part: PartStage | None = None
        if self.shape and states.part:
            self.part = PartStage(self.shape, part_inputs, replace(states.part))

    @property
    def phase(self) -> Phase:
        if self.rounded:
            return Phase.FINISHED
        if self.part and self.part.state.task != Task.NOTHING:
            return Phase.PART
        if self.built:
            return Phase.ROUNDING
        if not self.at_rest:
            if self.shape:
                return Phase.SHAPE
            return Phase.FIRST_SHAPE if self._shape_is_due() else Phase.HOMOTOPY
        unsettled = self.shape and not self.shape.state.settled
        if self.merit.lagrangian.can_tighten(self.point) and not (
            unsettled and self.may_stay_loose
        ):
            return Phase.OFF_A_LIMIT
        if not self.shape:
            return Phase.FINISHED
        if unsettled:
            return Phase.SHAPE_AT_REST
        return Phase.ROUNDING if self.part else Phase.SHAPE_SETTLED

    @property
    def may_stay_loose(self) -> bool:
        """Whether the shape is near enough to its limits for a part, which will land on them."""
        if not self.shape or self.options.finish != "part" or self.point.weights.tightness > 1:
            return False
        return bool((self.merit.lagrangian.violation(self.point) < NEAR_A_LIMIT).all())

    def iterate(self) -> Iteration | None:
        """Make one iteration of the first stage that has work left. None only ends a phase."""
        shape = self.shape
        match self.phase:
            case Phase.OFF_A_LIMIT:
                radius = max(shape.state.radius, 0.1 * FIRST) if shape else FIRST
                self.reopen(self.merit.lagrangian.tighten(self.point), radius)
                return self.iterate()
            case Phase.FIRST_SHAPE:
                return self._hand_over()
            case Phase.SHAPE if shape:
                return shape.iterate()
            case Phase.SHAPE_AT_REST if shape:
                change = shape.rules.mend() or (None if self.options.start else try_a_move(shape))
                change = change or mend_false_joints(shape, self.blank)
                shape.state.settled = change is None
                return change
            case Phase.PART if self.part:
                return self.part.iterate()
            case Phase.SHAPE_SETTLED | Phase.ROUNDING if shape:
                return self._round(shape)
            case _:
                return self.homotopy.iterate()

    @property
    def finished(self) -> bool:
        return self.phase is Phase.FINISHED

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

    @property
    def built(self) -> PartStage | None:
        """The part's stage, if it has solved for a part."""
        return self.part if self.part and self.part.state.body else None

    def begin_part(self, priced: bool, given: bool = False) -> None:
        """Go over to the part, which may be the `given` one. If it is `priced`, γ stays in j."""
        shape, merit = self.shape, self.merit
        assert shape
        point, table = shape.state.point, ConstraintTable(self._part_inputs.entries)
        multipliers = table.in_order(shape.state.multipliers, merit.lagrangian.multipliers(point))
        weights = shape.sizes.ramp.weight, shape.rules.ramp.weight
        state = PartState(merit.held(point).scalars.values, multipliers, *weights, priced, given)
        self.rounded, self.part = None, PartStage(shape, self._part_inputs, state)

    def cut(self) -> Cut:
        """The shape. Without a shape stage it is the design's middle level."""
        return self.shape.cut if self.shape else self.shapes.middle_level(self.point.w)

    def states(self) -> States:
        """A copy that later iterations leave as it is."""
        return States(
            homotopy=replace(self.homotopy.state),
            shape=replace(self.shape.state) if self.shape else None,
            part=replace(self.part.state) if self.part else None,
            rounded=self.rounded,
            log=_copied(self.log),
            course=replace(self.work.course),
            pairs=self.work.lbfgs.pairs,
            blank=self.blank.state,
            derivative_check=self.check.state,
        )

    def reopen(self, point: Point, radius: float = FIRST) -> None:
        """Let the present stage go on from this point, even if it had finished."""
        self.rounded = self.part = None
        (self.shape or self.homotopy).move_to(point)
        if self.shape:
            self.shape.wake(radius)
        else:
            self.homotopy.state.finished = False

    def restart(self, point: Point, eps: float | None = None) -> None:
        """Go back to the homotopy: afresh, or at the width `eps` with what has been learnt of j."""
        state, log = (self.shape or self.homotopy).state, self.log
        last = self.shape.state if self.shape else self.homotopy.state.step
        if last and log.open_level():
            stage, predicted = "shape" if self.shape else "homotopy", log.history[-1].predicted
            log.close_level(
                self.field, stage, self.point.w, predicted, last.multipliers, state.blocked
            )
        if eps is None:
            self.work.lbfgs.forget()
        self.shape = self.part = self.rounded = None
        self.homotopy.restart(self.merit.lagrangian.rescale(point), eps or self.options.eps0)

    def is_due_a_second_try(self) -> bool:
        """Whether the design has vanished where j cannot call it back, for the first time."""
        if self.shape or self.homotopy.state.second_try:
            return False
        return self.blank.has_vanished(self.point, self.options.gamma)

    def _hand_over(self) -> Iteration:
        """No shape may begin from a design that has vanished."""
        if self.is_due_a_second_try():
            self.homotopy.state.second_try = True
            w = self.work.agree(self.shapes.feasible.undecided())
            if grey := self.merit.point(w, self.point.setting):
                self.restart(grey)
        cut = self._first_shape()
        return self._begin_shape(cut) if cut else self.homotopy.iterate()

    def _shape_is_due(self) -> bool:
        """Whether the last level has just ended, or the last one that the mesh resolves."""
        state, options = self.homotopy.state, self.options
        if options.finish == "nodes" or not state.between_levels:
            return False
        unresolved = options.hands_over_at_the_mesh_scale and not self.field.resolves(state.eps)
        return state.finished or unresolved

    def _first_shape(self) -> Cut | None:
        """The shape to go over to now, if any. A mixture gets any further levels first."""
        if not self._shape_is_due():
            return None
        w, priced = self.point.w, self.homotopy.state.ends[-1].multipliers > 0
        cut = first_shape(self.shapes, w, priced & self.shapes.feasible.active(w))
        if cut and not self.homotopy.state.finished and is_mixture(self.shapes, w, cut):
            return None
        return cut

    def _begin_shape(self, cut: Cut) -> Iteration:
        """If the shape's solve fails, the homotopy goes on, as long as it has a further level."""
        self.work.filter.close()
        multipliers = np.nan_to_num(self.homotopy.state.ends[-1].multipliers)
        stage = ShapeStage(self.work, ShapeState(cut.phi, self.point, FIRST, multipliers, new=True))
        record = stage.iterate()
        if record.accepted:
            self.shape = stage
        else:
            self.homotopy.state.between_levels, self.homotopy.state.steps = False, 1
        return record

    def _round(self, shape: ShapeStage) -> Iteration:
        # The verdict needs these. Solving for them now leaves the tape at the rounded design.
        self.blank.alternatives(shape.state.point)
        self.merit.j.check_again()
        self.rounded, record = rounding.finish(shape, self.part)
        # If the stage goes on, that is for another j or another γ, which may favour other moves.
        shape.state.kept_moves, shape.state.refused_moves, shape.state.refused_nodes = 0, 0, None
        return record


def _copied(log: Log) -> Log:
    return replace(log, history=list(log.history), levels=list(log.levels))
