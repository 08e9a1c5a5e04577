"""Solves on a subset of the nodes, by a factorisation or by multigrid."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from petsctools import OptionsManager

from .matrices import LowRank, Matrix
from .parallel import Array, Mask
from .spelling import report_unused

#: Unknowns above which multigrid beats each factorisation, by dimension; see docs/cluster.md.
MULTIGRID_FROM = {
    "cholmod": {1: np.inf, 2: 30_000, 3: 5_000},
    "mumps": {1: np.inf, 2: 5_000, 3: 5_000},
}
#: Factors that last for a whole run pay up to this many times as many.
LASTING = 10
#: Unknowns up to which several ranks each factorise a system for themselves.
REDUNDANT_UP_TO = 1000

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
#: The percentage by which MUMPS may outgrow its estimate. Its own 20 can fail on three ranks.
WORKSPACE = 200
# Each set of free nodes is ordered anew, so the quickest ordering, minimum degree, pays best.
MUMPS = {
    **CHOLESKY,
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 0,
    "mat_mumps_icntl_14": WORKSPACE,
}
# Each factor serves many solves, so simplicial factors pay for longer than CHOLMOD assumes.
CHOLMOD = {**CHOLESKY, "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_supernodal_switch": 80}
# For a small system MUMPS' messages cost far more than its arithmetic: every rank solves it whole.
REDUNDANT = {
    "ksp_type": "preonly",
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_ordering_type": "nd",
}
# On an ill-conditioned system CG's residual may grow a long way before it falls.
CG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_divtol": 1e30}
MULTIGRID = {
    **CG,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 1,
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}


class LinearSolveError(RuntimeError):
    """PETSc could not solve one of the optimiser's own linear systems."""


