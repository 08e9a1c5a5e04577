"""The harmonic extension of a motion, from some of a body's points to all."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..algebra.free_system import FreeSystem
from ..algebra.matrices import Matrix
from ..algebra.parallel import Array, Mask
from ..levelset.simplices import hat_gradients
from .body import Body


class Extension:
    """The first rank has the rows of the common points, and each has those of its others."""

    def __init__(self, body: Body, given: Mask) -> None:
        self._body, self._first = body, 0 if body.ranks.root else body.common
        self._free, self._matrix = ~given[self._first :], _laplacian(body, self._first)
        self._system = FreeSystem(self._matrix, body.dim, rtol=1e-10, lasting=True)
        self._is_needed = body.ranks.any(self._free.any())
        if self._is_needed:
            self._system.factorise(self._free, 1.0, 1e-9 * self._matrix.diagonal)

    def close(self) -> None:
        self._system.close()
        self._matrix.close()

    def __call__(self, values: Array) -> Array:
        own, free = values[self._first :].copy(), self._free
        own[free] = 0
        own[free] = -self._solved(self._times(own)[free])
        return self._at_points(own)

    def pulled(self, derivative: Array) -> Array:
        """The chain rule."""
        own, free = derivative[self._first :], self._free
        adjoint = np.zeros_like(own)
        adjoint[free] = self._solved(own[free])
        return self._at_points((own - self._times(adjoint)) * ~free[:, None])

    def _times(self, columns: Array) -> Array:
        return np.column_stack([self._matrix @ column for column in columns.T])

    def _solved(self, loads: Array) -> Array:
        return self._system.solve(loads.T).T if self._is_needed else loads

    def _at_points(self, own: Array) -> Array:
        common = self._body.ranks.comm.bcast(own[: self._body.common - self._first])
        return np.concatenate([common, own[self._body.common - self._first :]])


def _laplacian(body: Body, first: int) -> Matrix:
    """Small cells are the stiffer, so that the large ones take up the strain."""
    slopes, numbers = hat_gradients(body.points[body.cells]), body.numbers()
    cells, own = numbers[body.twins[body.cells]], numbers[first:]
    ends: Any = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    matrix = PETSc.Mat().create(body.ranks.comm)
    matrix.setSizes(((len(own), None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(np.append(x, own).astype(PETSc.IntType) for x in ends))
    matrix.setValuesCOO(np.append(slopes @ slopes.swapaxes(1, 2), np.zeros(len(own))))
    return Matrix(matrix, body.ranks)
