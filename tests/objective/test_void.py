"""A large void is left out of the solves where nothing notices, and only there."""

import numpy as np
import pytest
from cases import control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr.checkpoint.nodal_file import read_header

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def wire(poor=1e-6, source=0.0, watched=0.0, parameters=None, newton=False):
    """Heat enters through a patch of one wall, and leaves through the opposite wall."""
    w = control_on(UnitCubeMesh(12, 12, 12), 0.1)
    V, (_, y, z) = w.function_space(), SpatialCoordinate(w.function_space().mesh())

    def resistance(w):
        T, v = Function(V), TestFunction(V)
        patch = conditional(max_value(abs(y - 0.5), abs(z - 0.5)) < 0.08, 1, 0)
        load = patch * v * ds(2, degree=1) + Constant(source) * v * dx
        flow = (Constant(poor) + w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=3)
        equation = action(flow, T) - load == 0 if newton else flow == load
        solve(equation, T, DirichletBC(V, 0, 1), solver_parameters=parameters)
        return assemble(action(load, T) + Constant(watched) * T * dx)

    rf = taped(resistance, w)
    return rf, UFLInequalityConstraint((0.1 - w) * dx, rf.controls[0])


def was_left_out(path):
    return read_header(path)["run"]["stages"]["shape"]["point"]["setting"]["without_void"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("keywords", [{}, {"parameters": MULTIGRID}, {"newton": True}])
def test_the_shape_and_its_j_are_those_with_the_void(folder, keywords):
    rf, budget = wire(**keywords)
    shapes = []

    def watch(iteration):
        shapes.extend([iteration] * (iteration.stage == "shape"))

    result = optimise(rf, watch, constraints=budget, checkpoint=folder / "run.h5")
    assert result.success and was_left_out(folder / "run.h5")
    assert result.j == pytest.approx(rf(result.design), rel=1e-7)
    assert result.shape.j == pytest.approx(rf(shapes[-1].design), rel=1e-4)
    # A straight wire of this volume has the least resistance that any can, but for the patch's.
    heat = (1 / 6) ** 2
    assert heat**2 / 0.1 < result.shape.j < 2.5 * heat**2 / 0.1 and result.shape.pieces == 1


@pytest.mark.parametrize("keywords", [{"source": 1e-4}, {"poor": 0.01}, {"watched": 0.1}])
def test_a_void_that_is_loaded_or_conducts_or_is_watched_stays(folder, keywords):
    rf, budget = wire(**keywords)
    designs = []
    result = optimise(rf, designs.append, constraints=budget, checkpoint=folder / "run.h5")
    assert was_left_out(folder / "run.h5") is False
    assert result.shape.j == pytest.approx(rf(designs[-2].design), rel=1e-9)


def test_a_run_without_its_void_resumes(folder):
    rf, budget = wire()
    whole, saving = optimise(rf, constraints=budget), {"checkpoint": folder / "run.h5"}
    rf(Function(whole.design).assign(0.1))
    optimise(rf, lambda it: it.stage == "shape" and it.predicted > 0, constraints=budget, **saving)
    assert was_left_out(folder / "run.h5")
    resumed = optimise(rf, constraints=budget, resume=True, **saving)
    assert np.allclose([it.j for it in resumed.history], [it.j for it in whole.history], 1e-6, 0)
