"""The part's stage under sizes and rules, with scalars and materials, and as j changes."""

import numpy as np
import pytest
from cases import (
    ball_problem,
    conduction,
    control_on,
    distance,
    optimise,
    sharp_on,
    taped,
    unstructured_square,
)
from firedrake import *
from firedrake.adjoint import *
from stored_runs import with_a_scalar, with_two_materials

from benchmarks.judges import inspection
from benchmarks.judges.inspection import photograph
from firedrake_htr import C0


def best(density, **options):
    """The part for j = ∫ density(x, y) w."""
    mesh = unstructured_square(20)
    rf = taped(
        lambda w: assemble(density(*SpatialCoordinate(mesh)) * w * dx(degree=3)), control_on(mesh)
    )
    result = optimise(rf, finish="part", gamma=1e-4, **options)
    assert result.success and result.shape.as_built
    return result.shape


@pytest.mark.parallel([1, 2])
def test_a_strip_that_would_be_thinner_has_just_the_least_width():
    shape = best(lambda x, y: min_value((y - 0.5) ** 2 / 0.06**2 - 1, 0.2), min_width=0.2)
    assert shape.min_width == pytest.approx(0.2, rel=0.05)
    assert 0.19 < shape.volume < 0.22


@pytest.mark.parallel([1, 2])
def test_a_mirrored_part_is_the_ellipse_that_both_sides_ask_for():
    shape = best(
        lambda x, y: sqrt((x - 0.3) ** 2 + (y - 0.5) ** 2) - 0.35, mirror=[((0.5, 0.5), (1, 0))]
    )
    assert shape.volume == pytest.approx(np.pi * 0.35 * np.sqrt(0.35**2 - 0.2**2), rel=0.03)
    image = photograph(shape.level_set, 1 / 160)
    assert inspection.difference(image, np.flip(image, 0)) < 0.01


def test_a_printed_part_keeps_a_foot_on_the_floor():
    shape = best(lambda x, y: (x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.35**2, overhang=((0, 1), 55))
    solid = sharp_on(shape, 0)
    y = SpatialCoordinate(solid.function_space().mesh())[1]
    assert assemble(conditional(y < 1e-9, solid, 0) * ds) > 0.3 / 20
    assert inspection.unsupported(photograph(shape.level_set, 1 / 160), 1, 60) < 0.001


@pytest.mark.parallel([1, 2])
def test_a_scalar_is_fitted_to_the_sharp_part():
    result = with_a_scalar(finish="part")
    assert result.success and result.scalars == pytest.approx([2], rel=0.01)
    assert np.sqrt(result.shape.volume / np.pi) == pytest.approx(0.3, abs=0.1 / 12)


@pytest.mark.parallel([1, 2])
def test_two_materials_share_their_boundary():
    """The core is the cheaper up to r = 0.2, and the ring pays up to r = 0.4."""
    core, ring = with_two_materials(finish="part").shapes
    assert core.volume + ring.volume == pytest.approx(np.pi * 0.4**2, rel=0.03)
    assert core.volume == pytest.approx(np.pi * 0.2**2, rel=0.15)
    assert ring.perimeter == pytest.approx(core.perimeter + 2 * np.pi * 0.4, rel=0.02)


def test_a_callback_that_never_stops_changing_j_ends_with_the_present_j():
    mesh, radius = UnitSquareMesh(12, 12), Constant(0.35)
    rf = taped(lambda w: assemble((distance(mesh) - radius) * w * dx(degree=3)), control_on(mesh))

    def creep(_):
        radius.assign(float(radius) + 1e-4)

    result = optimise(rf, creep, finish="part", gamma=1e-3, maxiter=300)
    fitted = result.shape.mesh()
    built = assemble((distance(fitted) - radius) * dx(1, degree=5))
    assert result.success and result.shape.j == pytest.approx(built, rel=1e-4)


def test_a_budget_is_never_exceeded():
    problem = conduction(UnitSquareMesh(8, 8))
    result = optimise(problem.rf, constraints=problem.budget, gamma=0.2, finish="part")
    assert 0.4 - 1e-7 < result.shape.volume <= 0.4


def test_the_multiplier_is_what_more_material_is_worth_to_the_part():
    """The disc has the radius 0.3, where each unit of area gains 0.05, less its boundary's cost."""
    rf = ball_problem(UnitSquareMesh(16, 16))
    budget = UFLInequalityConstraint((np.pi * 0.09 - rf.controls[0].control) * dx, rf.controls[0])
    result = optimise(rf, constraints=budget, gamma=1e-3, finish="part")
    assert result.multipliers == pytest.approx([0.05 - 1e-3 * C0 / 0.3], rel=0.03)
