"""A primal-dual active-set method for the convex subproblem: fast, but it may give up."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

from ...algebra.parallel import Array, Mask
from ..interface import Step, Subproblem
from .face import FaceSolver

#: The KKT residual that counts as solved, relative to the largest slope of the objective.
TOLERANCE = 1e-9


def solve(problem: Subproblem, faces: FaceSolver, start: Step, limit: int) -> Step | None:
    """The minimiser, or None if the sets cycle or `limit` faces do not reach it."""
    region, ranks = problem.region, problem.region.ranks
    x, ball, multipliers = (
        np.clip(start.d, region.lower, region.upper),
        start.ball,
        start.multipliers,
    )
    gradient = problem.linear + problem.times(x)
    visits: dict[float, int] = {}
    free = _free_nodes(problem, x, ball)
    for count in range(limit):
        predictor = _Predictor(problem, x, gradient, ball, multipliers)
        # Sweeps cost all nodes and a factorisation the free ones, to the power 3/2.
        sweeps = int(0.25 * ranks.count(free) ** 1.5 / problem.K.mat.getSize()[0])
        z = predictor.predict(sweeps if count < limit // 2 else 0)
        ball, multipliers = predictor.ball, predictor.multipliers
        free = _free_nodes(problem, z, ball)

        signs = np.sign(z) * free if region.norm == "l1" else free
        key = ranks.add(float(zlib.crc32(np.where(free, 2.0 * signs, z).tobytes())))
        visits[key] = visits.get(key, 0) + 1
        if visits[key] > 4:
            return None

        x, ball, multipliers = faces.solve(problem, z, free, ball, multipliers)
        if not np.isfinite(ranks.sum(x) + ball + multipliers.sum()):
            return None
        inside = np.clip(x, region.lower, region.upper)
        if region.norm == "l1" and ball > 0:  # A node stops at zero before it changes sign.
            inside[inside * z < 0] = 0.0
        moved = ranks.max(np.abs(inside - x))
        gradient = problem.linear + problem.times(x)
        if moved <= 1e-11 and kkt_residual(problem, inside, gradient, ball, multipliers) <= 1:
            value = 0.5 * ranks.dot(problem.linear + gradient, inside)
            return Step(inside, value, ball, multipliers)
        # A node that overshot its bound keeps its value, for its gradient is zero: put on the
        # bound, it would be held or freed by the linear solver's error alone.
        x = np.where((x < region.lower) | (x > region.upper), x, inside)
    return None


def kkt_residual(
    problem: Subproblem, x: Array, gradient: Array, ball: float, multipliers: Array
) -> float:
    """The largest KKT residual of a point in the box, in units of its tolerance."""
    region, ranks = problem.region, problem.region.ranks
    excess = region.size(x) / region.radius - 1
    slack = region.slack(x)
    missed = np.where(region.equality | (multipliers > 0), np.abs(slack), -slack)
    worst = max(
        (abs(excess) if ball > 0 else excess) / 1e-10,
        (missed / np.maximum(10 * region.tolerance, 1e-300)).max(initial=0),
    )
    right = left = gradient - multipliers @ region.rows
    if region.norm == "l1":
        pull = ball * region.mass
        right, left = right + np.where(x >= 0, pull, -pull), left + np.where(x > 0, pull, -pull)
    else:
        right = left = right + 2 * ball * region.mass * x
    descent = np.maximum(-right * (x < region.upper), left * (x > region.lower))
    slope = ranks.max(np.abs(problem.linear) / region.mass * (region.lower < region.upper))
    slope += np.abs(multipliers).sum()
    allowed = TOLERANCE * slope * region.mass + 1e-13 * ranks.max(np.abs(x)) * problem.diagonal
    return max(worst, ranks.max(descent / np.maximum(allowed, 1e-300)))


def _free_nodes(problem: Subproblem, z: Array, ball: float) -> Mask:
    free = (z > problem.region.lower) & (z < problem.region.upper)
    return free & (z != 0) if problem.region.norm == "l1" and ball > 0 else free


class _Predictor:
    """Guesses the next face by proximal Jacobi steps on the Lagrangian."""

    def __init__(
        self, problem: Subproblem, x: Array, gradient: Array, ball: float, multipliers: Array
    ) -> None:
        self.problem, self.x, self.gradient = problem, x, gradient
        self.ball, self.multipliers = ball, multipliers
        self.metric = 2 * problem.diagonal

    def predict(self, sweeps: int) -> Array:
        z = self._step(self.ball, self.multipliers)
        if sweeps > 1:
            z = self._sweep(z, sweeps)
        region = self.problem.region
        for _ in range(1 + 2 * len(region.rhs)):
            stuck = self._out_of_reach(z)
            if not stuck:
                break
            for index in stuck:
                self._retune(index)
            z = self._step(self.ball, self.multipliers)
        return z

    def _step(self, ball: float, multipliers: Array) -> Array:
        force = self.metric * self.x - self.gradient
        if len(multipliers):
            force += multipliers @ self.problem.region.rows
        return self._proximal(ball)(force)

    def _proximal(self, ball: float) -> Callable[[Array], Array]:
        """The map from a force to a step within the bounds. It overwrites the force."""
        region = self.problem.region
        pull = ball * region.mass
        metric = self.metric if region.norm == "l1" else self.metric + 2 * pull

        def step(force: Array) -> Array:
            if region.norm == "l1":
                force -= np.minimum(np.maximum(force, -pull), pull)
            force /= metric
            return np.minimum(np.maximum(force, region.lower, out=force), region.upper, out=force)

        return step

    def _sweep(self, z: Array, sweeps: int) -> Array:
        """Accelerated steps, which move the edge of the active set by many cells at once.

        One step releases one layer of nodes, so the count of faces would grow like 1/h.
        They work in place: on a large mesh, temporaries would cost more than the product with K.
        """
        problem, region = self.problem, self.problem.region
        fixed_part = self.gradient - problem.sparse_times(self.x)
        constant = self.multipliers @ region.rows - fixed_part
        own = self.metric - problem.shift * region.mass
        step, free = self._proximal(self.ball), _free_nodes(problem, z, self.ball)
        previous, x, spare = z, np.empty_like(z), np.empty_like(z)
        for k in range(sweeps):
            np.subtract(z, previous, out=x)
            x *= k / (k + 3)
            x += z
            force = problem.K @ x
            force *= -problem.stiffness
            force += constant
            force += np.multiply(own, x, out=spare)
            previous, z = z, step(force)
            if k == 8 and self._at_rest(free, z):
                break
        self.x, self.gradient = x, fixed_part + problem.sparse_times(x)
        return z

    def _at_rest(self, free: Mask, z: Array) -> bool:
        """Whether the free nodes have an edge, and z leaves it where it is."""
        ranks = self.problem.region.ranks
        moved = ranks.count(free != _free_nodes(self.problem, z, self.ball))
        return not moved and ranks.count(~free) > 0

    def _out_of_reach(self, z: Array) -> list[int]:
        """The constraints whose multiplier the face of z cannot set; -1 is the ball."""
        region, ranks = self.problem.region, self.problem.region.ranks
        free = _free_nodes(self.problem, z, self.ball)
        lower, upper = np.where(free, region.lower, z), np.where(free, region.upper, z)
        stuck = []
        if region.size(z * ~free) > region.radius or (
            self.ball > 0 and region.size(np.maximum(-lower, upper)) < region.radius
        ):
            stuck.append(-1)
        if len(region.rhs):
            centre = region.slack(0.5 * (lower + upper))
            reach = ranks.add(np.abs(region.rows) @ (0.5 * (upper - lower))) + region.tolerance
            tight = region.equality | (self.multipliers > 0)
            stuck += np.flatnonzero((centre < -reach) | (tight & (centre > reach))).tolist()
        return stuck

    def _retune(self, index: int) -> None:
        """Choose one multiplier so that the Jacobi step meets its constraint."""
        region = self.problem.region
        if index < 0:
            self.ball = _root(
                lambda t: region.radius - region.size(self._step(t, self.multipliers)),
                self.ball,
                0.0,
            )
            return
        trial = self.multipliers = self.multipliers.copy()

        def slack(t: float) -> float:
            trial[index] = t
            return float(region.slack(self._step(self.ball, trial))[index])

        trial[index] = _root(slack, trial[index], -np.inf if region.equality[index] else 0.0)


def _root(increasing: Callable[[float], float], start: float, least: float) -> float:
    """Where a non-decreasing function is zero, or `least` if it is positive down to there."""
    sign = np.sign(increasing(start))
    near, stride = start, 0.05 * abs(start) + 0.01
    for _ in range(20 if sign else 0):
        far = max(least, near - sign * stride)
        if increasing(far) * sign <= 0:
            return float(scipy.optimize.brentq(increasing, near, far, xtol=1e-14, disp=False))
        if far == least:
            return least
        near, stride = far, 4 * stride
    return start
