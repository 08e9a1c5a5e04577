"""Terms that are sums of squares over the boundary's facets, as the penalties are."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Indices
from ..geometry.cut import Cut
from .terms import Curvature, Term


@dataclass(frozen=True, eq=False)
class Residuals:
    """Lengths times the root of their weights, with derivatives in φ at the nodes `numbers`."""

    values: Array
    numbers: Indices
    #: At fixed weights; and that of the weights' logarithm.
    derivatives: Array
    growth: Array


class Squares(Term):
    """½ weight Σ residual²."""

    weight: float

    @abstractmethod
    def residuals(self, cut: Cut) -> list[Residuals]:
        """Those of this rank. Each begins with the nodes of the facet that it belongs to."""

    def value(self, cut: Cut) -> float:
        local = sum(each.values @ each.values for each in self._residuals(cut))
        return 0.5 * self.weight * cut.cells.ranks.add(float(local))

    def derivative(self, cut: Cut) -> Array:
        total = np.zeros_like(cut.phi)
        for each in self._residuals(cut):
            values = each.values[:, None]
            forces = values * (each.derivatives + 0.5 * values * each.growth)
            total += cut.cells.add_anywhere(each.numbers.ravel(), forces.ravel())
        return self.weight * total

    def curvature(self, cut: Cut) -> Curvature:
        """Gauss and Newton's. It couples a member's two sides, which can then move together."""
        found = self._residuals(cut)
        numbers = np.concatenate([each.numbers for each in found])
        values = math.sqrt(self.weight) * np.concatenate([each.derivatives for each in found])
        places = np.repeat(np.arange(len(numbers)), numbers.shape[1]), numbers.ravel()
        shape = len(numbers), cut.cells.field.K.mat.getSize()[0]
        return Curvature(root=scipy.sparse.csr_array((values.ravel(), places), shape))

    def at_nodes(self, cut: Cut) -> Array:
        """The value, shared out among the nodes beside the facets that cause it."""
        total = np.zeros_like(cut.phi)
        for each in self._residuals(cut):
            own = each.numbers[:, : cut.nodes.shape[1]]
            shares = np.repeat(each.values**2 / own.shape[1], own.shape[1])
            total += cut.cells.add_anywhere(own.ravel(), shares)
        return 0.5 * self.weight * total

    @cached_property
    def _known(self) -> dict[Cut, list[Residuals]]:
        """Those of the latest few shapes, whose values and derivatives are asked for in turn."""
        return {}

    def _residuals(self, cut: Cut) -> list[Residuals]:
        if cut not in self._known:
            if len(self._known) > 2:
                del self._known[next(iter(self._known))]
            self._known[cut] = self.residuals(cut)
        return self._known[cut]


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...a,...a->...", a, b)
