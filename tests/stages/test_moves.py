"""Moves out of local minima; starts; and material laws under which grey acts as solid."""

import re

import numpy as np
import pytest
from cases import Gate, control_on, distance, diverge, optimal_radius, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from benchmarks.problems.inverse import conductivity, source
from firedrake_htr import C0, ConvergenceWarning

N, PRICE = 40, 0.004
#: So narrow a first width that the homotopy keeps the start's layout.
SHARP = {"eps0": 0.7 / N, "gamma": PRICE / C0}


def around(mesh, x, y=0.5):
    offset = SpatialCoordinate(mesh) - Constant([x, y])
    return sqrt(dot(offset, offset))


def linear(density, inside):
    """j = ∫ density w, from a binary start."""
    w = control_on(density.function_space().mesh())
    w.interpolate(conditional(inside, 1, 0))
    return taped(lambda w: assemble(density * w * dx), w)


def kept(result):
    return [it for it in result.history if it.stage == "move" and it.accepted]


def two_wells(mesh, small):
    """A disc of radius `optimal_radius` about x = 0.27, and one about 0.75 for a `small` radius."""
    return control_on(mesh).interpolate(
        min_value(around(mesh, 0.27) - 0.2, around(mesh, 0.75) - small)
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("hole", [False, True])
def test_a_piece_or_a_hole_opens_where_the_derivative_asks(hole):
    mesh = UnitSquareMesh(N, N)
    density, r = two_wells(mesh, 0.2), around(mesh, 0.27)
    result = optimise(
        linear(density.assign(-density) if hole else density, r > 0.18 if hole else r < 0.18),
        **SHARP,
    )
    assert result.success and len(kept(result)) == 1 and kept(result)[0].actual > 0
    assert result.shape.perimeter == pytest.approx(4 * np.pi * optimal_radius(0.2, PRICE), rel=0.01)


@pytest.mark.parallel([1, 2])
def test_a_piece_that_is_stable_and_does_not_pay_is_dropped():
    """For a radius of 0.14 a disc is a local minimum; it beats none only from √(16 price/3) on."""
    mesh = UnitSquareMesh(N, N)
    inside = Or(around(mesh, 0.27) < 0.18, around(mesh, 0.75) < 0.1)
    result = optimise(linear(two_wells(mesh, 0.14), inside), **SHARP)
    assert 4 * PRICE < 0.14**2 < 16 * PRICE / 3
    assert len(kept(result)) == 1 and result.shape.pieces == 1
    assert result.shape.perimeter == pytest.approx(2 * np.pi * optimal_radius(0.2, PRICE), rel=0.01)


@pytest.mark.parallel([1, 2])
def test_a_piece_changes_its_material():
    mesh = UnitSquareMesh(N, N)
    r, fields = distance(mesh), [control_on(mesh, 0), control_on(mesh, 0)]
    fields[0].interpolate(conditional(r < 0.28, 1, 0))
    continue_annotation()
    j = assemble(((r - 0.3) * fields[0] + (r - 0.345) * fields[1]) * dx(degree=3))
    rf = ReducedFunctional(j, [Control(w) for w in fields])
    pause_annotation()
    result = optimise(rf, exclusive=True, **SHARP)
    assert kept(result) and [shape.pieces for shape in result.shapes] == [0, 1]
    exact = 2 * np.pi * optimal_radius(0.345, PRICE)
    assert result.shapes[1].perimeter == pytest.approx(exact, rel=0.01)


def test_a_neck_that_does_not_pay_is_cut():
    mesh = UnitSquareMesh(N, N)
    x, y = SpatialCoordinate(mesh)
    discs = min_value(around(mesh, 0.2), around(mesh, 0.8))
    bar = And(abs(x - 0.5) < 0.3, abs(y - 0.5) < 0.03)
    density = control_on(mesh).interpolate(
        conditional(discs < 0.13, -1, conditional(bar, -0.06, 1))
    )
    result = optimise(linear(density, Or(discs < 0.13, bar)), **SHARP)
    assert kept(result) and result.shape.pieces == 2


def test_a_refused_move_is_not_tried_again_after_another_was_kept():
    """Both wells ask for a disc, and the solver refuses any design with the more promising one."""
    mesh = UnitSquareMesh(N, N)

    def refuse(w):
        if w.at(0.27, 0.5) > 0.5:
            diverge()

    density, w = two_wells(mesh, 0.19), control_on(mesh, 0)
    result = optimise(
        taped(lambda w: Gate(w, refuse).value + assemble(density * w * dx), w),
        eps0=0.3 / N,
        gamma=PRICE / C0,
    )
    moves = [it.outcome for it in result.history if it.stage == "move"]
    assert moves == ["failed", "accepted"] and result.shape.pieces == 1


def test_a_move_that_fails_leaves_the_shape_as_it_was():
    """The misfit's tangent promises a gain without the disc, and j itself denies it."""
    mesh, seen = UnitSquareMesh(N, N), []
    target = control_on(mesh).interpolate(conditional(distance(mesh) < 0.3, 1, 0))
    rf = taped(lambda w: assemble((w - target) ** 2 * dx), control_on(mesh))
    result = optimise(rf, seen.append, gamma=0.08 / C0)
    moves = [k for k, it in enumerate(seen) if it.stage == "move"]
    assert moves and result.shape.pieces == 1
    for k in moves:
        assert seen[k].outcome == "rejected" and seen[k].actual < 0 and seen[k].j == seen[k - 1].j
        assert errornorm(seen[k].design, seen[k - 1].design) == 0


@pytest.mark.parametrize("posed", [source, conductivity])
@pytest.mark.long
def test_empty_grey_and_full_starts_end_on_one_shape(posed):
    problem, designs = posed(0.1, n=20), []
    w = problem.rf.controls[0].control
    for start in (0, 0.5, 1):
        problem.rf(Function(w).assign(start))
        designs.append(optimise(problem.rf, gamma=problem.noise).design)
    area = assemble(designs[0] * dx)
    assert area > 0.1 and all(norm(other - designs[0], "L1") < 0.05 * area for other in designs)


@pytest.mark.long
def test_a_law_under_which_grey_acts_as_solid_is_named_with_one_that_mends_it():
    def fitted(law):
        problem = conductivity(0.03, n=20, law=law)
        result = optimise(problem.rf, gamma=5 * problem.noise)
        return result.message, problem.error(result.shape)

    message, error = fitted(lambda w: 50**w)
    change = re.search(r"Grey acts as solid.* write (.*) in place of w", message)[1]
    message, mended = fitted(lambda w: 50 ** eval(change, {"w": w}))
    assert "Grey" not in message and mended < 0.7 * error
    with pytest.warns(
        ConvergenceWarning, match="empty, though a faint field fits. Grey acts as solid"
    ):
        fitted(lambda w: 1 + 49 * w)


@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize("k", [1, 4])
def test_the_effect_of_half_a_fill_is_measured(k, hole):
    mesh = UnitSquareMesh(N, N)
    target = control_on(mesh).interpolate(conditional(distance(mesh) < 0.3, 1, 0))

    def misfit(w):
        t = 1 - w if hole else w
        return assemble((Constant(k) * t / (1 + Constant(k - 1) * t) - target) ** 2 * dx(degree=4))

    message = optimise(taped(misfit, control_on(mesh)), gamma=0.01).message
    found = re.search(r"Grey acts as (\w+).* has (\d+)%", message)
    if k == 1:
        assert not found
    else:
        assert found[1] == ("void" if hole else "solid") and int(found[2]) == pytest.approx(
            80, abs=4
        )
