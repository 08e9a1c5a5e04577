"""The paper's elliptic problem with a solver object, which replays faster than `solve` does."""

import dataclasses

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_htr.problems import source_control
from firedrake_htr.problems.elliptic import NU
from firedrake_htr.tape.recording import own_tape


def with_solver_object(n):
    problem = source_control(n)
    V = problem.f.function_space()
    w, u, trial, v = (
        fd.Function(V).assign(0.5),
        fd.Function(V),
        fd.TrialFunction(V),
        fd.TestFunction(V),
    )
    a = (NU * inner(grad(trial), grad(v)) + trial * v) * dx
    equation = fd.LinearVariationalProblem(
        a, (w + problem.f) * v * dx, u, fd.DirichletBC(V, 0, "on_boundary"), constant_jacobian=True
    )
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    with own_tape():
        fd.LinearVariationalSolver(equation, solver_parameters=direct).solve()
        rf = ReducedFunctional(fd.assemble(0.5 * (u - problem.u_d) ** 2 * dx), Control(w))
    return dataclasses.replace(problem, rf=rf)


def start_from(problem, index):
    """Put one of the paper's 21 starts on the tape: 11 constants, then 10 checkerboards."""
    w = fd.Function(problem.f.function_space())
    if index <= 10:
        w.assign(index / 10)
    else:
        x, y = 0.25 * (index - 10) * fd.pi * fd.SpatialCoordinate(w.function_space().mesh())
        w.interpolate((fd.sin(x) * fd.sin(y)) ** 2)
    problem.rf.controls[0].update(w)
