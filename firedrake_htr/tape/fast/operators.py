"""A matrix with its factors or its preconditioner, for every right-hand side that it meets."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function, LinearVariationalProblem, LinearVariationalSolver
from petsc4py import PETSc

from ...algebra.matrices import is_symmetric
from ...algebra.parallel import Array, Ranks
from ..internals.solvers import krylov_solver
from .forms import Copies, flat, structure_of
from .settings import Settings
from .store import Store, memory_of

#: The most blocks whose last solutions an operator remembers. An adjoint may be a multiple of one.
REMEMBERED = 32
#: The relative difference between right-hand sides that rounding explains.
SAME_LOAD = 1e-10
#: A guess that meets the tolerance already still has its residual reduced by this factor.
LEAST_REDUCTION = 1e-2
#: GAMG keeps its interpolation until a solve takes this many times the iterations of a new one.
AGED = 1.5
#: A solution is right if its residual is this share of the load, or rounding's share of |A||x|.
RESIDUAL, ROUNDING = 1e-6, 1e-13
#: A residual above the load, and above this share of |A||x|, shows a solver to be unsound.
UNSOUND = 1e-2


class Matrix:
    """A bilinear form under homogeneous Dirichlet conditions, with the settings to solve by.

    `inputs` are those of a whole equation, whose values `at` takes in the same order.
    """

    def __init__(self, form: Any, inputs: list[Any], bcs: list[Any], settings: Settings) -> None:
        self.form, self.bcs, self.settings = form, bcs, settings
        self.space = form.arguments()[1].function_space()
        self.ranks = Ranks(self.space.comm)
        key, self.inputs = structure_of(form)
        position = {item: k for k, item in enumerate(inputs)}
        self._places = [position[item] for item in self.inputs]
        self._key = key, layout_of(bcs), settings.key

    def at(
        self,
        values: list[Any],
        store: Store,
        recurring: bool = True,
        kind: type[Operator] | None = None,
    ) -> Operator:
        """The operator at these values. Only one that is `recurring` is worth its own solver."""
        own = [values[k] for k in self._places]
        operator = store.solver(
            (self._key, kind is None),
            lambda: (kind or Operator)(self, own, store),
            (lambda kept: kept.holds(own)) if recurring else None,
            self.ranks,
        )
        if self.ranks.any(not operator.holds(own)):
            operator.assemble(own)
        return operator


class Operator:
    """It works on this rank's arrays, which are zero at the Dirichlet nodes."""

    is_partial = False

    def __init__(self, matrix: Matrix, values: list[Any], store: Store) -> None:
        self._store = store
        self._settings, self._ranks, self._space = matrix.settings, matrix.ranks, matrix.space
        self._copies, self._meshes = Copies(matrix.inputs, values), matrix.form.ufl_domains()
        form, solution = self._copies.put_into(matrix.form), Function(matrix.space)
        self._problem = LinearVariationalProblem(form, 0, solution, bcs=matrix.bcs)
        self._begin_anew()
        #: The most iterations that a solver has taken with its first matrix.
        self._usual = 0
        self._fields = _field_numbers(matrix.space)
        self._coordinates: list[Array] | None = None
        self._symmetric: bool | None = None
        self._solved: dict[Hashable, tuple[Array, Array]] = {}
        self.memory = 0.0

    def holds(self, values: list[Any]) -> bool:
        """Whether it was assembled from these values, as far as this rank can tell."""
        if self._coordinates is None or not self._copies.hold(values):
            return False
        return all(map(np.array_equal, self._coordinates, self._present_coordinates()))

    def assemble(self, values: list[Any]) -> None:
        self._copies.load(values)
        self._coordinates, self._symmetric = None, None
        self._solved.clear()
        self._set_up()
        self._coordinates = [array.copy() for array in self._present_coordinates()]

    def solve(self, load: Array, guess: Array | None, transposed: bool = False) -> Array:
        """The tolerance is relative to the load, so a guess does not loosen it."""
        ksp = self._solver.snes.ksp
        if guess is None or self._settings.singular or not self._settings.iterates(ksp):
            return self._iterated(load, None, transposed)
        solution = self._iterated(load, guess, transposed)
        if (ksp := self._solver.snes.ksp).getIterationNumber():
            return solution
        # j must answer to the smallest change of the design, as it does from a start of zero.
        rtol, ksp.rtol = ksp.rtol, max(ksp.rtol, LEAST_REDUCTION)
        try:
            return guess + self._iterated(load - self.times(guess, transposed), None, transposed)
        finally:
            ksp.rtol = rtol

    def is_unsound(self, solution: Array, load: Array) -> bool:
        """Whether an iteration has claimed to converge at something that is no solution at all."""
        iterates = self._settings.iterates(self._solver.snes.ksp) and self._ranks.any(load.any())
        return iterates and not self._is_within(solution, load, False, 1.0, UNSOUND)

    def remember(self, block: Hashable, load: Array, solution: Array) -> None:
        if not self._settings.singular:
            self._solved.pop(block, None)
            self._solved[block] = load, solution
            if len(self._solved) > REMEMBERED:
                del self._solved[next(iter(self._solved))]

    def solve_adjoint(self, load: Array, guess: Array | None) -> Array | None:
        """The solution with the transposed matrix, or None if this solver cannot give it."""
        if self._is_symmetric():
            known = self._multiple_of_a_solution(load)
            return self.solve(load, guess) if known is None else known
        if self._settings.can_transpose(self._solver.snes.ksp):
            try:
                solution = self.solve(load, guess, transposed=True)
                if self._solves(solution, load, transposed=True):
                    return solution
            except PETSc.Error as error:
                if error.ierr != 56:  # PETSc's code for an operation that a part does not have.
                    raise
            self._settings.transposes = False
        return None

    def times(self, vector: Array, transposed: bool = False) -> Array:
        x, y = self._A.createVecs()
        x.array[:] = vector
        (self._A.multTranspose if transposed else self._A.mult)(x, y)
        return y.array_r.copy()

    def _begin_anew(self) -> None:
        keywords = self._settings.keywords_for_many_matrices()
        self._solver, self._matrices = LinearVariationalSolver(self._problem, **keywords), 0

    def _set_up(self) -> None:
        self._matrices += 1
        with krylov_solver(self._solver, renew=True) as ksp:
            self._A = ksp.getOperators()[0]
            self._choose_the_factors(ksp.pc)

    def _iterated(self, load: Array, guess: Array | None, transposed: bool) -> Array:
        settings, ksp = self._settings, self._solver.snes.ksp
        ages = self._matrices > 1 and "" in settings.gamg and settings.iterates(ksp)
        most = min(ksp.max_it, int(AGED * self._usual) + 2) if ages else ksp.max_it
        solution, reason = self._krylov(load, guess, transposed, most)
        if reason < 0 and ages:
            self._begin_anew()
            self._set_up()
            return self._iterated(load, guess, transposed)
        halved = ksp.pc.getType() == "cholesky" and settings.asks_for_mumps_lu(ksp.pc)
        if reason < 0 or (halved and not self._solves(solution, load, transposed)):
            settings.symmetric = False
            raise ConvergenceError(f"The linear solve failed, with PETSc's reason {reason}.")
        if self._matrices == 1:
            self._usual = max(self._usual, ksp.getIterationNumber())
        return solution

    def _krylov(
        self, load: Array, guess: Array | None, transposed: bool, most: int
    ) -> tuple[Array, int]:
        """The iterate after at most so many iterations, and PETSc's reason for stopping there."""
        with krylov_solver(self._solver, renew=False) as ksp:
            x, b = ksp.getOperators()[0].createVecs()
            b.array[:], x.array[:] = load, 0 if guess is None else guess
            ksp.setInitialGuessNonzero(guess is not None)
            given, ksp.max_it = ksp.max_it, most
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
            ksp.max_it = given
            if (reason := ksp.getConvergedReason()) > 0:
                self.memory = self.memory or memory_of(ksp, self._space)
        return x.array_r.copy(), reason

    def _solves(self, solution: Array, load: Array, transposed: bool) -> bool:
        """Whether the true residual is small. Some packages return a wrong solution in silence."""
        ksp = self._solver.snes.ksp
        share = min(max(RESIDUAL, 100 * ksp.rtol if self._settings.iterates(ksp) else 0), 0.1)
        return self._is_within(solution, load, transposed, share, ROUNDING)

    def _is_within(
        self, solution: Array, load: Array, transposed: bool, of_the_load: float, of_terms: float
    ) -> bool:
        """Whether the residual is within one share of the load, or the other of about |A||x|."""
        dot, residual = self._ranks.dot, load - self.times(solution, transposed)
        if dot(residual, residual) <= of_the_load**2 * dot(load, load):
            return True
        signs = np.random.default_rng(self._ranks.comm.rank).choice([-1, 1], len(solution))
        terms = self.times(signs * solution, transposed)
        return dot(residual, residual) <= of_terms**2 * dot(terms, terms)

    def _choose_the_factors(self, pc: PETSc.PC) -> None:
        """LDLᵀ is half the work of LU. It serves until a matrix is unsymmetric or a solve fails."""
        if self._settings.asks_for_mumps_lu(pc):
            self._settings.symmetric = self._settings.symmetric and self._is_symmetric()
            pc.setType("cholesky" if self._settings.symmetric else "lu")
            pc.setFactorSolverType("mumps")

    def _is_symmetric(self) -> bool:
        if self._symmetric is None:
            self._symmetric = is_symmetric(self._A, self._ranks)
        return self._symmetric

    def _multiple_of_a_solution(self, load: Array) -> Array | None:
        solved = self._solved.values()
        products = [[load @ load, 0.0], *([b @ load, b @ b] for b, _ in solved)]
        (square, _), *products = self._ranks.add(np.array(products))
        for (b, solution), (overlap, own) in zip(solved, products, strict=True):
            if own and overlap**2 > 0.99 * square * own:
                squares = np.array([(load - overlap / own * b) ** 2, load**2])
                count = len(self._space)
                each = self._ranks.add(
                    np.array([np.bincount(self._fields, s, count) for s in squares])
                )
                if (each[0] <= SAME_LOAD**2 * each[1]).all():
                    return overlap / own * solution
        return None

    def _present_coordinates(self) -> list[Array]:
        return [mesh.coordinates.dat.data_ro for mesh in self._meshes]


def layout_of(bcs: list[Any]) -> Hashable:
    """Which nodes the conditions hold."""
    return tuple(
        (bc.function_space(), _path_to(bc.function_space()), str(bc.sub_domain)) for bc in bcs
    )


def _path_to(space: Any) -> tuple[Any, ...]:
    return () if space is None else (space.index, space.component, *_path_to(space.parent))


def _field_numbers(space: Any) -> Any:
    numbers = Function(space)
    for number, part in enumerate(numbers.dat):
        part.data_wo[...] = number
    return flat(numbers).astype(int)
