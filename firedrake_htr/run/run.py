"""The run on one mesh: an iteration with all that follows it, and the result."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..objective.point import Point
from ..records import ConvergenceWarning, Iteration, Status
from ..result import Result
from ..tape.peak_block import peaks_of
from . import answer
from .changes import Changes, renew
from .default_gamma import next_gamma
from .material_law import Saturation, saturations
from .recorder import Recorder
from .report import measures
from .saved import Saved
from .setup import Setup
from .stages import Phase, Stages
from .verdict import findings_of, verdict

Callback = Callable[[Iteration], Any]


@dataclass(eq=False)
class Run:
    """`open_run` makes the first, and `Loop` drives it. A callback is on all ranks or none."""

    setup: Setup
    recorder: Recorder
    stages: Stages
    changes: Changes = field(default_factory=Changes)
    #: The γ that it began with, as long as the default follows what the design is worth.
    first_gamma: float | None = None
    #: What has been found of the material law, or None if nothing could be told yet.
    saturations: list[Saturation] | None = None
    #: Whether the callback has asked to stop.
    stopped: bool = False

    @property
    def goes_on(self) -> bool:
        stages = self.stages
        spent = len(stages.log.history) >= stages.options.maxiter
        spent = spent and not (
            stages.options.only_measures and (stages.phase is Phase.PART or stages.built)
        )
        return not (stages.finished or self.stopped or spent)

    def iterate(self, callback: Callback | None) -> None:
        """Make one iteration, and print it, save it and call back."""
        before, failed_checks = self._progress_made(), self.setup.problem.j.failed_checks
        if not (iteration := self.stages.iterate()):
            return
        self.setup.progress.row(iteration)
        if iteration.stage == "homotopy" and self.stages.homotopy.state.between_levels:
            self._calibrate_peaks()
            self._update_default_gamma()
        if self.stages.finished and self._failed_checks_at_the_end() > failed_checks:
            self.renew(by_callback=False)
        if self._progress_made() != before:
            is_new = iteration.accepted and iteration.stage != "part"
            self.store(frame=iteration.number if is_new else None)
        self.stopped = callback is not None and self._wants_to_stop(callback, iteration)
        self.setup.team.check_interrupt()

    @property
    def awaits_its_part(self) -> bool:
        """Whether the shape has settled, and nothing is known to be wrong with its solves."""
        stages, phase = self.stages, self.stages.phase
        settled = phase is Phase.SHAPE_SETTLED
        settled |= phase is Phase.OFF_A_LIMIT and stages.may_stay_loose and not stages.part
        if not settled or stages.options.finish == "draft":
            return False
        return stages.check.state.ratio is None and not stages.merit.j.has_an_unsound_solver

    def conclude(self, callback: Callback | None) -> Result:
        """The result. The tape is left at the design, so that is solved for last."""
        stages, problem = self.stages, self.setup.problem
        if stages.part:
            stages.part.close()
        if callback is not None:
            problem.warn_if_changed()
        if stages.finished and self.saturations is None:
            self.saturations = saturations(stages)
        findings = findings_of(stages, self.saturations or [], self.changes.count)
        if not (design := answer.finished(stages)):
            why = f"at the design itself, {problem.j.failure}"
            return self._result(answer.as_it_stands(stages), Status.SOLVE_FAILED, why)
        if self.stopped and not stages.finished:
            why = f"the callback stopped the run at iteration {len(stages.log.history)}"
            return self._result(design, Status.STOPPED, why)
        return self._result(design, *verdict(stages, design, findings))

    def so_far(self) -> Result:
        """The measures of the present design, which take no solve."""
        return self._result(answer.as_it_stands(self.stages), Status.STOPPED, "the run goes on")

    def interrupted(self, error: BaseException) -> Result:
        why = f"{type(error).__name__} ended the run; this is its best design"
        return self._result(answer.as_it_stands(self.stages), Status.INTERRUPTED, why)

    def announce(self, result: Result) -> None:
        self.setup.progress.say(repr(result))
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            message = f"HomotopyTR did not converge ({result.status}): {result.message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def renew(self, by_callback: bool = True) -> None:
        """Go on with a j that has changed."""
        setup = self.setup
        setup.progress.say("j has changed: renewing its value, its derivative and its curvature.")
        with setup.team.together():
            if not (changes := renew(self.stages, self.changes, by_callback)):
                raise RuntimeError(
                    f"After the change of j, at the present design, {setup.problem.j.failure}\n"
                    "Change it in smaller steps, or make its solver more robust."
                )
        self.changes = changes
        self.store()

    def store(self, frame: int | None = None) -> None:
        """Write the checkpoint and, for a new design, a frame of the ParaView series."""
        options = self.stages.options
        if options.checkpoint or options.paraview:
            self.recorder.store(self.saved(), options, frame)

    def saved(self) -> Saved:
        own = self.setup.problem.j.parameters.scalars()
        constants = self.setup.team.members.comm.allgather(own)
        peaks = [block.softening for block in peaks_of(self.setup.problem.j.blocks)]
        states, costs = self.stages.states(), self.costs()
        return Saved(states, self.changes, self.first_gamma, constants, **costs, peaks=peaks)

    def costs(self) -> dict[str, Any]:
        """The `counts` and the `times` so far."""
        history, j = self.stages.log.history, self.setup.problem.j
        accepted = sum(iteration.accepted for iteration in history)
        counts = {"iterations": len(history), "accepted": accepted, **j.counts}
        times = {"total": time.perf_counter() - self.setup.began, **j.times}
        if part := self.stages.part:
            counts["part"], times["part"] = part.state.solves, part.state.seconds
        return {"counts": counts, "times": times}

    def _progress_made(self) -> tuple[int, int, bool]:
        """An iteration that changes none of this is cheaper to repeat than to save."""
        shape, solves = self.stages.shape, self.setup.problem.j.counts["forward"]
        solves += self.stages.part.state.solves if self.stages.part else 0
        levels = len(self.stages.homotopy.state.ends) + bool(self.stages.rounded)
        return solves, levels, bool(shape and shape.state.at_rest)

    def _failed_checks_at_the_end(self) -> int:
        """Newton's method may have left the script's own solution for another branch."""
        j = self.setup.problem.j
        if j.fast and j.team.any(j.fast.depends_on_history):
            j.check_again()
            self.stages.merit.value(self.stages.point.w, self.stages.point.setting)
        return j.failed_checks

    def _calibrate_peaks(self) -> None:
        stages, point = self.stages, self.stages.point
        if peaks_of(stages.merit.j.blocks) and (
            new := stages.merit.calibrated(point.w, point.setting)
        ):
            stages.blank.forget()
            stages.homotopy.move_to(stages.merit.lagrangian.rescale(new))

    def _update_default_gamma(self) -> None:
        if self.first_gamma is None:
            return
        setup, options = self.setup, self.stages.options
        gamma = setup.team.agree(next_gamma(self.stages, self.first_gamma))
        if gamma != options.gamma:
            setup.progress.say(f"Going on with gamma = {gamma:.4g}, for what the design is worth.")
            self.stages = setup.stages(replace(options, gamma=gamma), self.stages.states())

    def _wants_to_stop(self, callback: Callback, iteration: Iteration) -> bool:
        j, team, answers = self.setup.problem.j, self.setup.team, []
        point, control_map = self.stages.point, self.stages.merit.control_map
        w, scalars = point.w, point.scalars
        if (part := self.stages.built) and iteration.stage == "part":
            w = part.shapes.design(part.shapes.cut(part.level_set()))
            scalars = scalars.held(part.state.scalars)
        design = j.controls.returned(control_map.controls(w, scalars))

        def call() -> None:
            with team.together():
                try:
                    answers.append(callback(replace(iteration, design=design)))
                except StopIteration:
                    answers.append(True)

        if j.changed_by(call):
            self.renew()
        return team.any(isinstance(answers[0], bool | np.bool_) and bool(answers[0]))

    def _result(self, design: Point, status: Status, message: str) -> Result:
        if self.setup.start_was_moved:
            message += " (The infeasible start was moved to the feasible set.)"
        found = measures(self.stages, design, self.setup.problem)
        return Result(status=status, message=message, **self.costs(), **found)
