"""One step of the shape stage: the minimum of a sum of terms, near the present shape.

No PDE is solved here. The descent is Gauss and Newton's, and each of its steps is a convex
subproblem of the same form as the homotopy's, in the values of φ near the boundary.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ...algebra.matrices import LowRank
from ...algebra.parallel import Array, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.distance import LAYERS
from ...levelset.exclusion import contest
from ...objective.terms import Curvature, Term
from ...subproblems.exchange import with_room
from ...subproblems.interface import Region, Step, Subproblem, SubproblemSolver

#: A descent ends after this many subproblems, or at one that adds under this share of the gain.
#: The model is no more exact than that, so more would cost time and save no solve.
SUBPROBLEMS, ENOUGH = 10, 0.05
#: The weight of a node in the band that the boundary does not touch, over that of one that it
#: does. It carries the rest of the band along, so that φ stays close to a distance.
TRACE = 0.02


def minimise(
    model: Term,
    shapes: Shapes,
    solver: SubproblemSolver,
    cut: Cut,
    radius: float,
    multipliers: Array,
    negligible: float,
) -> tuple[Cut, Array]:
    """A feasible shape whose boundary is within `radius` cells of this one, and the multipliers."""
    cut, layer = shapes.extended(cut)
    room = radius * shapes.field.sizes * (layer <= LAYERS)
    # The band's outer layer stays on its side, so that every cut cell lies in the band.
    room = np.where(layer == LAYERS, np.minimum(room, 0.9 * np.abs(cut.phi)), room)
    descent = _Descent(solver, multipliers, negligible)
    found = shapes.keeping_necks(cut.phi, lambda kept: descent.in_the_band(model, kept, cut, room))
    assert found is not None
    return shapes.without_gaps(found), descent.multipliers


class _Descent:
    """`room` is how far φ may change at each node. The band is where it may change at all."""

    def __init__(self, solver: SubproblemSolver, multipliers: Array, negligible: float) -> None:
        self._solver, self.multipliers, self._negligible = solver, multipliers, negligible

    def in_the_band(self, model: Term, shapes: Shapes, cut: Cut, room: Array) -> Cut:
        """Descend on vectors that hold the band alone, if that saves time."""
        if not shapes.feasible.exclusive and self._solver.gains_from(room > 0, shapes.field.ranks):
            with shapes.near(cut, room > 0) as (band, nodes):
                if restricted := model.within(band, nodes, cut):
                    phi, start = cut.phi.copy(), Cut(band.cells, cut.phi[nodes])
                    phi[nodes] = self._descend(restricted, band, start, room[nodes]).phi
                    return Cut(shapes.cells, phi)
        return self._descend(model, shapes, cut, room)

    def _descend(self, model: Term, shapes: Shapes, cut: Cut, room: Array) -> Cut:
        """Solve convex subproblems, and keep each step that lowers the model.

        The perimeter has a kink wherever the boundary crosses a node. So a step that disappoints
        adds a secant's curvature at the nodes whose force changed more than foreseen. Only a step
        that gains nothing raises the damping of all nodes. The secants gain the heat sink 2.4%.

        A penalty can jump where the boundary crosses a node, which no damping helps against. So
        from the second failure on, the nodes that such a step crossed keep their side.
        """
        bounds = shapes.phi_min, shapes.phi_max
        least, most = np.clip(cut.phi - room, *bounds), np.clip(cut.phi + room, *bounds)
        first = value = model.value(cut)
        secants, damping = np.zeros_like(room), 1.0
        for _ in range(SUBPROBLEMS):
            if not cut.perimeter:
                break
            box = np.minimum(least - cut.phi, 0), np.maximum(most - cut.phi, 0)
            d, predicted, foreseen = self._step(model, shapes, cut, room > 0, box, secants, damping)
            moved = shapes.cut(cut.phi + d)
            new = shapes.restored(moved, shapes.binding(cut, d))
            gain = value - model.value(new) if new else 0.0
            if gain < 0.75 * predicted:
                before, after = (self._force(model, shapes, each) for each in (cut, new or moved))
                squares = d**2 + 0.01 * shapes.field.ranks.max(d**2, 1e-300)
                factor = 4 if gain < 0.25 * predicted else 1
                secants += factor * np.maximum((after - before - foreseen) * d, 0) / squares
            else:
                secants /= 2
            enough = max(ENOUGH * (first - value), 0.1 * self._negligible)
            if new and gain > 1e-6 * self._negligible:  # Rounding must not decide this.
                cut, value, damping = new, value - gain, max(1.0, damping / 2)
            else:
                if damping > 1:
                    crossed = (moved.phi > 0) != (cut.phi > 0)
                    least = np.where(crossed & (d < 0), cut.phi, least)
                    most = np.where(crossed & (d > 0), cut.phi, most)
                damping *= 2
            if max(predicted, gain) <= enough:
                break
        return cut

    def _step(
        self,
        model: Term,
        shapes: Shapes,
        cut: Cut,
        band: Mask,
        box: tuple[Array, Array],
        secants: Array,
        damping: float,
    ) -> tuple[Array, float, Array]:
        """A change of φ within the box, with the gain and the change of the force that it foresees.

        The subproblem's unknown is that change over h. Its region's mass holds the Hessian's
        diagonal part, and its radius is out of reach.
        """
        field, h, ranks = shapes.field, shapes.field.h, shapes.field.ranks
        surface = cut.integrals(cut.slope**-2) + TRACE * field.mass / h * band
        curvature = model.curvature(cut)
        tension, diagonal = self._hessian(curvature, shapes, cut, surface)
        diagonal = np.where(band, diagonal + secants / damping, ranks.max(diagonal))
        low_rank = curvature.low_rank
        low_rank = low_rank and LowRank(h * low_rank.vectors, low_rank.weights)

        lower, upper = (band * side / h for side in box)
        radius = 2 * field.count**2 * ranks.dot(diagonal, (upper - lower) ** 2) or 1.0
        rows = np.array([h * cut.pull(row) for row in shapes.rows]).reshape(shapes.rows.shape)
        slack, equality = shapes.slack(cut), shapes.feasible.equality
        rhs = np.where(np.abs(slack) <= 10 * shapes.tolerance, 0.0, -slack)
        region = Region(ranks, lower, upper, diagonal, "l2", radius, rows, rhs, equality)

        linear, scale = h * model.derivative(cut), damping * h**2
        K = field.weighted_stiffness(surface / field.mass)
        if (root := curvature.root) is not None:
            with closing(K):
                K = K.plus_square(root / tension**0.5)
        with closing(K):
            problem = Subproblem(K, field.M, region, linear, scale * tension, 0.0, scale, low_rank)
            guess = Step(0 * linear, 0.0, 0.0, self.multipliers)
            if shapes.feasible.exclusive:
                leading, room = contest(shapes.columns(cut.phi))
                step = with_room(self._solver.convex, problem, guess, leading, room / h)
            else:
                step = self._solver.nearly_convex(problem, guess)
            foreseen = problem.times(step.d) / h
        found = step.multipliers
        self.multipliers = np.where(np.isfinite(found), found, self.multipliers)
        return h * step.d, -step.value, foreseen

    def _hessian(
        self, curvature: Curvature, shapes: Shapes, cut: Cut, surface: Array
    ) -> tuple[float, Array]:
        """The tension and the diagonal. `surface` is Γ's measure at a node.

        Without the spring, a run under a limit ends further from it, and does not repeat itself.
        """
        field = shapes.field
        pressure = (curvature.pressure - self.multipliers @ shapes.rows) / field.mass
        spring = cut.integrals(np.maximum(cut.rise(pressure), 0) / cut.slope)
        # The last part holds a boundary that could otherwise shift as a whole at no cost.
        diagonal = curvature.diagonal + spring + surface * curvature.tension / field.length**2
        # More tension makes the step smooth from cell to cell. j is no worse without it, but the
        # boundary is wavier, and takes more faces in CAD.
        smoothing = field.h**2 * field.ranks.sum(diagonal) / field.ranks.sum(surface)
        return curvature.tension + smoothing, diagonal

    def _force(self, model: Term, shapes: Shapes, cut: Cut) -> Array:
        """The Lagrangian's derivative in φ."""
        return model.derivative(cut) - cut.pull(self.multipliers @ shapes.rows)
