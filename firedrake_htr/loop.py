"""The one loop of `minimize`, of `minimize_adaptive` and of a path of γ. Begin reading here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from .gamma.path import FINISHED, GammaPath
from .refining.meshes import Meshes
from .result import Result
from .run.run import Callback, Run


class Loop:
    """Iterates, and handles the events between iterations: a finer mesh, a new γ, the part.

    Args:
        source: the run on the user's one mesh, or the meshes of a problem that is a function of
            its mesh.
        callback: the user's.
        hand_back: makes the user's result of that on the last mesh.

    Attributes:
        result: that of `solve`. After an exception it is the best so far, or None if the ranks
            cannot be counted on to make one together.
    """

    def __init__(
        self,
        source: Run | Meshes,
        callback: Callback | None,
        hand_back: Callable[[Result], Result] = lambda result: result,
    ) -> None:
        self._hand_back = hand_back
        self._source, self._path = source, GammaPath()
        self._meshes = source if isinstance(source, Meshes) else None
        # One rank may have a callback alone, and all take part in calling it.
        listening = self.run.setup.team.any(callback is not None)
        self._callback = (callback or (lambda _: None)) if listening else None
        self._deferral = ExitStack()
        self.result: Result | None = None

    @property
    def run(self) -> Run:
        return self._source.run if isinstance(self._source, Meshes) else self._source

    def solve(self) -> Result:
        with self._deferral:
            self._defer_interrupts()
            try:
                while self.result is None:
                    self._next_event()
            except BaseException as error:
                if self.run.setup.team.shares(error):
                    self.result = self._path.cut_short(self.run.interrupted(error))
                raise
        if self._meshes:
            self.result = self._hand_back(self._meshes.verified(self.result))
        self.run.announce(self.result)
        return self.result

    def _next_event(self) -> None:
        meshes = self._meshes
        if not self.run.goes_on:
            self._end_this_gamma()
        elif meshes and meshes.are_outgrown() and not self._path.is_open(self.run):
            with self._allowing_interrupts():
                meshes.refine()
        elif self.run.awaits_its_part and not self._path.is_open(self.run):
            self._begin_part()
        else:
            self.run.iterate(self._callback)

    def _end_this_gamma(self) -> None:
        """End, or go on with another γ, or take the chosen one to its end."""
        path, meshes = self._path, self._meshes
        is_open = path.is_open(self.run)  # It may solve, and the tape must be left at the design.
        last = self.run.conclude(self._callback)
        if not is_open:
            self.result = path.summed_up(last)
        elif not path.go_on(self.run, last):
            chosen = path.choose(self.run, last)
            has_more = self.run.stages.options.finish != "draft" or (meshes and not meshes.is_last)
            if not (has_more and self.run.stages.shape and chosen.status in FINISHED):
                self.result = chosen
            elif meshes:
                with self._allowing_interrupts():
                    meshes.reopen(path.runs)
            else:
                path.reopen(self.run)

    def _begin_part(self) -> None:
        """γ has done its work once the layout is found, unless it was given or chosen."""
        self.run.stages.begin_part(bool(self.run.setup.given.gamma or self._path.has_chosen))

    def _defer_interrupts(self) -> None:
        """Ctrl-C then waits for the end of an iteration, where all ranks can stop together."""
        self._deferral.enter_context(self.run.setup.team.deferring_interrupts())

    @contextmanager
    def _allowing_interrupts(self) -> Iterator[None]:
        """Surround a change of mesh, which calls the user's `build`."""
        self._deferral.close()
        yield
        self._defer_interrupts()
