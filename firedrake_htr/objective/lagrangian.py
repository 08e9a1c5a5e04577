"""The augmented Lagrangian, which adds the nonlinear constraints to j.

A constraint with the scaled excess c adds λc + ½ρc² while it is active, where λ is its multiplier
and ρ its penalty. The multipliers are updated after every step. The penalties are set from the
derivatives, so that no unit matters, and are raised only at the end, to land on the limits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.parallel import Array, Mask, Ranks
from ..tape.nonlinear import Nonlinear
from .point import LimitValues, Point

#: The share of its limit by which a constraint that counts as met may be exceeded.
TOLERANCE = 5e-4
#: The share of a binding limit that may go unused.
UNUSED = 1e-4
#: The excess, as a share of the limit, at which the penalty doubles a constraint's force. A narrow
#: width holds the design close to the limit, but makes the steps along it short.
WIDTH = 0.1
#: The largest multiplier, in variations of j. It keeps a limit that cannot be met from overflowing.
LARGEST_MULTIPLIER = 1e3
#: The most that the penalties are raised at the end: to use up a limit, and to meet it.
TIGHTEST_TO_USE, TIGHTEST_TO_MEET = 1e3, 1e6


@dataclass(frozen=True, eq=False)
class Weights:
    """For each constraint, λ and ρ. They act on its excess divided by its unit."""

    multipliers: Array
    penalties: Array
    units: Array
    #: What each constraint's tolerance is a share of: as a rule, its limit.
    sizes: Array
    #: Whether slack is penalised too, as it is for a binding constraint in the last steps.
    two_sided: Mask
    #: The factor by which those last steps have raised the penalties.
    tightness: float
    #: What the built part's excesses are above the design's, and how often that has been measured.
    offsets: Array | None = None
    corrections: int = 0

    @classmethod
    def initial(cls, count: int) -> Weights:
        zero, one = np.zeros(count), np.ones(count)
        return cls(zero, one, one, zero, zero > 0, 1.0)


class AugmentedLagrangian:
    """Owns the weights. A change of them takes no solve, since a `Point` keeps j and c apart.

    `variations` tells how much j and each excess can change over all designs, by their tangents.
    The methods that take a point return it as it is if there are no constraints.
    """

    def __init__(
        self,
        constraints: Nonlinear,
        ranks: Ranks,
        variations: Callable[[Array, Array], tuple[float, Array]],
    ) -> None:
        self._constraints, self._ranks, self._variations = constraints, ranks, variations
        self.weights = Weights.initial(len(constraints))

    @property
    def offsets(self) -> Array:
        return 0 * self.weights.units if self.weights.offsets is None else self.weights.offsets

    def point(self, w: Array, j: float, dj: Array, excess: Array, gradients: Array) -> Point:
        """The point with these values, under the present weights."""
        multipliers, penalties = self.weights.multipliers, self.weights.penalties
        c, slope = self._scaled(excess)
        force = multipliers + penalties * c
        active = self._constraints.equality | self.weights.two_sided | (force > 0)
        terms = np.where(active, (multipliers + force) * c / 2, -(multipliers**2) / (2 * penalties))
        limits = LimitValues(
            excess,
            gradients,
            merit=j + float(terms.sum()),
            dmerit=dj + (active * force * slope) @ gradients,
            multipliers=self._believed(force) * slope,
            curvatures=active * penalties * slope**2,
        )
        return Point(w, j, dj, limits)

    def reweighed(self, point: Point) -> Point:
        """The same point under the present weights."""
        if not (limits := point.limits):
            return point
        return self.point(point.w, point.j, point.dj, limits.excess, limits.gradients)

    def update(self, point: Point, before: Point | None = None) -> Point:
        """Update the multipliers at a point, which a step from `before` has reached."""
        if not point.limits or self.weights.tightness > 1:
            return point
        weights, c = self.weights, self._scaled(point.limits.excess)[0]
        if before and before.limits:
            # The excess that the model foresaw gives the subproblem's own multiplier.
            was, slope = self._scaled(before.limits.excess)
            rise = self._ranks.add(before.limits.gradients @ (point.w - before.w))
            c = np.where(before.limits.curvatures > 0, was + slope * rise, c)
        force = weights.multipliers + weights.penalties * c
        self.weights = replace(weights, multipliers=self._believed(force))
        return self.rescale(point)

    def rescale(self, point: Point, tightness: float = 1.0) -> Point:
        """Take the units and the penalties from the derivatives at a point."""
        if not point.limits:
            return point
        old, excess, limits = self.weights, point.limits.excess, np.abs(self._constraints.limits)
        of_j, variations = self._variations(point.dj, point.limits.gradients)
        # A limit of zero, or a constant that is added to both sides, says nothing of the scale.
        sizes = np.where(old.sizes > 0, old.sizes, np.where(limits > 0, limits, variations))
        sizes = np.where(sizes > 0, sizes, np.abs(excess))
        units = np.where(sizes > 0, np.clip(variations, 1e-3 * sizes, sizes), 1.0)
        most = LARGEST_MULTIPLIER * of_j
        multipliers = np.clip(old.multipliers * units / old.units, -most, most)
        self.weights = replace(old, sizes=sizes, units=units)
        usual = of_j / np.maximum(variations * self._scaled(excess)[1], 1)
        two_sided = (
            (multipliers > 0) & (excess + self.offsets > -0.1 * WIDTH * units) & (tightness > 1)
        )
        penalties = tightness * np.maximum(np.abs(multipliers), usual) / WIDTH
        self.weights = replace(
            self.weights,
            multipliers=multipliers,
            penalties=penalties,
            two_sided=two_sided,
            tightness=tightness,
        )
        return self.reweighed(point)

    def can_tighten(self, point: Point) -> bool:
        """Whether the point is off a binding limit, and the penalties may still be raised."""
        if not point.limits:
            return False
        weights, excess = self.weights, point.limits.excess + self.offsets
        unused = (self.multipliers(point) > 0) & (excess < -UNUSED * weights.sizes)
        if self.unmet(point).any():
            return weights.tightness < TIGHTEST_TO_MEET
        return bool(unused.any()) and weights.tightness < TIGHTEST_TO_USE

    def tighten(self, point: Point) -> Point:
        return self.rescale(self.update(point), 10 * self.weights.tightness)

    def unmet(self, point: Point) -> Mask:
        return self.violation(point) > TOLERANCE

    def violation(self, point: Point) -> Array:
        """For each constraint, by what share of its limit it is missed."""
        excess = point.limits.excess + self.offsets if point.limits else np.zeros(0)
        missed = np.where(self._constraints.equality, np.abs(excess), np.maximum(excess, 0))
        return missed / np.maximum(self.weights.sizes, 1e-300)

    def multipliers(self, point: Point) -> Array:
        """In the units of j over those of each constraint."""
        if not point.limits:
            return np.zeros(0)
        return (point.limits.curvatures > 0) * self.weights.multipliers / self.weights.units

    def _scaled(self, excess: Array) -> tuple[Array, Array]:
        """c and its slope. c is the excess in its unit, or a logarithm of that if it is violated.

        A stress grows by orders of magnitude as a member thins, which no square should follow.
        """
        units = self.weights.units
        t = (excess + self.offsets) / units
        over = np.where(self._constraints.equality, np.abs(t), np.maximum(t, 0))
        return np.where(over > 0, np.sign(t) * np.log1p(over), t), 1 / (units * (1 + over))

    def _believed(self, force: Array) -> Array:
        """The next multipliers: λ + ρc, as far as one step is believed."""
        now, weights = self.weights.multipliers, self.weights
        usual = WIDTH * weights.penalties / weights.tightness
        least = np.where(self._constraints.equality, now - usual, now / 2)
        return np.clip(force, least, now + usual)
