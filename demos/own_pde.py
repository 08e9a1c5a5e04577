# %% [markdown]
# # Bring your own PDE
#
# Any functional that pyadjoint can differentiate will do, if its control is a scalar CG1 Function
# with values from 0 to 1. Here the PDE is nonlinear: a reactant diffuses in from the boundary,
# and a catalyst, $w = 1$, consumes it. From noisy concentrations we find where the catalyst is.

# %%
import os

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import HomotopyTrustRegionSolver, plot

n = int(os.environ.get("DEMO_N", 48))
mesh = UnitSquareMesh(n, n)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)

# %% [markdown]
# ## 1. Write the PDE so that it can be solved for every w in [0, 1]
#
# The optimiser passes through grey designs on its way to a binary one.


# %%
def concentration(w):
    c, v = Function(V).assign(1.0), TestFunction(V)
    F = inner(grad(c), grad(v)) * dx + 40 * w * c**2 * v * dx
    solve(F == 0, c, bcs=DirichletBC(V, 1, "on_boundary"))
    return c


disc = (x - 0.3) ** 2 + (y - 0.68) ** 2 < 0.15**2
bar = And(abs(x - 0.6) < 0.25, abs(y - 0.27) < 0.09)
truth = Function(V).interpolate(conditional(Or(disc, bar), 1, 0))
measured = concentration(truth)
measured.dat.data[:] += np.random.default_rng(0).normal(0, 2e-3, measured.dat.data.shape)
plot.design(truth, background=measured, title="The data, and the true catalyst")

# %% [markdown]
# ## 2. Record it, and check the derivative
#
# A Taylor rate near 2 shows that the tape holds all of the computation.

# %%
w = Function(V).assign(0.5)
continue_annotation()
rf = ReducedFunctional(assemble((concentration(w) - measured) ** 2 * dx), Control(w))
pause_annotation()

rate = taylor_test(rf, w, Function(V).interpolate(x * y / 10))
assert rate > 1.9
rf(w)  # The optimiser starts where the tape was last evaluated.

# %% [markdown]
# ## 3. Optimise
#
# γ is the price of a boundary. The default suits a j that stays large, such as a compliance. For
# a misfit, `path` runs several values and chooses one.

# %%
options = {"path": True, "verbose": False}
solver = HomotopyTrustRegionSolver(MinimizationProblem(rf), options)
design = solver.solve()
solver.result

# %% [markdown]
# ## 4. Read the result
#
# Trust the design only if the status is `converged`. Any other ending also gives a warning.

# %%
PETSc.Sys.Print(f"Misplaced area: {assemble(abs(design - truth) * dx):.4f}")
solver.result.write_csv("output/own_pde.csv")
shape = solver.result.shape
plot.design(shape, "output/own_pde.png", background=truth, title="Found (line) and true (colour)")

# %%
plot.gamma_path(solver.result)
