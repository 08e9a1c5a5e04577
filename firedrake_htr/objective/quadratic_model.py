"""The term that stands in for j while a step of the shape is sought."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.matrices import LowRank
from ..algebra.parallel import Array, Mask
from ..design.shapes import Shapes
from ..levelset.cut import Cut
from .lbfgs import Hessian
from .terms import Curvature, Term


@dataclass(frozen=True, eq=False)
class QuadraticModel(Term):
    """gradient·s + ½ sᵀBs, where s is the shape's design less w, and B is the `hessian`.

    It is quadratic in the design, and not in φ. The design of a shape is known exactly with no
    solve, so all that has been learnt of j stays true however φ changes.
    """

    shapes: Shapes
    w: Array
    gradient: Array
    hessian: Hessian

    def value(self, cut: Cut) -> float:
        s = self.shapes.design(cut) - self.w
        return 0.5 * self.shapes.field.ranks.dot(self.gradient + self.gradient_at(cut), s)

    def gradient_at(self, cut: Cut) -> Array:
        """The model's derivative in the design."""
        s = self.shapes.design(cut) - self.w
        return self.gradient + self.hessian.times(s, self.shapes.field.ranks)

    def derivative(self, cut: Cut) -> Array:
        return cut.pull(self.shapes.span * self.gradient_at(cut))

    def curvature(self, cut: Cut) -> Curvature:
        """B as Gauss and Newton would pull it back to φ, with its diagonal part lumped.

        Lumping only adds to that part, so B's low-rank part cannot make the sum indefinite.
        """
        span, hessian, low_rank = self.shapes.span, self.hessian, self.hessian.low_rank
        lumped = cut.pull(hessian.metric * span**2 * cut.push(np.ones_like(span)))
        if low_rank:
            vectors = np.array([cut.pull(span * vector) for vector in low_rank.vectors])
            low_rank = LowRank(vectors, low_rank.weights)
        return Curvature(
            0.0, hessian.shift * lumped, low_rank, pressure=span * self.gradient_at(cut)
        )

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        w, gradient = self.shapes.design(cut)[nodes], self.gradient_at(cut)[nodes]
        return QuadraticModel(band, w, gradient, self.hessian.within(nodes))
