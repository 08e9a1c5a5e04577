"""Drives a run that has been set up, and tells its listeners."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Team
from ..algorithm.feasible import FeasibleSet
from ..algorithm.law import Saturation, saturations
from ..algorithm.method import Method, method_for
from ..algorithm.state import Point, State
from ..algorithm.worth import gamma_for
from ..options import Options
from ..output.encoding import Saved
from ..output.progress import Progress
from ..output.recorder import Recorder
from ..records import ConvergenceWarning, Iteration, Status
from ..result import Result
from ..subproblems.interface import SubproblemSolver
from ..tape.objective import Objective
from .answer import as_it_stands, finished
from .posed import Posed
from .report import measures
from .verdict import Findings, verdict

Callback = Callable[[Iteration], Any]


@dataclass(eq=False)
class Run:
    """`began` is the clock's reading at the start, had the run never been interrupted.

    `scalars` are j's Constants and Real Functions before any callback changed them.
    """

    task: Posed
    j: Objective
    feasible: FeasibleSet
    options: Options
    loop: Method
    state: State
    team: Team
    progress: Progress
    recorder: Recorder
    solver: SubproblemSolver
    start: Array
    start_was_moved: bool
    gamma_is_default: bool
    began: float
    scalars: list[list[float]]
    #: Whether `iterate` ended because a finer mesh is due.
    paused: bool = False
    #: What has been found of the material law. A path looks only until it knows.
    laws: list[Saturation] | None = None

    def follow(self, callback: Callback | None) -> Result:
        return self.conclude(self.iterate(callback), callback)

    def iterate(self, callback: Callback | None) -> bool:
        """Go on to the end, or until a finer mesh is due. Return whether it was stopped."""
        state, stop = self.state, False
        listening = self.team.any(callback is not None)  # One rank may have it alone.
        while not (state.done or stop) and len(state.history) < self.options.maxiter:
            self.paused = self.loop.outgrown(state)
            if self.paused:
                break
            before = self.j.counts["forward"], len(state.levels), state.stage
            iteration = self.loop.iterate(state)
            self.progress.row(iteration)
            if len(state.levels) > iteration.level and iteration.stage == "homotopy":
                self._follow_the_worth()
            if before != (self.j.counts["forward"], len(state.levels), state.stage):
                self.store(iteration.number if iteration.accepted else None)
            stop = listening and self._wants_to_stop(callback, iteration)
            self.team.check_interrupt()
        return stop

    def _follow_the_worth(self) -> None:
        loop, old = self.loop, self.options.gamma
        gamma = self.team.agree(gamma_for(self.state, loop.merit, loop.shapes, old))
        if gamma != old:
            self.progress.say(f"Going on with gamma = {gamma:.4g}, for what the design is worth.")
            self.options = replace(self.options, gamma=gamma)
            self.loop = method_for(
                loop.merit, loop.shapes, self.solver, self.options, self.team, loop.provisional
            )

    def conclude(self, stopped: bool, callback: Callback | None) -> Result:
        """The result. The tape is left at the design."""
        state, loop = self.state, self.loop
        if self.team.any(callback is not None):
            self.task.warn_if_changed()
        blind = state.done and loop.is_blind(state)
        if state.done and self.laws is None:
            self.laws = saturations(state, loop.merit, loop.shapes)
        if not (answer := finished(state, loop)):
            why = f"at the design itself, {self.j.failure}"
            return self._result(as_it_stands(state, loop), Status.SOLVE_FAILED, why)
        if stopped and not state.done:
            why = f"the callback stopped the run at iteration {len(state.history)}"
            return self._result(answer, Status.STOPPED, why)
        findings = Findings(blind, self.laws or [], self.gamma_is_default)
        return self._result(answer, *verdict(state, answer, loop, self.task, findings))

    def interrupted(self, error: BaseException) -> Result:
        why = f"{type(error).__name__} ended the run; this is its best design"
        return self._result(as_it_stands(self.state, self.loop), Status.INTERRUPTED, why)

    def announce(self, result: Result) -> None:
        self.progress.say(repr(result))
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            message = f"HomotopyTR did not converge ({result.status}): {result.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _result(self, answer: Point, status: Status, message: str) -> Result:
        if self.start_was_moved:
            message += " (The infeasible start was moved to the feasible set.)"
        found = measures(self.state, answer, self.loop, self.task)
        found["parameters"]["subproblem_solver"] = self.solver.name
        return Result(status=status, message=message, **self.costs(), **found)

    def costs(self) -> dict[str, Any]:
        """The `counts` and the `times` so far."""
        history = self.state.history
        accepted = sum(iteration.accepted for iteration in history)
        return {
            "counts": {"iterations": len(history), "accepted": accepted, **self.j.counts},
            "times": {"total": time.perf_counter() - self.began, **self.j.times},
        }

    def renew(self) -> None:
        """Go on with a j that has changed."""
        self.progress.say("j has changed: renewing its value, its derivative and its curvature.")
        with self.team.together():
            if not self.loop.renew(self.state):
                raise RuntimeError(
                    f"After the change of j, at the present design, {self.j.failure}\n"
                    "Change it in smaller steps, or make its solver more robust."
                )
        self.store(None)

    def store(self, frame: int | None) -> None:
        if self.options.checkpoint or self.options.paraview:
            self.recorder.store(self.saved(), frame)

    def saved(self) -> Saved:
        scalars = self.team.members.comm.allgather(self.j.parameters.scalars())
        weights, fit = self.loop.merit.weights, self.loop.merit.view.fit
        return Saved(self.state, self.options, weights, fit, scalars=scalars, **self.costs())

    def _wants_to_stop(self, callback: Callback | None, iteration: Iteration) -> bool:
        design = self.j.controls.returned(self.loop.merit.view.seen(self.state.point.w))
        answers = []

        def call() -> None:
            with self.team.together():
                try:
                    answers.append(callback and callback(replace(iteration, design=design)))
                except StopIteration:
                    answers.append(True)

        if self.j.changed_by(call):
            self.renew()
        return self.team.any(isinstance(answers[0], bool | np.bool_) and bool(answers[0]))