class FreeSystem:
    """Solves (αK + diagonal + low rank) x = b on the free nodes, with x = 0 on the rest."""

    def __init__(
        self,
        stiffness: Matrix,
        dim: int,
        solver_parameters: Mapping[str, Any] | None = None,
        rtol: float = 1e-7,
        lasting: bool = False,
    ) -> None:
        """`rtol` is multigrid's. A `lasting` system is factorised once, for thousands of solves."""
        self._K, self._ranks = stiffness, stiffness.ranks
        self._cholmod = self._ranks.serial and PETSc.Sys.hasExternalPackage("cholmod")
        self._multigrid_from = MULTIGRID_FROM["cholmod" if self._cholmod else "mumps"][dim]
        self._multigrid_from *= LASTING if lasting else 1
        self._parameters, self._rtol = solver_parameters, rtol
        self._solvers: dict[str, tuple[PETSc.KSP, OptionsManager]] = {}
        self._free: Mask | None = None
        self._owned: list[Any] = []
        self._low_rank: LowRank | None = None
        self.direct = True

    def check_parameters(self) -> None:
        """Try the user's options on a whole system now, and not after the first PDE solve."""
        if self._parameters is None:
            return
        diagonal = self._K.diagonal
        try:
            self.factorise(np.ones(len(diagonal), bool), 1.0, 1e-3 * diagonal)
        except PETSc.Error as error:
            said = " ".join(re.findall(r"^\[\d+\] (?!\w+\(\) at )(.*)", str(error), re.MULTILINE))
            self.close()
            raise ValueError(
                f"PETSc refused solver_parameters={dict(self._parameters)}: {said} "
                "Correct them, or leave them out."
            ) from error
        unused = set(self._options.parameters) - self._options._used_options - set(CG)
        if self._ksp.pc.getType() in ("mg", "gamg") and self._ksp.pc.getMGLevels() < 2:
            unused = {name for name in unused if not name.startswith("mg_")}
        self._release()
        report_unused(sorted(unused))

    def use(self, stiffness: Matrix) -> None:
        """Take another K from now on."""
        if stiffness is not self._K:
            self._release()
            self._K = stiffness

    def holds(self, free: Mask) -> bool:
        """Whether the last `factorise` was for these nodes."""
        return not self._ranks.any(self._free is None or not np.array_equal(free, self._free))

    def factorise(
        self, free: Mask, alpha: float, diagonal: Array, low_rank: LowRank | None = None
    ) -> None:
        """Prepare for solves. `diagonal` and `low_rank` live on all nodes."""
        if not self.holds(free):
            self._select(free)
        self._system = (free, alpha, diagonal, low_rank)
        self._block.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.scale(alpha)
        self._b.array_w[:] = diagonal[free]
        self._matrix.setDiagonal(self._b, PETSc.InsertMode.ADD_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._low_rank = low_rank and low_rank.within(free)
        operator = self._matrix
        if self._low_rank and not self.direct:
            operator = self._shell
        self._ksp.setOperators(operator, self._matrix)
        with self._options.inserted_options():
            self._ksp.setUp()
            self._ksp.pc.setUpOnBlocks()
        if self._low_rank and self.direct:  # Woodbury's identity
            vectors = self._low_rank.vectors
            self._solved = self._apply(vectors)
            inner = np.diag(1 / self._low_rank.weights) + self._ranks.add(vectors @ self._solved.T)
            self._capacitance = scipy.linalg.lu_factor(inner, check_finite=False)

    def solve(self, rhs: Array) -> Array:
        """Solve for each row of `rhs`, which lives on the free nodes."""
        try:
            x = self._apply(rhs)
        except LinearSolveError:
            if self.direct or self._parameters is not None:
                raise
            self._multigrid_from = np.inf  # Multigrid does not suit this mesh.
            self._release()
            self.factorise(*self._system)
            x = self._apply(rhs)
        if self._low_rank and self.direct:
            overlap = self._ranks.add(self._low_rank.vectors @ x.T)
            weights = scipy.linalg.lu_solve(self._capacitance, overlap, check_finite=False)
            x -= weights.T @ self._solved
        return x

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The whole operator, as PETSc's Krylov methods call it."""
        assert self._low_rank is not None
        self._matrix.mult(x, y)
        y.array[:] += self._low_rank.times(x.array_r, self._ranks)

    def close(self) -> None:
        """Free the factors now: under MPI, PETSc would otherwise keep them until exit."""
        self._release()
        for ksp, _ in self._solvers.values():
            ksp.destroy()
        self._solvers.clear()

    def _release(self) -> None:
        if self._free is not None:
            self._ksp.reset()
        for item in self._owned:
            item.destroy()
        self._free, self._owned = None, []

    def _select(self, free: Mask) -> None:
        self._release()
        mat = self._K.mat
        self._block = self._K.block(free)
        self._matrix = self._block.duplicate()
        self._x, self._b = self._matrix.createVecs()
        self._owned = [self._block, self._matrix, self._x, self._b]
        self._ksp, self._options = self._solver(self._matrix)
        self.direct = self._ksp.getType() == "preonly"
        if not self.direct:
            self._shell = PETSc.Mat().createPython(self._matrix.getSizes(), self, comm=mat.comm)
            self._owned.append(self._shell)
        self._free = free.copy()

    def _solver(self, matrix: PETSc.Mat) -> tuple[PETSc.KSP, OptionsManager]:
        if self._parameters is not None:
            kind, parameters = "user", {**CG, **self._parameters}
        elif matrix.getSize()[0] > self._multigrid_from:
            kind, parameters = "multigrid", {**MULTIGRID, "ksp_rtol": self._rtol}
        elif matrix.getSize()[0] <= REDUNDANT_UP_TO and not self._ranks.serial:
            kind, parameters = "redundant", REDUNDANT
        else:
            kind, parameters = "direct", CHOLMOD if self._cholmod else MUMPS
        if kind not in self._solvers:
            ksp = PETSc.KSP().create(self._K.mat.comm)
            options = OptionsManager(parameters, options_prefix=None, default_prefix="htr")
            ksp.setOperators(matrix)
            options.set_from_options(ksp)
            # Multigrid would keep the first operator, shell or not, for all later systems, and
            # an exception from the shell inside its cycle corrupts PETSc's memory.
            ksp.pc.setUseAmat(False)
            self._solvers[kind] = ksp, options
        return self._solvers[kind]

    def _apply(self, rhs: Array) -> Array:
        if self.direct and len(rhs) > 2:
            return self._apply_at_once(rhs)
        x = np.empty(rhs.shape)
        for row, b in zip(x, rhs, strict=True):
            self._b.array_w[:] = b
            self._ksp.solve(self._b, self._x)
            row[:] = self._x.array_r
            self._check()
        return x

    def _apply_at_once(self, rhs: Array) -> Array:
        """One pass over the factors, and under MUMPS one round of messages, serves all rows."""
        sizes, comm = (self._b.getSizes(), (None, len(rhs))), self._K.mat.comm
        arrays = np.array(rhs, order="C"), np.zeros(rhs.shape)
        B, X = (PETSc.Mat().createDense(sizes, array=a.ravel(), comm=comm) for a in arrays)
        try:
            self._ksp.matSolve(B, X)
        finally:
            B.destroy()
            X.destroy()
        self._check()
        return arrays[1]

    def _check(self) -> None:
        if self._ksp.getConvergedReason() < 0:
            raise LinearSolveError(
                f"PETSc stopped with KSP reason {self._ksp.getConvergedReason()} on one of "
                "HomotopyTR's own linear systems. They are symmetric positive definite: "
                "set solver_parameters to a Cholesky factorisation, or to CG with multigrid."
            )
