"""A density filter with a projection, as in Wang, Lazarov and Sigmund's three-field method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.free_system import FreeSystem
from ..algebra.parallel import Array
from .feasible import FeasibleSet


@dataclass(frozen=True, eq=False)
class Filtered:
    """The design w that the unknowns x give, and its slope in the blurred x."""

    x: Array
    w: Array
    slope: Array


class Filter:
    """Blurs x over about `radius`, and sharpens it again by a tanh of steepness `beta`.

    x has the design's own bounds. The blur is Helmholtz's filter, twice: once would leave a spike
    at a speck. It spreads as far as a cone of that radius does.
    """

    def __init__(self, feasible: FeasibleSet, radius: float, beta: float) -> None:
        field = self._field = feasible.field
        self._feasible, self._beta, self._span = feasible, beta, feasible.upper - feasible.lower
        self._mass = field.prices * field.mass
        self._system = FreeSystem(field.K, field.dim, rtol=1e-9)
        self._system.factorise(np.ones(len(self._mass), bool), radius**2 / 24, self._mass)

    def close(self) -> None:
        self._system.close()

    def __call__(self, x: Array) -> Filtered:
        feasible, beta = self._feasible, self._beta
        blurred = np.clip(self._blurred(feasible.filling(x)[None])[0], 0, 1)
        tanh, scale = np.tanh(beta * (blurred - 0.5)), 2 * np.tanh(beta / 2)
        w = feasible.moved(feasible.lower, self._span * (0.5 + tanh / scale))
        return Filtered(x, w, self._span * beta * (1 - tanh**2) / scale)

    def pull(self, at: Filtered, derivatives: Array) -> Array:
        """The chain rule, from rows that are derivatives in w to such in x."""
        if not len(derivatives):
            return derivatives
        pulled = self._mass * self._blurred(at.slope * derivatives / self._mass)
        return np.divide(pulled, self._span, out=np.zeros_like(pulled), where=self._span > 0)

    def tangent(self, at: Filtered) -> FeasibleSet:
        """The feasible x, with the linear constraints on w taken to first order."""
        feasible, add = self._feasible, self._field.ranks.add
        rows = self.pull(at, feasible.rows)
        rhs = add(rows @ at.x) + feasible.around(at.w).rhs
        return replace(feasible, rows=rows, rhs=rhs)

    def restored(self, x: Array) -> Filtered | None:
        """Unknowns nearby whose design meets the linear constraints, by Newton's method."""
        for _ in range(10):
            at = self(x)
            if self._feasible.around(at.w).contains(0 * x):
                return at
            try:
                x = self.tangent(at).nearest(x)
            except ValueError:  # The tangents contradict each other.
                break
        return None

    def _blurred(self, rows: Array) -> Array:
        return self._system.solve(self._mass * self._system.solve(self._mass * rows))
