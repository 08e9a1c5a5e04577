"""The lightest L-bracket under a limit on its peak stress."""

import os

from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import AtMost, peak, plot, result_of

n = int(os.environ.get("DEMO_N", 50))  # A multiple of 25.
limit, KEPT, EMPTY = 7.0, 1, 2

# A strip at the clamp and a pad under the load are kept, and the upper right stays empty.
square = UnitSquareMesh(n, n, quadrilateral=True)
(x, y), cells = SpatialCoordinate(square), FunctionSpace(square, "DG", 0)
strip, pad = And(x < 0.4, y > 0.96), And(x > 0.96, abs(y - 0.32) < 0.08)
marks = [Or(strip, pad), min_value(x, y) > 0.4]
marks = [Function(cells).interpolate(conditional(mark, 1, 0)) for mark in marks]
mesh = RelabeledMesh(square, marks, [KEPT, EMPTY])

U, y = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1]
w, u, v = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5), Function(U), TestFunction(U)
# The stress at a support and at the end of a load says little of a part, so it is left out.
free = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
free.interpolate(Constant(0), subset=mesh.cell_subset(KEPT))


def stress(u):
    """That of solid material at this strain."""
    return (0.7 * sym(grad(u)) + 0.3 * div(u) * Identity(2)) / 0.91


continue_annotation()
a = (1e-6 + w**3) * inner(stress(TrialFunction(U)), grad(v)) * dx(degree=3)
load = conditional(abs(y - 0.33) < 0.05, -1, 0) * v[1] * ds(2, degree=3)
solve(a == load, u, DirichletBC(U, 0, 4))
von_mises = sqrt(1.5 * inner(stress(u), stress(u)) - 0.5 * tr(stress(u)) ** 2)
control = Control(w)
strength = AtMost(ReducedFunctional(peak(von_mises, inside=w * free), control), limit)
volume = ReducedFunctional(assemble(w * dx), control)
pause_annotation()

options = {"solid": [KEPT], "void": [EMPTY]}
design = minimize(volume, method="HomotopyTR", constraints=strength, options=options)
shape = result_of(design).shape
plot.design(shape, "output/l_bracket.png")
shape.write("output/l_bracket.dxf")
PETSc.Sys.Print(f"The peak stress is {shape.constraint_values[0]:.3g}, for a limit of {limit}.")
