"""The steps of a part on one mesh: a trust-region method on an augmented Lagrangian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...algebra.factors import factorised
from ...algebra.parallel import Array, Indices
from ...objective.lagrangian import TOLERANCE
from ...part.body import Body
from ...part.interior_point import Limits, Quadratic
from ...part.model import Model, bfgs
from ...part.terms import Terms
from ...tape.failures import SolveFailed
from .positions import Positions
from .scales import Scales

#: The excess, as a share of its size, that doubles a constraint's force: for one that takes a
#: solve, and for one that is to be met exactly.
WIDTH, EXACT = 0.03, 1e-4
#: The most of a limit's excess, as a share of its unit, that one step sets out to remove.
STAGE = 0.08
#: The most that a multiplier grows to on one mesh, as a factor on its first plus the usual one. A
#: hot spot that waits for the next mesh must not draw material to all other places.
LARGEST = 2.0
#: A linear constraint that is missed by this share needs more room than the mesh has given.
OUT_OF_REACH = 0.1
#: A boundary that has gone so many cells has used most of its room.
FAR = 1.0
#: The derivative is wrong if so many steps in a row change the objective by under this share of
#: what it predicts.
DOUBTS, UNFELT = 3, 0.01
#: The boundary of idle material may go so many times as far in a step as that which works.
#: That saves the L under a peak a quarter of its designs.
EASIEST = 8.0


@dataclass(frozen=True)
class Outcome:
    name: str
    predicted: float = 0.0
    actual: float | None = None
    #: The most that the boundary was to move, in the user's cells.
    length: float = 0.0


class Descent:
    """It begins where the linear constraints hold, which takes the mesh's first solve.

    `stiffness` is the factor on the first estimate of the curvature.
    """

    def __init__(
        self, positions: Positions, terms: Terms, multipliers: Array, stiffness: float
    ) -> None:
        self.positions, self.terms, self._problem = positions, terms, positions.problem
        self.multipliers, self.stiffness = multipliers, stiffness
        self.position = positions.first(multipliers)
        self.scales = Scales(positions, self.position, terms.demands.prices.max())
        self._largest = LARGEST * (np.abs(multipliers) + self.scales.multipliers)
        self._held_back, self._doubts = False, 0
        self._pairs: list[tuple[Array, Array]] = []
        self._ease, self._visited = self._eases(), [self.position]

    @property
    def body(self) -> Body:
        return self.positions.body(self.position.unknowns)

    @property
    def distances(self) -> Array:
        return self.position.unknowns[: self.positions.count]

    @property
    def scalars(self) -> Array:
        return self.position.unknowns[self.positions.count :]

    @property
    def cost(self) -> float:
        return self.terms(self.position.unknowns).value

    @property
    def forces(self) -> Array:
        """The Lagrangian's derivative in the distances."""
        return (np.append(1, self.multipliers) @ self.position.slopes)[: self.positions.count]

    @property
    def work(self) -> Array:
        """The most that each point of the skin counts for any number, against the free boundary."""
        motion = self.positions.motion
        weights = motion.mass * motion.free / (motion.mass @ motion.free or 1)
        found = [work / (weights @ work[motion.nodes] or 1e-300) for work in self.position.work]
        return np.max(found or [np.ones(len(motion.body.points))], axis=0)

    @property
    def is_cramped(self) -> bool:
        """Whether a new mesh would give the boundary more room."""
        far = np.abs(self.distances) > FAR * self.positions.room.sizes
        return self._held_back or bool(far.any())

    @property
    def violation(self) -> float:
        """The largest share of its size by which a constraint is missed."""
        return float(self._violations(self.position.values).max(initial=0))

    def fall_from(self, values: Array, cost: float) -> float:
        """That of the Lagrangian, from a part with these values and this cost of its terms."""
        problem, now = self._problem, self.position
        excess = self.positions.excess(values) - self.positions.excess(now.values)
        fall = problem.j.factor * (values[0] - now.values[0]) + self.multipliers @ excess
        return float(fall + cost - self.cost)

    def step(self, radius: float, negligible: float) -> Outcome:
        old, problem, positions = self.position, self._problem, self.positions
        if (self._violations(old.values)[problem.linear] > OUT_OF_REACH).any():
            return Outcome("stationary")
        limits, postponed = self._limits(np.where(problem.linear, EXACT, WIDTH)), self._postponed()
        excess = self.positions.excess(old.values) - postponed
        model = self._model(old.slopes[0], limits, excess)
        d = self._within(model, radius, negligible)
        forces = limits.forces(model.excess(d))
        new = positions.restored(old.unknowns + d, forces > 0, old.slopes[1:])
        d, saving = new - old.unknowns, self.cost - self.terms(new).value

        def fall(rise_of_j: float, new_excess: Array) -> float:
            penalties = limits.values(excess) - limits.values(new_excess)
            return float(saving - rise_of_j + penalties[~problem.linear].sum())

        predicted, length = fall(model.rise(d), model.excess(d)), self._length(d)
        multipliers = self._believed(forces)
        if predicted <= negligible:
            self.multipliers = multipliers
            return Outcome("stationary", predicted, None, length)
        try:
            values = positions.values(new)
            rise = problem.j.factor * (values[0] - old.values[0])
            actual = fall(rise, self.positions.excess(values) - postponed)
            trial = positions.position(new, values, self.multipliers, calibrated=actual > 0)
        except SolveFailed:
            return Outcome("failed", predicted, None, length)
        self._doubts = self._doubts + 1 if abs(actual) < UNFELT * predicted else 0
        if self._doubts == DOUBTS:
            raise SolveFailed("the derivative in the mesh's coordinates does not predict j")
        self._learn(d, np.append(1, multipliers) @ (trial.slopes - old.slopes))
        if actual > 0:
            self.position, self.multipliers = trial, multipliers
            self._visited += [trial] if problem.peaked[0] else []
            positions.room.go_on_from(self.body)
        return Outcome("accepted" if actual > 0 else "rejected", predicted, actual, length)

    def return_to_the_lowest_peak(self) -> None:
        """Where that is j. A step lowers its norm, and may raise the peak by a few per cent."""
        most = max(self.violation, TOLERANCE)
        fit = [at for at in self._visited if self._violations(at.values).max(initial=0) <= most]
        falls = [self.fall_from(at.values, self.terms(at.unknowns).value) for at in fit]
        self.position = fit[int(np.argmin(falls))]

    def land(self, radius: float) -> Outcome:
        """Take the shortest step that meets the limits, and keep it if it comes nearer to them."""
        old, problem, positions = self.position, self._problem, self.positions
        margin = TOLERANCE * self.scales.sizes * ~(problem.linear | problem.equality)
        pulls = self._limits(np.full(len(margin), EXACT))
        limits = Limits(0 * pulls.multipliers, pulls.penalties, problem.equality)
        slope = -self.terms(old.unknowns).slope
        d = self._within(
            self._model(slope, limits, self.positions.excess(old.values) + margin), radius, 0
        )
        new = positions.restored(old.unknowns + d, self.multipliers > 0, old.slopes[1:])
        try:
            trial = positions.position(new, positions.values(new), self.multipliers)
        except SolveFailed:
            return Outcome("failed", length=self._length(d))
        if better := self._violations(trial.values).max() < self.violation:
            self.position = trial
        return Outcome("accepted" if better else "rejected", length=self._length(d))

    def _eases(self) -> Array:
        """For each unknown. j bends as the square of the work, so an idle stump can go quickly."""
        positions, count = self.positions, self.positions.count
        ease, motion = np.ones(len(positions.start)), positions.motion
        squares = self.work[motion.nodes].clip(0, 1) ** 2
        idleness = positions.smoothed(motion.mass * (1 - squares))
        ease[:count] = 1 / np.clip(1 - idleness, 1 / EASIEST, 1)
        return ease

    def _length(self, step: Array) -> float:
        return self.positions.in_cells(step / self._ease)

    def _violations(self, values: Array) -> Array:
        return self._problem.missed(self.positions.excess(values)) / self.scales.sizes

    def _units(self) -> Array:
        return self.scales.units * (1 + self._violations(self.position.values))

    def _postponed(self) -> Array:
        """A limit that is far off is neared by stages, so that its force stays in proportion."""
        problem, near = self._problem, STAGE * self._units()
        excess = self.positions.excess(self.position.values)
        now = np.clip(excess, np.where(problem.equality, -near, -np.inf), near)
        return ~problem.linear * (excess - now)

    def _believed(self, forces: Array) -> Array:
        """The next multipliers."""
        usual = self.scales.multipliers
        most = np.minimum(1.5 * np.abs(self.multipliers) + usual, self._largest)
        return np.where(self._problem.linear, forces, np.clip(forces, -most, most))

    def _limits(self, widths: Array) -> Limits:
        forces = np.maximum(np.abs(self.multipliers), self.scales.multipliers)
        return Limits(self.multipliers, forces / (widths * self._units()), self._problem.equality)

    def _first_curvature(self) -> scipy.sparse.csr_array:
        """That which the model has before it has learnt any.

        A ripple of slope t changes the stress beside it by the share 2t, so that a norm of the
        stress acts as a tension where it is near its peak.
        """
        at, problem, positions = self.position, self._problem, self.positions
        motion, scales = positions.motion, self.scales
        worth = max(scales.worth, float(np.abs(self.multipliers) @ scales.worths))
        smooth = worth / (motion.mass @ positions.room.sizes**2 or 1) * positions.metric
        roots = scipy.sparse.diags_array(self._ease[: positions.count] ** -0.5)
        smooth = roots @ smooth @ roots
        if at.heights is None:
            return smooth
        weights = np.append(abs(problem.j.factor), np.abs(self.multipliers))
        strength = 4 * positions.exponent * (weights * problem.peaked) @ np.abs(at.values)
        near = np.maximum(at.heights[motion.nodes], 0) ** 3
        return smooth + strength * motion.tension(near / (motion.mass @ near or 1))

    def _model(self, slope: Array, limits: Limits, excess: Array) -> Model:
        at, positions = self.position, self.positions
        if (of_scalars := positions.scalars.curvature) is None:
            of_scalars = np.diag(self.scales.worth / 3 / positions.cells[positions.count :] ** 2)
        blocks = [self.stiffness * self._first_curvature(), of_scalars]
        base = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, "csr"))
        quadratic = Quadratic(slope, base, *bfgs(base, self._pairs), limits, excess, at.slopes[1:])
        return Model(at.unknowns, quadratic, self.terms, positions.agree)

    def _within(self, model: Model, radius: float, negligible: float) -> Array:
        """The model's minimum within the radius and the room, where it leaves the cells whole."""
        at, positions = model.origin, self.positions
        reach = np.minimum(radius * self._ease, 1) * positions.cells
        lower = np.minimum(np.maximum(positions.lower - at, -reach), 0)
        upper = np.maximum(np.minimum(positions.upper - at, reach), 0)

        def squeezed_by(d: Array) -> Indices:
            return np.flatnonzero(positions.room.squeezed((at + d)[: positions.count]))

        for share in (0.5, 0.4, 0.0, 0.0, 0.0):
            d = model.minimum(lower, upper, negligible)
            if not len(squeezed := squeezed_by(d)):
                break
            self._held_back, most = True, share * np.abs(d[squeezed])
            lower[squeezed] = np.maximum(lower[squeezed], -most)
            upper[squeezed] = np.minimum(upper[squeezed], most)
        while len(squeezed) and positions.in_cells(d) > 1e-4:
            d = d / 2
            squeezed = squeezed_by(d)
        return d

    def _learn(self, s: Array, y: Array) -> None:
        self._pairs.append((s, y))
        free = self.positions.free
        s, y, base = s[free], y[free], self._first_curvature()[free][:, free]
        along, length = s @ y, s @ (base @ s)
        if along > 0 and length > 0:
            smaller, larger = along / length, y @ factorised(base)(y) / along
            found = smaller**0.6 * larger**0.4
            self.stiffness = float(np.clip(found, self.stiffness / 3, 10 * self.stiffness))
        else:
            self.stiffness /= 2
