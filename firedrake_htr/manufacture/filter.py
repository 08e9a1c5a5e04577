"""The map from the homotopy's unknowns to a design that suits a least size and the process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.free_system import FreeSystem
from ..algebra.parallel import Array
from ..design.feasible import FeasibleSet

#: A map of fillings, which returns its chain rule too. That takes rows of derivatives.
Link = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
#: The filter's radius over the least size.
RADIUS = 2.0
#: Newton's method leaves this share of a constraint's range to a projection of the design.
NEARLY = 1e-5


@dataclass(frozen=True, eq=False)
class Filtered:
    """The design w that the unknowns x give.

    `pull` is the chain rule, from rows that are derivatives in w to such in x. `pull_weights`
    takes a diagonal metric in w to one in x, in which no step is shorter than its image is.
    """

    x: Array
    w: Array
    pull: Callable[[Array], Array]
    pull_weights: Callable[[Array], Array]


class Filter:
    """Wang, Lazarov and Sigmund's three fields, and then the `rules`. x has the design's bounds.

    With least `sizes`, of which `size` is the larger, it blurs x over about its `radius`, and
    sharpens it again by a tanh of steepness `beta`. The blur is Helmholtz's filter, twice: once
    would leave a spike at a speck. It spreads as far as a cone of that radius does.
    """

    def __init__(
        self, feasible: FeasibleSet, sizes: dict[int, float], rules: Link | None = None
    ) -> None:
        field = self._field = feasible.field
        self.sizes, self.size = sizes, max(sizes.values(), default=0.0)
        self._feasible, self._span = feasible, feasible.upper - feasible.lower
        self._mass, self._rules, self.beta = field.prices * field.mass, rules, 1.0
        self._system = FreeSystem(field.K, field.dim, rtol=1e-9, lasting=True) if sizes else None
        self.radius = RADIUS * self.size

    def close(self) -> None:
        """Free its factors, until it is next used."""
        if self._system:
            self._system.close()

    def __call__(self, x: Array) -> Filtered:
        feasible, span = self._feasible, self._span
        filling, slope, pull_rules = feasible.filling(x), np.ones_like(x), None
        if self._system:
            blurred = np.clip(self._blurred(filling[None])[0], 0, 1)
            tanh, scale = np.tanh(self.beta * (blurred - 0.5)), 2 * np.tanh(self.beta / 2)
            filling, slope = 0.5 + tanh / scale, self.beta * (1 - tanh**2) / scale
        if self._rules:
            filling, pull_rules = self._rules(filling)

        def pull(rows: Array, power: int = 1) -> Array:
            if not len(rows):
                return rows
            rows = slope**power * (pull_rules(span * rows) if pull_rules else span * rows)
            rows = self._mass * self._blurred(rows / self._mass) if self._system else rows
            return np.divide(rows, span, out=np.zeros_like(rows), where=span > 0)

        # The blur and the rules take means, so only the projection can lengthen a step.
        w = feasible.moved(feasible.lower, span * filling)
        return Filtered(x, w, pull, lambda weights: pull(span * weights[None], power=2)[0])

    def tangent(self, at: Filtered) -> FeasibleSet:
        """The feasible x, with the linear constraints on w taken to first order."""
        feasible, add = self._feasible, self._field.ranks.add
        rows = at.pull(feasible.rows)
        rhs = add(rows @ at.x) + feasible.around(at.w).rhs
        return replace(feasible, rows=rows, rhs=rhs)

    def restored(self, x: Array) -> Filtered | None:
        """Unknowns nearby whose design meets the linear constraints, by Newton's method."""
        feasible = self._feasible
        allowed = NEARLY * self._field.ranks.add(np.abs(feasible.rows) @ self._span)
        try:
            for _ in range(10):
                at = self(x)
                region = feasible.around(at.w)
                if region.contains(0 * x):
                    return at
                near = (region.violation(0 * x) <= allowed).all()
                if near and region.contains(d := region.tidy(0 * x, 0.0)):
                    return replace(at, w=feasible.moved(at.w, d))
                x = self.tangent(at).nearest(x)
        except ValueError:  # The tangents contradict each other.
            pass
        return None

    def _blurred(self, rows: Array) -> Array:
        assert self._system
        if not self._system.holds(every := np.ones(len(self._mass), bool)):
            self._system.factorise(every, self.radius**2 / 24, self._mass)
        return self._system.solve(self._mass * self._system.solve(self._mass * rows))
