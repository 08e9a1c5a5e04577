"""The shape {φ > 0} of a level set: its volume fractions and perimeter, with their derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..algebra.parallel import Array
from .cells import Cells
from .level_set import clip, gradients, measures


class Cut:
    """Exact integrals over the simplices that the boundary Γ = {φ = 0} passes through.

    Everything here is collective. The ψᵢ are the hat functions, and m their integrals.
    """

    def __init__(self, cells: Cells, phi: Array) -> None:
        self.cells, self.phi = cells, phi
        local = cells.local(phi)
        crossed = cells.across(local > 0)
        nodes, points, split = cells.nodes[crossed], cells.points[crossed], cells.split
        # The hat functions ride along as further coordinates.
        axes, corners = points.shape[2], split.shape[1]
        x = (split @ points[:, None]).reshape(-1, corners, axes)
        values = np.einsum("ski,ci->csk", split, local[nodes]).reshape(-1, corners)
        parts = clip(np.concatenate([x, np.tile(split, (len(nodes), 1, 1))], axis=2), values)

        inside = measures(parts.body[..., :axes])[:, None] * parts.body[..., axes:].mean(axis=1)
        whole = cells.hats[crossed] * (local[nodes] > 0)
        holders = np.concatenate([nodes[parts.body_in // len(split)], nodes])
        change = cells.add(holders, np.concatenate([inside, -whole]))
        #: ∫ψᵢ over the shape / mᵢ.
        self.fractions: Array = np.clip((phi > 0) + change / cells.mass, 0, 1)

        #: The simplices that make up Γ, and the nodes of the cell that each lies in.
        self.facets, self.nodes = (
            parts.interface[..., :axes],
            nodes[parts.interface_in // len(split)],
        )
        self._hats, self._drift = parts.interface[..., axes:], parts.drift[..., :axes]
        self.areas = measures(self.facets)
        #: Each field's boundary counts with its price.
        self.costs = self.areas * cells.prices[self.nodes[:, 0]]
        self.perimeter = cells.ranks.sum(self.costs)
        self._x, self._values = x[parts.interface_in], values[parts.interface_in]
        self._split = split[parts.interface_in % len(split)]

    @cached_property
    def gradient(self) -> Array:
        """∇φ on each facet."""
        return gradients(self._x, self._values)

    @cached_property
    def slope(self) -> Array:
        """|∇φ| on each facet."""
        return np.linalg.norm(self.gradient, axis=1)

    def integrals(self, density: Array | float = 1.0) -> Array:
        """∫ density ψᵢ over Γ, for a density that is constant on each facet."""
        return self.cells.add(self.nodes, (density * self.areas)[:, None] * self._hats.mean(axis=1))

    def push(self, d: Array) -> Array:
        """The change of the fractions, to first order, as φ changes by d."""
        return self._flux_times(d) / self.cells.mass

    def pull(self, derivative: Array) -> Array:
        """The chain rule, from a derivative in the fractions to one in φ."""
        return self._flux_times(derivative / self.cells.mass)

    def rise(self, field: Array) -> Array:
        """On each facet, the rate at which a nodal field grows as Γ moves with a rising φ."""
        values = np.einsum("fki,fi->fk", self._split, self.cells.local(field)[self.nodes])
        return -np.einsum("fa,fa->f", gradients(self._x, values), self.gradient) / self.slope**2

    @cached_property
    def perimeter_derivative(self) -> Array:
        return self.cells.field.prices * self.cells.add(self.nodes, self.area_derivatives)

    @cached_property
    def area_derivatives(self) -> Array:
        """[f, i]: that of facet f, in φ at node i of its cell."""
        x = self.facets
        if x.shape[1] == 1:
            return np.zeros(self.nodes.shape)
        if x.shape[1] == 2:
            growth = _unit(x - x[:, ::-1])
        else:
            normal = _unit(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]))[:, None]
            growth = 0.5 * np.cross(normal, x[:, [2, 0, 1]] - x[:, [1, 2, 0]])
        rates = np.einsum("fka,fka->fk", growth, self._drift)
        return np.einsum("fk,fki->fi", rates, self._hats)

    def centre_derivatives(self) -> Array:
        """[f, i, axis]: the same for the facet's centre."""
        return self._hats.transpose(0, 2, 1) @ self._drift / self._hats.shape[1]

    def hat_gradients(self) -> Array:
        """[f, i, axis]: the same for ∇φ on the facet."""
        return np.stack([gradients(self._x, hat) for hat in self._split.transpose(2, 0, 1)], axis=1)

    @cached_property
    def _flux(self) -> Array:
        """∫ψᵢψₖ / |∇φ| over each facet: the derivative of mᵢ × fraction i in φₖ."""
        hats, corners = self._hats, self._hats.shape[1]
        total = hats.sum(axis=1)
        products = hats.transpose(0, 2, 1) @ hats + total[:, :, None] * total[:, None, :]
        return products * (self.areas / self.slope / (corners * (corners + 1)))[:, None, None]

    def _flux_times(self, x: Array) -> Array:
        local = self.cells.local(x)[self.nodes]
        return self.cells.add(self.nodes, np.einsum("fik,fk->fi", self._flux, local))


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)
