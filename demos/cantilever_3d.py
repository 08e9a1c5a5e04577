"""A cantilever of hexahedra, with solver settings for elasticity that are worth copying."""

import os

from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import plot, result_of

n = int(os.environ.get("DEMO_N", 16))  # The cells across: a multiple of 8.
mesh = BoxMesh(2 * n, n, n, 2, 1, 1, hexahedral=True)
U, (x, y, z) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
w, u, v = Function(FunctionSpace(mesh, "CG", 1)).assign(0.15), Function(U), TestFunction(U)
strain = sym(grad(TrialFunction(U)))
stress = (1e-4 + (1 - 1e-4) * w**3) * (strain / 1.3 + 0.3 / 0.52 * tr(strain) * Identity(3))
load = conditional(max_value(abs(y - 0.5), abs(z - 0.5)) < 0.125, -1, 0)
# Two points in each direction suffice. UFL's own estimate for w³ would take eight times as many.
a, L = inner(stress, grad(v)) * dx(degree=2), load * v[2] * ds(2, degree=2)

# Algebraic multigrid must be told of the rigid motions, or it takes many times the iterations.
motions = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (y, -x, 0), (0, z, -y), (-z, 0, x)]
rigid = VectorSpaceBasis([Function(U).interpolate(as_vector(each)) for each in motions])
rigid.orthonormalize()
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-5,
    "pc_type": "gamg",
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}

continue_annotation()
solve(a == L, u, DirichletBC(U, 0, 1), solver_parameters=MULTIGRID, near_nullspace=rigid)
control = Control(w)
rf = ReducedFunctional(assemble(action(L, u)), control)
pause_annotation()

budget = UFLInequalityConstraint((0.15 - w) * dx, control)
result = result_of(minimize(rf, method="HomotopyTR", constraints=budget))
plot.design(result.shape, "output/cantilever_3d.png")
result.shape.write("output/cantilever_3d.3mf", unit=0.01)
