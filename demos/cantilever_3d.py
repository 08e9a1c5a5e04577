"""A cantilever in 3D, with solver settings for elasticity that are worth copying."""

import os

from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import minimize_adaptive, plot, result_of

n = int(os.environ.get("DEMO_N", 16))  # The cells across: a multiple of 8.
refinements = int(os.environ.get("DEMO_REFINEMENTS", 0))
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-5,
    "pc_type": "gamg",
    # Thin members in a soft void defeat the coarser levels, so factorise a rather large one.
    "pc_gamg_coarse_eq_limit": 20_000,
    "mg_coarse": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "pc_gamg_agg_nsmooths": 0,  # Each design then takes a quarter of the time to set up.
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}


def build(mesh):
    U, (x, y, z) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    w, u, v = Function(FunctionSpace(mesh, "CG", 1)).assign(0.15), Function(U), TestFunction(U)
    strain = sym(grad(TrialFunction(U)))
    stress = (1e-4 + (1 - 1e-4) * w**3) * (strain / 1.3 + 0.3 / 0.52 * tr(strain) * Identity(3))
    load = conditional(max_value(abs(y - 0.5), abs(z - 0.5)) < 0.125, -1, 0)
    # On hexahedra, UFL's own estimate of the degree would take eight times as many points.
    a, L = inner(stress, grad(v)) * dx(degree=2), load * v[2] * ds(2, degree=2)

    # Algebraic multigrid must be told of the rigid motions, or it takes many times the iterations.
    motions = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (y, -x, 0), (0, z, -y), (-z, 0, x)]
    with stop_annotating():
        rigid = VectorSpaceBasis([Function(U).interpolate(as_vector(each)) for each in motions])
        rigid.orthonormalize()

    solve(a == L, u, DirichletBC(U, 0, 1), solver_parameters=MULTIGRID, near_nullspace=rigid)
    control = Control(w)
    budget = UFLInequalityConstraint((0.15 - w) * dx, control)
    compliance = ReducedFunctional(assemble(action(L, u)), control)
    return MinimizationProblem(compliance, constraints=budget)


if refinements:  # Tetrahedra are refined along the shape alone, and hexahedra everywhere.
    design = minimize_adaptive(build, BoxMesh(2 * n, n, n, 2, 1, 1), refinements)
else:
    continue_annotation()
    problem = build(BoxMesh(2 * n, n, n, 2, 1, 1, hexahedral=True))
    pause_annotation()
    rf = problem.reduced_functional
    design = minimize(rf, method="HomotopyTR", constraints=problem.constraints)
result = result_of(design)
plot.design(result.shape, "output/cantilever_3d.png")
result.shape.write("output/cantilever_3d.3mf", unit=0.01)
