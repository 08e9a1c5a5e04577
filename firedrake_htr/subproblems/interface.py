"""What a subproblem is, and what its solvers offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.matrices import LowRank, Matrix
from ..algebra.parallel import Array, Mask, Nodal, Ranks


class SubproblemError(RuntimeError):
    """A subproblem could not be solved."""


@dataclass(frozen=True, eq=False)
class Region:
    """The steps d with lower ≤ d ≤ upper, size(d) ≤ radius, and rows·d ≥ rhs (or = rhs)."""

    ranks: Ranks
    lower: Array
    upper: Array
    mass: Array
    norm: str
    radius: float
    rows: Array
    rhs: Array
    equality: Mask

    def size(self, d: Array) -> float:
        """Σ mᵢ|dᵢ| in the L¹ region, and the *squared* norm Σ mᵢdᵢ² in the L² one."""
        return self.ranks.dot(self.mass, np.abs(d) if self.norm == "l1" else d * d)

    def slack(self, d: Array) -> Array:
        return self.ranks.add(self.rows @ d) - self.rhs if len(self.rhs) else self.rhs

    def violation(self, d: Array) -> Array:
        slack = self.slack(d)
        return np.where(self.equality, np.abs(slack), np.maximum(-slack, 0))

    @cached_property
    def tolerance(self) -> Array:
        """The violation of each row that is put down to rounding."""
        return 1e-13 * self.ranks.add(np.abs(self.rows).sum(axis=1))

    def contains(self, d: Array) -> bool:
        """Whether a step that is within the bounds is feasible."""
        inside = self.size(d) <= self.radius * (1 + 1e-9)
        return inside and bool((self.violation(d) <= 100 * self.tolerance).all())

    def tidy(self, d: Array, snap: float) -> Array:
        """Put nodes within `snap` of a bound on it, and make the step feasible again."""
        d = np.clip(d, self.lower, self.upper)
        for threshold in (snap, 0.0):
            x = np.where(d - self.lower <= threshold, self.lower, d)
            x = np.where(self.upper - x <= threshold, self.upper, x)
            for _ in range(3):
                if self.contains(x):
                    return x
                x = self._restore(x)
        size = self.size(x)
        if size > self.radius:
            x = x * (self.radius / size) ** (1 if self.norm == "l1" else 0.5)
        return x

    def _restore(self, d: Array) -> Array:
        """One Gauss-Newton step onto the tight constraints, moving the inner nodes alone."""
        ball = -self.mass * (np.sign(d) if self.norm == "l1" else 2 * d)
        rows = np.vstack([self.rows, ball])
        slack = np.append(self.slack(d), self.radius - self.size(d))
        tight = np.append(self.equality | (slack[:-1] < 1e6 * self.tolerance), slack[-1] < 0)
        rows, slack = rows[tight], slack[tight]
        moves = rows * np.minimum(d - self.lower, self.upper - d) / self.mass
        weights = np.linalg.lstsq(self.ranks.add(rows @ moves.T), -slack, rcond=1e-12)[0]
        return np.clip(d + weights @ moves, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise linear·d + ½ dᵀHd − ½ well dᵀMd over a region.

    H = stiffness K + shift diag(mass) + low_rank is positive semidefinite, and the convex
    subproblem leaves out the last term. Shift and low rank are the curvature of j, if modelled.
    """

    K: Matrix
    M: Matrix
    region: Region
    linear: Array
    stiffness: float
    well: float
    shift: float = 0.0
    low_rank: LowRank | None = None

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of H without its low-rank part."""
        return self.stiffness * self.K.diagonal + self.shift * self.region.mass

    def sparse_times(self, d: Array) -> Array:
        product = self.stiffness * (self.K @ d)
        return product + self.shift * self.region.mass * d if self.shift else product

    def times(self, d: Array) -> Array:
        """Hd."""
        product = self.sparse_times(d)
        return product + self.low_rank.times(d, self.region.ranks) if self.low_rank else product

    def convex_value(self, d: Array) -> float:
        return self.region.ranks.dot(self.linear + 0.5 * self.times(d), d)

    def value(self, d: Array) -> float:
        return self.convex_value(d) - 0.5 * self.well * self.region.ranks.dot(d, self.M @ d)

    def linearised_at(self, d: Array) -> Subproblem:
        """The problem whose convex part has the well's tangent at d, not at 0."""
        return replace(self, linear=self.linear - self.well * (self.M @ d))


