"""Accelerated projected gradients, for a large subproblem whose minimum is needed only roughly.

A sweep costs one product with a sparse matrix, on the nodes that are about to move, and nothing
is factorised. The well is just a further term, so it needs no sequence of convex problems. The
sweeps number at least about the root of the condition number, and end once their last third has
gained little.
"""

from __future__ import annotations

import math
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ...algebra.matrices import Matrix
from ...algebra.parallel import Array, Mask
from ..interface import Step, Subproblem
from .face import multiplier_change

#: The sweeps of the first round, and those after which faces are the cheaper way.
FIRST, MOST = 16, 400
#: The layers of nodes by which a round may widen the set that is off its bounds.
LAYERS = 6


def solve(problem: Subproblem, multipliers: Array, rtol: float, atol: float) -> Step | None:
    """Descend from zero, in an L² region. None if that has not come to rest in time.

    It has once the last third of the sweeps gained less than `rtol` of the value, or than `atol`.
    """
    region, ranks = problem.region, problem.region.ranks
    metric = problem.stiffness * problem.K.row_sums + _curvature(problem) * region.mass
    # By this many sweeps even the smoothest mode has made most of its way.
    slowest = math.sqrt(ranks.max(metric / region.mass) / problem.shift) if problem.shift else 0.0
    step = Step(np.zeros_like(metric), 0.0, 0.0, multipliers)
    previous, gradient, done, band = step.d, problem.linear, 0, None
    with ExitStack() as held:
        while done < MOST >= slowest:
            wanted = _moving(problem, step, gradient)
            if band is None or not band.suits(wanted):
                held.close()
                band = held.enter_context(closing(_Band(problem, wanted, metric)))
            sweeps, before = max(FIRST, done // 2, int(slowest / 2) - done), step.value
            step, previous = band.sweep(step, previous, gradient, range(done, done + sweeps))
            if not np.isfinite(step.ball):
                break
            gradient = problem.linear + problem.times(step.d) - problem.well * (problem.M @ step.d)
            step = replace(step, value=0.5 * ranks.dot(problem.linear + gradient, step.d))
            done += sweeps
            enough = max(rtol * abs(step.value), atol if done >= (slowest or 3 * FIRST) else 0.0)
            if abs(before - step.value) <= enough:
                d = step.d if region.contains(step.d) else region.tidy(step.d, 0.0)
                value = step.value if d is step.d else problem.value(d)
                return replace(step, d=d, value=value) if region.contains(d) else None
    return None


def _curvature(problem: Subproblem) -> float:
    """The largest eigenvalue of the model of j, in the lumped mass."""
    low_rank, region = problem.low_rank, problem.region
    if not low_rank:
        return problem.shift
    gram = low_rank.gram(1 / region.mass, region.ranks)
    return problem.shift + max(np.linalg.eigvals(gram * low_rank.weights).real.max(), 0)


def _moving(problem: Subproblem, step: Step, gradient: Array) -> Mask:
    """The nodes that are off their bounds, or are pulled off them."""
    region, x = problem.region, step.d
    outside = region.size(x) > 1.01 * region.radius
    if outside or (region.violation(x) > 1e9 * region.tolerance).any():
        return region.lower < region.upper
    force = step.multipliers @ region.rows - gradient - 2 * step.ball * region.mass * x
    below, above = x < region.upper, x > region.lower
    return np.where(force > 0, below, above) | (below & above)


class _Band:
    """Some nodes and the layers around them, with the matrices that a sweep needs."""

    def __init__(self, problem: Subproblem, wanted: Mask, metric: Array) -> None:
        self.problem, self.ranks, near = problem, problem.region.ranks, wanted.astype(float)
        if self.ranks.count(wanted) > 4 * self.ranks.count(~wanted) or not self.ranks.count(wanted):
            near[:] = 1
        else:
            for _ in range(LAYERS):
                near = problem.M @ near
        self.wanted, nodes = self.ranks.count(wanted), near > 0
        self.nodes, self.metric = nodes, metric[nodes]
        self.low_rank = problem.low_rank and problem.low_rank.within(nodes)
        mat = problem.K.block(nodes)
        mat.scale(-problem.stiffness)
        if problem.well:
            well = problem.M.block(nodes)
            mat.axpy(problem.well, well, mat.Structure.SAME_NONZERO_PATTERN)
            well.destroy()
        diagonal = mat.createVecRight()
        diagonal.array_w[:] = self.metric - problem.shift * problem.region.mass[nodes]
        mat.setDiagonal(diagonal, True)
        diagonal.destroy()
        self.matrix = Matrix(mat, self.ranks)

    def close(self) -> None:
        self.matrix.close()

    def suits(self, wanted: Mask) -> bool:
        count = self.ranks.count
        return not count(wanted & ~self.nodes) and count(wanted) >= 0.6 * self.wanted

    def sweep(
        self, step: Step, previous: Array, gradient: Array, numbers: range
    ) -> tuple[Step, Array]:
        """The last point, with `ball` NaN if it is no projection, and the one before it."""
        x, before = step.d[self.nodes], previous[self.nodes]
        project = _Projection(self.problem, self.nodes, self.metric, step)
        constant = self.metric * x - gradient[self.nodes] - self._pull(x)
        for k in numbers:
            y = x - before
            y *= k / (k + 3)
            y += x
            force = self._pull(y)
            force += constant
            before, x = x, project(force)
        d, previous = step.d.copy(), step.d.copy()
        d[self.nodes], previous[self.nodes] = x, before
        ball = float(project.multipliers[-1]) if project.found else np.nan
        return Step(d, np.nan, ball, project.multipliers[:-1]), previous

    def _pull(self, y: Array) -> Array:
        """(metric − Hessian) y."""
        force = self.matrix @ y
        if self.low_rank:
            force -= self.low_rank.times(y, self.ranks)
        return force


class _Projection:
    """From a force to the nearest step in the region. The ball's multiplier is the last.

    The multipliers change little from sweep to sweep, so Newton's method mostly needs one step.
    """

    def __init__(self, problem: Subproblem, nodes: Mask, metric: Array, step: Step) -> None:
        region, held = problem.region, step.d * ~nodes
        self.ranks, self.metric, self.mass = region.ranks, metric, region.mass[nodes]
        self.lower, self.upper = region.lower[nodes], region.upper[nodes]
        self.rows = region.rows[:, nodes]
        self.offset = np.append(region.slack(held), region.radius - region.size(held))
        self.equality = np.append(region.equality, False)
        self.tolerance = np.append(1e8 * region.tolerance, 1e-3 * region.radius)
        self.multipliers = np.append(step.multipliers, step.ball)

    def __call__(self, force: Array) -> Array:
        for _ in range(8):
            *linear, ball = self.multipliers
            metric = self.metric + 2 * ball * self.mass if ball else self.metric
            x = (force + linear @ self.rows if any(linear) else force) / metric
            np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)
            weighted = self.mass * x
            slack = self.offset + self.ranks.add(np.append(self.rows @ x, -(weighted @ x)))
            tight = self.equality | (self.multipliers > 0)
            self.found = (np.where(tight, np.abs(slack), -slack) <= self.tolerance).all()
            if self.found:
                break
            rows = np.vstack([self.rows, -2 * weighted])
            yielding = (1e-3 + ((x > self.lower) & (x < self.upper))) / metric
            schur = self.ranks.add((rows * yielding) @ rows.T)
            change = multiplier_change(schur, slack, self.multipliers, self.equality)
            new = self.multipliers + change
            self.multipliers = np.where(self.equality, new, np.maximum(new, 0))
        return x
