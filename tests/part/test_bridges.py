"""A gap that interrupts a member is filled, unless it is to stay or j does not mind it."""

import pytest
from cases import control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import *


def bar_from_two_halves(void=1e-5, is_kept=False):
    """Heat passes along a bar of the width 0.3, which has the resistance 1 / 0.3."""
    mesh = UnitSquareMesh(20, 20)
    w, (x, y) = control_on(mesh), SpatialCoordinate(mesh)
    depth = min_value(0.15 - abs(y - 0.5), abs(x - 0.5) - 0.025)
    start = optimise(taped(lambda w: assemble(-depth * w * dx(degree=3)), w), gamma=1e-7).shape
    assert start.pieces == 2

    def resistance(w):
        T, v = Function(w.function_space()), TestFunction(w.function_space())
        load = conditional(abs(y - 0.5) < 0.1, 5, 0) * v * ds(2)
        flow = (void + (1 - void) * w**3) * inner(grad(T), grad(v)) * dx
        solve(flow - load == 0, T, DirichletBC(T.function_space(), 0, 1))
        return assemble(action(load, T))

    rf = taped(resistance, w := control_on(mesh))
    room = Function(w).interpolate(conditional(abs(x - 0.5) < 0.01, int(not is_kept), 1))
    budget = UFLInequalityConstraint((0.3 - w) * dx, rf.controls[0])
    return optimise(rf, None, [(0, room)], budget, finish="part", start=start)


@pytest.mark.parallel([1, 2])
def test_a_broken_bar_is_joined():
    result = bar_from_two_halves()
    assert result.success and result.shape.pieces == 1
    assert result.shape.j == pytest.approx(1 / 0.3, rel=0.04)


@pytest.mark.parametrize("case", [{"is_kept": True}, {"void": 0.5}])
def test_a_gap_stays_if_it_is_fixed_or_costs_little(case):
    assert bar_from_two_halves(**case).shape.pieces == 2
