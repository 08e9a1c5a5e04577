"""What saves time on a large mesh, forced on small ones and held to the exact methods."""

from contextlib import closing
from dataclasses import replace as changed

import numpy as np
import pytest
from cases import conduction, deblurring, optimise
from firedrake import *
from subproblem_cases import field_on, random_subproblem

from firedrake_htr import C0
from firedrake_htr.subproblems.petsc import solver as petsc


@pytest.fixture
def large(monkeypatch):
    def pretend(rough=True, band=True):
        monkeypatch.setattr(petsc, "ROUGH_FROM", 0 if rough else np.inf)
        monkeypatch.setattr(petsc, "DROPPED", 0 if band else np.inf)

    return pretend


@pytest.mark.parametrize(
    "mesh", ["interval", "triangles", "quadrilaterals", "obtuse", "graded", "tetrahedra"]
)
def test_a_rough_step_is_feasible_and_nearly_as_good_as_the_exact_one(mesh, large):
    large()
    field, found = field_on(mesh, 9), 0
    with closing(petsc.PetscSolver(field.K, field.dim)) as solver:
        for seed in range(40):
            whole = random_subproblem(field, seed, "l2")
            convex = changed(whole, well=0.0)
            least = solver.convex(convex).value
            for problem in (convex, whole):
                if step := solver.rough(problem, None, 0.05, 0.0):
                    region, found = problem.region, found + 1
                    assert region.contains(step.d)
                    assert (region.lower <= step.d).all() and (step.d <= region.upper).all()
                    assert step.value == pytest.approx(problem.value(step.d), rel=1e-8)
                    assert step.value <= 0.9 * least
    assert found >= 40


def objective(result):
    return result.shape.j + result.parameters["gamma"] * C0 * result.shape.perimeter


@pytest.mark.parallel([1, 2])
def test_rough_steps_lead_to_the_same_shape(large):
    results = []
    for rough in (False, True):
        large(rough, band=False)
        results.append(optimise(deblurring(UnitSquareMesh(32, 32)).rf, gamma=1e-3))
    exact, rough = results
    assert rough.success and rough.history != exact.history and rough.shape.pieces == 2
    assert objective(rough) == pytest.approx(objective(exact), rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_shape_steps_on_the_band_are_those_on_the_whole_mesh(large, quadrilateral):
    mesh, results = UnitSquareMesh(32, 32, quadrilateral=quadrilateral), []
    for band in (False, True):
        large(rough=False, band=band)
        problem = conduction(mesh)
        V, (x, y) = problem.w.function_space(), SpatialCoordinate(mesh)
        solid = Function(V).interpolate(conditional(And(x < 0.2, abs(y - 0.5) < 0.2), 1, 0))
        limits = {"constraints": problem.budget, "bounds": [(solid, 1)]}
        results.append(optimise(problem.rf, gamma=2.0, **limits))
    whole, band = ([it for it in found.history if it.stage == "shape"] for found in results)
    assert [it.j for it in band[:3]] == pytest.approx([it.j for it in whole[:3]], rel=1e-4)
    assert objective(results[1]) == pytest.approx(objective(results[0]), rel=1e-3)
    assert results[1].shape.volume <= 0.4 + 1e-9
