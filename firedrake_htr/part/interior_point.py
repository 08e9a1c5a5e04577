"""A convex quadratic with bounds and a few penalised limits, by Mehrotra's method."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ..algebra.parallel import Array, Mask
from ..algebra.shifted import ShiftedFactors

ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class Limits:
    """The augmented Lagrangian of some constraints, as a function of their excesses."""

    multipliers: Array
    penalties: Array
    equality: Mask

    def forces(self, excess: Array) -> Array:
        forces = self.multipliers + self.penalties * excess
        return np.where(self.equality, forces, np.maximum(forces, 0))

    def values(self, excess: Array) -> Array:
        return (self.forces(excess) ** 2 - self.multipliers**2) / (2 * self.penalties)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """slope·d + ½ dᵀBd + the limits at excess + rows·d.

    B is `matrix` + vectorsᵀ diag(weights) vectors.
    """

    slope: Array
    matrix: scipy.sparse.csr_array
    vectors: Array
    weights: Array
    limits: Limits
    excess: Array
    rows: Array

    def times(self, d: Array) -> Array:
        return self.matrix @ d + (self.weights * (self.vectors @ d)) @ self.vectors

    def with_a_square(self, root: Array) -> Quadratic:
        """This plus ½ (root·d)²."""
        vectors, weights = np.vstack([self.vectors, root]), np.append(self.weights, 1)
        return replace(self, vectors=vectors, weights=weights)

    def minimum(self, lower: Array, upper: Array) -> Array:
        """The bounds are finite, and hold zero."""
        free, d = upper - lower > 1e-6 * (upper - lower).max(initial=0), np.zeros_like(lower)
        if free.any():
            matrix, vectors = self.matrix[free][:, free], self.vectors[:, free]
            own = replace(self, slope=self.slope[free], matrix=matrix, vectors=vectors)
            own = replace(own, rows=self.rows[:, free])
            with closing(ShiftedFactors(matrix)) as factors:
                d[free] = own._interior(factors, lower[free], upper[free])
        return d

    def _interior(self, factors: ShiftedFactors, lower: Array, upper: Array) -> Array:
        """The `gaps` are those to the two bounds and of the limits, and each has its force."""
        count, limits, rows, span = len(lower), self.limits, self.rows, upper - lower
        d, hinged = np.clip(0, lower + 0.2 * span, upper - 0.2 * span), ~limits.equality
        reach = np.abs(rows) @ span + np.abs(self.excess) + 1e-300
        first = np.mean((np.abs(self.slope) + np.abs(self.times(d))) * span)
        first = first + np.abs(limits.multipliers) @ reach / count
        first = first or np.mean(self.matrix.diagonal() * span**2)
        gaps = np.concatenate([d - lower, upper - d, 0.1 * reach * hinged])
        forces = first / np.where(gaps > 0, gaps, np.inf)
        forces[2 * count :] += limits.multipliers
        paired, left = gaps > 0, 1.0
        for _ in range(ITERATIONS):
            step = self._newton(factors, d, gaps, forces)
            mean = gaps @ forces / paired.sum()
            _, of_gaps, of_forces = step(0 * gaps)
            share = _longest(paired, (gaps, of_gaps), (forces, of_forces))
            hoped = (gaps + share * of_gaps) @ (forces + share * of_forces) / paired.sum()
            of_d, of_gaps, of_forces = step(mean * (hoped / mean) ** 3 - of_gaps * of_forces)
            share = 0.995 * _longest(paired, (gaps, of_gaps), (forces, of_forces))
            d, gaps, forces = d + share * of_d, gaps + share * of_gaps, forces + share * of_forces
            left *= 1 - share
            if left < 1e-5 and gaps @ forces < 1e-3 * abs(d @ self.times(d)) + 1e-9 * first:
                break
        return d

    def _newton(
        self, factors: ShiftedFactors, d: Array, gaps: Array, forces: Array
    ) -> Callable[[Array], tuple[Array, Array, Array]]:
        """The step that aims at some products of the gaps and their forces."""
        limits, rows, cuts = self.limits, self.rows, [len(d), 2 * len(d)]
        (below, above, slack), (up, down, pulls) = np.split(gaps, cuts), np.split(forces, cuts)
        divisors = np.where(limits.equality, np.inf, pulls)
        weights = 1 / (1 / limits.penalties + slack / divisors)
        factors.factorise(up / below + down / above)
        vectors = np.vstack([self.vectors, rows])
        solve = _woodbury(factors.solve, vectors, np.append(self.weights, weights))
        slope = self.slope + self.times(d) + pulls @ rows
        misses = self.excess + rows @ d - (pulls - limits.multipliers) / limits.penalties

        def step(products: Array) -> tuple[Array, Array, Array]:
            for_below, for_above, for_slack = np.split(products, cuts)
            aims = weights * (misses + for_slack / divisors)
            of_d = solve(for_below / below - for_above / above - slope - aims @ rows)
            of_pulls = aims + weights * (rows @ of_d)
            of_slack = (for_slack - slack * of_pulls) / divisors - slack
            of_up = (for_below - up * of_d) / below - up
            of_down = (for_above + down * of_d) / above - down
            return (
                of_d,
                np.concatenate([of_d, -of_d, of_slack]),
                np.concatenate([of_up, of_down, of_pulls]),
            )

        return step


def _longest(paired: Mask, *pairs: tuple[Array, Array]) -> float:
    """The share of a step, up to all of it, that leaves these values positive."""
    return 1 / max(1.0, *(float((-step[paired] / x[paired]).max()) for x, step in pairs))


def _woodbury(
    solve: Callable[[Array], Array], vectors: Array, weights: Array
) -> Callable[[Array], Array]:
    vectors = vectors * np.sqrt(np.abs(weights))[:, None]
    if not len(vectors):
        return solve
    images = solve(vectors.T)
    inner = scipy.linalg.lu_factor(np.diag(np.sign(weights)) + vectors @ images)
    return lambda load: solve(load) - images @ scipy.linalg.lu_solve(inner, load @ images)
