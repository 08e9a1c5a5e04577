"""What the stages share, and what each of them offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.shapes import Shapes
from ..manufacture.filter import Filter
from ..manufacture.rules.rules import Rules
from ..objective.derivative_check import DerivativeCheck
from ..objective.lbfgs import LBFGS
from ..objective.merit import Merit
from ..objective.point import Point
from ..objective.void import without_its_void
from ..options import Options
from ..records import Iteration
from ..subproblems.interface import SubproblemSolver
from .log import Log


@dataclass
class Course:
    """What the stages remember of the run as a whole."""

    #: The minimised j after the first iteration, and whether any step has been accepted.
    first_j: float | None = None
    has_moved: bool = False


@dataclass(frozen=True, eq=False)
class Workspace:
    """The parts that are handed to every stage. Each of them changes only its own state."""

    options: Options
    merit: Merit
    shapes: Shapes
    rules: Rules
    filter: Filter
    solver: SubproblemSolver
    #: Gives all members of an ensemble the first one's value, so that they take the same step.
    agree: Callable[[Any], Any]
    log: Log
    course: Course
    lbfgs: LBFGS
    derivative_check: DerivativeCheck | None

    def record(self, point: Point, **fields: Any) -> Iteration:
        """Add an iteration that has ended at this point to the log."""
        values = self.merit.constraints.values(point.limits.excess).tolist() if point.limits else []
        return self.record_values(point.j, values, **fields)

    def record_values(self, minimised: float, values: list[float], **fields: Any) -> Iteration:
        j, log = self.merit.j, self.log
        iteration = Iteration(
            number=len(log.history) + 1,
            level=len(log.levels),
            j=j.sense * float(minimised),
            constraint_values=values,
            forward_solves=j.counts["forward"],
            adjoint_solves=j.counts["adjoint"],
            nodes=self.shapes.field.nodes,
            **fields,
        )
        log.history.append(iteration)
        return iteration


class Stage(ABC):
    """A stage that improves a design by steps. All that it must remember is in its `state`.

    The state is a dataclass with the present `point`. A checkpoint stores it by its type hints.
    """

    work: Workspace
    state: Any

    @abstractmethod
    def step(self) -> Iteration:
        """Try one step, and record it."""

    @abstractmethod
    def fit_scalars(self, record: Iteration) -> Point:
        """The present point, with the scalar controls fitted anew if this step calls for that."""

    @property
    def has_ended_a_level(self) -> bool:
        """Whether the latest step did. A stage with one level leaves that to the next stage."""
        return False

    def iterate(self) -> Iteration:
        """One step of the design, and then the updates of the scalars and of the multipliers."""
        before, work = self.state.point, self.work
        record = self.step()
        if work.course.first_j is None:
            work.course.first_j = self.state.point.j
        work.course.has_moved |= record.accepted
        if before.scalars:
            self.move_to(self.fit_scalars(record))
        if record.accepted or self.has_ended_a_level:
            point = self.state.point
            same = np.array_equal(before.scalars.values, point.scalars.values)
            self.move_to(
                work.merit.lagrangian.update(point, before if record.accepted and same else None)
            )
        if record.accepted and work.options.finish != "nodes":
            self.move_to(without_its_void(work.merit, self.state.point))
        return record

    def move_to(self, point: Point) -> None:
        """Take the same design under another merit."""
        self.state.point = point
