"""Which values of γ a path visits, and which it chooses. docs/inverse.md has the reasons."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..levelset.phase_field import C0
from ..run.misfit import BALANCE, imbalance

#: The ratio of neighbouring values of γ.
STRIDE = 10**0.5
#: The most values that are tried for a misfit, and the number for any other j.
LONGEST, SWEEP = 14, 4
#: The most times that the homotopy is run again from a shape.
REPEATS = 3
#: A misfit of this many times the noise is worth one run from the start.
UNEXPLAINED = 3.0
#: Another γ's shape must be better by this share of the boundary's cost to be taken over.
BETTER = 0.01


@dataclass(frozen=True)
class PathPoint:
    """The shape that one γ gave. A `blank` one is empty or full, and a `sound` one has no fault."""

    gamma: float
    j: float
    perimeter: float
    blank: bool = False
    sound: bool = True

    @property
    def cost(self) -> float:
        return self.gamma * C0 * self.perimeter

    def objective(self, gamma: float) -> float:
        return self.j + gamma * C0 * self.perimeter

    def rank(self, gamma: float) -> tuple[bool, float]:
        """The lower the better. A shape that breaks a limit or a size owes its j to that."""
        return not self.sound, self.objective(gamma)

    def imbalance(self, blank_j: float) -> float:
        return imbalance(self.cost, self.j, blank_j)


@dataclass(frozen=True)
class NextRun:
    """A run for `gamma`, which goes on from the result for `origin`.

    Its `way` is to move that shape's "boundary", to take that shape through the "homotopy" again,
    or to begin from the user's "start".
    """

    gamma: float
    origin: float
    way: str = "boundary"


class GammaSearch:
    """Plans the next run from the results so far, with no solve of its own.

    `given` are the user's values, and `blank_j` the lesser j of the empty and the full design.
    The search goes no further down from a γ that is below `least`.
    """

    def __init__(
        self, given: list[float] | None, noise: float | None, blank_j: float, least: float = 0.0
    ) -> None:
        self._given, self._noise, self._blank_j, self._least = given, noise, blank_j, least
        #: The best shape for each γ, in the order of their first runs.
        self.points: dict[float, PathPoint] = {}
        self._runs: list[NextRun] = []
        self._exchanged: set[tuple[PathPoint, PathPoint]] = set()

    def note(self, point: PathPoint) -> bool:
        """Keep a run's shape, and say so, unless its γ has a better one."""
        old = self.points.get(point.gamma)
        if better := not old or point.rank(point.gamma) < old.rank(point.gamma):
            self.points[point.gamma] = point
        return better

    def next(self) -> NextRun | None:
        run = self._with_a_better_shape() or (self._listed() if self._given else self._searching())
        self._runs += [run] if run else []
        return run

    def choice(self) -> tuple[float, str]:
        """A value of γ, and the reason in words."""
        sound = [p for p in self.points.values() if p.sound] or list(self.points.values())
        smallest = min(sound, key=lambda point: point.gamma)
        if not self._is_misfit():
            first = next((point for point in sound if not point.blank), smallest)
            return (
                first.gamma,
                "the first, since j is no misfit: choose your own from result.path",
            )
        if not (enough := [point for point in self._small_enough() if point in sound]):
            return smallest.gamma, "the smallest, and a smaller one may be better still"
        if self._fits(enough[0]):
            return enough[0].gamma, "the largest whose j is within the noise"
        why = f"the largest whose boundary costs under {BALANCE} sqrt(j x what it explains)"
        if self._noise:
            why += f"; its j is {enough[0].j / self._noise:.3g} times the noise"
        return enough[0].gamma, why

    def _is_misfit(self) -> bool:
        least = min(point.j for point in self.points.values())
        return 0 <= least <= self._blank_j * (1 + 1e-6) and 0 < self._blank_j < math.inf

    def _fits(self, point: PathPoint) -> bool:
        return self._noise is not None and point.j <= self._noise

    def _falling(self) -> list[PathPoint]:
        return sorted(self.points.values(), key=lambda point: -point.gamma)

    def _small_enough(self) -> list[PathPoint]:
        """The points below the last that is too large."""
        found: list[PathPoint] = []
        for point in self._falling():
            large = not self._fits(point) and (point.blank or point.imbalance(self._blank_j) > 1)
            found = [] if large else [*found, point]
        return found

    def _with_a_better_shape(self) -> NextRun | None:
        """A run again for a γ that does better with another's shape."""
        if len(self._exchanged) >= 2 * len(self.points):
            return None
        for point in self._falling()[::-1]:
            best = min(self.points.values(), key=lambda other: other.rank(point.gamma))
            gain = point.objective(point.gamma) - best.objective(point.gamma)
            if (
                gain > BETTER * point.cost
                and not best.blank
                and (point, best) not in self._exchanged
            ):
                self._exchanged.add((point, best))
                return NextRun(point.gamma, best.gamma)
        return None

    def _listed(self) -> NextRun | None:
        left = [gamma for gamma in self._given or () if gamma not in self.points]
        if not left:
            return None
        last = list(self.points.values())[-1]
        probes = len(left) == 1 and left[0] < min(self.points) and self._is_misfit()
        return self._probe(left[0], last) if probes else NextRun(left[0], last.gamma)

    def _probe(self, gamma: float, origin: PathPoint) -> NextRun:
        """What is left of j may be an object that is missing, which no boundary's motion finds."""
        idle = self._fits(origin) or sum(run.way == "homotopy" for run in self._runs) >= REPEATS
        return NextRun(gamma, origin.gamma, "boundary" if idle else "homotopy")

    def _searching(self) -> NextRun | None:
        points, enough = self._falling(), self._small_enough() if self._is_misfit() else []
        top, bottom = points[0], points[-1]
        if len(points) >= LONGEST:
            return None
        if bottom.blank and not enough:
            return NextRun(bottom.gamma / STRIDE**2, bottom.gamma) if len(points) < 5 else None
        upwards = NextRun(top.gamma * STRIDE, top.gamma)
        if not self._is_misfit():
            return upwards if len(points) < SWEEP and not top.blank else None
        if not enough:
            if bottom.gamma < self._least:
                return None
            far = bottom.imbalance(self._blank_j) > STRIDE**3
            return NextRun(bottom.gamma / STRIDE ** (1 + far), bottom.gamma)
        if len(enough) == len(points) and not top.blank:
            return upwards
        if len(enough) == 1:
            return self._probe(bottom.gamma / STRIDE, bottom)
        unexplained = self._noise and enough[0].j > UNEXPLAINED * self._noise
        if unexplained and all(run.way != "start" for run in self._runs):
            return NextRun(enough[1].gamma, enough[1].gamma, "start")
        return None
