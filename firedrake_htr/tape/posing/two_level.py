"""What takes the place of a script's solver, once its elements in 3D are made quadratic.

Their factors take some 16 times the memory of the linear ones, and 64 times the work. That is too
much for a bulky domain, and little for a slender part. The script's own conjugate gradients were
tuned for linear elements, and take twice the time on the 3D cantilever.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import FunctionSpace, TrialFunction, assemble, dmhooks, interpolate
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ...algebra.free_system import WORKSPACE
from ...algebra.matrices import is_symmetric
from ...algebra.parallel import Ranks
from ..solver_settings import options_of

#: Up to so many unknowns, the factors are the quicker.
FEW = 25_000
#: Factorising takes as long as so many steps, for each operation that the linear elements' factors
#: take for an entry of the matrix.
STEPS_OF_FACTORS = 0.4
#: A solve and its adjoint take about so many steps.
LEAST_STEPS = 50
#: The error at which conjugate gradients stop, as a share of the solution.
ERROR = 1e-7


def for_quadratic_elements(keywords: dict[str, Any], space: Any) -> dict[str, Any]:
    """The keywords of a solve whose elements have been raised."""
    options = options_of(keywords)
    is_direct = options.get("pc_type", "lu") in ("lu", "cholesky")
    known = (is_direct or options.get("ksp_type") == "cg") and not keywords.get("nullspace")
    large = space.mesh().topological_dimension == 3 and space.dim() > FEW
    if not (known and large and len(space) == 1 and space.ufl_element().degree() == 2):
        return keywords
    own = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": NAME, "mat_type": "aij"}
    outer = {name: value for name, value in options.items() if name.startswith("snes_")}
    return keywords | {"solver_parameters": outer | own, "options_prefix": None}


class TwoLevel:
    """A PETSc preconditioner that solves: CG, with the linear elements' factors as a coarse level.

    From the first matrix that is not positive definite, or whose steps for all of its loads take
    longer than its factors would, it factorises.
    """

    def __init__(self) -> None:
        self._ksp: Any = None
        self._steps_left = 0

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._ksp = self._ksp or _conjugate_gradients(dmhooks.get_function_space(pc.getDM()))
        self._ksp.setOperators(matrix)
        if not is_symmetric(matrix, Ranks(matrix.comm.tompi4py())):
            self._factorise("lu")
        elif self._ksp.getType() == "cg":
            levels = self._ksp.pc
            coarse = levels.getMGCoarseSolve()
            coarse.pc.reset()
            coarse.setOperators(matrix.ptap(levels.getMGInterpolation(1)))
            levels.getMGSmoother(1).setOperators(matrix)
            _by_mumps(coarse.pc, "cholesky")
            coarse.setUp()
            work = coarse.pc.getFactorMatrix().getMumpsRinfog(3) / matrix.getInfo()["nz_used"]
            self._steps_left = int(STEPS_OF_FACTORS * work)
            if self._steps_left < LEAST_STEPS:
                self._factorise("cholesky")

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self._ksp.getType() == "cg":
            self._ksp.max_it = max(self._steps_left, 1)
            self._ksp.solve(load, solution)
            self._steps_left -= self._ksp.getIterationNumber()
            if self._has_solved(load, solution):
                return
            self._factorise("cholesky")
        self._ksp.solve(load, solution)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self._ksp.pc.getType() != "lu":
            self.apply(pc, load, solution)
        else:
            self._ksp.solveTranspose(load, solution)

    def destroy(self, pc: PETSc.PC) -> None:
        """Under MPI, PETSc never frees what Python lets go of during a sweep of its garbage."""
        if self._ksp:
            self._ksp.destroy()

    def _has_solved(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """With an indefinite matrix, CG's own test means nothing."""
        matrix, residual = self._ksp.getOperators()[0], load.duplicate()
        matrix.multAdd(-solution, load, residual)
        scaled = (residual / matrix.getDiagonal()).norm()
        return self._ksp.getConvergedReason() > 0 and scaled <= 10 * ERROR * solution.norm()

    def _factorise(self, kind: str) -> None:
        self._ksp.setType("preonly")
        _by_mumps(self._ksp.pc, kind)


NAME = f"{__name__}.{TwoLevel.__name__}"


def _conjugate_gradients(space: Any) -> PETSc.KSP:
    linear = FunctionSpace(space.mesh(), space.ufl_element().reconstruct(degree=1))
    with stop_annotating():
        prolongation = assemble(interpolate(TrialFunction(linear), space), mat_type="aij").petscmat
    prolongation = _without_zeros(prolongation)
    ksp = PETSc.KSP().create(prolongation.comm)
    ksp.setType("cg")
    ksp.setTolerances(rtol=ERROR)
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(2)
    smoother = ksp.pc.getMGSmoother(1)
    smoother.setType("richardson")
    smoother.setTolerances(max_it=1)
    smoother.pc.setType("sor")
    ksp.pc.setMGInterpolation(1, prolongation)
    return ksp


def _by_mumps(pc: PETSc.PC, kind: str) -> None:
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(14, WORKSPACE)


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A node takes from two corners at most, but has entries for all those of its cells."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > 1e-9
    starts = np.append(0, np.cumsum(kept))[starts].astype(starts.dtype)
    rows = starts, columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.sizes, matrix.getBlockSizes(), csr=rows, comm=matrix.comm)
