"""Several values of γ on one mesh, each going on from the shape of another."""

from __future__ import annotations

from dataclasses import replace

from pyadjoint.enlisting import Enlist

from ..options import Options
from ..records import Status
from ..result import Result
from ..run.changes import Changes
from ..run.misfit import is_fitted
from ..run.resume import resumed
from ..run.run import Run
from ..run.saved import Saved
from .search import GammaSearch, NextRun, PathPoint

#: A run that ends so is a point of the path. Any other ending ends the path too.
FINISHED = (Status.CONVERGED, Status.TRIVIAL, Status.GREY, Status.INFEASIBLE)
#: Unasked, a path ends once γ has fallen by this factor. An exact fit would lead on for ever.
DEEPEST = 99


class GammaPath:
    """There is a path if the user asked for one, or left γ open for a misfit.

    Attributes:
        has_chosen: whether there has been a path, and it has ended.
        runs: how many values of γ have been run to their end, with repeats.
    """

    def __init__(self) -> None:
        #: For each γ, its best result and the state that gave it.
        self._found: dict[float, tuple[Result, Saved]] = {}
        self._search: GammaSearch | None = None
        self.has_chosen, self.runs = False, 0

    def is_open(self, run: Run) -> bool:
        """Whether γ is still to be chosen."""
        given, stages = run.setup.given, run.stages
        if self.has_chosen:
            return False
        if given.path or self._search:
            return True
        return not (given.gamma or given.start) and stages.at_rest and is_fitted(stages)

    def go_on(self, run: Run, last: Result) -> bool:
        """Note the run's result, and give it the next γ. Return whether there is one."""
        self.runs += 1
        begins = run.setup.given.path or last.success
        if last.status not in FINISHED or not (self._search or begins):
            return False
        plan = self._noted(run, last).next()
        if not plan or run.stopped:
            return False
        run.setup.progress.say(f"Going on with gamma = {plan.gamma:.4g}.")
        self._begin(run, plan)
        return True

    def choose(self, run: Run, last: Result) -> Result:
        """Put the run and the tape at the best shape, and return its result."""
        self.has_chosen = True
        if not self._search:
            return last
        if run.stopped and last.status in FINISHED:
            last = replace(last, status=Status.STOPPED, message="the callback stopped the run")
        gamma, j = self._search.choice()[0], run.setup.problem.j
        result, saved = self._with_ending_of(last), self._found[gamma][1]
        states = replace(saved.stages, log=run.stages.log)
        run.stages = run.setup.stages(_with_gamma(run.stages.options, gamma), states)
        j.value(j.controls.flat(Enlist(result.design)))
        return replace(result, **run.costs())

    def reopen(self, run: Run) -> None:
        """Let the chosen γ go on to its part, in a checkpoint of its own."""
        options = run.stages.options
        run.recorder = run.recorder.numbered(self.runs, options)
        if found := resumed(run.setup, run.recorder.checkpoint):
            run.setup.go_back_to(found.saved.counts, found.saved.times)
            run.stages = run.setup.stages(options, found.saved.stages)
        else:
            run.stages.rounded = None
            run.store()

    def summed_up(self, result: Result) -> Result:
        """A result for the chosen γ, with the path that led to it."""
        if not self._search:
            return result
        gamma, why = self._search.choice()
        message = f"of {len(self._found)} values, gamma = {gamma:.4g} is {why}"
        path = [self._found[each][0] for each in sorted(self._found, reverse=True)]
        return replace(result, message=f"{message}. There, {result.message}", path=path)

    def cut_short(self, last: Result) -> Result:
        """The best result there is, when an exception has ended the run whose result is `last`."""
        return self.summed_up(last) if self.has_chosen else self._with_ending_of(last)

    def _with_ending_of(self, last: Result) -> Result:
        """The best point's result, with the whole path's records."""
        if not self._search:
            return last
        best = self.summed_up(self._found[self._search.choice()[0]][0])
        if last.status not in FINISHED:
            message = f"{last.message.rstrip('.')}. So far, {best.message}"
            best = replace(best, status=last.status, message=message)
        return replace(
            best, counts=last.counts, times=last.times, levels=last.levels, history=last.history
        )

    def _noted(self, run: Run, result: Result) -> GammaSearch:
        stages, options = run.stages, run.stages.options
        if self._search is None:
            given = options.path if isinstance(options.path, list) else None
            least = 0.0 if options.path else options.gamma / DEEPEST
            blank_j = stages.blank.least_j(stages.unrounded.setting)
            self._search = GammaSearch(given, options.noise, blank_j, least)
        point = stages.unrounded
        blank = bool(stages.shapes.uniform(point.w))
        sound = result.status in (Status.CONVERGED, Status.TRIVIAL)
        found = PathPoint(options.gamma, point.j, stages.cut().perimeter, blank, sound)
        if self._search.note(found):
            self._found[options.gamma] = result, run.saved()
        return self._search

    def _begin(self, run: Run, plan: NextRun) -> None:
        """Each γ has a checkpoint of its own, and adds to the one log."""
        setup, origin = run.setup, self._found[plan.origin][1]
        options = _with_gamma(run.stages.options, plan.gamma)
        run.recorder, run.first_gamma = run.recorder.numbered(self.runs, options), None
        if found := resumed(setup, run.recorder.checkpoint):
            saved = found.saved
            setup.go_back_to(saved.counts, saved.times)
            run.stages, run.changes = setup.stages(options, saved.stages), saved.changes
        else:
            run.stages = setup.stages(options, replace(origin.stages, log=run.stages.log))
            run.changes = Changes(run.changes.count)
            _reopen(run, plan.way)
        if found.j_has_changed if found else origin.changes.count != run.changes.count:
            run.renew()
        elif not found:
            run.store()


def _with_gamma(options: Options, gamma: float) -> Options:
    return replace(options, gamma=gamma, kappa0=options.kappa0 * gamma / options.gamma)


def _reopen(run: Run, way: str) -> None:
    stages = run.stages
    point, options = stages.unrounded, stages.options
    stages.homotopy.state.second_try = False
    if way == "start" or not stages.shape or stages.shapes.uniform(point.w):
        stages.restart(stages.merit.point(run.setup.start, point.setting) or point)
    elif way == "homotopy":  # Pieces can then grow out of faint grey.
        stages.restart(point, eps=options.eps0 / options.eps_factor)
    else:
        stages.reopen(stages.merit.lagrangian.rescale(point))
