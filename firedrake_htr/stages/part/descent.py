"""The steps of a part on one mesh: a trust-region method on an augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...algebra.parallel import Array, Mask
from ...design.scalars import Scalars
from ...part.background import Background
from ...part.body import Body
from ...part.interior_point import Limits, Quadratic
from ...part.model import Model, bfgs
from ...part.motion import Motion, factorised
from ...part.problem import PosedProblem, Problem
from ...part.room import Room
from ...part.smoothing import metric
from ...part.terms import Demands, Terms
from ...tape.failures import SolveFailed

#: The length, in the user's cells, over which a step is smooth.
SMOOTH = 0.55
#: The excess, as a share of its size, that doubles a constraint's force: for one that takes a
#: solve, and for one that is to be met exactly.
WIDTH, EXACT = 0.03, 1e-4
#: The most of a limit's excess, as a share of its unit, that one step sets out to remove.
STAGE = 0.08
#: The largest multiplier, over the usual one. It keeps a limit that cannot be met in bounds.
LARGEST = 100.0
#: A limit that is further off than this share takes no adjoint.
SLACK = 0.3
#: The share of a limit by which a part that has landed may break it.
TOLERANCE = 5e-4
#: A boundary that has gone so many cells has used most of its room.
FAR = 1.0
#: A step of one cell may change a scalar control by this share of its size.
SCALAR_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Position:
    """The motion's unknowns and then the scalars; and there, the values with the user's signs."""

    unknowns: Array
    values: Array
    #: The derivatives of the minimised j, and then of each excess.
    slopes: Array
    #: For each of the body's points, how near it comes to a peak, if there is one.
    heights: Array | None


@dataclass(frozen=True)
class Outcome:
    name: str
    predicted: float = 0.0
    actual: float | None = None
    #: The most that the boundary was to move, in the user's cells.
    length: float = 0.0


class Descent:
    """It begins where the linear constraints hold, which takes the mesh's first solve."""

    def __init__(
        self,
        motion: Motion,
        background: Background,
        problem: Problem,
        demands: Demands,
        scalars: Scalars,
        multipliers: Array,
        stiffness: float,
        exponent: float,
    ) -> None:
        self._exponent, self.stiffness = exponent, stiffness
        self._motion, self._problem, self._count = motion, problem, len(motion)
        self._room, self.terms = Room(motion, background), Terms(motion, background, demands)
        self._agree = background.ranks.comm.bcast
        self._lower = np.append(self._room.lower, scalars.lower)
        self._upper = np.append(self._room.upper, scalars.upper)
        self._cells = np.append(self._room.sizes, SCALAR_STEP * scalars.sizes(scalars.values))
        self._shape = metric(motion, SMOOTH * self._room.sizes)
        self._curvature, self.multipliers = scalars.curvature, multipliers
        self._held_back = False
        self._pairs: list[tuple[Array, Array]] = []
        self.posed = PosedProblem(
            problem, motion.body, background.sharp(motion.body), scalars.values
        )
        self.solves, self._smoothed = 0, self._smoother()
        start = np.append(np.zeros(self._count), scalars.values)
        self.sizes = np.abs(problem.limits)
        start = self._restored(start, multipliers > 0, self._linear_rows(start))
        self.position = self._position(start, self._values(start))
        self._take_scales(demands)

    @property
    def body(self) -> Body:
        return self._motion.body.moved(self._motion.points(self.position.unknowns[: self._count]))

    @property
    def distances(self) -> Array:
        return self.position.unknowns[: self._count]

    @property
    def scalars(self) -> Array:
        return self.position.unknowns[self._count :]

    @property
    def is_cramped(self) -> bool:
        """Whether a new mesh would give the boundary more room."""
        return self._held_back or bool((np.abs(self.distances) > FAR * self._room.sizes).any())

    def fall_from(self, values: Array, cost: float) -> float:
        """That of the Lagrangian, from a part with these values and this cost of its terms."""
        problem, now = self._problem, self.position
        excess = problem.excess(values) - problem.excess(now.values)
        fall = problem.j.factor * (values[0] - now.values[0]) + self.multipliers @ excess
        return float(fall + cost - self.cost)

    @property
    def cost(self) -> float:
        return self.terms(self.position.unknowns).value

    def violations(self, values: Array) -> Array:
        """For each constraint, by what share of its size it is missed."""
        excess = self._problem.excess(values)
        return np.where(self._problem.equality, np.abs(excess), np.maximum(excess, 0)) / self.sizes

    def step(self, radius: float, negligible: float) -> Outcome:
        old, problem = self.position, self._problem
        limits = self._limits(np.where(problem.linear, EXACT, WIDTH))
        # A limit that is far off is approached by stages, so that its force stays in proportion.
        excess, near = problem.excess(old.values), STAGE * self._present_units()
        beyond = ~problem.linear * (
            excess - np.clip(excess, np.where(problem.equality, -near, -np.inf), near)
        )
        model = self._model(old.slopes[0], limits, excess - beyond)
        d = self._within(model, radius, negligible)
        forces = limits.forces(model.excess(d))
        new = self._restored(old.unknowns + d, forces > 0, old.slopes[1:])
        d, solving = new - old.unknowns, ~problem.linear
        exact = self.terms(old.unknowns).value - self.terms(new).value

        def fall(excess: Array) -> float:
            return float(
                (limits.values(model.quadratic.excess) - limits.values(excess))[solving].sum()
            )

        predicted = exact - model.rise(d) + fall(model.excess(d))
        length = float(np.abs(d / self._cells).max(initial=0))
        most = np.minimum(1.5 * np.abs(self.multipliers) + self._usual, LARGEST * self._usual)
        believed = np.where(problem.linear, forces, np.clip(forces, -most, most))
        if predicted <= negligible:
            self.multipliers = believed
            return Outcome("stationary", predicted, None, length)
        try:
            values = self._values(new)
            rise = problem.j.factor * (values[0] - old.values[0])
            actual = exact - rise + fall(problem.excess(values) - beyond)
            trial = self._position(new, values, calibrated=actual > 0)
        except SolveFailed:
            return Outcome("failed", predicted, None, length)
        self._learn(d, np.append(1, believed) @ (trial.slopes - old.slopes))
        if actual > 0:
            self.position, self.multipliers = trial, believed
            self._room.go_on_from(self.body)
        return Outcome("accepted" if actual > 0 else "rejected", predicted, actual, length)

    def land(self, radius: float) -> Outcome:
        """Take the shortest step that meets the limits, and keep it if it comes nearer to them."""
        old, problem = self.position, self._problem
        margin = TOLERANCE * self.sizes * ~(problem.linear | problem.equality)
        pulls = self._limits(np.full(len(margin), EXACT))
        limits = Limits(0 * pulls.multipliers, pulls.penalties, problem.equality)
        slope = -self.terms(old.unknowns).slope
        d = self._within(self._model(slope, limits, problem.excess(old.values) + margin), radius, 0)
        new = self._restored(old.unknowns + d, self.multipliers > 0, old.slopes[1:])
        length = float(np.abs(d / self._cells).max(initial=0))
        try:
            trial = self._position(new, self._values(new))
        except SolveFailed:
            return Outcome("failed", length=length)
        if better := self.violations(trial.values).max() < self.violations(old.values).max():
            self.position = trial
        return Outcome("accepted" if better else "rejected", length=length)

    def _values(self, unknowns: Array) -> Array:
        self.solves += 1
        return self.posed.values(
            self._motion.points(unknowns[: self._count]), unknowns[self._count :]
        )

    def _position(self, unknowns: Array, values: Array, calibrated: bool = True) -> Position:
        """The values are the latest."""
        problem = self._problem
        values = self.posed.calibrated(values, self._exponent) if calibrated else values
        far = problem.excess(values) < -SLACK * np.abs(problem.limits)
        idle = np.append(
            False, far & ~problem.linear & (self.multipliers == 0) & (problem.limits != 0)
        )
        rows = [0 * unknowns if skip else self._slope(k) for k, skip in enumerate(idle)]
        return Position(unknowns, values, np.array(rows), self.posed.heights())

    def _slope(self, number: int) -> Array:
        of_points, of_scalars = self.posed.derivative(number)
        sign = self._problem.signs[number - 1] if number else self._problem.j.factor
        return sign * np.append(self._motion.pulled(of_points), of_scalars)

    def _linear_rows(self, unknowns: Array) -> Array:
        self.posed.linear_values(
            self._motion.points(unknowns[: self._count]), unknowns[self._count :]
        )
        rows = np.zeros((len(self._problem.linear), len(unknowns)))
        for k in np.flatnonzero(self._problem.linear).tolist():
            rows[k] = self._slope(k + 1)
        return rows

    def _restored(self, unknowns: Array, binding: Mask, rows: Array) -> Array:
        """A position nearby at which the linear constraints hold."""
        problem, linear, count = self._problem, self._problem.linear, self._count
        if not linear.any():
            return unknowns
        rows, tight = rows[linear], (binding | problem.equality)[linear]
        tolerance = 1e-9 * np.abs(rows) @ self._cells
        for _ in range(12):
            values = self.posed.linear_values(
                self._motion.points(unknowns[:count]), unknowns[count:]
            )
            excess = problem.signs[linear] * (values - problem.limits[linear])
            tight |= excess > tolerance
            if (np.abs(excess) <= tolerance)[tight].all():
                break
            room = np.minimum(unknowns - self._lower, self._upper - unknowns) / self._cells
            blocked = (
                np.sign(excess[tight] @ rows[tight])
                * np.sign(self._lower + self._upper - 2 * unknowns)
                > 0
            )
            ease = np.where(blocked, np.clip(room / 0.3, 0, 1), self._lower < self._upper)
            ease[count:] = 0
            speeds = np.array([ease * self._smoothed(row) for row in rows[tight]])
            d = np.linalg.lstsq(rows[tight] @ speeds.T, -excess[tight], rcond=1e-10)[0] @ speeds
            moved = np.clip(unknowns + d, self._lower, self._upper)
            if self._room.squeezed(moved[:count], leniency=0.3).any():
                break
            unknowns = moved
        return self._agree(unknowns)

    def _smoother(self) -> Callable[[Array], Array]:
        free = np.flatnonzero(self._motion.free)
        solve = factorised(self._shape[free][:, free])

        def smoothed(force: Array) -> Array:
            found = np.zeros_like(force)
            found[free] = solve(force[free])
            return found

        return smoothed

    def _take_scales(self, demands: Demands) -> None:
        """From the smoothed derivatives, so that no unit matters."""
        slopes, count, mass = self.position.slopes, self._count, self._motion.mass
        pressures = np.array([self._smoothed(row)[:count] for row in slopes])
        worths = np.abs(pressures) @ (mass * self._room.sizes)
        worths += np.abs(slopes[:, count:]) @ self._cells[count:]
        # A peak's derivative has large forces of both signs, which no smooth step feels.
        sizes = np.abs(self.position.values) * np.append(
            abs(self._problem.j.factor), np.ones(len(self.sizes))
        )
        worths = np.where(self._problem.peaked, np.minimum(worths, 0.3 * sizes), worths)
        #: What the objective changes by if the boundary moves by a cell.
        self.worth = float(worths[0] + 0.05 * demands.prices.max() * mass.sum()) or 1e-300
        self.sizes = np.where(self.sizes > 0, self.sizes, np.where(worths[1:] > 0, worths[1:], 1))
        self._units = np.where(worths[1:] > 0, np.minimum(self.sizes, 3 * worths[1:]), self.sizes)
        self._usual = 0.3 * self.worth / np.where(worths[1:] > 0, worths[1:], self.sizes)
        self._worths, self._shape = worths[1:], self._shape / (mass @ self._room.sizes**2 or 1)

    def _base(self) -> scipy.sparse.csr_array:
        """The curvature that the model has before it has learnt any.

        A ripple of slope t changes the stress beside it by the share 2t, so that a norm of the
        stress acts as a tension where it is near its peak.
        """
        at, problem, motion = self.position, self._problem, self._motion
        smooth = max(self.worth, np.abs(self.multipliers) @ self._worths) * self._shape
        if at.heights is None:
            return smooth
        weights = np.append(abs(problem.j.factor), np.abs(self.multipliers))
        strength = 4 * self._exponent * (weights * problem.peaked) @ np.abs(at.values)
        near = np.maximum(at.heights[motion.nodes], 0) ** 3
        return smooth + strength * motion.tension(near / (motion.mass @ near or 1))

    def _present_units(self) -> Array:
        return self._units * (1 + self.violations(self.position.values))

    def _limits(self, widths: Array) -> Limits:
        penalties = np.maximum(np.abs(self.multipliers), self._usual) / (
            widths * self._present_units()
        )
        return Limits(self.multipliers, penalties, self._problem.equality)

    def _model(self, slope: Array, limits: Limits, excess: Array) -> Model:
        scalars = self.worth / 3 / self._cells[self._count :] ** 2
        of_scalars = np.diag(scalars) if self._curvature is None else self._curvature
        base = scipy.sparse.block_diag([self.stiffness * self._base(), of_scalars], "csr")
        base, at = scipy.sparse.csr_array(base), self.position
        quadratic = Quadratic(slope, base, *bfgs(base, self._pairs), limits, excess, at.slopes[1:])
        return Model(at.unknowns, quadratic, self.terms)

    def _within(self, model: Model, radius: float, negligible: float) -> Array:
        """The model's minimum within the radius and the room, where it leaves the cells whole."""
        at, count = model.origin, self._count
        lower = np.minimum(np.maximum(self._lower - at, -radius * self._cells), 0)
        upper = np.maximum(np.minimum(self._upper - at, radius * self._cells), 0)
        for share in (0.5, 0.4, 0.0, 0.0, 0.0):
            d = model.minimum(lower, upper, negligible)
            squeezed = np.flatnonzero(self._room.squeezed((at + d)[:count]))
            self._held_back |= len(squeezed) > 0
            if not len(squeezed):
                break
            most = share * np.abs(d[squeezed])
            lower[squeezed] = np.maximum(lower[squeezed], -most)
            upper[squeezed] = np.minimum(upper[squeezed], most)
        while self._room.squeezed((at + d)[:count]).any() and np.abs(d / self._cells).max() > 1e-4:
            d = d / 2
        return self._agree(d)

    def _learn(self, s: Array, y: Array) -> None:
        self._pairs.append((s, y))
        free, base = np.flatnonzero(self._motion.free), self._base()
        s, y, base = s[free], y[free], base[free][:, free]
        along, length = s @ y, s @ (base @ s)
        if along > 0 and length > 0:
            smaller, larger = along / length, y @ factorised(base)(y) / along
            found = smaller**0.6 * larger**0.4
            self.stiffness = float(np.clip(found, self.stiffness / 3, 10 * self.stiffness))
        else:
            self.stiffness /= 2
