"""Assembled matrices that act on NumPy arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .parallel import Array, Indices, Mask, Ranks


class Matrix:
    """A symmetric PETSc matrix."""

    def __init__(self, mat: PETSc.Mat, ranks: Ranks) -> None:
        self.mat, self.ranks = mat, ranks
        self._x, self._y = mat.createVecs()
        mat.getDiagonal(self._y)
        self.diagonal: Array = self._y.array_r.copy()

    def __matmul__(self, x: Array) -> Array:
        self._x.array_w[:] = x
        self.mat.mult(self._x, self._y)
        return self._y.array_r.copy()

    def close(self) -> None:
        """Free it now: under MPI, PETSc would otherwise keep it for a long time."""
        for item in (self.mat, self._x, self._y):
            item.destroy()

    @cached_property
    def row_sums(self) -> Array:
        """Those of the entries' magnitudes: as a diagonal matrix, they are above this one."""
        return abs(self.owned_rows()).sum(axis=1)

    def scaled(self, factor: float, diagonal: Array) -> PETSc.Mat:
        """A new matrix: factor × this one + diag(diagonal)."""
        mat = self.mat.duplicate(copy=True)
        mat.scale(factor)
        self._x.array_w[:] = diagonal
        mat.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        return mat

    def plus_square(self, root: scipy.sparse.csr_array) -> Matrix:
        """A new matrix: this one + RᵀR, where `root` has this rank's rows of R."""
        rows = from_rows(root, self.ranks, len(self.diagonal))
        total = rows.transposeMatMult(rows)
        total.axpy(1.0, self.mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        rows.destroy()
        return Matrix(total, self.ranks)

    def block(self, nodes: Mask) -> PETSc.Mat:
        """The rows and columns of these nodes."""
        indices = (np.flatnonzero(nodes) + self.mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        subset = PETSc.IS().createGeneral(indices, comm=self.mat.comm)
        block = self.mat.createSubMatrix(subset, subset)
        subset.destroy()
        return block

    def owned_rows(self) -> scipy.sparse.csr_array:
        pointers, columns, values = self.mat.getValuesCSR()
        shape = (len(self.diagonal), self.mat.getSize()[1])
        return scipy.sparse.csr_array((values, columns, pointers), shape=shape)

    def gathered(self) -> scipy.sparse.csr_array:
        """The whole matrix on the first rank; the others get their own rows."""
        rows = self.owned_rows()
        parts = self.ranks.comm.gather(rows)
        return rows if parts is None else scipy.sparse.vstack(parts, format="csr")


def is_symmetric(matrix: PETSc.Mat, ranks: Ranks) -> bool:
    """To rounding. Row by row, since the fields of a mixed problem may differ widely in scale."""
    (x, y), rng, products = matrix.createVecs(), np.random.default_rng(ranks.comm.rank), []
    first, second = rng.normal(size=(2, x.getLocalSize()))
    for probe, times in (
        (first, matrix.mult),
        (second, matrix.mult),
        (first, matrix.multTranspose),
    ):
        x.array_w[:] = probe
        times(x, y)
        products.append(y.array_r.copy())
    allowed = 1e-12 * np.abs(products[:2]).max(axis=0)
    return not ranks.any(not (np.abs(products[0] - products[2]) <= allowed).all())


def sparse_rows(numbers: Indices, values: Array, columns: int) -> scipy.sparse.csr_array:
    """The matrix that has each row's values in the columns `numbers`. Repeated ones add up."""
    parts = values.ravel(), numbers.ravel(), numbers.shape[1] * np.arange(len(numbers) + 1)
    return scipy.sparse.csr_array(parts, (len(numbers), columns), copy=True)


def from_rows(rows: scipy.sparse.csr_array, ranks: Ranks, owned: int | None = None) -> PETSc.Mat:
    """A matrix from each rank's rows of it. If not square, give the rank's `owned` columns."""
    pointers, columns = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
    sizes = (rows.shape[0], None), (rows.shape[0] if owned is None else owned, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=(pointers, columns, rows.data), comm=ranks.comm)


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix Σ weightₖ vₖvₖᵀ, with the vectors vₖ as rows."""

    vectors: Array
    weights: Array

    @classmethod
    def sum(cls, parts: list[LowRank]) -> LowRank:
        vectors, weights = [part.vectors for part in parts], [part.weights for part in parts]
        return parts[0] if len(parts) == 1 else cls(np.vstack(vectors), np.concatenate(weights))

    def gram(self, metric: Array, ranks: Ranks) -> Array:
        """The vectors' inner products in a diagonal metric, with no copy of them all."""
        parts = zip(*(np.array_split(x, 16, axis=-1) for x in (self.vectors, metric)), strict=True)
        return ranks.add(sum((vectors * weights) @ vectors.T for vectors, weights in parts))

    def within(self, nodes: Mask) -> LowRank:
        return self if nodes.all() else LowRank(self.vectors[:, nodes], self.weights)

    def times(self, x: Array, ranks: Ranks) -> Array:
        return (self.weights * ranks.add(self.vectors @ x)) @ self.vectors
