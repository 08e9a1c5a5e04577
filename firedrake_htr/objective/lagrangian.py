"""The augmented Lagrangian, which adds the nonlinear constraints to j.

A constraint with the scaled excess c adds λc + ½ρc² while it is active, where λ is its multiplier
and ρ its penalty. The multipliers are updated after every step. The penalties are set from the
derivatives, so that no unit matters, and are raised only at the end, to land on the limits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array, Mask, Ranks
from .nonlinear import Nonlinear
from .point import LimitValues, Point, Weights

#: The share of its limit by which a constraint that counts as met may be exceeded.
TOLERANCE = 5e-4
#: The share of a binding limit that may go unused.
UNUSED = 1e-4
#: The excess, as a share of the limit, at which the penalty doubles a constraint's force. A narrow
#: width holds the design close to the limit, but makes the steps along it short.
WIDTH = 0.1
#: A limit that is further off than this share, and has no multiplier left, takes no adjoint.
SLACK = 0.3
#: The largest multiplier, in variations of j. It keeps a limit that cannot be met from overflowing.
LARGEST_MULTIPLIER = 1e3
#: The most that the penalties are raised at the end: to use up a limit, and to meet it.
TIGHTEST_TO_USE, TIGHTEST_TO_MEET = 1e3, 1e6


class AugmentedLagrangian:
    """A change of a point's weights takes no solve, since it keeps j and c apart.

    `variations` tells how much j and each excess can change over all designs, by their tangents.
    A point without constraints comes back as it is.
    """

    def __init__(
        self,
        constraints: Nonlinear,
        ranks: Ranks,
        variations: Callable[[Point], tuple[float, Array]],
    ) -> None:
        self._constraints, self._ranks, self._variations = constraints, ranks, variations

    def with_limits(self, point: Point, excess: Array, gradients: Array) -> Point:
        """The point with these values of the constraints, under its own weights."""
        weights = point.weights
        multipliers, penalties = weights.multipliers, weights.penalties
        c, slope = self._scaled(excess, weights.units)
        force = multipliers + penalties * c
        active = self._constraints.equality | weights.two_sided | (force > 0)
        terms = np.where(active, (multipliers + force) * c / 2, -(multipliers**2) / (2 * penalties))
        limits = LimitValues(
            excess,
            gradients,
            merit=point.j + float(terms.sum()),
            dmerit=point.dj + (active * force * slope) @ gradients,
            multipliers=self._believed(force, weights) * slope,
            curvatures=active * penalties * slope**2,
        )
        return replace(point, limits=limits)

    def idle(self, excess: Array, weights: Weights) -> list[int]:
        """The numbers of the limits whose derivatives no step needs."""
        table = self._constraints
        far = (excess < -SLACK * weights.sizes) & (weights.sizes > 0) & (table.limits != 0)
        unused = (weights.multipliers < 1e-4 * weights.penalties) & ~table.equality
        return np.compress(far & unused & ~weights.two_sided, table.numbers).tolist()

    def reweighed(self, point: Point, weights: Weights) -> Point:
        """The same design under other weights."""
        point = replace(point, setting=replace(point.setting, weights=weights))
        limits = point.limits
        return self.with_limits(point, limits.excess, limits.gradients) if limits else point

    def update(self, point: Point, before: Point | None = None) -> Point:
        """Update the multipliers at a point, which a step from `before` has reached."""
        weights = point.weights
        if not point.limits or weights.tightness > 1:
            return point
        c = self._scaled(point.limits.excess, weights.units)[0]
        if before and before.limits:
            # The excess that the model foresaw gives the subproblem's own multiplier.
            was, slope = self._scaled(before.limits.excess, weights.units)
            rise = self._ranks.add(before.limits.gradients @ (point.w - before.w))
            c = np.where(before.limits.curvatures > 0, was + slope * rise, c)
        multipliers = self._believed(weights.multipliers + weights.penalties * c, weights)
        return self.rescale(self.reweighed(point, replace(weights, multipliers=multipliers)))

    def rescale(self, point: Point, tightness: float = 1.0) -> Point:
        """Take the units and the penalties from the derivatives at a point."""
        if not point.limits:
            return point
        old, excess, limits = point.weights, point.limits.excess, np.abs(self._constraints.limits)
        of_j, variations = self._variations(point)
        # A limit of zero, or a constant that is added to both sides, says nothing of the scale.
        sizes = np.where(old.sizes > 0, old.sizes, np.where(limits > 0, limits, variations))
        sizes = np.where(sizes > 0, sizes, np.abs(excess))
        units = np.where(sizes > 0, np.clip(variations, 1e-3 * sizes, sizes), 1.0)
        units = np.where((variations > 0) | (old.sizes == 0), units, old.units)
        most = LARGEST_MULTIPLIER * of_j
        multipliers = np.clip(old.multipliers * units / old.units, -most, most)
        usual = of_j / np.maximum(variations * self._scaled(excess, units)[1], 1)
        two_sided = (multipliers > 0) & (excess > -0.1 * WIDTH * units) & (tightness > 1)
        penalties = tightness * np.maximum(np.abs(multipliers), usual) / WIDTH
        weights = Weights(multipliers, penalties, units, sizes, two_sided, tightness)
        return self.reweighed(point, weights)

    def can_tighten(self, point: Point) -> bool:
        """Whether the point is off a binding limit, and the penalties may still be raised."""
        if not point.limits:
            return False
        weights = point.weights
        unused = (self.multipliers(point) > 0) & (point.limits.excess < -UNUSED * weights.sizes)
        if self.unmet(point).any():
            return weights.tightness < TIGHTEST_TO_MEET
        return bool(unused.any()) and weights.tightness < TIGHTEST_TO_USE

    def tighten(self, point: Point) -> Point:
        return self.rescale(self.update(point), 10 * point.weights.tightness)

    def unmet(self, point: Point) -> Mask:
        return self.violation(point) > TOLERANCE

    def violation(self, point: Point) -> Array:
        """For each constraint, by what share of its limit it is missed."""
        excess = point.limits.excess if point.limits else np.zeros(0)
        return self._constraints.missed(excess) / np.maximum(point.weights.sizes, 1e-300)

    def multipliers(self, point: Point) -> Array:
        """In the units of j over those of each constraint."""
        if not point.limits:
            return np.zeros(0)
        return (point.limits.curvatures > 0) * point.weights.multipliers / point.weights.units

    def _scaled(self, excess: Array, units: Array) -> tuple[Array, Array]:
        """c and its slope. c is the excess in its unit, or a logarithm of that if it is violated.

        A stress grows by orders of magnitude as a member thins, which no square should follow.
        """
        t = excess / units
        over = self._constraints.missed(t)
        return np.where(over > 0, np.sign(t) * np.log1p(over), t), 1 / (units * (1 + over))

    def _believed(self, force: Array, weights: Weights) -> Array:
        """The next multipliers: λ + ρc, as far as one step is believed."""
        now, usual = weights.multipliers, WIDTH * weights.penalties / weights.tightness
        least = np.where(self._constraints.equality, now - usual, now / 2)
        return np.clip(force, least, now + usual)
