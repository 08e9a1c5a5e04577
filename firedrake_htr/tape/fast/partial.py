"""An operator that is assembled and solved on some of the cells, as if there were no others."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import Function
from petsc4py import PETSc
from pyop2 import op2

from ...algebra.parallel import Array, Mask
from ..internals.solvers import assemble_anew, krylov_solver
from .forms import LeftToPyadjoint
from .operators import Matrix, Operator
from .store import Store

#: The preconditioners that need nothing but the matrix.
ALGEBRAIC = {"lu", "cholesky", "gamg", "hypre"}
#: A spring of this share of the diagonal holds a loose piece. It may take the second share of the
#: load, or else that piece is loaded, and hangs on the other cells.
SPRING, HELD = 1e-13, 1e-3


def operator_on(matrix: Matrix, values: list[Any], store: Store) -> Operator:
    """That on the store's cells, if it has any and this matrix can do without the others."""
    if store.cells is None or not _is_divisible(matrix, store.cells):
        return matrix.at(values, store)
    return matrix.at(values, store, kind=PartialOperator)


def _is_divisible(matrix: Matrix, cells: op2.Subset) -> bool:
    """One that has no Function in it is the same for every design, and keeps its factors."""
    settings, form = matrix.settings, matrix.form
    kinds = {(i.integral_type(), i.subdomain_id() == "everywhere") for i in form.integrals()}
    return (
        {kind for kind in kinds if kind[0] != "exterior_facet"} == {("cell", True)}
        and [mesh.cell_set for mesh in form.ufl_domains()] == [cells.superset]
        and any(isinstance(item, Function) for item in matrix.inputs)
        and len(matrix.space) == 1
        and not settings.singular
        and settings.options.get("pc_type", "lu") in ALGEBRAIC
        and settings.options.get("mat_type", "aij") == "aij"
    )


class PartialOperator(Operator):
    """The unknowns that its cells do not reach keep their guess, and may have no load."""

    is_partial = True

    def __init__(self, matrix: Matrix, values: list[Any], store: Store) -> None:
        super().__init__(matrix, values, store)
        self._cells = store.cells
        self._owned: list[Any] = []

    def holds(self, values: list[Any]) -> bool:
        now, then = self._store.cells.indices, self._cells.indices
        return np.array_equal(now, then) and super().holds(values)

    def _set_up(self) -> None:
        self._matrices, self._cells = 1, self._store.cells
        integrals = list(self._problem.J.integrals())
        first = [integral.integral_type() for integral in integrals].index("cell")
        integrals[first] = integrals[first].reconstruct(subdomain_data=self._cells)
        self._A = assemble_anew(self._solver, ufl.Form(integrals))
        diagonal, size = self._A.getDiagonal().array_r.copy(), self._A.getBlockSize()
        self._used: Mask = np.repeat(diagonal.reshape(-1, size).any(axis=1), size)
        self._springs = np.where(diagonal != 0, SPRING * diagonal, 1.0)[self._used]
        if not self._ranks.count(self._used):
            self._refuse()
        with krylov_solver(self._solver, renew=False) as ksp:
            ksp.reset()
            ksp.setOperators(self._block(size))
            self._choose_the_factors(ksp.pc)

    def _block(self, size: int) -> PETSc.Mat:
        for item in self._owned:
            item.destroy()
        nodes = self._A.getOwnershipRange()[0] // size + np.flatnonzero(self._used[::size])
        subset = PETSc.IS().createBlock(size, nodes.astype(PETSc.IntType), self._A.comm)
        block = self._A.createSubMatrix(subset, subset)
        self._owned = [subset, block]
        block.setDiagonal(self._vector(block, self._springs), PETSc.InsertMode.ADD_VALUES)
        if (near := self._A.getNearNullSpace()).handle and near.getVecs():
            modes = np.array([vector.array_r[self._used] for vector in near.getVecs()])
            squares, axes = np.linalg.eigh(self._ranks.add(modes @ modes.T))
            vectors = [self._vector(block, x) for x in (axes / np.sqrt(squares)).T @ modes]
            self._owned.append(PETSc.NullSpace().create(False, vectors, block.comm))
            block.setNearNullSpace(self._owned[-1])
        return block

    def _vector(self, block: PETSc.Mat, values: Array) -> PETSc.Vec:
        self._owned.append(vector := block.createVecRight())
        vector.array[:] = values
        return vector

    def _krylov(
        self, load: Array, guess: Array | None, transposed: bool, most: int
    ) -> tuple[Array, int]:
        used, dot = self._used, self._ranks.dot
        if dot(load * ~used, load) > SPRING * dot(load, load):
            self._refuse()
        solution = np.zeros_like(load) if guess is None else guess.copy()
        first = None if guess is None else guess[used]
        solution[used], reason = super()._krylov(load[used], first, transposed, most)
        forces = self._springs * solution[used]
        if reason < 0 or not dot(forces, forces) <= HELD**2 * dot(load, load):
            self._refuse()
        return solution, reason

    def _refuse(self) -> None:
        self._store.needed_all_cells = True
        raise LeftToPyadjoint
