"""One run for each of several values of γ, each going on from the shape of another."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

from pyadjoint.enlisting import Enlist

from ..algorithm.choice import Itinerary, Waypoint
from ..output.encoding import Saved
from ..records import Status
from ..result import Result
from .assembly import continued
from .driver import Callback, Run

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
            self._run = continued(run, leg, self._found[leg.origin][1], number)
        result = self._result(last)
        run.j.value(run.j.controls.flat(Enlist(result.design)))
        return replace(result, **run.costs())

    def interrupted(self, error: BaseException) -> Result:
        return self._result(self._run.interrupted(error))

    def _noted(self, result: Result) -> Itinerary:
        run, options = self._run, self._run.options
        if self._itinerary is None:
            given = options.path if isinstance(options.path, list) else None
            self._itinerary = Itinerary(given, options.noise, self._signal())
        cut, point = run.loop.shapes.cut_of(run.state)
        blank = bool(run.loop.shapes.uniform(point.w))
        if self._itinerary.note(Waypoint(options.gamma, point.own_j, cut.perimeter, blank)):
            self._found[options.gamma] = result, run.saved()
        return self._itinerary

    def _signal(self) -> float:
        """The lesser j of the empty and the full design, whatever the constraints say of them."""
        loop, outline, values = self._run.loop, self._run.state.outline, []
        feasible = loop.shapes.feasible
        for name, w in (("empty", feasible.lower), ("full", feasible.upper)):
            if outline and name in outline.rivals:
                values.append(outline.rivals[name][0])
            elif not feasible.overlaps(w) and (point := loop.merit.measured(w, None)):
                values.append(point.own_j)
        return min(values, default=math.inf)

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
