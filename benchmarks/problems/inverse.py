"""Three inverse problems, whose data come from a mesh three times as fine and carry noise.

Each takes the noise as a share of the signal, which is the change that the objects cause.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.spatial
from firedrake import Function, conditional, ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_htr.problems import acoustic_lens
from firedrake_htr.problems.taping import SelfContainedFunctional
from firedrake_htr.problems.wave_block import block_misfit
from firedrake_htr.tape.recording import own_tape

from .structures import DIRECT

FINER = 3


@dataclass
class Inverse:
    """`noise` is j of the noise alone. `inside` is the true shape, as a condition on x."""

    rf: Any
    noise: float
    inside: Any

    def error(self, shape):
        """The area that is misplaced, over the true area."""
        true = conditional(self.inside(fd.SpatialCoordinate(shape.level_set)), 1, 0)
        wrong = abs(conditional(shape.level_set > 0, 1, 0) - true)
        return fd.assemble(wrong * dx(degree=20)) / fd.assemble(true * dx(degree=20))


def objects(seed, centres, size):
    """A blob about each centre, with two or three lobes."""
    rng = np.random.default_rng(seed)
    blobs = [
        fd.Constant(
            [*(c + rng.uniform(-0.2, 0.2, 2) * size), size * rng.uniform(0.8, 1.2) * 0.7**k]
        )
        for k, c in enumerate(np.array(centres))
    ]
    lobes = [fd.Constant([2 + (seed + k) % 2, rng.uniform(0, 6)]) for k in range(len(blobs))]

    def inside(x):
        depth = -1
        for blob, lobe in zip(blobs, lobes, strict=True):
            a, b = x[0] - blob[0], x[1] - blob[1]
            radius = blob[2] * (1 + 0.25 * fd.cos(lobe[0] * fd.atan2(b, a) + lobe[1]))
            depth = fd.max_value(depth, radius - fd.sqrt(a**2 + b**2))
        return depth > 0

    return inside


def source(level, seed=0, n=40, start=0.5):
    """−Δu/50 + u = w, with u measured at every node."""

    def state(w, V):
        u, v, found = fd.TrialFunction(V), fd.TestFunction(V), Function(V)
        fd.solve((inner(grad(u), grad(v)) / 50 + u * v) * dx == w * v * dx, found)
        return found

    return _posed(state, lambda w: w, (), dx, level, seed, n, start)


def resistivity(w, contrast=10):
    """A conductivity whose inverse is linear in w."""
    return 1 / (1 - (1 - 1 / contrast) * w)


def conductivity(level, seed=0, n=32, start=0.5, law=resistivity):
    """Four patterns of current through the sides, where the potential is measured too."""

    def state(k, V):
        u, v, found = fd.TrialFunction(V), fd.TestFunction(V), Function(V)
        x, y = fd.SpatialCoordinate(V.mesh())
        angle = fd.atan2(y - 0.5, x - 0.5)
        currents = fd.as_vector([m * f(m * angle) for m in (1, 2) for f in (fd.cos, fd.sin)])
        a = k * inner(grad(u), grad(v)) * dx(degree=1) + 0.1 * inner(u, v) * ds
        fd.solve(a == inner(currents, v) * ds(degree=4), found, solver_parameters=DIRECT)
        return found

    return _posed(state, law, (4,), ds, level, seed, n, start)


def _posed(state, law, components, measure, level, seed, n, start):
    inside = objects(seed, [(0.34, 0.62), (0.72, 0.28)], 0.18)
    meshes = [fd.UnitSquareMesh(k, k) for k in (n, FINER * n)]
    V, fine = (
        fd.VectorFunctionSpace(m, "CG", 1, dim=components[0])
        if components
        else fd.FunctionSpace(m, "CG", 1)
        for m in meshes
    )
    truth = _cells(meshes[1], inside)
    change = state(law(truth), fine)
    change.assign(change - state(law(truth.zero()), fine))
    signal, noise = fd.assemble(fd.interpolate(change, V)), Function(V)
    # By position, so that the noise is the same on any number of ranks.
    grid = np.random.default_rng(seed).normal(size=(n + 1, n + 1, *components))
    noise.dat.data_wo[:] = grid[*np.rint(n * meshes[0].coordinates.dat.data_ro.T).astype(int)]

    def squared(u):
        return fd.assemble(inner(u, u) * measure)

    w = Function(fd.FunctionSpace(meshes[0], "CG", 1))
    scale = level * np.sqrt(squared(signal) / squared(noise))
    measured = state(law(w), V)
    measured.dat.data[:] += signal.dat.data_ro + scale * noise.dat.data_ro
    w.assign(start)
    with own_tape():
        rf = ReducedFunctional(squared(state(law(w), V) - measured), Control(w))
    return Inverse(rf, level**2 * squared(signal), inside)


def lens(level, seed=0, n=48, start=0.5):
    """The paper's lens for 1.2 seconds of a slower pulse, heard above it and at the sides."""
    inside = objects(seed, [(0.0, 0.3)], 0.45)
    settings = {
        "steps": 60,
        "final_time": 1.2,
        "wavelet": lambda t: (1 - 2 * (7 * (t - 0.3)) ** 2) * np.exp(-((7 * (t - 0.3)) ** 2)),
        "sources": lambda x, y: fd.exp(-30 * (y + 0.8) ** 2),
        "observed": lambda x, y: fd.Or(abs(x) > 0.95, abs(y - 1.1) < 0.04),
        "target": 0.0,
    }
    coarse, fine = (acoustic_lens(k, **settings)._stepper for k in (n, FINER * n))
    V, F = coarse.wave.space, fine.wave.space
    truth = Function(F).assign(0)
    truth.dat.data_wo[:] = (
        fd.assemble(_cells(F.mesh(), inside) * fd.TestFunction(F) * dx).dat.data_ro
        / fd.assemble(fd.TestFunction(F) * dx).dat.data_ro
    )
    change = fine.states(truth).copy() - fine.states(Function(F))
    signal, w = change[:, _shared_nodes(V.mesh(), F.mesh())], Function(V)
    water, noise = coarse.states(w).copy(), np.random.default_rng(seed).normal(size=signal.shape)
    power = coarse.misfit(w, water + signal)
    measured = water + signal + level * np.sqrt(power / coarse.misfit(w, water + noise)) * noise
    w.assign(start)
    with own_tape():
        rf = SelfContainedFunctional(block_misfit(coarse, w, measured), Control(w))
    return Inverse(rf, level**2 * power, inside)


def _cells(mesh, inside):
    cells = Function(fd.FunctionSpace(mesh, "DG", 0))
    return cells.interpolate(conditional(inside(fd.SpatialCoordinate(mesh)), 1, 0))


def _shared_nodes(coarse, fine):
    """The fine mesh's number for each node of the coarse one."""
    return scipy.spatial.KDTree(fine.coordinates.dat.data_ro).query(coarse.coordinates.dat.data_ro)[
        1
    ]


PROBLEMS = {"source": source, "conductivity": conductivity, "lens": lens}
