"""A problem of any size, whose PDE is cheap and whose answer is known."""

import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_htr.tape.recording import own_tape


def ball_recovery(dim, n):
    """Find the source, a ball, of a screened Poisson equation that is solved by multigrid."""
    mesh = fd.UnitSquareMesh(n, n) if dim == 2 else fd.UnitCubeMesh(n, n, n)
    V = fd.FunctionSpace(mesh, "CG", 1)
    offset = fd.SpatialCoordinate(mesh) - fd.Constant([0.5] * dim)
    ball = fd.Function(V).interpolate(fd.conditional(fd.dot(offset, offset) < 0.09, 1, 0))
    w, u, v, trial = (
        ball.copy(deepcopy=True),
        fd.Function(V),
        fd.TestFunction(V),
        fd.TrialFunction(V),
    )
    a = (2.5e-3 * fd.inner(fd.grad(trial), fd.grad(v)) + trial * v) * fd.dx
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, w * v * fd.dx, u, constant_jacobian=True),
        solver_parameters={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    )
    solver.solve()
    image = u.copy(deepcopy=True)
    w.assign(0.5)
    with own_tape():
        solver.solve()
        return ReducedFunctional(fd.assemble((u - image) ** 2 * fd.dx), Control(w)), ball
