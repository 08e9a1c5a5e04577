"""The one place where the method asks for PDE solves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array
from ..design.control_map import ControlMap
from ..design.feasible import FeasibleSet
from ..tape.nonlinear import Nonlinear
from ..tape.objective import Objective
from .lagrangian import AugmentedLagrangian
from .point import Point


class Merit:
    """j, with the augmented Lagrangian's terms, as a function of the method's unknowns.

    Each method that solves returns None if a solve fails.
    """

    def __init__(self, j: Objective, constraints: Nonlinear, control_map: ControlMap) -> None:
        self.j, self.constraints, self.control_map = j, constraints, control_map
        self._feasible, self._ranks = control_map.feasible, control_map.feasible.field.ranks
        self.lagrangian = AugmentedLagrangian(constraints, self._ranks, self._variations)
        #: γ times a cross-section of the domain. It is a scale for a j that is flat.
        self.least_variation = 0.0
        #: With scalar controls, the latest point in terms of the controls' array.
        self._latest: Point | None = None

    def value(self, w: Array) -> float | None:
        """The merit, at a forward solve."""
        point = self.forward(w)
        return None if point is None else point.merit

    def forward(self, w: Array, near: Point | None = None) -> Point | None:
        """The values at w. The derivatives are those of a point nearby, or zero."""
        controls = self.control_map.controls(w)
        if (j := self.j.value(controls)) is None:
            return None
        dj = near.dj if near else 0 * w
        if not self.constraints:
            return Point(w, j, dj)
        if (excess := self.constraints.excess(controls)) is None:
            return None
        rows = near.limits.gradients if near and near.limits else np.zeros((len(excess), len(w)))
        return self.lagrangian.point(w, j, dj, excess, rows)

    def point(self, w: Array) -> Point | None:
        """The values and the derivatives at w, at a forward and an adjoint solve."""
        found = self.at_controls(self.control_map.controls(w))
        return found and self.pulled(w, found)

    def at_controls(self, controls: Array) -> Point | None:
        """The same for the controls' array, and with derivatives in that array."""
        j = self.j.value(controls)
        excess = self.constraints.excess(controls) if j is not None and self.constraints else None
        if j is None or (self.constraints and excess is None):
            return None
        if (dj := self.j.derivative(controls)) is None:
            return None
        if excess is None:
            return Point(controls, j, dj)
        rows = self.constraints.gradients(controls)
        return None if rows is None else self.lagrangian.point(controls, j, dj, excess, rows)

    def at_controls_of(self, w: Array) -> Point | None:
        """`at_controls` for the unknowns w. That takes no solve if w is the latest point."""
        latest, controls = self._latest, self.control_map.controls(w)
        if not latest or self._ranks.any(not np.array_equal(latest.w, controls)):
            return self.at_controls(controls)
        return self.lagrangian.reweighed(latest)

    def pulled(self, w: Array, found: Point) -> Point:
        """The point at w, from the one that `at_controls` gave there."""
        self._latest = found if self.control_map.scalars else None
        dj = self.control_map.pull(w, found.dj)
        if not found.limits:
            return Point(w, found.j, dj)
        rows = np.array([self.control_map.pull(w, row) for row in found.limits.gradients])
        return self.lagrangian.point(w, found.j, dj, found.limits.excess, rows)

    def in_user_space(self, w: Array) -> Merit:
        """The same merit as a function of the user's fields, with the scalars that go with w.

        Its designs are handed back as they are, so they are held to the user's own limits.
        """
        merit = Merit(self.j, self.constraints, self.control_map.identity(w))
        merit.lagrangian.weights = replace(self.lagrangian.weights, offsets=None)
        return merit

    def linearised(self, point: Point, excess: Array) -> FeasibleSet:
        """The feasible set with further rows: the tangents at a point, if it had these excesses."""
        feasible = self._feasible
        if not point.limits:
            return feasible
        rows = -point.limits.gradients * (feasible.lower < feasible.upper)
        return replace(
            feasible,
            rows=np.vstack([feasible.rows, rows]),
            rhs=np.append(feasible.rhs, excess + self._ranks.add(rows @ point.w)),
            equality=np.append(feasible.equality, self.constraints.equality),
        )

    def _variations(self, dj: Array, gradients: Array) -> tuple[float, Array]:
        """∫|∇j| dx, and the same for each constraint."""
        free = self._feasible.lower < self._feasible.upper
        of_j = self._ranks.sum(np.abs(dj[free])) + self.least_variation
        variations = self._ranks.add(np.abs(gradients[:, free]).sum(axis=1))
        if (latest := self._latest) and latest.limits:  # Scalars vary by about their size.
            scalars = self.control_map.scalars
            tail = slice(-len(scalars), None)
            spans = scalars.sizes(latest.w[tail]) * (scalars.lower < scalars.upper)
            of_j += float(np.abs(latest.dj[tail]) @ spans)
            variations = variations + np.abs(latest.limits.gradients[:, tail]) @ spans
        return of_j, variations
