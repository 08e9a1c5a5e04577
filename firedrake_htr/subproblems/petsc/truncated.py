"""Truncated conjugate gradients, for the shape stage's subproblems whose factors would be dear.

Each has a new matrix, and needs only most of the minimiser's gain. The iteration amplifies rounding
errors, so it is not for cheap subproblems. The trust region must be out of reach.
"""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array, Mask
from ..interface import Step, Subproblem
from .face import multiplier_change

#: The most faces of the box, and the most iterations on each.
FACES, ITERATIONS = 4, 100
#: A face is left once the later half of its iterations has added less than this share of the gain.
ENOUGH = 0.1


def solve(problem: Subproblem, multipliers: Array) -> Step:
    """A step within the box. Where that clips it, it may miss the linear constraints a little."""
    region, x = problem.region, np.zeros_like(problem.linear)
    for _ in range(FACES):
        gradient = problem.linear + problem.times(x)
        force = multipliers @ region.rows - gradient
        inverse = np.where(force > 0, x < region.upper, x > region.lower) / problem.diagonal
        schur = region.ranks.add((inverse * region.rows) @ region.rows.T)
        slack = region.slack(x + inverse * force)
        multipliers = multipliers + multiplier_change(schur, slack, multipliers, region.equality)
        tight = region.equality | (multipliers > 0)
        aim, multipliers[tight] = _on_a_face(problem, x, inverse, tight)
        multipliers = np.where(region.equality, multipliers, np.maximum(multipliers, 0))
        x = _within_the_box(problem, x, aim, multipliers)
        if not region.ranks.count(x != aim) and region.contains(x):
            break
    return Step(x, problem.convex_value(x), 0.0, multipliers)


def _on_a_face(problem: Subproblem, x: Array, inverse: Array, tight: Mask) -> tuple[Array, Array]:
    """Nearly the minimiser with the `tight` constraints binding, and their multipliers.

    `inverse` is Jacobi's preconditioner, and zero at the nodes that stay. Each residual is
    projected onto the constraints, as by Gould, Hribar and Nocedal.
    """
    region, ranks, rows = problem.region, problem.region.ranks, problem.region.rows[tight]
    moves = inverse * rows
    schur = ranks.add(moves @ rows.T)
    units = np.outer(*[np.sqrt(np.where(np.diag(schur) > 0, np.diag(schur), 1))] * 2)
    reaction = np.linalg.pinv(schur / units, 1e-12, hermitian=True) / units
    x = x - (reaction @ region.slack(x)[tight]) @ moves
    residual, multipliers = problem.linear + problem.times(x), np.zeros(len(rows))
    direction, before, gains = np.zeros_like(x), 1.0, [0.0]
    for count in range(ITERATIONS):
        change = reaction @ ranks.add(moves @ residual)
        residual, multipliers = residual - change @ rows, multipliers + change
        square = ranks.dot(residual, inverse * residual)
        direction = square / before * direction - inverse * residual
        product = problem.times(direction)
        curvature = ranks.dot(direction, product)
        if not curvature > 0 or (count > 8 and gains[count // 2] > (1 - ENOUGH) * gains[-1]):
            break
        length, before = square / curvature, square
        x, residual = x + length * direction, residual + length * product
        gains.append(gains[-1] + length * square)
    return x, multipliers


def _within_the_box(problem: Subproblem, x: Array, aim: Array, multipliers: Array) -> Array:
    """The best of some clipped points on the way to the aim, by the Lagrangian."""
    region = problem.region
    if not region.ranks.count((aim < region.lower) | (aim > region.upper)):
        return aim
    points = [np.clip(x + (aim - x) / 2**k, region.lower, region.upper) for k in range(5)]
    return min(points, key=lambda d: problem.convex_value(d) - multipliers @ region.slack(d))
