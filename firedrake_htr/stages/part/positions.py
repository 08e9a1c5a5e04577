"""The problem on one mesh, as a function of its motion's unknowns and of the scalar controls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...algebra.factors import factorised
from ...algebra.parallel import Array, Mask
from ...design.scalars import Scalars
from ...levelset.simplices import measures
from ...objective.lagrangian import SLACK
from ...part.background import Background
from ...part.body import Body
from ...part.motion import Motion
from ...part.posed import PosedProblem
from ...part.problem import Problem
from ...part.room import Room
from ...part.smoothing import metric

#: By the dimension, the length in the user's cells over which a step is smooth.
SMOOTH = {2: 0.55, 3: 0.8}
#: Far above its limit a peak counts as a flatter norm, in which a node at the limit has e to minus
#: this times the weight of the highest. Else all would thin until it is as hot as the worst spot.
FLATTENING, FLATTEST = 1.5, 4.0
#: A step of one cell may change a scalar control by this share of its size.
SCALAR_STEP = 0.2
#: In cells: an unknown this near to a bound is on it, and a linear constraint is met this nearly.
AT_A_BOUND, ROUNDING = 1e-6, 1e-9


@dataclass(frozen=True, eq=False)
class Position:
    """The motion's unknowns and then the scalars; and there, the values with the user's signs."""

    unknowns: Array
    values: Array
    #: The derivatives of the minimised j, and then of each excess.
    slopes: Array
    #: For each of the body's points, how near it comes to a peak, if there is one.
    heights: Array | None
    #: For each number that takes a solve, how much it feels the skin at each of those points. The
    #: root of its derivative grows as a stress does. A peak's own values count too, with no mask.
    work: list[Array]


class Positions:
    """A peak counts as a norm with the `exponent`, which is at most the given one.

    Attributes:
        start, lower, upper: the unknowns as the mesh was made, and their bounds.
        cells: for each unknown, the change that counts as one of the user's cells.
        metric: the matrix of the norm in which steps are smooth.
    """

    def __init__(
        self,
        motion: Motion,
        background: Background,
        problem: Problem,
        scalars: Scalars,
        exponent: float,
        margins: Array,
    ) -> None:
        self._margins = margins
        self.motion, self.problem, self.scalars, self.exponent = motion, problem, scalars, exponent
        self.room, self.count = Room(motion, background), len(motion)
        self.agree = background.ranks.comm.bcast
        self.start = np.append(np.zeros(self.count), scalars.values)
        self.lower = np.append(self.room.lower, scalars.lower)
        self.upper = np.append(self.room.upper, scalars.upper)
        self.cells = np.append(self.room.sizes, SCALAR_STEP * scalars.sizes(scalars.values))
        self.metric, self.free = (
            metric(motion, SMOOTH[motion.body.dim] * self.room.sizes),
            np.flatnonzero(motion.free),
        )
        self._solve = factorised(self.metric[self.free][:, self.free])
        sharp = background.sharp(motion.body)
        self._posed = PosedProblem(problem, motion.body, sharp, scalars.values)
        self.solves, self._sharpest = 0, exponent

    def close(self) -> None:
        self._posed.close()
        self.motion.close()

    def body(self, unknowns: Array) -> Body:
        return self.motion.body.moved(self._controls(unknowns)[0])

    def excess(self, values: Array) -> Array:
        """That over each limit, once its margin has been taken off it."""
        return self.problem.excess(values) + self._margins

    def in_cells(self, step: Array) -> float:
        return float(np.abs(step / self.cells).max(initial=0))

    def smoothed(self, force: Array) -> Array:
        """The step that it would make in the metric. The scalars stay."""
        step = np.zeros_like(force)
        step[self.free] = self._solve(force[self.free])
        return step

    def values(self, unknowns: Array) -> Array:
        self.solves += 1
        return self._posed.values(*self._controls(unknowns))

    def position(
        self, unknowns: Array, values: Array, multipliers: Array, calibrated: bool = True
    ) -> Position:
        """That of the latest `values`."""
        problem, posed = self.problem, self._posed
        if calibrated:
            self.exponent = self._exponent_at(values)
            values = posed.calibrated(values, self.exponent)
        far = self.excess(values) < -SLACK * np.abs(problem.limits)
        idle = far & ~problem.linear & (multipliers == 0) & (problem.limits != 0)
        slopes, work = np.zeros((len(values), len(unknowns))), []
        solves = np.append(not problem.j.is_explicit, ~problem.linear)
        for k in np.flatnonzero(np.append(True, ~idle)).tolist():
            slopes[k], of_points = self._slope(k)
            if solves[k]:
                work.append(np.sqrt(np.linalg.norm(of_points, axis=1) / self._skin_mass))
        if (unmasked := posed.heights(self.motion.body.materials > 0)) is not None:
            work.append(np.maximum(unmasked, 0))
        return Position(unknowns, values, slopes, posed.heights(), work)

    def first(self, multipliers: Array) -> Position:
        """The one nearest to the start at which the linear constraints hold."""
        self._posed.linear_values(*self._controls(self.start))
        rows = np.zeros((len(multipliers), len(self.start)))
        for k in np.flatnonzero(self.problem.linear).tolist():
            rows[k] = self._slope(k + 1)[0]
        start = self.restored(self.start, multipliers > 0, rows)
        self.room.go_on_from(self.body(start))
        return self.position(start, self.values(start), multipliers)

    def restored(self, unknowns: Array, binding: Mask, rows: Array) -> Array:
        """Unknowns nearby at which the linear constraints hold, given each constraint's slope."""
        problem, linear = self.problem, self.problem.linear
        for bound in (self.lower, self.upper):
            unknowns = np.where(np.abs(unknowns - bound) < AT_A_BOUND * self.cells, bound, unknowns)
        if not linear.any():
            return unknowns
        rows, tight = rows[linear], (binding | problem.equality)[linear]
        tolerance = ROUNDING * np.abs(rows) @ self.cells
        for _ in range(12):
            values = self._posed.linear_values(*self._controls(unknowns))
            excess = problem.signs[linear] * (values - problem.limits[linear])
            excess += tolerance * ~problem.equality[linear]
            tight |= excess > tolerance
            if (np.abs(excess) <= tolerance)[tight].all():
                break
            moved = self._corrected(unknowns, rows[tight], excess[tight])
            tries = (unknowns + share * (moved - unknowns) for share in (1, 0.5, 0.25))
            whole = (x for x in tries if not self.room.squeezed(x[: self.count], 0.3).any())
            if (further := next(whole, None)) is None:
                break
            unknowns = further
        return self.agree(unknowns)

    def _exponent_at(self, values: Array) -> float:
        problem = self.problem
        peaked = problem.peaked[1:] & (problem.limits != 0)
        excess = (problem.excess(values)[peaked] / np.abs(problem.limits[peaked])).max(initial=1e-9)
        return float(np.clip(FLATTENING / np.log1p(excess), FLATTEST, self._sharpest))

    def _corrected(self, unknowns: Array, rows: Array, excess: Array) -> Array:
        """A smooth step of Newton's method, which spares the nodes that near a bound."""
        room = np.minimum(unknowns - self.lower, self.upper - unknowns) / self.cells
        blocked = np.sign(excess @ rows) * np.sign(self.lower + self.upper - 2 * unknowns) > 0
        ease = np.where(blocked, np.clip(room / 0.3, 0, 1), self.lower < self.upper)
        speeds = np.array([ease * self.smoothed(row) for row in rows])
        d = np.linalg.lstsq(rows @ speeds.T, -excess, rcond=1e-10)[0] @ speeds
        return np.clip(unknowns + d, self.lower, self.upper)

    def _controls(self, unknowns: Array) -> tuple[Array, Array]:
        return self.motion.points(unknowns[: self.count]), unknowns[self.count :]

    @cached_property
    def _skin_mass(self) -> Array:
        """At each of the body's points. It is infinite at those that are not on the skin."""
        body, skin = self.motion.body, self.motion.body.skin()
        areas = measures(body.points[skin]).repeat(body.dim)
        mass = np.bincount(skin.ravel(), areas, len(body.points))
        return np.where(mass > 0, mass, np.inf)

    def _slope(self, number: int) -> tuple[Array, Array]:
        """In the unknowns, and in all of the body's points."""
        of_points, of_scalars = self._posed.derivative(number)
        sign = self.problem.signs[number - 1] if number else self.problem.j.factor
        return sign * np.append(self.motion.pulled(of_points), of_scalars), of_points
