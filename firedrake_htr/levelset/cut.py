"""The shape {φ > 0} of a level set: its volume fractions and perimeter, with their derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.parallel import Array
from .cells import Cells


class Cut:
    """Exact integrals over the simplices that the boundary Γ = {φ = 0} passes through.

    Everything here is collective. The ψᵢ are the hat functions, and m their integrals. An index f
    runs over the facets, which are the simplices that make up Γ, and i over a cell's nodes.
    """

    def __init__(self, cells: Cells, phi: Array) -> None:
        self.cells, self.phi = cells, phi
        local = cells.local(phi)
        self._crossed = cells.across(local > 0)
        self._cell_nodes = nodes = cells.nodes[self._crossed]
        self._values = local[nodes]
        inside, self._flux, self.owners, *of_the_facets = self._integrated(moving=False)
        change = cells.add(nodes, inside - cells.hats[self._crossed] * (self._values > 0))
        #: ∫ψᵢ over the shape / mᵢ.
        self.fractions: Array = np.clip((phi > 0) + change / cells.mass, 0, 1)

        #: Each facet's corners, its measure, ∇φ on it, and the nodes of the cell that it lies in.
        self.facets, self.areas, self.gradient = of_the_facets[:3]
        self.nodes = nodes[self.owners]
        #: [f, i]: the mean of ψᵢ, the measure's derivative in φᵢ, and the `rise` of ψᵢ.
        self.means, self.area_derivatives, self.rises = of_the_facets[3:6]
        #: Each field's boundary counts with its price.
        self.costs = self.areas * cells.prices[self.nodes[:, 0]]
        self.perimeter = cells.ranks.sum(self.costs)

    @cached_property
    def slope(self) -> Array:
        """|∇φ| on each facet."""
        return np.sqrt(np.einsum("fa,fa->f", self.gradient, self.gradient))

    def integrals(self, density: Array | float = 1.0) -> Array:
        """∫ density ψᵢ over Γ, for a density that is constant on each facet."""
        return self.cells.add(self.nodes, (density * self.areas)[:, None] * self.means)

    def push(self, d: Array) -> Array:
        """The change of the fractions, to first order, as φ changes by d."""
        return self._flux_times(d) / self.cells.mass

    def pull(self, derivative: Array) -> Array:
        """The chain rule, from a derivative in the fractions to one in φ."""
        return self._flux_times(derivative / self.cells.mass)

    def rise(self, field: Array) -> Array:
        """On each facet, the rate at which a nodal field grows as Γ moves with a rising φ."""
        return np.einsum("fi,fi->f", self.rises, self.cells.local(field)[self.nodes])

    @cached_property
    def perimeter_derivative(self) -> Array:
        return self.cells.field.prices * self.cells.add(self.nodes, self.area_derivatives)

    @cached_property
    def motions(self) -> list[Array]:
        """[f, i, axis]: the derivatives in φᵢ of the facet's centre, and of ∇φ on it."""
        return self._integrated(moving=True)[-2:]

    def _flux_times(self, x: Array) -> Array:
        """A cell's flux is ∫ψᵢψₖ / |∇φ| over Γ: the derivative of mᵢ × fraction i in φₖ."""
        local = self.cells.local(x)[self._cell_nodes]
        return self.cells.add(self._cell_nodes, np.einsum("cik,ck->ci", self._flux, local))

    def _integrated(self, moving: bool) -> list[Any]:
        """The arrays that `cut_cells` in kernels/cut.c writes, in its order."""
        split, points = self.cells.type.split, self.cells.points[self._crossed]
        (count, width, axes), dim = points.shape, split.shape[1] - 1
        most = count * len(split) * max(dim - 1, 1)
        shapes = [(dim, axes), (), (axes,), *[(width,)] * 3, *[(width, axes)] * (2 * moving)]
        of_cells = np.zeros((count, width)), np.zeros((count, width, width))
        of_facets = np.empty(most, np.intp), *(np.empty((most, *shape)) for shape in shapes)
        given = count, width, len(split), dim, axes, split, points, self._values
        unwanted = () if moving else (None, None)
        found = self.cells.kernels.call("cut_cells", *given, *of_cells, *of_facets, *unwanted)
        return [*of_cells, *(array[:found] for array in of_facets)]
