"""Noticing a derivative that is not j's, from the values that a run has anyway.

With a right derivative, j leaves its tangent as the square of the step. Trials that say otherwise
raise a suspicion, which a small Taylor test then settles.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra.parallel import Array
from .merit import Merit
from .point import Point

#: A slope is wrong if it misses by this share.
WRONG = 0.1
#: The Taylor tests that a run may make, at two forward solves each.
TESTS = 2
#: The accepted steps at odds with their tangents that make a suspicion.
DOUBTS = 3


@dataclass(frozen=True)
class Evidence:
    #: For the latest rejected trials, by what share j missed its tangent, and the step's length.
    misses: list[list[float]] = field(default_factory=list)
    #: The merit at the design that those trials began from.
    origin: float | None = None
    #: The accepted steps at odds with their tangents, and the Taylor tests that were made.
    doubts: int = 0
    tests: int = 0
    #: If a test has failed, the derivative's slope over j's own.
    ratio: float | None = None


class DerivativeCheck:
    def __init__(self, merit: Merit, state: Evidence) -> None:
        self._merit, self._ranks = merit, merit.control_map.feasible.field.ranks
        self.state = state

    def begin_a_level(self) -> None:
        """Its trials go in other directions."""
        self.state = replace(self.state, misses=[])

    def see(self, old: Point, w: Array, value: float, new: Point | None, size: float) -> None:
        """Take note of a trial at w. If it was accepted, it has a `new` point.

        `size` is that of j at the start, which with the solvers' tolerance tells what is noise.
        """
        if self.state.tests >= TESTS or self.state.ratio is not None:
            return
        s, change = w - old.w, value - old.merit
        before = self._ranks.dot(old.dmerit, s)
        if max(abs(change), abs(before)) <= self._merit.j.tolerance * max(abs(old.merit), size):
            return
        if new:
            suspect = self._accepted(change, before, self._ranks.dot(new.dmerit, s))
        else:
            miss = (change - before) / max(abs(before), 1e-9 * abs(change))
            suspect = self._rejected(miss, self._ranks.dot(s, s) ** 0.5, old.merit)
        if suspect:
            self.state = Evidence(tests=self.state.tests + 1, ratio=self._taylor_test(old, s))

    def _accepted(self, change: float, before: float, after: float) -> bool:
        # The mean of the tangents at the two ends is exact for a quadratic j.
        mean, bend, doubts = 0.5 * (before + after), abs(after - before), self.state.doubts
        miss = abs(change - mean)
        if miss > WRONG * abs(mean) + 0.2 * bend:
            doubts += 1 + (miss > 10 * bend)  # A short run has few steps to judge by.
        elif miss < WRONG * abs(mean):
            doubts = 0
        self.state = replace(self.state, doubts=doubts)
        return doubts >= DOUBTS

    def _rejected(self, miss: float, length: float, origin: float) -> bool:
        """Whether j has left its tangent by one share of it, while the steps shrank eightfold."""
        misses = self.state.misses[-7:] if origin == self.state.origin else []
        self.state = replace(self.state, misses=[*misses, [miss, length]], origin=origin)
        for earlier, longer in reversed(misses):
            if abs(miss) <= WRONG or not 0.7 < earlier / miss < 1.4:
                break
            if longer > 7.9 * length:
                return True
        return False

    def _taylor_test(self, old: Point, s: Array) -> float | None:
        """The derivative's slope along s over j's own, if two short steps prove it wrong."""
        t = min(0.25, 0.01 / (self._ranks.max(np.abs(s)) or 1))
        values = [self._merit.value(old.w + share * s, old.setting) for share in (t, t / 4)]
        if values[0] is None or values[1] is None:
            return None
        long, short = (values[0] - old.merit) / t, (values[1] - old.merit) / (t / 4)
        claimed = self._ranks.dot(old.dmerit, s)
        miss = abs(short - claimed)
        if miss > WRONG * max(abs(short), abs(claimed)) and abs(long - short) < 0.25 * miss:
            return claimed / short if short else np.inf
        return None
