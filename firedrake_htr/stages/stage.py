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
from ..options import Options
from ..records import Iteration
from ..subproblems.interface import SubproblemSolver
from .log import Log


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
    lbfgs: LBFGS
    derivative_check: DerivativeCheck | None

    def record(self, point: Point, **fields: Any) -> Iteration:
        """Add an iteration that has ended at this point to the log."""
        j, log = self.merit.j, self.log
        iteration = Iteration(
            number=len(log.history) + 1,
            level=len(log.levels),
            j=j.sense * point.j,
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

    def iterate(self) -> Iteration:
        """One step of the design, and then the updates of the scalars and of the multipliers."""
        before, control_map = self.state.point, self.work.merit.control_map
        record, scalars = self.step(), control_map.scalars.values
        if control_map.scalars:
            self.move_to(self.fit_scalars(record))
        if record.accepted or len(self.work.log.levels) > record.level:
            foreseen = record.accepted and np.array_equal(scalars, control_map.scalars.values)
            lagrangian = self.work.merit.lagrangian
            self.move_to(lagrangian.update(self.state.point, before if foreseen else None))
        return record

    def move_to(self, point: Point) -> None:
        """Take the same design under another merit."""
        self.state.point = point
