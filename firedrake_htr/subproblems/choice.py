"""Which solver takes a run's subproblems."""

from __future__ import annotations

import warnings
from contextlib import ExitStack, closing

from ..options import Options
from .cuts import MAX_NODES
from .gurobi.licence import GurobiUnavailable
from .gurobi.solver import GurobiSolver
from .interface import Step, Subproblem, SubproblemError, SubproblemSolver
from .petsc.solver import PetscSolver

#: Beyond this many nodes, "auto" leaves Gurobi aside.
GUROBI_UP_TO = 10_000


def choose(
    template: Subproblem, dim: int, options: Options, resources: ExitStack
) -> tuple[SubproblemSolver, str]:
    """A solver for subproblems like `template`, and the reason for it. `resources` will free it."""
    wanted, nodes = options.subproblem_solver, template.K.mat.getSize()[0]
    if wanted == "gurobi":
        try:
            return _gurobi(template, options, resources), "as asked"
        except GurobiUnavailable as error:
            raise GurobiUnavailable(
                f'subproblem_solver="gurobi" cannot run: {error}. '
                'Use subproblem_solver="petsc", which needs no licence.'
            ) from None
    if options.nonconvex and nodes > MAX_NODES:
        raise ValueError(
            f"nonconvex=True gathers the problem on one rank, up to {MAX_NODES:,} nodes, and this "
            f"control has {nodes:,}. Set nonconvex=False, or coarsen the control's mesh."
        )
    petsc = PetscSolver(template.K, dim, options.solver_parameters, options.nonconvex_gap)
    resources.enter_context(closing(petsc))
    if wanted == "petsc":
        return petsc, "as asked"
    if not template.region.ranks.serial:
        return petsc, "it works on all ranks, and Gurobi on one"
    if nodes > GUROBI_UP_TO:
        return (
            petsc,
            f"beyond {GUROBI_UP_TO:,} nodes it is faster than Gurobi, and needs less memory",
        )
    try:
        gurobi = _gurobi(template, options, resources)
    except GurobiUnavailable as error:
        return petsc, str(error)
    return _WithReserve(gurobi, petsc), "its licence covers this problem"


def _gurobi(template: Subproblem, options: Options, resources: ExitStack) -> GurobiSolver:
    solver = GurobiSolver(template, options.nonconvex_gap, options.nonconvex_time_limit)
    return resources.enter_context(closing(solver))


class _WithReserve(SubproblemSolver):
    """The first solver until it fails, and from that subproblem on the reserve."""

    def __init__(self, first: SubproblemSolver, reserve: SubproblemSolver) -> None:
        self._solver, self._reserve, self.name = first, reserve, first.name

    def close(self) -> None:
        self._solver.close()

    def _convex(self, problem: Subproblem, guess: Step | None) -> Step:
        try:
            return self._solver._convex(problem, guess)
        except SubproblemError as error:
            return self._handed_over(error)._convex(problem, None)

    def _nonconvex(self, problem: Subproblem, start: Step) -> Step:
        try:
            return self._solver._nonconvex(problem, start)
        except SubproblemError as error:
            return self._handed_over(error)._nonconvex(problem, start)

    def _handed_over(self, error: SubproblemError) -> SubproblemSolver:
        if self._solver is self._reserve:
            raise error
        self._solver.close()
        self._solver, self.name = self._reserve, self._reserve.name
        cause = str(error).partition(" Set subproblem_solver")[0]
        warnings.warn(f"{cause} PETSc takes over, and no work is lost.", stacklevel=2)
        return self._solver
