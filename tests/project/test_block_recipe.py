"""The custom Block of docs/inverse.md."""

import re

import numpy as np
import pytest
from cases import ROOT, control_on, distance, optimise, taped
from firedrake import *
from firedrake.adjoint import *


def test_the_recipe_is_the_plain_tape_and_finds_a_disc():
    text, recipe = (ROOT / "docs" / "inverse.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[-1], recipe)
    mesh = UnitSquareMesh(16, 16)
    w, (x, y) = control_on(mesh, 0.3), SpatialCoordinate(mesh)
    V, fluxes = w.function_space(), [Function(w).interpolate(f) for f in (x - 0.5, y - 0.5)]

    def state(w, flux):
        u, v, found = TrialFunction(V), TestFunction(V), Function(V)
        a = (inner(grad(u), grad(v)) / (1 - 0.9 * w) + u * v) * dx(degree=2)
        solve(a == flux * v * ds, found)
        return found

    truth = Function(V).interpolate(conditional(distance(mesh, 0.4) < 0.25, 1, 0))
    data, towards = [state(truth, flux) for flux in fluxes], Function(V).interpolate(x * y)
    with set_working_tape():
        pairs = list(zip(fluxes, data, strict=True))
        plain = taped(lambda w: 3 * sum(assemble((state(w, f) - d) ** 2 * ds) for f, d in pairs), w)
        value, slope = plain(towards), plain.derivative().dat.data_ro
    rf = taped(lambda w: 3 * recipe["misfit"](w, fluxes, data), w)
    assert rf(towards) == pytest.approx(value)
    assert np.allclose(rf.derivative().dat.data_ro, slope, 1e-8, 1e-14)
    assert taylor_test(rf, w, towards) > 1.9
    result = optimise(rf, gamma=1e-5)
    assert result.success and norm(result.design - truth, "L1") < 0.25 * norm(truth, "L1")
