"""One run for each of several values of γ, each going on from the shape of another."""

from __future__ import annotations

import itertools
import time
from dataclasses import replace

from pyadjoint.enlisting import Enlist

from ..records import Status
from ..result import Result
from ..run.changes import Changes
from ..run.driver import Callback, Run
from ..run.misfit import is_fitted
from ..run.resume import resumed
from ..run.saved import Saved
from ..run.sequence import Sequence
from .gamma_choice import GammaSearch, NextRun, PathPoint

#: A run that ends so is a point of the path. Any other ending ends the path too.
FINISHED = (Status.CONVERGED, Status.TRIVIAL, Status.GREY, Status.INFEASIBLE)
#: Unasked, a path ends once γ has fallen by this factor. An exact fit would lead on for ever.
DEEPEST = 99


class GammaPath:
    """It begins with a run that has been set up for the first γ.

    That is the only one, unless the user asked for a path, or left γ open for a misfit.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        #: For each γ, its best result and the state that gave it.
        self._found: dict[float, tuple[Result, Saved]] = {}
        self._search: GammaSearch | None = None

    def solve(self, callback: Callback | None) -> Result:
        """The result for the γ that is chosen. The tape is left at its design."""
        for number in itertools.count(1):
            run = self._run
            last = run.solve(callback)
            if number == 1 and not _goes_on(run, last):
                return last
            if last.status not in FINISHED or not (plan := self._noted(last).next()):
                break
            if run.stopped:
                last = replace(last, status=Status.STOPPED, message="the callback stopped the run")
                break
            run.setup.progress.say(f"Going on with gamma = {plan.gamma:.4g}.")
            self._run = _next_run(run, plan, self._found[plan.origin][1], number)
        result, j = self._result(last), run.setup.problem.j
        j.value(j.controls.flat(Enlist(result.design)))
        return replace(result, **run.costs())

    def interrupted(self, error: BaseException) -> Result:
        return self._result(self._run.interrupted(error))

    def _noted(self, result: Result) -> GammaSearch:
        stages, options = self._run.stages, self._run.stages.options
        if self._search is None:
            given = options.path if isinstance(options.path, list) else None
            least = 0.0 if options.path else options.gamma / DEEPEST
            self._search = GammaSearch(given, options.noise, stages.blank.least_j(), least)
        point = stages.unrounded
        blank = bool(stages.shapes.uniform(point.w))
        sound = result.status in (Status.CONVERGED, Status.TRIVIAL)
        found = PathPoint(options.gamma, point.j, stages.cut().perimeter, blank, sound)
        if self._search.note(found):
            self._found[options.gamma] = result, self._run.saved()
        return self._search

    def _result(self, last: Result) -> Result:
        """The chosen point's, with the whole path's records and the last run's ending."""
        if not self._search:
            return last
        gamma, why = self._search.choice()
        chosen, count = self._found[gamma][0], len(self._found)
        status = chosen.status
        message = f"of {count} values, gamma = {gamma:.4g} is {why}. There, {chosen.message}"
        if last.status not in FINISHED:
            status, message = last.status, f"{last.message.rstrip('.')}. So far, {message}"
        return replace(
            chosen,
            status=status,
            message=message,
            path=[self._found[each][0] for each in sorted(self._found, reverse=True)],
            **{name: getattr(last, name) for name in ("counts", "times", "levels", "history")},
        )


def _goes_on(run: Run, first: Result) -> bool:
    given = run.setup.given
    return bool(given.path) or (given.gamma is None and first.success and is_fitted(run.stages))


def _next_run(last: Run, plan: NextRun, origin: Saved, number: int) -> Run:
    """It has a checkpoint of its own, and adds to the last run's log."""
    setup, old, checkpoint = last.setup, last.stages.options, last.recorder.checkpoint
    options = replace(old, gamma=plan.gamma, kappa0=old.kappa0 * plan.gamma / old.gamma)
    recorder = replace(
        last.recorder, checkpoint=checkpoint and checkpoint.numbered(number, options)
    )
    if found := resumed(setup, recorder.checkpoint):
        saved, j = found.saved, setup.problem.j
        j.counts.update({name: saved.counts[name] for name in j.counts})
        j.times.update({name: saved.times[name] for name in j.times})
        setup.began = time.perf_counter() - saved.times["total"]
        stages, changes = setup.stages(options, saved.stages), saved.changes
    else:
        stages = setup.stages(options, replace(origin.stages, log=last.stages.log))
        changes = Changes(last.changes.count)
        _reopen(stages, plan.way, last)
    run = Run(setup, recorder, stages, changes, saturations=last.saturations)
    if found.j_has_changed if found else origin.changes.count != changes.count:
        run.renew()
    elif not found:
        run.store()
    return run


def _reopen(stages: Sequence, way: str, last: Run) -> None:
    point, options = stages.unrounded, stages.options
    stages.homotopy.state.second_try = False
    if way == "start" or not stages.shape or stages.shapes.uniform(point.w):
        stages.restart(stages.merit.point(last.setup.start) or point)
    elif way == "homotopy":  # Pieces can then grow out of faint grey.
        stages.restart(point, eps=options.eps0 / options.eps_factor)
    else:
        stages.reopen(stages.merit.lagrangian.rescale(point))
