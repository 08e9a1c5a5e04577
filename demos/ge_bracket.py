# %% [markdown]
# # The GE jet engine bracket, from STEP to STEP
#
# The lightest titanium bracket under four loads, from the challenge of GE and GrabCAD of 2013.
# Its geometry is for non-commercial use. Take the design space from the dolfiny project, which has
# it along the axes with a ring around each bolt, and run `python ge_bracket.py PATH`. In a
# notebook, set `path` below. Lengths are in mm, forces in N and stresses in MPa.

# %%
import os
import sys

from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import AtMost, mesh_from_step, peak, plot, result_of

path, size = sys.argv[-1], float(os.environ.get("DEMO_SIZE", 3.5))
YOUNG, POISSON, STRENGTH, WALL = 113_800, 0.342, 903, 1.27
BOLTS, PIN = 1, 2
bolts = [(0, 0, 4), (0, -38.11, 4), (-148.06, 18.46, 4), (-148.06, -33.61, 4)]
pin = [(-88.32, -56.85, 44.64), (-59.74, -56.85, 44.64)]

# A point on its axis picks a bore, and the ring around it. The pin's bores get a layer of 2 mm.
mesh = mesh_from_step(path, size, {BOLTS: bolts, PIN: pin}, bodies={BOLTS: bolts}, layers={PIN: 2})

# %%
U, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
w, v = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5), TestFunction(U)
area, middle, arm = assemble(1 * ds(PIN, domain=mesh)), -74.03, 14.29
forces = [(0, 0, 35_586), (0, -37_810, 0), (0, -28_276, 31_404)]
forces = [*map(Constant, forces), sign(x[0] - middle) * Constant((0, 564_924 / arm, 0))]
# The challenge does not judge the stress beside the bolts and the pin.
mask = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
mask.interpolate(Constant(0), subset=mesh.cell_subset(PIN))
for a, b, _ in bolts:
    mask = conditional((x[0] - a) ** 2 + (x[1] - b) ** 2 < 10**2, 0, mask)


def stress(u):
    swelling = POISSON / (1 - 2 * POISSON) * div(u) * Identity(3)
    return YOUNG / (1 + POISSON) * (sym(grad(u)) + swelling)


continue_annotation()
stiffness, stresses = (1e-6 + w**3) * inner(stress(TrialFunction(U)), grad(v)) * dx, []
for force in forces:
    u = Function(U)
    solve(stiffness == dot(force / area, v) * ds(PIN), u, DirichletBC(U, 0, BOLTS))
    stresses.append(sqrt(1.5 * inner(dev(stress(u)), dev(stress(u)))))
volume = ReducedFunctional(assemble(w * dx), Control(w))
highest = ReducedFunctional(peak(stresses, inside=w * mask), Control(w))
pause_annotation()

# %%
options = {"solid": [BOLTS, PIN], "min_width": WALL}
limit = AtMost(highest, STRENGTH)
result = result_of(minimize(volume, "HomotopyTR", constraints=limit, options=options))

# %%
result.save("output/ge_bracket.h5")
result.shape.write("output/ge_bracket.step")
plot.interactive(result.shape, path="output/ge_bracket.html")
