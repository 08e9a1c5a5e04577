# %% [markdown]
# # Shapes from measured data: electrical impedance tomography
#
# A tank of water holds resistive and conductive objects. Currents go in through 32 electrodes on
# its wall, and from the voltages there we find both kinds.
#
# `python demos/tomography.py IN OUT` reads `ref.mat` and every `dataK.mat` of the Kuopio
# Tomography Challenge 2023 from the folder IN, and writes `K.mat` and `K.png` to OUT. With no
# arguments it simulates a target. `docs/index.md` has the source of the data.

# %%
import argparse
import os
import sys
from pathlib import Path

import numpy as np
import scipy.io
from eit import files, images, simulate, water
from eit.misfit import Misfit, taped
from eit.tank import RADIUS, Tank, disc
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import plot, result_of

N = int(os.environ.get("DEMO_N", 24))  # Cells along a radius.

# %% [markdown]
# ## 1. The material law
#
# Current flows along an insulator and across a conductor. So a grey rim has the right effect if
# the first lowers the conductivity in proportion, and the second its inverse.


# %%
def conductivity(resistive, conductive):
    return (1 - 0.999 * resistive) / (1 - 0.999 * conductive)


# %% [markdown]
# ## 2. The misfit
#
# `eit/tank.py` has the PDE, and `eit/misfit.py` makes one pyadjoint `Block` of its 32 solves. The
# misfit is ½ χ² of the change from water alone, under all the errors in `eit/errors.py`.


# %%
def misfit_of(reference, recording, n=N):
    mesh = disc(n)
    V = FunctionSpace(mesh, "CG", 1)
    fields, controls = [Function(V), Function(V)], [Function(V), Function(V)]
    misfit = Misfit(Tank(mesh, conductivity(*fields)), reference, recording)
    with set_working_tape():
        continue_annotation()
        rf = ReducedFunctional(taped(misfit, fields, controls), [Control(w) for w in controls])
        pause_annotation()
    return rf


# %% [markdown]
# ## 3. One call
#
# The two materials are exclusive, and keep clear of the wall. γ is chosen from a path of values.
# χ² has no units, so one list serves every target, and it ends before noise could pay for a piece.


# %%
def reconstruct(reference, recording, n=N):
    rf = misfit_of(reference, recording, n)
    V = rf.controls[0].function_space()
    x = SpatialCoordinate(V.mesh())
    room = Function(V).interpolate(conditional(dot(x, x) < (0.95 * RADIUS) ** 2, 1, 0))
    # The score is of pixels, so the shape on this mesh will do.
    options = {"exclusive": True, "finish": "draft", "verbose": False}
    options["path"] = [1e4, 3e3, 1e3, 300, 100]
    return result_of(minimize(rf, "HomotopyTR", bounds=[[0, 0], [room, room]], options=options))


def report(name, reference, recording, truth, out):
    result = reconstruct(reference, recording)
    found = images.image(result.shapes)
    scipy.io.savemat(out / f"{name}.mat", {"reconstruction": found})
    images.picture(found, truth).savefig(out / f"{name}.png", dpi=100)
    score = None if truth is None else images.score(truth, found)
    scored = "" if score is None else f"score {score:.3f}, "
    gamma, seconds = result.parameters["gamma"], result.times["total"]
    print(f"{name}: {scored}gamma {gamma:g}, {result.status} in {seconds:.0f} s", flush=True)
    return result, score


# %% [markdown]
# ## 4. Your files, or a simulated target
#
# Every file is checked first, and so is the fit of the water alone. Under `mpiexec` the ranks share
# out the targets.


# %%
def main(arguments):
    parser = argparse.ArgumentParser(description="Find the objects in a tank of water.")
    parser.add_argument("IN", nargs="?", help="the folder of ref.mat and dataK.mat")
    parser.add_argument("OUT", nargs="?", type=Path, help="the folder for K.mat and K.png")
    given = parser.parse_args(arguments)
    if given.IN and not given.OUT:
        parser.error("name the folder OUT too")
    out = given.OUT or Path("output")
    try:
        reference, targets = files.read_folder(given.IN) if given.IN else simulated()
        water.check(reference)
        files.prepare(out)
    except files.BadData as error:
        sys.exit(f"tomography.py: {error}")
    own = list(targets)[COMM_WORLD.rank :: COMM_WORLD.size]
    done = [report(name, reference, *targets[name], out) for name in own]
    scores = COMM_WORLD.allreduce([score for _, score in done if score is not None])
    if len(scores) > 1:
        PETSc.Sys.Print(f"{len(scores)} scores: mean {np.mean(scores):.3f}, sum {sum(scores):.2f}")
    return done[-1][0] if done else None


def simulated():
    rng = np.random.default_rng(3)
    truth = simulate.random_target(rng, objects=3)
    reference, recording = simulate.recordings(rng, truth, 2 * N)
    return reference, {"tomography": (recording, truth)}


# %%
result = (
    main([] if "ipykernel" in sys.modules else sys.argv[1:]) if __name__ == "__main__" else None
)
result and plot.gamma_path(result)
