"""The convex subproblem on one face of the box, where the bounds play no part."""

from __future__ import annotations

import numpy as np

from ...algebra.free_system import FreeSystem
from ...algebra.parallel import Array, Mask, Ranks
from ..interface import Subproblem

#: Relative shift of the diagonal that keeps K definite when no node is on a bound. The solves
#: correct a residual of the true problem, so it does not change the answer.
REGULARISATION = 1e-12


class FaceSolver:
    """Minimises over the free nodes, subject to the linear constraints and the trust region.

    Factors are kept while the free nodes and the Hessian stay the same, whatever the radius.
    """

    def __init__(self, system: FreeSystem) -> None:
        self._system = system
        self._held: Subproblem | None = None
        self._unit = 1.0
        self._ball = 0.0

    def forget(self) -> None:
        self._held = None

    def solve(
        self, problem: Subproblem, z: Array, free: Mask, ball: float, multipliers: Array
    ) -> tuple[Array, float, Array]:
        """The minimiser that equals z off the free nodes, with its multipliers."""
        region, ranks = problem.region, problem.region.ranks
        count = ranks.count(free)
        if count == 0:
            return z, ball, multipliers
        gradient = problem.linear + problem.times(z)
        rows, slack, equality = region.rows, region.slack(z), region.equality
        mass = region.mass[free]
        if region.norm == "l1":  # On an orthant the L¹ ball is one more linear constraint.
            rows = np.vstack([rows, -region.mass * np.sign(z)])
            slack = np.append(slack, region.radius - region.size(z))
            equality, multipliers = np.append(equality, False), np.append(multipliers, ball)
            self._prepare(problem, free, 0.0)
        else:
            if ball == 0 == problem.shift and count == problem.K.mat.getSize()[0]:
                # K alone is singular: factorise at the multiplier that its null space asks for.
                drift = ranks.sum(gradient - multipliers @ rows)
                ball = abs(drift) / (2 * np.sqrt(region.radius * ranks.sum(mass)))
            ball = self._prepare(problem, free, ball)
            gradient += 2 * ball * region.mass * z

        rows = rows[:, free]
        solved = self._solve(np.vstack([multipliers @ rows - gradient[free], rows]))
        x, responses = z[free] + solved[0], solved[1:]
        schur = ranks.add(rows @ responses.T)
        if len(rows):
            slack = slack + ranks.add(rows @ solved[0])
            change = multiplier_change(schur, slack, multipliers, equality)
            x, multipliers = x + change @ responses, multipliers + change

        if region.norm == "l1":
            ball, multipliers = float(multipliers[-1]), multipliers[:-1]
        else:
            room = region.radius - ranks.dot(region.mass[~free], z[~free] ** 2)
            if room > 0 and (ball > 0 or ranks.dot(mass, x * x) > room):
                tight = equality | (multipliers > 0)
                reaction = np.zeros_like(responses)
                if tight.any():
                    inverse = np.linalg.pinv(schur[np.ix_(tight, tight)], 1e-13, hermitian=True)
                    reaction[tight] = inverse @ responses[tight]
                x, change_of_ball = self._fit_ball(ranks, x, mass, room, ball, rows, reaction)
                ball += change_of_ball
                multipliers = multipliers + ranks.add(reaction @ (2 * change_of_ball * mass * x))
        d = z.copy()
        d[free] = x
        return d, ball, np.where(region.equality, multipliers, np.maximum(multipliers, 0))

    def _prepare(self, problem: Subproblem, free: Mask, ball: float) -> float:
        """Have factors of H + 2λ diag(m) at hand; return the λ that they belong to."""
        held = self._held
        if held is not None and problem.stiffness > 0 and self._system.holds(free):
            unit = held.stiffness / problem.stiffness  # Each subproblem has its own scaling.
            same = abs(held.shift - unit * problem.shift) <= 1e-14 * held.shift and (
                (held.low_rank and held.low_rank.vectors)
                is (problem.low_rank and problem.low_rank.vectors)
            )
            near = self._system.direct and ball / 4 <= self._ball / unit <= 4 * ball
            if same and unit > 0 and (near or ball == self._ball == 0):
                self._unit = unit
                return self._ball / unit
        diagonal = (problem.shift + 2 * ball) * problem.region.mass
        diagonal += REGULARISATION * problem.diagonal
        self._held = None
        self._system.factorise(free, problem.stiffness, diagonal, problem.low_rank)
        self._held, self._unit, self._ball = problem, 1.0, ball
        return ball

    def _solve(self, rhs: Array) -> Array:
        return self._unit * self._system.solve(rhs)

    def _fit_ball(
        self,
        ranks: Ranks,
        x: Array,
        mass: Array,
        room: float,
        ball: float,
        rows: Array,
        reaction: Array,
    ) -> tuple[Array, float]:
        """Change λ by t, so that x fills the ball or λ is zero, without new factors.

        x(t) = (I + tT)⁻¹x, where T is 2 diag(m) followed by a constrained solve. T is
        self-adjoint in the mass inner product, so one Lanczos basis serves every t.
        """
        length = np.sqrt(ranks.dot(mass, x * x))
        if length == 0:
            return x, -ball
        limit = 16 if self._system.direct else 2
        basis, small = np.empty((limit + 1, len(x))), np.zeros((limit + 1, limit + 1))
        basis[0], t = x / length, 0.0
        for k in range(1, limit + 1):
            v = self._solve((2 * mass * basis[k - 1])[None])[0]
            if len(rows):
                v -= ranks.add(rows @ v) @ reaction
            for _ in range(2):
                overlap = ranks.add(basis[:k] @ (mass * v))
                v -= overlap @ basis[:k]
                small[k - 1, :k] += overlap
            values, vectors = np.linalg.eigh(small[:k, :k])
            weights = length * vectors[0]
            t = _secular_root(np.maximum(values, 0), weights, room, -ball, t)
            y = vectors @ (weights / np.maximum(1 + t * values, 1e-14))
            rest = np.sqrt(ranks.dot(mass, v * v))
            if abs(t * rest * y[-1]) <= 1e-11 * np.linalg.norm(y):
                break
            basis[k] = v / rest
        else:
            self.forget()
        # The last term keeps the linear constraints exact when the basis is cut short.
        return y @ basis[:k] - t * y[-1] * v, t


