"""A heat sink in a cube, coarse to fine. Run it as: mpiexec -n 2 python demos/heat_sink_3d.py"""

import os

from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import minimize_adaptive, plot, result_of

n = int(os.environ.get("DEMO_N", 16))
refinements = int(os.environ.get("DEMO_REFINEMENTS", 1))  # 3 for the README's picture


def build(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    x, y, _ = SpatialCoordinate(mesh)
    w = Function(V).assign(0.1)
    T, u, v = Function(V), TrialFunction(V), TestFunction(V)

    # The heat leaves through a patch in the middle of the floor, held at zero by a penalty.
    sink = conditional(max_value(abs(x - 0.5), abs(y - 0.5)) < 0.125, 1e4, 0)
    conductivity = 1e-2 + (1 - 1e-2) * w**3
    a = conductivity * inner(grad(u), grad(v)) * dx + sink * u * v * ds(5)
    multigrid = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-7}
    solve(a == v * dx, T, solver_parameters=multigrid)

    control = Control(w)
    budget = UFLInequalityConstraint((0.1 - w) * dx, control)
    return MinimizationProblem(ReducedFunctional(assemble(T * dx), control), constraints=budget)


# On cells this fine the grey rim matters little, and a mesh of the part would be huge.
options = {"gamma": 0.5, "finish": "draft"}
design = minimize_adaptive(build, UnitCubeMesh(n, n, n), refinements, options)
shape = result_of(design).shape
plot.design(shape, "output/heat_sink_3d.png")
shape.write("output/heat_sink_3d.stl")
