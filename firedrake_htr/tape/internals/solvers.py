"""Firedrake's solvers and assemblers, taken apart so that their set-up can be used again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ufl
from firedrake import Function, assemble, dmhooks
from firedrake.assemble import BaseFormAssembler, get_assembler
from firedrake.interpolation import SameMeshInterpolator, get_interpolator
from petsc4py import PETSc


def assembler(form: Any) -> Callable[[], Any]:
    """A function that assembles the form at its coefficients' present values, to a new result."""
    if isinstance(form, ufl.Form):
        return get_assembler(form).assemble
    form = BaseFormAssembler.preprocess_base_form(form)
    if isinstance(form, ufl.Interpolate):
        interpolator = get_interpolator(form)
        if isinstance(interpolator, SameMeshInterpolator):
            interpolated = interpolator._get_callable(tensor=Function(form.function_space()))
            return lambda: interpolated().copy(deepcopy=True)
    return lambda: assemble(form)


@contextmanager
def krylov_solver(solver: Any, renew: bool) -> Iterator[PETSc.KSP]:
    """A linear variational solver's KSP, as its `solve` would use it. `renew` assembles anew."""
    context, snes, problem = solver._ctx, solver.snes, solver._problem
    # The callbacks live on the function space, which other solvers share.
    context.set_function(snes)
    context.set_jacobian(snes)
    others = [item.function_space().dm for item in (*problem.J.coefficients(), *problem.bcs)]
    distinct = {dm.handle: dm for dm in others if dm != snes.dm}
    hooks = [dmhooks.add_hooks(dm, solver, appctx=context) for dm in (*distinct.values(), snes.dm)]
    with ExitStack() as stack:
        for manager in (solver.inserted_options(), *hooks):
            stack.enter_context(manager)
        if renew:
            matrices = context._jac.petscmat, context._pjac.petscmat
            solver._work.zeroEntries()
            snes.setSolution(solver._work)
            snes.setUp()
            snes.computeJacobian(solver._work, *matrices)
            snes.ksp.setOperators(*matrices)
        yield snes.ksp


def assemble_anew(solver: Any, form: Any) -> PETSc.Mat:
    """A linear variational solver's matrix, with the entries of another form like its own."""
    return assemble(form, tensor=solver._ctx._jac, bcs=solver._problem.bcs).petscmat


def of_one_solver(block: Any, other: Any) -> bool:
    """Whether both blocks are solves of one solver object."""
    return hasattr(block, "_ad_solvers") and block._ad_solvers is getattr(
        other, "_ad_solvers", None
    )


def pass_by(block: Any, replays: int) -> None:
    """Tell a solver object of a replay that did not use it, after which its factors are stale."""
    solvers = block._ad_solvers
    solvers["recompute_count"] = replays
    if solvers["forward_nlvs"]._problem._constant_jacobian:
        solvers["forward_nlvs"].invalidate_jacobian()
