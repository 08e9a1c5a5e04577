"""From values at the nodes to values in the cells, for a DG0 control."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import TestFunction, TrialFunction, assemble, dx, inner

from ..algebra.parallel import Array
from .phase_field import PhaseField


class CellMeans:
    """The mean of each field over each cell, which keeps its integral."""

    def __init__(self, field: PhaseField, space: Any) -> None:
        form = inner(TrialFunction(field.space), TestFunction(space)) * dx(space.mesh())
        self._field, self._mat = field, assemble(form, mat_type="aij").petscmat
        self._nodes, self._cells = self._mat.createVecs()
        self._mat.getRowSum(self._cells)
        self.volumes: Array = np.repeat(self._cells.array_r, field.count)

    def close(self) -> None:
        for item in (self._mat, self._nodes, self._cells):
            item.destroy()

    def __call__(self, w: Array) -> Array:
        return self._field.each(self._integrals, w) / self.volumes

    def pull(self, derivative: Array) -> Array:
        """The chain rule, from a derivative in the cells' values to one in the nodes'."""
        return self._field.each(self._spread, derivative / self.volumes)

    def at_nodes(self, values: Array) -> Array:
        """The mean of the cells' values around each node."""
        return self.pull(self.volumes * values) / self._field.mass

    def _integrals(self, w: Array) -> Array:
        self._nodes.array_w[:] = w
        self._mat.mult(self._nodes, self._cells)
        return self._cells.array_r.copy()

    def _spread(self, values: Array) -> Array:
        self._cells.array_w[:] = values
        self._mat.multTranspose(self._cells, self._nodes)
        return self._nodes.array_r.copy()
