"""One rank's factors of a symmetric matrix plus one diagonal after another."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .arrays import Array


class ShiftedFactors:
    """MUMPS keeps its analysis of the pattern, and so takes a fifth of the time of SciPy's LU."""

    def __init__(self, matrix: scipy.sparse.sparray) -> None:
        self._diagonal = matrix.diagonal()
        gaps = scipy.sparse.diags_array(1.0 * (self._diagonal == 0))  # They need their entries.
        rows = scipy.sparse.csr_array(matrix + gaps)
        rows.sum_duplicates()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self._matrix = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")

    def close(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()

    def factorise(self, shift: Array) -> None:
        diagonal = PETSc.Vec().createWithArray(self._diagonal + shift, comm=PETSc.COMM_SELF)
        self._matrix.setDiagonal(diagonal)
        self._pc.setOperators(self._matrix)
        self._pc.setUp()

    def solve(self, loads: Array) -> Array:
        """For one load, or for one in each column."""
        columns = np.asfortranarray(loads.reshape(len(loads), -1))
        given = PETSc.Mat().createDense(columns.shape, array=columns, comm=PETSc.COMM_SELF)
        found = given.duplicate()
        self._pc.getFactorMatrix().matSolve(given, found)
        return found.getDenseArray().reshape(loads.shape).copy()