@dataclass(frozen=True, eq=False)
class Step:
    """A feasible step, and the objective's value there.

    The multipliers are those of value + ball (size − radius) − multipliers·slack.
    """

    d: Nodal
    value: float
    ball: float
    multipliers: Array
    bound: float | None = None


class Scaling:
    """The change of units that gives a subproblem coefficients of order one."""

    def __init__(self, problem: Subproblem) -> None:
        region, ranks = problem.region, problem.region.ranks
        self._mass = ranks.max(region.mass)
        self._rows = np.array([ranks.max(np.abs(row)) or 1.0 for row in region.rows])
        slope = ranks.max(np.abs(problem.linear[region.lower < region.upper]))
        self._value = max(slope, 1e-6 * ranks.max(problem.diagonal)) or 1.0
        low_rank = problem.low_rank
        self.problem = replace(
            problem,
            region=replace(
                region,
                mass=region.mass / self._mass,
                radius=region.radius / self._mass,
                rows=region.rows / self._rows[:, None],
                rhs=region.rhs / self._rows,
            ),
            linear=problem.linear / self._value,
            stiffness=problem.stiffness / self._value,
            well=problem.well / self._value,
            shift=problem.shift * self._mass / self._value,
            low_rank=low_rank and LowRank(low_rank.vectors, low_rank.weights / self._value),
        )

    def forward(self, step: Step) -> Step:
        return self._convert(step, -1)

    def back(self, step: Step) -> Step:
        return self._convert(step, 1)

    def _convert(self, step: Step, power: int) -> Step:
        unit = self._value**power
        return Step(
            step.d,
            step.value * unit,
            step.ball * unit / self._mass**power,
            step.multipliers * unit / self._rows**power,
            None if step.bound is None else step.bound * unit,
        )


class SubproblemSolver(ABC):
    """Solves subproblems. A subclass sees them scaled."""

    name: str

    def gains_from(self, nodes: Mask, ranks: Ranks) -> bool:
        """Whether to pose a subproblem on these nodes alone, if no other can move."""
        return False

    def convex(self, problem: Subproblem, guess: Step | None = None) -> Step:
        """The minimiser of the convex subproblem. A guess only saves time."""
        scaling = Scaling(problem)
        return scaling.back(self._convex(scaling.problem, guess and scaling.forward(guess)))

    def nearly_convex(self, problem: Subproblem, guess: Step) -> Step:
        """A step with most of the minimiser's gain, where the radius is out of reach.

        It may miss the linear constraints a little.
        """
        return self.convex(problem, guess)

    def rough(
        self, problem: Subproblem, guess: Step | None, rtol: float, atol: float
    ) -> Step | None:
        """A local minimiser, well included, whose value is good to about `rtol` or `atol`.

        None if that is no cheaper to have than by `convex`.
        """
        return None

    def nonconvex(self, problem: Subproblem, guess: Step | None = None) -> Step:
        """A step for the non-convex subproblem that is no worse than the convex one."""
        scaling = Scaling(problem)
        start = self._convex(scaling.problem, guess and scaling.forward(guess))
        start = replace(start, value=scaling.problem.value(start.d))
        step = self._nonconvex(scaling.problem, start)
        best = min(step, start, key=lambda candidate: candidate.value)
        # Feasibility holds to a tolerance, so a value can undercut the bound by as little.
        bound = None if step.bound is None else min(step.bound, best.value)
        return scaling.back(replace(best, bound=bound))

    @abstractmethod
    def _convex(self, problem: Subproblem, guess: Step | None) -> Step: ...

    @abstractmethod
    def _nonconvex(self, problem: Subproblem, start: Step) -> Step: ...

    @abstractmethod
    def close(self) -> None:
        """Free factors and licences."""
