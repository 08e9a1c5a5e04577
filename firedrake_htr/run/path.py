"""One run for each of several values of γ, each going on from the shape of another."""

from __future__ import annotations

import itertools
import time
from dataclasses import replace

from pyadjoint.enlisting import Enlist

from ..algorithm.choice import Itinerary, Leg, Waypoint
from ..algorithm.method import method_for
from ..algorithm.worth import blank_j
from ..output.encoding import Saved
from ..records import Status
from ..result import Result
from .driver import Callback, Run
from .resume import resumed

#: A run that ends so is a point of the path. Any other ending ends the path too.
FINISHED = (Status.CONVERGED, Status.TRIVIAL, Status.GREY, Status.INFEASIBLE)


class Path:
    """It begins with a run that has been set up for the first γ."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._found: dict[float, tuple[Result, Saved]] = {}
        self._itinerary: Itinerary | None = None

    def follow(self, callback: Callback | None) -> Result:
        """The result for the γ that is chosen. The tape is left at its design."""
        for number in itertools.count(1):
            run = self._run
            stopped = run.iterate(callback)
            last = run.conclude(stopped, callback)
            if last.status not in FINISHED or not (leg := self._noted(last).next()):
                break
            if stopped:
                last = replace(last, status=Status.STOPPED, message="the callback stopped the run")
                break
            run.progress.say(f"Going on with gamma = {leg.gamma:.4g}.")
            self._run = _continued(run, leg, self._found[leg.origin][1], number)
        result = self._result(last)
        run.j.value(run.j.controls.flat(Enlist(result.design)))
        return replace(result, **run.costs())

    def interrupted(self, error: BaseException) -> Result:
        return self._result(self._run.interrupted(error))

    def _noted(self, result: Result) -> Itinerary:
        run, options = self._run, self._run.options
        if self._itinerary is None:
            given = options.path if isinstance(options.path, list) else None
            signal = blank_j(run.state, run.loop.merit, run.loop.shapes)
            self._itinerary = Itinerary(given, options.noise, signal)
        cut, point = run.loop.shapes.cut_of(run.state)
        blank = bool(run.loop.shapes.uniform(point.w))
        if self._itinerary.note(Waypoint(options.gamma, point.own_j, cut.perimeter, blank)):
            self._found[options.gamma] = result, run.saved()
        return self._itinerary

    def _result(self, last: Result) -> Result:
        """The chosen point's, with the whole path's records and the last run's ending."""
        if not self._itinerary:
            return last
        gamma, why = self._itinerary.choice()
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


def _continued(run: Run, leg: Leg, origin: Saved, number: int) -> Run:
    """The next run of a path, which has a checkpoint of its own, and goes on with the records."""
    merit, old = run.loop.merit, run.options
    options = replace(old, gamma=leg.gamma, kappa0=old.kappa0 * leg.gamma / old.gamma)
    checkpoint = run.recorder.checkpoint and run.recorder.checkpoint.numbered(number, options)
    recorder = replace(run.recorder, checkpoint=checkpoint)
    loop = method_for(merit, run.loop.shapes, run.solver, options, run.team, False)
    saved, stale = resumed(run.task, merit.view, checkpoint)
    merit.weights, merit.view.fit = (saved or origin).weights, (saved or origin).fit
    state = saved.state if saved else loop.reopened(origin.state, run.state, leg.way, run.start)
    new = replace(run, options=options, loop=loop, state=state, recorder=recorder)
    if saved:
        new.began = time.perf_counter() - saved.times["total"]
        run.j.counts.update({name: saved.counts[name] for name in run.j.counts})
        run.j.times.update({name: saved.times[name] for name in run.j.times})
    if stale or (not saved and origin.state.changes != run.state.changes):
        new.renew()
    elif not saved:
        new.store(None)
    return new
