"""Gaps and necks that the mesh misrepresents, and a design that would rely on one."""

import dataclasses
from contextlib import closing

import numpy as np
import pytest
from cases import control_on, optimise
from firedrake import *
from firedrake.adjoint import *

from benchmarks.common import feasible_set
from benchmarks.judges.as_built import on_its_fitted_mesh
from benchmarks.problems.suite import SUITE
from firedrake_htr import AtMost, ConvergenceWarning
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.stages.shape import false_joints


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("side", [1, -1])
def test_a_slit_in_a_ring_is_narrow_and_a_wedge_or_a_wide_slit_is_not(side):
    space = FunctionSpace(UnitSquareMesh(32, 32, quadrilateral=True), "CG", 1)
    with closing(PhaseField.of(space)) as field, closing(Cells(field)) as cells:
        shapes, (x, y) = Shapes.of(feasible_set(field), cells), cells.coordinates.T - 0.5
        ring = 0.1 - np.abs(np.hypot(x, y) - 0.28)

        def narrow(phi):
            return false_joints.narrows(shapes, shapes.cut(-side * phi), side)

        def slit(width):
            return np.minimum(ring, np.maximum(np.abs(y) - width / 2, -x))

        found = narrow(slit(0.8 / 32))
        assert field.ranks.count(found & (y == 0) & (ring > 0)) >= 6
        assert not field.ranks.count(found & (np.hypot(x - 0.28, y) > 0.2))
        assert not field.ranks.count(narrow(slit(3 / 32)) | narrow(np.abs(y) - 0.2 * x))


@pytest.mark.parallel([1, 2])
def test_an_arm_that_stops_short_of_a_wall_is_a_false_contact_even_in_a_corner():
    space = FunctionSpace(UnitSquareMesh(16, 16), "CG", 1)
    with closing(PhaseField.of(space)) as field, closing(Cells(field)) as cells:
        shapes, (x, y) = Shapes.of(feasible_set(field), cells), cells.coordinates.T
        for middle in (0.5, 1.0):
            for start, false in ((0.1 / 16, True), (-1, False), (2 / 16, False)):
                arm = np.minimum(0.2 - np.abs(y - middle), x - start)
                found = false_joints.false_contacts(shapes, shapes.cut(arm))
                assert field.ranks.count(found & (x == 0) & (y == middle)) == false
                assert not field.ranks.count(found & (x > 0))


@pytest.mark.parallel([1, 2])
def test_a_slit_is_judged_by_its_own_cells_on_a_graded_mesh():
    mesh = UnitSquareMesh(40, 40, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[:] = np.where(x < 0.75, x / 7.5, 0.1 + 3.6 * (x - 0.75))  # Cells of 1/300, and of 0.09.
    space = FunctionSpace(mesh, "CG", 1)
    with closing(PhaseField.of(space)) as field, closing(Cells(field)) as cells:
        shapes, (x, y) = Shapes.of(feasible_set(field), cells), cells.coordinates.T
        for place, cell, narrow in ((0.55, 0.09, 0.8), (0.05, 1 / 300, 0.8), (0.05, 1 / 300, 3)):
            bar = np.minimum(2 * cell - np.abs(y - place), np.abs(x - place) - narrow * cell / 2)
            found = false_joints.narrows(shapes, shapes.cut(bar), -1)
            assert bool(field.ranks.count(found)) == (narrow < 2)


def slender(budget, quadrilateral, **options):
    problem = dataclasses.replace(SUITE["Cantilever"], budget=budget, quadrilateral=quadrilateral)
    posed = problem.taped()
    return problem, optimise(posed.rf, **posed.limits, **options)


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.long
def test_a_low_budget_gives_a_truss_that_is_stiff_as_built(quadrilateral):
    """Two bars from the tip to the corners, which share the budget, have the j below on paper."""
    problem, result = slender(0.12, quadrilateral, finish="part")
    length, section = np.hypot(2, 0.5), 0.12 * 2 / 2 / np.hypot(2, 0.5)
    two_bars = 2 * (0.2 * length) ** 2 * length / section
    assert result.success and result.shape.pieces == 1
    assert on_its_fitted_mesh(problem, result.shape) < 1.1 * two_bars


@pytest.mark.long
@pytest.mark.parametrize(
    ("budget", "quadrilateral", "finish"),
    [(0.06, True, "draft"), (0.065, True, "draft"), (0.05, False, "draft"), (0.05, False, "part")],
)
def test_a_budget_too_low_for_the_mesh_is_not_converged(budget, quadrilateral, finish):
    with pytest.warns(ConvergenceWarning, match="[Rr]efine the mesh"):
        assert slender(budget, quadrilateral, finish=finish)[1].status == "grey"


def actuator(w):
    """Heat comes in at the tip of a clamped plate. Return the tip's motion and its temperature."""
    mesh, dV = w.function_space().mesh(), dx(degree=3)
    tip = conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.1, 5, 0)
    V, U = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
    (t, q), (d, v) = ((TrialFunction(space), TestFunction(space)) for space in (V, U))
    T, u, law = Function(V), Function(U), 1e-4 + w**3
    solve(law * dot(grad(t), grad(q)) * dV == tip * q * ds(2), T, DirichletBC(V, 0, 1))
    stiffness = law / 0.91 * (0.7 * inner(sym(grad(d)), grad(v)) + 0.3 * div(d) * div(v)) * dV
    spring, expansion = 0.01 * tip * d[1] * v[1] * ds(2), w**3 * T * div(v) / 0.7 * dV
    solve(stiffness + spring == expansion, u, DirichletBC(U, 0, 1))
    return assemble(tip * u[1] * ds(2)), assemble(tip * T * ds(2))


def designed():
    w = control_on(RectangleMesh(40, 20, 2, 1, quadrilateral=True), 0.4)
    continue_annotation()
    control = Control(w)
    motion, heat = (ReducedFunctional(j, control) for j in actuator(w))
    pause_annotation()
    budget = UFLInequalityConstraint((0.4 - w) * dx, control)
    return optimise(motion, constraints=[budget, AtMost(heat, 10)])


def built_motion(shape):
    mesh = shape.mesh()
    solid = Function(FunctionSpace(mesh, "DG", 0))
    return actuator(solid.interpolate(Constant(1), subset=mesh.cell_subset(1)))[0]


@pytest.mark.long
def test_an_actuator_moves_as_built():
    result = designed()
    assert result.success and result.shape.pieces == 1
    assert built_motion(result.shape) < 0.5 * result.shape.j < 0


def test_a_joint_that_is_left_unmended_is_reported(monkeypatch):
    monkeypatch.setattr(false_joints, "MENDINGS", 0)
    with pytest.warns(ConvergenceWarning, match=r"relies on .* at \(.*Set min_width"):
        result = designed()
    assert result.status == "grey" and built_motion(result.shape) > 0.5 * result.shape.j
