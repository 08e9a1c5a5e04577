"""What the steps lower: j, with an augmented Lagrangian's terms for the nonlinear constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..algebra.parallel import Array, Mask
from .feasible import FeasibleSet
from .state import Parts, Point, Weights
from .view import View

#: The share of its limit by which a constraint that counts as met may be exceeded.
TOLERANCE = 5e-4
#: The share of a binding limit that may go unused. Its multiplier is read off there.
SPARE = 1e-4
#: The excess, as a share of the limit, at which the penalty doubles a constraint's price.
WIDTH = 0.1
#: The highest price, in variations of j.
DEAREST = 1e3
#: The most that the penalties are stiffened: to use up a limit, and to meet it.
STIFF, STIFFEST = 1e3, 1e6


class Functional(Protocol):
    """j and its derivative, each None where the PDE solve fails."""

    sense: float
    tolerance: float
    counts: dict[str, int]

    def value(self, w: Array) -> float | None: ...

    def derivative(self, w: Array) -> Array | None: ...


class Excesses(Protocol):
    """Values that must be at most zero, or zero, and their derivatives."""

    limits: Array
    equality: Mask

    def __len__(self) -> int: ...

    def excess(self, w: Array) -> Array | None: ...

    def gradients(self, w: Array) -> Array | None: ...


class Merit:
    """Without nonlinear constraints it is j. docs/method.md derives its terms.

    A `Point` keeps j and the excesses apart too, so a change of the weights takes no solve.
    """

    def __init__(self, j: Functional, nonlinear: Excesses, view: View) -> None:
        self._j, self.nonlinear, self.view, self._feasible = j, nonlinear, view, view.feasible
        self.sense, self.tolerance, self.counts = j.sense, j.tolerance, j.counts
        self.weights = Weights.none(len(nonlinear))
        #: The least variation of j that prices are measured by: that of the perimeter's term.
        self.floor = 0.0
        self._latest: Point | None = None

    def direct(self, w: Array) -> Merit:
        """That of vectors in the user's own space, with the scalars that go with w."""
        direct = Merit(self._j, self.nonlinear, self.view.direct(w))
        direct.weights = self.weights
        return direct

    def value(self, w: Array) -> float | None:
        point = self.measured(w, None)
        return None if point is None else point.j

    def point(self, w: Array) -> Point | None:
        """The values and the derivatives at w, unless a solve fails."""
        found = self.solved(self.view.seen(w))
        return found and self.pulled(w, found)

    def solved(self, seen: Array) -> Point | None:
        """The same, at the controls' array and in its terms."""
        j = self._j.value(seen)
        excess = self.nonlinear.excess(seen) if j is not None and self.nonlinear else None
        if j is None or (self.nonlinear and excess is None):
            return None
        if (dj := self._j.derivative(seen)) is None or excess is None:
            return None if dj is None else Point(seen, j, dj)
        gradients = self.nonlinear.gradients(seen)
        return None if gradients is None else self.weighed(seen, Parts(j, dj, excess, gradients))

    def solved_at(self, w: Array) -> Point | None:
        """What `solved` gives for w. That takes no solve if w is the latest point."""
        latest, seen = self._latest, self.view.seen(w)
        if not latest or self._feasible.field.ranks.any(not np.array_equal(latest.w, seen)):
            return self.solved(seen)
        return self.weighed(seen, latest.parts) if latest.parts else latest

    def pulled(self, w: Array, found: Point) -> Point:
        """The point at w, from that of the controls' array there."""
        self._latest, dj = found if self.view.fit else None, self.view.pulled(w, found.own_dj)
        if not (parts := found.parts):
            return Point(w, found.j, dj)
        gradients = np.array([self.view.pulled(w, row) for row in parts.gradients])
        return self.weighed(w, replace(parts, dj=dj, gradients=gradients))

    def measured(self, w: Array, near: Point | None) -> Point | None:
        """The values at w, with the derivatives of a point nearby, or with none."""
        if (j := self._j.value(seen := self.view.seen(w))) is None:
            return None
        dj = near.own_dj if near else 0 * w
        if not self.nonlinear:
            return Point(w, j, dj)
        if (excess := self.nonlinear.excess(seen)) is None:
            return None
        gradients = near.parts.gradients if near and near.parts else np.zeros((len(excess), len(w)))
        return self.weighed(w, Parts(j, dj, excess, gradients))

    def weighed(self, w: Array, parts: Parts) -> Point:
        """The point under the present weights."""
        price, stiffness = self.weights.price, self.weights.stiffness
        c, slope = self._bent(parts.excess)
        force = price + stiffness * c
        active = self._two_sided() | (force > 0)
        terms = np.where(active, (price + force) * c / 2, -(price**2) / (2 * stiffness))
        parts = replace(
            parts,
            multipliers=self._next_price(force) * slope,
            bending=active * stiffness * slope**2,
        )
        dj = parts.dj + (active * force * slope) @ parts.gradients
        return Point(w, parts.j + float(terms.sum()), dj, parts)

    def reweighed(self, point: Point, before: Point | None = None) -> Point:
        """Adapt the prices to the excesses at a point, which a step from `before` has reached."""
        if not (parts := point.parts) or self.weights.tightness > 1:
            return point
        weights, c = self.weights, self._bent(parts.excess)[0]
        if before and before.parts:
            # The excess that the model foresaw gives the subproblem's own multiplier.
            was, slope = self._bent(before.parts.excess)
            rise = self._feasible.field.ranks.add(before.parts.gradients @ (point.w - before.w))
            c = np.where(before.parts.bending > 0, was + slope * rise, c)
        self.weights = replace(
            weights, price=self._next_price(weights.price + weights.stiffness * c)
        )
        return self.rescaled(point)

    def rescaled(self, point: Point, tightness: float = 1.0) -> Point:
        """Take the units and the stiffnesses from the derivatives at a point."""
        if not (parts := point.parts):
            return point
        old, limits = self.weights, np.abs(self.nonlinear.limits)
        free, ranks = self._feasible.lower < self._feasible.upper, self._feasible.field.ranks
        worth = ranks.sum(np.abs(parts.dj[free])) + self.floor
        variation = ranks.add(np.abs(parts.gradients[:, free]).sum(axis=1))
        if (latest := self._latest) and latest.parts:  # Scalars vary by about their size.
            fit = self.view.fit
            spans = fit.sizes(latest.w[-len(fit) :]) * (fit.lower < fit.upper)
            worth += float(np.abs(latest.parts.dj[-len(fit) :]) @ spans)
            variation = variation + np.abs(latest.parts.gradients[:, -len(fit) :]) @ spans
        # A limit of zero, or a constant that is added to both sides, says nothing of the scale.
        size = np.where(old.size > 0, old.size, np.where(limits > 0, limits, variation))
        size = np.where(size > 0, size, np.abs(parts.excess))
        unit = np.where(size > 0, np.clip(variation, 1e-3 * size, size), 1.0)
        price = np.clip(old.price * unit / old.unit, -DEAREST * worth, DEAREST * worth)
        self.weights = replace(old, size=size, unit=unit)
        usual = worth / np.maximum(variation * self._bent(parts.excess)[1], 1)
        held = (price > 0) & (parts.excess > -0.1 * WIDTH * unit) & (tightness > 1)
        stiffness = tightness * np.maximum(np.abs(price), usual) / WIDTH
        self.weights = Weights(price, stiffness, unit, size, held, tightness)
        return self.weighed(point.w, parts)

    def tightened(self, point: Point) -> Point | None:
        """Stiffen the penalties at a point with no further step, if it is off a binding limit."""
        if not (parts := point.parts):
            return None
        spare = (self.multipliers(point) > 0) & (parts.excess < -SPARE * self.weights.size)
        most = STIFFEST if self.unmet(point).any() else STIFF if spare.any() else 0
        if self.weights.tightness >= most:
            return None
        return self.rescaled(self.reweighed(point), 10 * self.weights.tightness)

    def unmet(self, point: Point) -> Mask:
        return self.violation(point) > TOLERANCE

    def violation(self, point: Point) -> Array:
        """For each constraint, by what share of its limit it is missed."""
        excess = point.parts.excess if point.parts else np.zeros(0)
        missed = np.where(self.nonlinear.equality, np.abs(excess), np.maximum(excess, 0))
        return missed / np.maximum(self.weights.size, 1e-300)

    def multipliers(self, point: Point) -> Array:
        """In the units of j over those of each constraint."""
        if not point.parts:
            return np.zeros(0)
        return (point.parts.bending > 0) * self.weights.price / self.weights.unit

    def linearised(self, point: Point, excess: Array) -> FeasibleSet:
        """The feasible set with further rows: the tangents at a point, if it had these excesses."""
        feasible = self._feasible
        if not point.parts:
            return feasible
        rows = -point.parts.gradients * (feasible.lower < feasible.upper)
        return replace(
            feasible,
            rows=np.vstack([feasible.rows, rows]),
            rhs=np.append(feasible.rhs, excess + feasible.field.ranks.add(rows @ point.w)),
            equality=np.append(feasible.equality, self.nonlinear.equality),
        )

    def _two_sided(self) -> Mask:
        return self.nonlinear.equality | self.weights.held

    def _bent(self, excess: Array) -> tuple[Array, Array]:
        """The excess in its unit, with a violation's logarithm, and the slope of that.

        A stress grows by orders of magnitude as a member thins, which no square should follow.
        """
        unit = self.weights.unit
        t = excess / unit
        over = np.where(self.nonlinear.equality, np.abs(t), np.maximum(t, 0))
        return np.where(over > 0, np.sign(t) * np.log1p(over), t), 1 / (unit * (1 + over))

    def _next_price(self, force: Array) -> Array:
        """The force, as far as one step is believed."""
        weights = self.weights
        usual = WIDTH * weights.stiffness / weights.tightness
        least = np.where(self.nonlinear.equality, weights.price - usual, weights.price / 2)
        return np.clip(force, least, weights.price + usual)