def _secular_root(values: Array, weights: Array, room: float, least: float, t: float) -> float:
    """The smallest t ≥ least with Σ (weights / (1 + t values))² ≤ room, by Newton on 1/norm."""
    for _ in range(50):
        denominators = np.maximum(1 + t * values, 1e-14)
        squares = (weights / denominators) ** 2
        size, slope = squares.sum(), squares @ (values / denominators)
        if slope <= 0:
            return least if size <= room else t
        new = max(least, t + size / slope * (np.sqrt(size / room) - 1))
        if new == t or abs(size - room) <= 1e-14 * room or not new < 1e100:
            break
        t = float(new)
    return t


def multiplier_change(schur: Array, slack: Array, current: Array, equality: Mask) -> Array:
    """Solve the rows' small complementarity problem by least-index pivoting."""
    tight, change = equality | (current > 0) | (slack < 0), np.zeros_like(slack)
    diagonal = np.diag(schur)
    # A row without free nodes has no say in its multiplier.
    idle = diagonal <= 0
    scale = 1 / np.sqrt(np.where(idle, 1.0, diagonal))
    unit = scale[:, None] * schur * scale + 1e-13 * np.eye(len(slack))
    for _ in range(10 * len(slack)):
        on = tight & ~idle
        change = np.where(on | idle, 0.0, -current)
        if on.any():
            rhs = -(scale * (slack + schur @ change))[on]
            change[on] = scale[on] * np.linalg.solve(unit[on][:, on], rhs)
        wrong = np.where(on, current + change < 0, slack + schur @ change < 0) & ~equality & ~idle
        if not wrong.any():
            break
        tight[np.argmax(wrong)] ^= True
    return change
