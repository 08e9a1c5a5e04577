# %% [markdown]
# # A photonic mode converter that a foundry can make
#
# Light comes along a silicon guide in its first mode, and must leave in the second. We lay out
# the silicon in a square of 1.6 µm, with no feature and no gap below a given size. The device is
# that of Schubert, Cheung, Williamson, Spyra and Alexander, *Inverse design of photonic devices
# with strict foundry fabrication constraints*. All lengths are in µm.

# %%
import os

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import plot, result_of

N = int(os.environ.get("DEMO_N", 80))  # Cells across the square: a multiple of 8.
SIZE = float(os.environ.get("DEMO_SIZE", max(0.16, 3 * 1.6 / N)))
OXIDE, SILICON, GUIDE, WAVELENGTHS = 2.25, 12.25, 0.4, (1.269, 1.291)

# %% [markdown]
# ## 1. The mesh and the modes
#
# Around the square lie 0.2 µm of oxide, and as much of a layer that absorbs. The nodes are placed
# so that the sides of the square and of the guides pass midway between them.

# %%
h = 1.6 / N
cells, edge = 3 * N // 2 + 1, 1.2 + h / 2
mesh = RectangleMesh(cells, cells, edge, edge, -edge, -edge, quadrilateral=True)
V, W = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)


def port(k, order, at):
    """A mode of the guide, on the column of nodes at x = `at`, and its wave number."""
    most = k * np.sqrt(SILICON - OXIDE)

    def mismatch(across):
        return across * GUIDE / 2 - np.arccos(across / most) - order * np.pi / 2

    across = scipy.optimize.brentq(mismatch, 0, most)
    decay, along = np.sqrt(most**2 - across**2), np.sqrt(SILICON * k**2 - across**2)
    core = max_value(min_value(y, GUIDE / 2), -GUIDE / 2)
    profile = cos(Constant(across) * core - Constant(order * np.pi / 2))
    profile *= exp(-Constant(decay) * abs(y - core))
    # The factors give it unit power, and undo the smoothing by the column's hat functions.
    scale = 3 / (2 + np.cos(along * h)) / h / np.sqrt((GUIDE / 2 + 1 / decay) / along)
    column = conditional(abs(x - Constant(at)) < h / 2, Constant(scale), 0)
    return Function(V).interpolate(column * profile)


# %% [markdown]
# ## 2. The wave
#
# The field solves ΔE + k²εE = 0. It is complex, so we write it as two components. The term in h²
# cancels the error in the speed of waves on linear elements.


# %%
def times(a, b):
    return as_vector([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def over(a, b):
    return times(a, as_vector([b[0], -b[1]])) / dot(b, b)


sx, sy = (as_vector([1, 8 * (max_value(abs(s) - 1, 0) / 0.2) ** 2]) for s in (x, y))
stretch = [Function(W).interpolate(s) for s in (over(sy, sx), over(sx, sy), times(sx, sy))]


def wave(w, k, source):
    u, v, E = TrialFunction(W), TestFunction(W), Function(W)
    square = Constant(k**2) * (OXIDE + (SILICON - OXIDE) * w)
    a = sum(dot(times(stretch[i], u.dx(i)), v.dx(i)) for i in range(2))
    a -= square * (dot(times(stretch[2], u), v) + h**2 / 12 * inner(grad(u), grad(v)))
    lu = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "umfpack" if mesh.comm.size == 1 else "mumps",
    }
    solve(a * dx(degree=3) == source * v[0] * dx(degree=3), E, solver_parameters=lu)
    return E


def amplitude(E, mode):
    return [assemble(E[i] * mode * dx(degree=3)) for i in range(2)]


# %% [markdown]
# ## 3. The functional
#
# The specification allows 1% of the power to be reflected, and 11% to be lost. We add up the
# shares of those two that are used, near both ends of the band. A straight guide tells what comes
# in. A symmetric start would convert nothing, and have no slope, so ours is tilted.

# %%
inside = conditional(max_value(abs(x), abs(y)) < 0.8, 1, 0)
guide = Function(V).interpolate(conditional(abs(y) < GUIDE / 2, 1, 0))
lower = Function(V).interpolate((1 - inside) * guide)
upper = Function(V).interpolate(lower + inside)
w = Function(V).interpolate(lower + inside * (0.5 + 0.05 * y))

loss = 0
for k in 2 * np.pi / np.array(WAVELENGTHS):
    source, monitor = port(k, 0, -1 + h / 2), port(k, 0, -1 + 3 * h / 2)
    outlet = port(k, 1, 1 - h / 2)
    incoming = amplitude(wave(guide, k, source), monitor)
    power = incoming[0] ** 2 + incoming[1] ** 2
    continue_annotation()
    E = wave(w, k, source)
    reflected = sum((a - b) ** 2 for a, b in zip(amplitude(E, monitor), incoming, strict=True))
    converted = sum(a**2 for a in amplitude(E, outlet))
    loss += (reflected / power / 0.01 + (1 - converted / power) / 0.11) / len(WAVELENGTHS)
    pause_annotation()

continue_annotation()
rf = ReducedFunctional(loss, Control(w))
pause_annotation()

# %% [markdown]
# ## 4. The design
#
# The ports and the term in h² are made for this grid, and would be wrong on the part's own mesh.
# So the run ends with the shape on the grid.

# %%
options = {"min_width": SIZE, "min_gap": SIZE, "finish": "draft"}
design = minimize(rf, method="HomotopyTR", bounds=(lower, upper), options=options)
shape = result_of(design).shape
print(f"The loss is {shape.j:.3f}")
shape.write("output/mode_converter.gds", unit=1e-6)
field = Function(V).interpolate(wave(design, k, source)[0])
plot.design(shape, "output/mode_converter.png", background=field)
