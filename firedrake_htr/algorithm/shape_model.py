"""The shape stage's step: the model of j, minimised together with the exact perimeter."""

from __future__ import annotations

import copy
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..algebra.matrices import LowRank
from ..algebra.parallel import Array, Mask
from ..geometry.cut import Cut
from ..geometry.distance import LAYERS
from ..geometry.exclusion import contest
from ..subproblems.exchange import with_room
from ..subproblems.interface import Region, Step, Subproblem, SubproblemSolver
from .curvature import curvature
from .shapes import Shapes
from .state import Pairs, Point

#: The most convex subproblems in one descent.
INNER = 10


@dataclass(frozen=True, eq=False)
class Move:
    """A feasible level set, the model's value and slope there, and the multipliers."""

    phi: Array
    value: float
    slope: Array
    multipliers: Array


class ShapeModel:
    """dj·s + ½ sᵀBs + price × perimeter, where s is the change of the design from `point`.

    B is the BFGS matrix of the `pairs` in the `metric`. The fractions and the perimeter need no
    PDE solve, so they are exact, and all that is learnt of j survives any change of φ.
    """

    def __init__(
        self,
        shapes: Shapes,
        solver: SubproblemSolver,
        price: float,
        point: Point,
        pairs: Pairs,
        metric: Array,
        multipliers: Array,
    ) -> None:
        self.shapes, self.solver, self.price, self.point = shapes, solver, price, point
        self.field, self.multipliers = shapes.field, multipliers
        self.metric = metric
        self.shift, self.low_rank = curvature(self.field, pairs, point, self.metric)

    def minimise(self, cut: Cut, reach: float, negligible: float) -> Move:
        """Descend from a feasible shape, and move its boundary by at most `reach` cells."""
        cut, layer = self.shapes.extended(cut)
        room = reach * self.field.sizes * (layer <= LAYERS)
        # The band's outer layer stays on its side, so that every cut cell lies in the band.
        room = np.where(layer == LAYERS, np.minimum(room, 0.9 * np.abs(cut.phi)), room)
        found = self.shapes.unbroken(
            cut.phi, lambda kept: self._descend_near(kept, cut, room, negligible)
        )
        assert found is not None
        found = self.shapes.welded(found)
        return Move(found.phi, self._value(found), self._slope(found)[1], self.multipliers)

    def _descend_near(self, shapes: Shapes, cut: Cut, room: Array, negligible: float) -> Cut:
        """The same descent, on vectors that hold the band alone."""
        if shapes.feasible.exclusive or not self.solver.gains_from(room > 0, self.field.ranks):
            return self._descend(shapes, cut, room, negligible)
        with shapes.near(cut, room > 0) as (part, nodes):
            model, slope = copy.copy(self), self._slope(cut)[1]
            model.shapes, model.field = part, part.field
            model.point = Point(shapes.design(cut)[nodes], 0.0, slope[nodes])
            model.low_rank = self.low_rank and self.low_rank.within(nodes)
            model.metric, phi = self.metric[nodes], cut.phi.copy()
            phi[nodes] = model._descend(
                part, Cut(part.cells, phi[nodes]), room[nodes], negligible
            ).phi
        self.multipliers = model.multipliers
        return Cut(shapes.cells, phi)

    def _descend(self, shapes: Shapes, cut: Cut, room: Array, negligible: float) -> Cut:
        """Solve convex subproblems, and keep each step that lowers the model.

        The perimeter has a kink wherever the boundary crosses a node. A step that disappoints
        stiffens the nodes whose force changed more than foreseen, and only a failure all of them.
        """
        least, most = (np.clip(cut.phi + way * room, shapes.least, shapes.most) for way in (-1, 1))
        first = value = self._value(cut)
        kinks, caution = np.zeros_like(room), 1.0
        for _ in range(INNER):
            if not cut.perimeter:
                break
            lower, upper = np.minimum(least - cut.phi, 0), np.maximum(most - cut.phi, 0)
            step, foreseen = self._step(cut, room > 0, lower, upper, kinks, caution)
            self.multipliers, plain = step.multipliers, shapes.cut(cut.phi + step.d)
            new = shapes.restored(plain, shapes.binding(cut, step.d))
            gain, predicted = value - self._value(new) if new else 0.0, -step.value
            if gain < 0.75 * predicted:
                surprise = self._gradient(plain) - self._gradient(cut) - foreseen
                squares = step.d**2 + 0.01 * self.field.ranks.max(step.d**2, 1e-300)
                kinks += (
                    (4 if gain < 0.25 * predicted else 1)
                    * np.maximum(surprise * step.d, 0)
                    / squares
                )
            else:
                kinks /= 2
            enough = max(0.05 * (first - value), 0.1 * negligible)
            # Rounding must not decide whether a step is kept.
            if new and gain > 1e-6 * negligible:
                cut, value, caution = new, value - gain, max(1.0, caution / 2)
            else:
                caution *= 2
            if max(predicted, gain) <= enough:
                break
        return cut

    def _step(
        self, cut: Cut, band: Mask, lower: Array, upper: Array, kinks: Array, caution: float
    ) -> tuple[Step, Array]:
        """A Gauss-Newton step in φ, and the change of the gradient that it foresees.

        The subproblem's unknown is the step over h. Its region's mass holds the Hessian's
        diagonal part, and its radius is out of reach.
        """
        shapes, field, h = self.shapes, self.field, self.field.h
        ranks, slope = field.ranks, shapes.span * self._slope(cut)[1]
        # The boundary's measure at each node. A trace of it carries the rest of the band along.
        surface = cut.integrals(cut.slope**-2) + 0.02 * field.mass / h * band
        diagonal = self._diagonal(cut, slope) + surface * self.price / field.length**2
        # The perimeter's curvature, and enough more that the step is smooth from cell to cell.
        tension = self.price + h**2 * ranks.sum(diagonal) / ranks.sum(surface)
        diagonal = np.where(band, diagonal + kinks / caution, ranks.max(diagonal))
        low_rank = self.low_rank and LowRank(
            np.array([h * cut.pull(shapes.span * vector) for vector in self.low_rank.vectors]),
            self.low_rank.weights,
        )
        lower, upper, slack = band * lower / h, band * upper / h, shapes.slack(cut)
        radius = 2 * field.count**2 * ranks.dot(diagonal, (upper - lower) ** 2) or 1.0
        rows = np.array([h * cut.pull(row) for row in shapes.rows]).reshape(shapes.rows.shape)
        rhs = np.where(np.abs(slack) <= 10 * shapes.tolerance, 0.0, -slack)
        region = Region(
            ranks, lower, upper, diagonal, "l2", radius, rows, rhs, shapes.feasible.equality
        )
        linear, scale = (
            h * (cut.pull(slope) + self.price * cut.perimeter_derivative),
            caution * h**2,
        )
        with closing(field.weighted_stiffness(surface / field.mass)) as K:
            problem = Subproblem(K, field.M, region, linear, scale * tension, 0.0, scale, low_rank)
            guess = Step(0 * linear, 0.0, 0.0, self.multipliers)
            if shapes.feasible.exclusive:
                leading, room = contest(shapes.columns(cut.phi))
                step = with_room(self.solver.convex, problem, guess, leading, room / h)
            else:
                step = self.solver.convex(problem, guess)
            foreseen = problem.times(step.d) / h
        multipliers = np.where(np.isfinite(step.multipliers), step.multipliers, self.multipliers)
        return Step(h * step.d, step.value, 0.0, multipliers), foreseen

    def _diagonal(self, cut: Cut, slope: Array) -> Array:
        """The curvature of j in φ, lumped: B's shift, and the rise of the force across Γ.

        Lumping only adds to the first, so B's low-rank part cannot make the sum indefinite.
        """
        shapes, mass = self.shapes, self.field.mass
        force = (slope - self.multipliers @ shapes.rows) / mass
        modelled = self.shift * cut.pull(
            self.metric * shapes.span**2 * cut.push(np.ones_like(mass))
        )
        return modelled + cut.integrals(np.maximum(cut.rise(force), 0) / cut.slope)

    def _slope(self, cut: Cut) -> tuple[Array, Array]:
        """s, and the derivative of j's model in the design."""
        s = self.shapes.design(cut) - self.point.w
        slope = self.point.dj + self.shift * self.metric * s
        return s, slope + self.low_rank.times(s, self.field.ranks) if self.low_rank else slope

    def _value(self, cut: Cut) -> float:
        s, slope = self._slope(cut)
        return 0.5 * self.field.ranks.dot(self.point.dj + slope, s) + self.price * cut.perimeter

    def _gradient(self, cut: Cut) -> Array:
        """That of the Lagrangian, in φ."""
        force = self.shapes.span * self._slope(cut)[1] - self.multipliers @ self.shapes.rows
        return cut.pull(force) + self.price * cut.perimeter_derivative
