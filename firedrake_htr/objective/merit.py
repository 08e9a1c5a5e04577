"""The one place where the method asks for PDE solves."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array
from ..design.control_map import ControlMap
from ..design.feasible import GREY, FeasibleSet
from ..tape.objective import Objective
from ..tape.peak_block import calibrate, peaks_of
from .lagrangian import AugmentedLagrangian
from .nonlinear import Nonlinear
from .point import Point, Setting

#: That of a peak's norm while the layout forms. A higher one makes the steps short.
EXPONENT = 12.0


class Merit:
    """j, with the augmented Lagrangian's terms, as a function of the unknowns and a `Setting`.

    Each method that solves returns None if a solve fails. `least_variation` is γ times a
    cross-section of the domain, and is a scale for a j that is flat.
    """

    def __init__(
        self,
        j: Objective,
        constraints: Nonlinear,
        control_map: ControlMap,
        least_variation: float = 0.0,
    ) -> None:
        self.j, self.constraints, self.control_map = j, constraints, control_map
        self._feasible, self._ranks = control_map.feasible, control_map.feasible.field.ranks
        self.lagrangian = AugmentedLagrangian(constraints, self._ranks, self._variations)
        self.least_variation = least_variation
        #: With scalar controls, the latest result of `at_controls` that a point was made of.
        self._latest: Point | None = None

    def value(self, w: Array, setting: Setting) -> float | None:
        """The merit, at a forward solve."""
        point = self.forward(w, setting)
        return None if point is None else point.merit

    def forward(self, w: Array, setting: Setting, near: Point | None = None) -> Point | None:
        """The values at w. The derivatives are those of a point nearby, or zero."""
        controls = self.control_map.controls(w, setting.scalars)
        with self.solving_at(controls, setting):
            if (j := self.j.value(controls)) is None:
                return None
            point = Point(w, j, near.dj if near else 0 * w, setting)
            if not self.constraints:
                return point
            if (excess := self.constraints.excess(controls)) is None:
                return None
        rows = near.limits.gradients if near and near.limits else np.zeros((len(excess), len(w)))
        return self.lagrangian.with_limits(point, excess, rows)

    def point(self, w: Array, setting: Setting) -> Point | None:
        """The values and the derivatives at w, at a forward and an adjoint solve."""
        found = self.at_controls(self.control_map.controls(w, setting.scalars), setting)
        return found and self.pulled(w, found)

    def calibrated(self, w: Array, setting: Setting) -> Point | None:
        """The point, once the norm that stands for each peak has been scaled to its value there."""
        if peaks_of(self.j.blocks) and self.forward(w, setting):
            calibrate(self.j.blocks, EXPONENT)
            self.j.forget()
            self._latest = None
        return self.point(w, setting)

    def at_controls(self, controls: Array, setting: Setting) -> Point | None:
        """The same for the controls' array, and with derivatives in that array."""
        with self.solving_at(controls, setting):
            j = self.j.value(controls)
            excess = (
                self.constraints.excess(controls) if j is not None and self.constraints else None
            )
            if j is None or (self.constraints and excess is None):
                return None
            if (dj := self.j.derivative(controls)) is None:
                return None
            point = Point(controls, j, dj, setting)
            if excess is None:
                return point
            rows = self.constraints.gradients(
                controls, self.lagrangian.idle(excess, setting.weights)
            )
        return None if rows is None else self.lagrangian.with_limits(point, excess, rows)

    def solving_at(self, controls: Array, setting: Setting) -> AbstractContextManager[None]:
        """Surround the solves for the controls' array, which the setting may spare the void."""
        material = self.j.controls.cells_above(controls, GREY) if setting.without_void else None
        return self.j.solving_on(material)

    def at_controls_of(self, w: Array, setting: Setting) -> Point | None:
        """`at_controls` for the unknowns w. That takes no solve if w is the latest point."""
        latest, controls = self._latest, self.control_map.controls(w, setting.scalars)
        if not latest or self._ranks.any(not np.array_equal(latest.w, controls)):
            return self.at_controls(controls, setting)
        return self.lagrangian.reweighed(replace(latest, setting=setting), setting.weights)

    def pulled(self, w: Array, found: Point) -> Point:
        """The point at w, from the one that `at_controls` gave there."""
        scalars, limits = found.scalars, found.limits
        self._latest = found if scalars else None
        point = Point(w, found.j, self.control_map.pull(w, scalars, found.dj), found.setting)
        if not limits:
            return point
        if scalars:
            tail = slice(-len(scalars), None)
            spans = scalars.sizes(found.w[tail]) * (scalars.lower < scalars.upper)
            slopes = np.vstack([found.dj[tail], limits.gradients[:, tail]])
            point = replace(point, scalar_variations=np.abs(slopes) @ spans)
        rows = np.array([self.control_map.pull(w, scalars, row) for row in limits.gradients])
        return self.lagrangian.with_limits(point, limits.excess, rows)

    def held(self, point: Point) -> Setting:
        """The point's setting, for any design: the scalars stay as they are, and the void is in."""
        values = point.scalars.for_design(point.w, self._ranks)
        return replace(point.setting, scalars=point.scalars.held(values), without_void=None)

    def in_user_space(self) -> Merit:
        """The same merit as a function of the user's fields. It takes a setting that is `held`."""
        return Merit(self.j, self.constraints, ControlMap(self.control_map.user_feasible))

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

    def _variations(self, point: Point) -> tuple[float, Array]:
        """∫|∇j| dx, and the same for each constraint."""
        assert point.limits
        free = self._feasible.lower < self._feasible.upper
        slopes = np.vstack([point.dj, point.limits.gradients])
        found = self._ranks.add(np.abs(slopes[:, free]).sum(axis=1))
        if point.scalar_variations is not None:
            found = found + point.scalar_variations
        return float(found[0]) + self.least_variation, found[1:]
