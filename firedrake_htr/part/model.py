"""The model of one step of the part, and its minimum within bounds. It takes no PDE solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Mask
from .motion import factorised

#: The most of Newton's steps, and the most times that one is found again for other active bounds.
STEPS, GUESSES = 6, 4


@dataclass(frozen=True, eq=False)
class Expansion:
    """A function's value, its derivative, and a convex estimate of its second derivative."""

    value: float
    slope: Array
    curvature: scipy.sparse.csr_array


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
class Model:
    """slope·d + ½ dᵀBd + the limits at excess + rows·d + the terms at origin + d.

    B is `base` + vectorsᵀ diag(weights) vectors.
    """

    origin: Array
    slope: Array
    base: scipy.sparse.csr_array
    vectors: Array
    weights: Array
    limits: Limits
    excess: Array
    rows: Array
    terms: Callable[[Array], Expansion]

    def quadratic(self, d: Array) -> float:
        return float((self.slope + self._times(d) / 2) @ d)

    def minimum(self, lower: Array, upper: Array, negligible: float) -> Array:
        """By Newton's method on the nodes that are off their bounds."""
        d = np.zeros_like(self.origin)
        value, terms = self._value(d)
        first = value
        for _ in range(STEPS):
            step = self._newton(d, terms, lower, upper)
            for share in 0.4 ** np.arange(5):
                trial = np.clip(d + share * step, lower, upper)
                new, at_the_trial = self._value(trial)
                if new < value:
                    break
            else:
                break
            gain, d, value, terms = value - new, trial, new, at_the_trial
            if gain < max(0.02 * (first - value), 0.02 * negligible):
                break
        return d

    def _times(self, d: Array) -> Array:
        return self.base @ d + (self.weights * (self.vectors @ d)) @ self.vectors

    def _value(self, d: Array) -> tuple[float, Expansion]:
        terms, limits = self.terms(self.origin + d), self.limits.values(self.excess + self.rows @ d)
        return self.quadratic(d) + terms.value + float(limits.sum()), terms

    def _newton(self, d: Array, terms: Expansion, lower: Array, upper: Array) -> Array:
        limits, excess = self.limits, self.excess + self.rows @ d
        smooth, matrix = self.slope + self._times(d) + terms.slope, self.base + terms.curvature
        forces = limits.multipliers + limits.penalties * excess
        active, slope = limits.equality | (forces > 0), smooth + limits.forces(excess) @ self.rows
        held = (lower == upper) | ((d <= lower) & (slope > 0)) | ((d >= upper) & (slope < 0))
        step = np.zeros_like(d)
        for _ in range(GUESSES):
            vectors = np.vstack([self.vectors, self.rows[active]])
            weights, free = np.append(self.weights, limits.penalties[active]), ~held
            step[free] = 0
            load = smooth + forces[active] @ self.rows[active] + matrix @ step
            load = -(load + (weights * (vectors @ step)) @ vectors)[free]
            step[free] = _solved(matrix[free][:, free], vectors[:, free], weights, load)
            beyond = (d + step < lower - 1e-9 * (upper - lower)) | (
                d + step > upper + 1e-9 * (upper - lower)
            )
            binding = limits.equality | (forces + limits.penalties * (self.rows @ step) > 0)
            if not beyond.any() and (binding == active).all():
                break
            held, active, step = held | beyond, binding, np.clip(d + step, lower, upper) - d
        return step


def _solved(matrix: scipy.sparse.csr_array, vectors: Array, weights: Array, load: Array) -> Array:
    """By Woodbury's identity."""
    found = factorised(matrix)(np.vstack([load, vectors]).T)
    scales = np.sqrt(np.abs(weights))
    plain, images, vectors = found[:, 0], found[:, 1:] * scales, vectors * scales[:, None]
    inner = np.diag(np.sign(weights)) + vectors @ images
    return plain - images @ np.linalg.solve(inner, vectors @ plain)


def bfgs(base: scipy.sparse.csr_array, pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The vectors and weights that BFGS adds to a matrix, with Powell's damping."""
    vectors, weights = np.zeros((2 * len(pairs), base.shape[0])), np.tile([1.0, -1.0], len(pairs))
    for k, (s, y) in enumerate(pairs):
        image = base @ s + (weights * (vectors @ s)) @ vectors
        if (foreseen := s @ image) > 0:
            share = 1.0 if s @ y >= 0.2 * foreseen else 0.8 * foreseen / (foreseen - s @ y)
            y = share * y + (1 - share) * image
            vectors[2 * k], vectors[2 * k + 1] = y / np.sqrt(s @ y), image / np.sqrt(foreseen)
    return vectors, weights
