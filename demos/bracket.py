"""The lightest aluminium bracket under limits on deflection and stress: free, cast and printed.

Lengths are in mm, forces in N, and stresses in MPa. The mesh is made by meshes/bracket.py, which
needs `pip install gmsh`. DEMO_N is the number of cells through the thickness.
"""

import os
import subprocess
import sys
from pathlib import Path

from firedrake import *
from firedrake.adjoint import *
from matplotlib.figure import Figure

from firedrake_htr import AtMost, minimize_adaptive, plot, result_of

n = int(os.environ.get("DEMO_N", 8))
YOUNG, POISSON, DENSITY = 70e3, 0.33, 2.7e-3  # The density is in g/mm³.
HOLES, RING, BOLTS, PIN = [(15, 15), (15, 57), (105, 36)], 10.01, 1, 2
LOADS = [(0, -8e3, 0), (0, 0, 2e3)]  # The pin is pulled down, or pushed sideways.
DEFLECTION, STRESS = 0.15, 60.0
CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

meshes = Path(__file__).parent / "meshes"
path = meshes / f"bracket_{n}.msh"
if not path.exists():
    path = Path("output") / path.name
    if COMM_WORLD.rank == 0:
        path.parent.mkdir(exist_ok=True)
        subprocess.run([sys.executable, meshes / "bracket.py", str(36 / n), path], check=True)
    COMM_WORLD.barrier()


def stress(u):
    """That of solid aluminium at this strain."""
    swelling = POISSON / (1 - 2 * POISSON) * div(u) * Identity(3)
    return YOUNG / (1 + POISSON) * (sym(grad(u)) + swelling)


def build(mesh):
    V, U = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
    x, y, _ = SpatialCoordinate(mesh)
    rings = sum(conditional((x - a) ** 2 + (y - b) ** 2 < RING**2, 1, 0) for a, b in HOLES)
    kept, bore = Function(V).interpolate(rings), float(assemble(1 * ds(PIN, domain=mesh)))
    w, v = Function(V).assign(0.5), TestFunction(U)
    control, deflections, peaks = Control(w), [], 0

    u, traction, clamp = Function(U), Function(U), DirichletBC(U, 0, BOLTS)
    stiffness = (1e-6 + w**3) * inner(stress(TrialFunction(U)), grad(v)) * dx(degree=3)
    # With a constant Jacobian the load cases share their factors when a shape is verified, too.
    load = dot(traction, v) * ds(PIN)
    elasticity = LinearVariationalProblem(stiffness, load, u, clamp, constant_jacobian=True)
    solver = LinearVariationalSolver(elasticity, solver_parameters=CHOLESKY)
    for force in map(Constant, LOADS):
        traction.interpolate(force / bore)
        solver.solve()
        deflections.append(assemble(dot(force / sqrt(dot(force, force)), u) / bore * ds(PIN)))
        von_mises_squared = 1.5 * inner(dev(stress(u)), dev(stress(u)))
        # The factor w lets a member vanish.
        peaks += assemble((w * von_mises_squared / STRESS**2) ** 4 * dx(degree=2))
    norm = STRESS * (peaks / 1000) ** (1 / 8)  # It is the peak, if that fills 1 cm³.

    limits = [AtMost(ReducedFunctional(each, control), DEFLECTION) for each in deflections]
    limits.append(AtMost(ReducedFunctional(norm, control), STRESS))
    mass = ReducedFunctional(assemble(DENSITY * w * dx), control)
    return MinimizationProblem(mass, [(kept, 1)], limits)


PROCESSES = {
    "free": {"min_width": max(8, 50 / n)},
    "cast": {"draw": [(0, 0, 1), (0, 0, -1)]},
    "printed": {"overhang": ((0, 0, 1), 45)},
}
results = {}
for name in os.environ.get("DEMO_PROCESSES", "free cast printed").split():
    results[name] = result_of(minimize_adaptive(build, Mesh(str(path)), 0, PROCESSES[name]))
    results[name].shape.write(f"output/bracket_{name}.3mf")

captions = {}
for name, result in results.items():
    down, sideways, peak = result.verified_constraint_values
    caption = f"{name}: {result.verified_j:.0f} g\n{down:.3f} mm, {sideways:.3f} mm, {peak:.1f} MPa"
    PETSc.Sys.Print(caption.replace("\n", "; "))
    captions[caption] = result.shape
figure = Figure(figsize=(12, 4), layout="constrained")
for k, (caption, shape) in enumerate(captions.items(), start=1):
    plot.design(shape, title=caption, axes=figure.add_subplot(1, 3, k, projection="3d"))
if COMM_WORLD.rank == 0:
    figure.savefig("output/bracket.png", dpi=110)
