"""The model of one step of the part, and its minimum within bounds. It takes no PDE solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array
from .interior_point import Quadratic

#: The most steps of Gauss and Newton's method.
STEPS = 5


@dataclass(frozen=True, eq=False)
class Expansion:
    """A function's value, its derivative, and a convex estimate of its second derivative.

    That is `curvature`, plus the outer product of `root` with itself.
    """

    value: float
    slope: Array
    curvature: scipy.sparse.csr_array
    root: Array

    def foreseen(self, step: Array) -> float:
        rise = (self.slope + self.curvature @ step / 2) @ step + (self.root @ step) ** 2 / 2
        return self.value + float(rise)


@dataclass(frozen=True, eq=False)
class Model:
    """A quadratic in the step d, plus the terms at origin + d."""

    origin: Array
    quadratic: Quadratic
    terms: Callable[[Array], Expansion]
    #: It gives every rank the first one's step, since the terms take them all.
    agree: Callable[[Array], Array]

    def rise(self, d: Array) -> float:
        """That of the minimised j."""
        return float((self.quadratic.slope + self.quadratic.times(d) / 2) @ d)

    def excess(self, d: Array) -> Array:
        return self.quadratic.excess + self.quadratic.rows @ d

    def minimum(self, lower: Array, upper: Array, negligible: float) -> Array:
        """A rule that holds has no curvature, so that of a trial which breaks it damps the next."""
        d, own = np.zeros_like(self.origin), self.quadratic
        value, terms = self._value(d)
        first, damping = value, 0 * terms.curvature
        for _ in range(STEPS):
            slope, matrix = own.slope + own.times(d) + terms.slope, own.matrix + terms.curvature
            near = replace(own, slope=slope, matrix=matrix + damping, excess=self.excess(d))
            step = self.agree(near.with_a_square(terms.root).minimum(lower - d, upper - d))
            foreseen, damping = terms.foreseen(step), damping / 2
            for share in (1, 0.4, 0.1):
                new, at_the_trial = self._value(d + share * step)
                if new < value:
                    d, value, terms = d + share * step, new, at_the_trial
                    break
                damping = damping + at_the_trial.curvature / 3
            error = abs(at_the_trial.value - foreseen)
            if not step.any() or (share == 1 and error < 0.1 * max(first - value, negligible)):
                break
            if not damping.count_nonzero() and terms is not at_the_trial:
                break
        return d

    def _value(self, d: Array) -> tuple[float, Expansion]:
        terms, limits = self.terms(self.origin + d), self.quadratic.limits.values(self.excess(d))
        return self.rise(d) + terms.value + float(limits.sum()), terms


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
