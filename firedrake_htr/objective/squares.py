"""Terms that are sums of squares over the boundary's facets, as the penalties are."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..algebra.matrices import sparse_rows
from ..algebra.parallel import Array, Indices
from ..levelset.cut import Cut
from ..levelset.normals import SmoothNormals
from .terms import Curvature, Term


@dataclass(frozen=True, eq=False)
class Residuals:
    """Lengths times the root of their weights, with derivatives in φ at the nodes `numbers`."""

    values: Array
    numbers: Indices
    #: At fixed weights; and that of the weights' logarithm.
    derivatives: Array
    growth: Array
    #: If given, the `numbers` beyond the nodes' are its further unknowns.
    normals: SmoothNormals | None = None

    @classmethod
    def joined(cls, parts: list[Residuals], normals: SmoothNormals | None = None) -> Residuals:
        rows = ((each.values, each.numbers, each.derivatives, each.growth) for each in parts)
        values, numbers, derivatives, growth = map(np.concatenate, zip(*rows, strict=True))
        return cls(values, numbers, derivatives, growth, normals)

    @property
    def forces(self) -> Array:
        """The derivative of half the sum of their squares, at the `numbers`."""
        values = self.values[:, None]
        return values * (self.derivatives + 0.5 * values * self.growth)


class Squares(Term):
    """½ weight Σ residual²."""

    weight: float

    @abstractmethod
    def residuals(self, cut: Cut) -> Residuals:
        """Those of this rank. Each begins with the nodes of the facet that it belongs to."""

    def value(self, cut: Cut) -> float:
        values = self._residuals(cut).values
        return 0.5 * self.weight * cut.cells.ranks.dot(values, values)

    def derivative(self, cut: Cut) -> Array:
        found = self._residuals(cut)
        numbers, forces = found.numbers.ravel(), found.forces.ravel()
        if found.normals:
            numbers, forces = found.normals.pull(numbers, forces)
        return self.weight * cut.cells.add_anywhere(numbers, forces)

    def curvature(self, cut: Cut) -> Curvature:
        """Gauss and Newton's. It couples a member's two sides, which can then move together."""
        found = self._residuals(cut)
        rows = found.numbers, math.sqrt(self.weight) * found.derivatives
        nodes = cut.cells.field.K.mat.getSize()[0]
        root = found.normals.chained(*rows) if found.normals else sparse_rows(*rows, nodes)
        root.sum_duplicates()
        return Curvature(root=root)

    def at_nodes(self, cut: Cut) -> Array:
        """The value, shared out among the nodes beside the facets that cause it."""
        found, width = self._residuals(cut), cut.nodes.shape[1]
        shares = np.repeat(0.5 * self.weight * found.values**2 / width, width)
        return cut.cells.add_anywhere(found.numbers[:, :width].ravel(), shares)

    @cached_property
    def _known(self) -> dict[Cut, Residuals]:
        """Those of the latest few shapes, whose values and derivatives are asked for in turn."""
        return {}

    def _residuals(self, cut: Cut) -> Residuals:
        if cut not in self._known:
            if len(self._known) > 2:
                del self._known[next(iter(self._known))]
            self._known[cut] = self.residuals(cut)
        return self._known[cut]


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...a,...a->...", a, b)
