"""A lump on a wall that carries nothing is cut off, and one that carries something stays."""

import pytest
from cases import control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import AtMost


def bar_with_a_post(mesh):
    x, y = SpatialCoordinate(mesh)
    depth = max_value(0.15 - abs(y - 0.5), min_value(0.08 - abs(x - 0.5), y - 0.5))
    return optimise(taped(lambda w: assemble(-depth * w * dx(degree=3)), control_on(mesh))).shape


def lightest_conductor(feed):
    """Heat enters on the right, and by `feed` in the middle of the top. It leaves on the left."""
    mesh = UnitSquareMesh(20, 20)
    start, w, (x, y) = bar_with_a_post(mesh), control_on(mesh), SpatialCoordinate(mesh)

    def resistance(w):
        T, v = Function(w.function_space()), TestFunction(w.function_space())
        right, top = (conditional(abs(z - 0.5) < 0.05, 10, 0) for z in (y, x))
        load = right * v * ds(2) + Constant(feed) * top * v * ds(4)
        flow = (1e-5 + w**3) * inner(grad(T), grad(v)) * dx
        solve(flow - load == 0, T, DirichletBC(T.function_space(), 0, 1))
        return assemble(action(load, T))

    limit = AtMost(taped(resistance, w), 4.0)
    volume = taped(lambda w: assemble(w * dx), w)
    return optimise(volume, constraints=limit, finish="part", start=start)


def on_the_top(shape):
    solid = Function(FunctionSpace(mesh := shape.mesh(), "DG", 0))
    return assemble(solid.interpolate(Constant(1), subset=mesh.cell_subset(1)) * ds(4))


@pytest.mark.parallel([1, 2])
def test_an_idle_post_goes_and_leaves_a_plain_bar():
    """A bar of the width b has the resistance 1 / b, and a little more where the heat enters."""
    result = lightest_conductor(feed=0)
    assert result.success and on_the_top(result.shape) == 0 and result.shape.pieces == 1
    assert 0.25 < result.shape.volume < 0.27


def test_a_post_that_carries_a_little_stays():
    result = lightest_conductor(feed=0.05)
    assert result.success and on_the_top(result.shape) >= 0.09
