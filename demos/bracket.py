"""The lightest aluminium bracket under limits on deflection and stress: free, cast and printed.

It goes from a STEP file to STEP files, and needs the extra `cad`. Lengths are in mm, forces in N,
and stresses in MPa. DEMO_N is the number of cells through the thickness.
"""

import os
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *
from matplotlib.figure import Figure

from firedrake_htr import AtMost, mesh_from_step, peak, plot, result_of

size = 36 / int(os.environ.get("DEMO_N", 6))
YOUNG, POISSON, DENSITY = 70e3, 0.33, 2.7e-3  # The density is in g/mm³.
BOLTS, PIN = 1, 2  # The markers of the bores, and of the rings around them.
LOADS = [(0, -8e3, 0), (0, 0, 2e3)]  # The pin is pulled down, or pushed sideways.
DEFLECTION, STRESS = 0.15, 80.0


def stress(u):
    """That of solid aluminium at this strain."""
    swelling = POISSON / (1 - 2 * POISSON) * div(u) * Identity(3)
    return YOUNG / (1 + POISSON) * (sym(grad(u)) + swelling)


bores = {BOLTS: [(15, 15, 18), (15, 57, 18)], PIN: (105, 36, 18)}  # Points on their axes.
space = Path(__file__).with_name("bracket.step")
mesh = mesh_from_step(space, size, faces=bores, layers={BOLTS: 4, PIN: 4})
U, bore = VectorFunctionSpace(mesh, "CG", 1), assemble(1 * ds(PIN, domain=mesh))
w, v = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5), TestFunction(U)
# The stress in the rings depends on how the bolts and the pin fit, so it is left out.
free = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
for ring in (BOLTS, PIN):
    free.interpolate(Constant(0), subset=mesh.cell_subset(ring))

continue_annotation()
stiffness = (1e-6 + w**3) * inner(stress(TrialFunction(U)), grad(v)) * dx(degree=3)
control, limits, stresses = Control(w), [], []
for force in map(Constant, LOADS):
    u = Function(U)
    solve(stiffness == dot(force / bore, v) * ds(PIN), u, DirichletBC(U, 0, BOLTS))
    deflection = assemble(dot(force / sqrt(dot(force, force)), u) / bore * ds(PIN))
    limits.append(AtMost(ReducedFunctional(deflection, control), DEFLECTION))
    stresses.append(sqrt(1.5 * inner(dev(stress(u)), dev(stress(u)))))
limits.append(AtMost(ReducedFunctional(peak(stresses, inside=w * free), control), STRESS))
mass = ReducedFunctional(assemble(DENSITY * w * dx), control)
pause_annotation()

PROCESSES = {
    "free": {"min_width": 8},
    "cast": {"draw": [(0, 0, 1), (0, 0, -1)]},
    "printed": {"overhang": ((0, 0, 1), 45)},
}
results = {}
for name in os.environ.get("DEMO_PROCESSES", "free cast printed").split():
    mass(w)  # A run starts from the design that is on the tape.
    options = {"solid": [BOLTS, PIN], **PROCESSES[name]}
    results[name] = result_of(minimize(mass, "HomotopyTR", constraints=limits, options=options))
    results[name].shape.write(f"output/bracket_{name}.step")

captions = {}
for name, result in results.items():
    down, sideways, highest = result.shape.constraint_values
    caption = f"{name}: {result.shape.j:.0f} g\n{down:.3f} mm, {sideways:.3f} mm, {highest:.1f} MPa"
    PETSc.Sys.Print(caption.replace("\n", "; "))
    captions[caption] = result.shape
figure = Figure(figsize=(12, 4), layout="constrained")
for k, (caption, shape) in enumerate(captions.items(), start=1):
    plot.design(shape, title=caption, axes=figure.add_subplot(1, 3, k, projection="3d"))
if COMM_WORLD.rank == 0:
    figure.savefig("output/bracket.png", dpi=110)
