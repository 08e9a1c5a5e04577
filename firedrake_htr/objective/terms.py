"""The parts of a shape's objective that take no PDE solve.

The shape stage minimises j plus the sum of these terms. A new term is a subclass of `Term`, and a
line in `ShapeStage.terms`. docs/contributing.md has an example.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..algebra.matrices import LowRank
from ..algebra.parallel import Array, Mask
from ..design.shapes import Shapes
from ..levelset.cut import Cut


@dataclass(frozen=True, eq=False)
class Curvature:
    """A convex estimate of a term's second derivative in the level set φ. Its parts add up.

    It sets only how long the steps are, since each step is tested against the term's value.
    """

    #: The factor of ∫|∇v|² over the boundary, for a displacement v of it.
    tension: float = 0.0
    #: A diagonal matrix, and one of low rank.
    diagonal: Array | float = 0.0
    low_rank: LowRank | None = None
    #: This rank's rows of a sparse matrix R, for the part RᵀR. Its columns are all ranks' nodes.
    root: scipy.sparse.csr_array | None = None
    #: The term's derivative in the fractions, if it has one. Where that pressure rises across the
    #: boundary, it acts on the boundary as a spring does.
    pressure: Array | float = 0.0


class Term(ABC):
    """A function of a shape. Each of its methods is called on every rank."""

    @abstractmethod
    def value(self, cut: Cut) -> float: ...

    @abstractmethod
    def derivative(self, cut: Cut) -> Array:
        """In the nodal values of φ."""

    @abstractmethod
    def curvature(self, cut: Cut) -> Curvature: ...

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term | None:
        """The same, up to a constant, for shapes that differ from `cut` only at these nodes.

        Its vectors hold those nodes alone, which makes the steps on a large mesh faster. A term
        that cannot be restricted returns None.
        """
        return None


@dataclass(frozen=True)
class Perimeter(Term):
    """price × the boundary's length, or in 3D its area."""

    price: float

    def value(self, cut: Cut) -> float:
        return self.price * cut.perimeter

    def derivative(self, cut: Cut) -> Array:
        return self.price * cut.perimeter_derivative

    def curvature(self, cut: Cut) -> Curvature:
        return Curvature(tension=self.price)

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term:
        return self


@dataclass(frozen=True)
class Sum(Term):
    terms: list[Term]

    def value(self, cut: Cut) -> float:
        return sum(term.value(cut) for term in self.terms)

    def derivative(self, cut: Cut) -> Array:
        return np.sum([term.derivative(cut) for term in self.terms], axis=0)

    def curvature(self, cut: Cut) -> Curvature:
        parts = [term.curvature(cut) for term in self.terms]
        low_ranks = [part.low_rank for part in parts if part.low_rank]
        roots = [part.root for part in parts if part.root is not None]
        return Curvature(
            root=scipy.sparse.vstack(roots, format="csr") if roots else None,
            tension=sum(part.tension for part in parts),
            diagonal=sum(part.diagonal for part in parts),
            low_rank=LowRank.sum(low_ranks) if low_ranks else None,
            pressure=sum(part.pressure for part in parts),
        )

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> Term | None:
        parts = [part for term in self.terms if (part := term.within(band, nodes, cut))]
        return Sum(parts) if len(parts) == len(self.terms) else None
