"""Runs with `min_width` and `min_gap`."""

import warnings

import numpy as np
import pytest
from cases import DRAFT, conduction, control_on, mismatch, optimise, taped, unstructured_square
from firedrake import *
from firedrake.adjoint import *

from benchmarks.judges.as_built import on_its_fitted_mesh
from benchmarks.judges.ruler import image, least_width
from benchmarks.problems.suite import SUITE
from firedrake_htr import AtMost, ConvergenceWarning, minimize_adaptive, plot, result_of
from firedrake_htr.subproblems.petsc import solver

MESHES = {
    "triangles": lambda: UnitSquareMesh(24, 24),
    "quadrilaterals": lambda: UnitSquareMesh(24, 24, quadrilateral=True),
    "unstructured": lambda: unstructured_square(24),
    "tetrahedra": lambda: BoxMesh(6, 24, 6, 1 / 4, 1, 1 / 4),
    "extruded": lambda: ExtrudedMesh(UnitIntervalMesh(24), 24),
}
#: The half width of the strip that j would choose, and a least size that is half as much again.
HALF, SIZE = 0.07, 0.21


def strip(w, sign=1, centre=0.5, half=HALF):
    """A strip of width t about y = `centre` has j = t²/4 − half·t. The sign −1 wants a slot."""
    y = SpatialCoordinate(w.function_space().mesh())[1]
    away = abs(y - Constant(centre))
    return assemble(
        Constant(sign) * (min_value(away, 1 - away) - Constant(half)) * w * dx(degree=3)
    )


def ruled(shape, cells):
    """The width and the gap by an independent ruler, on the unit square.

    Its slack is the manual's fifth of a cell, which is two pixels, and one for their staircase.
    """
    solid = image(shape.level_set, 0.1 / cells) > 0
    return [0.1 / cells * least_width(phase, slack=3) for phase in (solid, ~solid)]


def is_just_above(found, size):
    return 0.98 * size < found < size + 0.5 / 24


def is_a_strip(share):
    """Discs side by side, which reach all of their own material, cover π/4 of their strip."""
    return np.pi / 4 * SIZE < share < SIZE + 0.5 / 24


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *((name, "min_width") for name in MESHES),
        ("triangles", "min_gap"),
        pytest.param("extruded", "min_gap", marks=pytest.mark.parallel(2)),
    ],
)
def test_a_strip_that_would_be_thinner_has_just_the_size(name, option):
    mesh, sign = MESHES[name](), 1 if option == "min_width" else -1
    result = optimise(
        taped(lambda w: strip(w, sign), control_on(mesh)), gamma=1e-4, **{option: SIZE}
    )
    share = result.shape.volume / assemble(Constant(1) * dx(mesh))
    assert result.success and is_a_strip(share if sign > 0 else 1 - share)
    assert is_just_above(getattr(result.shape, option), SIZE)


def test_a_strip_that_does_not_pay_at_that_size_goes():
    result = optimise(taped(strip, control_on(MESHES["triangles"]())), gamma=1e-4, min_width=0.4)
    assert result.shape.volume == 0 and result.shape.min_width == np.inf


def test_a_strip_along_a_wall_has_the_whole_size_and_one_across_a_seam_no_more(monkeypatch):
    monkeypatch.setattr(solver, "DROPPED", 0)  # As on a large mesh, the steps see a band alone.

    def along_the_floor(w):
        return assemble((SpatialCoordinate(w.function_space().mesh())[1] - 2 * HALF) * w * dx)

    for mesh, j in (
        (UnitSquareMesh(24, 24), along_the_floor),
        (PeriodicUnitSquareMesh(24, 24), lambda w: strip(w, centre=0.02)),
    ):
        result = optimise(taped(j, control_on(mesh)), gamma=1e-4, min_width=SIZE)
        assert result.success and is_a_strip(result.shape.volume)
        assert is_just_above(result.shape.min_width, SIZE)


def test_with_cells_for_controls():
    w = Function(FunctionSpace(MESHES["triangles"](), "DG", 0)).assign(0.5)
    result = optimise(taped(strip, w), gamma=1e-4, min_width=SIZE)
    assert result.success and is_a_strip(result.shape.volume)
    assert is_just_above(result.shape.min_width, SIZE)


def test_with_gurobi():
    w = control_on(RectangleMesh(6, 24, 0.25, 1))
    result = optimise(taped(strip, w), gamma=1e-4, min_width=SIZE, subproblem_solver="gurobi")
    assert result.success and is_just_above(result.shape.min_width, SIZE)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("exclusive", [False, True])
def test_each_material_has_the_size(exclusive):
    mesh = MESHES["triangles"]()
    fields = [control_on(mesh, 0.3) for _ in range(2)]
    continue_annotation()
    j = strip(fields[0], centre=0.3) + strip(fields[1], centre=0.7)
    rf = ReducedFunctional(j, [Control(w) for w in fields])
    pause_annotation()
    result = optimise(rf, gamma=1e-4, min_width=SIZE, exclusive=exclusive)
    assert result.success and all(is_a_strip(shape.volume) for shape in result.shapes)
    assert all(is_just_above(shape.min_width, SIZE) for shape in result.shapes)


@pytest.mark.parallel([1, 2])
@pytest.mark.long
def test_a_heat_sink_keeps_its_budget_and_both_sizes():
    problem = conduction(UnitSquareMesh(32, 32))
    free = optimise(problem.rf, constraints=problem.budget)
    problem.rf(problem.w)
    result = optimise(problem.rf, constraints=problem.budget, min_width=0.1, min_gap=0.12)
    assert result.success and result.shape.volume == pytest.approx(0.4, rel=1e-6)
    width, gap = ruled(result.shape, 32)
    assert width > 0.095 and gap > 0.114 and ruled(free.shape, 32)[0] < 0.06
    assert result.shape.j < 1.5 * free.shape.j


def test_the_least_volume_under_a_limit_has_the_size():
    problem = conduction(UnitSquareMesh(24, 24))
    continue_annotation()
    volume = ReducedFunctional(assemble(problem.w * dx), problem.rf.controls[0])
    pause_annotation()
    result = optimise(volume, constraints=AtMost(problem.rf, 1.5), min_width=0.15)
    assert result.success and result.shape.constraint_values[0] < 1.501
    assert ruled(result.shape, 24)[0] > 0.95 * 0.15 and result.shape.volume < 0.5


@pytest.mark.long
def test_a_mechanism_with_a_width_works_as_built():
    problem = SUITE["Inverter"]
    posed = problem.taped()
    result = optimise(posed.rf, **posed.limits, min_width=3.0)
    assert result.success and result.shape.j < -0.5
    assert on_its_fitted_mesh(problem, result.shape) == pytest.approx(result.shape.j, rel=0.2)


def test_the_units_do_not_matter():
    def in_units(length):
        w = control_on(SquareMesh(24, 24, length))
        y = SpatialCoordinate(w.function_space().mesh())[1] / Constant(length)
        rf = taped(lambda w: assemble((abs(y - 0.5) - HALF) * w * dx(degree=3)), w)
        return optimise(rf, min_width=SIZE * length).shape.volume / length**2

    assert in_units(1e-6) == pytest.approx(in_units(1e3), rel=1e-3)


def test_the_size_may_be_finer_than_the_first_mesh():
    def build(mesh):
        problem = conduction(mesh)
        return MinimizationProblem(problem.rf, constraints=problem.budget)

    mesh, options = UnitSquareMesh(8, 8), {**DRAFT, "min_width": 0.12}
    result = result_of(minimize_adaptive(build, mesh, refinements=2, options=options))
    assert result.success and 0.95 * 0.12 < result.shape.min_width < 0.15
    with pytest.raises(ValueError, match="too fine for cells.*refinements"):
        minimize_adaptive(build, mesh, refinements=0, options=options)


@pytest.mark.parametrize("stage", ["homotopy", "shape"])
def test_a_resumed_run_goes_on_as_an_unbroken_one(stage, folder):
    def run(callback=None, min_width=0.2, **options):
        problem = conduction(UnitSquareMesh(16, 16))
        return optimise(problem.rf, callback, None, problem.budget, min_width=min_width, **options)

    def is_the_fourth(iteration):
        seen.append(iteration.stage == stage and iteration.level > 1)
        return sum(seen) == 4

    seen, file = [], folder / "run.h5"
    last = len(run(is_the_fourth, checkpoint=file).history) + 4
    for other in (0.25, None):
        with pytest.raises(ValueError, match="min_width was 0.2"):
            run(min_width=other, checkpoint=file, resume=True)
    whole = run(lambda it: it.number == last)
    resumed = run(lambda it: it.number == last, checkpoint=file, resume=True)
    assert [it.j for it in resumed.history] == pytest.approx([it.j for it in whole.history])
    assert mismatch(resumed.shape.level_set, whole.shape.level_set) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_width": 0.05}, "too fine for cells of size.*at least"),
        ({"min_gap": 3}, "does not fit into the domain"),
        ({"min_width": 0.8}, "needs a volume of 0.503.*leave 0.4"),
        ({"min_gap": 0.3, "finish": "nodes"}, 'leave out finish="nodes"'),
        ({"min_width": -1}, "min_width must be a finite number > 0"),
    ],
)
def test_a_size_that_cannot_be_had_is_refused_before_any_solve(options, message):
    solves = []
    problem = conduction(UnitSquareMesh(12, 12), eval_cb_pre=solves.append)
    with pytest.raises(ValueError, match=message):
        optimise(problem.rf, constraints=problem.budget, **options)
    assert not solves


@pytest.mark.parametrize("worth", [0.01, 1e6])
def test_a_web_that_a_fixed_region_keeps_thin_goes_or_is_reported(worth):
    mesh = UnitSquareMesh(24, 24)
    y = SpatialCoordinate(mesh)[1]
    room = control_on(mesh).interpolate(conditional(abs(y - 0.3) < 0.14, 0, 1))
    density = conditional(y < 0.3, -Constant(worth), -1)
    rf = taped(lambda w: assemble(density * w * dx(degree=3)), control_on(mesh))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = optimise(rf, bounds=[(0, room)], min_width=SIZE, gamma=1e-4)
    if result.shape.level_set.at(0.5, 0.05) > 0:
        assert result.status == "infeasible" and result.shape.min_width_at[1] < 0.2
    else:
        assert result.success and result.shape.min_width > SIZE


def test_a_fixed_solid_near_a_wall_needs_no_post_to_close_that_gap():
    w = control_on(mesh := UnitSquareMesh(24, 24))
    x, y = SpatialCoordinate(mesh)
    pad = Function(w).interpolate(conditional((x - 0.5) ** 2 + (y - 0.3) ** 2 < 0.2**2, 1, 0))
    rf = taped(lambda w: assemble(w * dx), w)
    result = optimise(rf, bounds=[(pad, 1)], min_width=SIZE, min_gap=SIZE, gamma=1e-3)
    assert result.success and result.shape.level_set.at(0.5, 0.02) < 0
    assert result.shape.volume < np.pi * (0.2 + 1 / 24) ** 2


def test_under_a_limit_too_a_thin_web_is_reported_only_once_its_removal_has_been_tried():
    w = control_on(mesh := UnitSquareMesh(24, 24))
    y = SpatialCoordinate(mesh)[1]
    room = Function(w).interpolate(conditional(abs(y - 0.3) < 0.14, 0, 1))
    rf = taped(lambda w: assemble(conditional(y < 0.3, -30, -1) * w * dx(degree=3)), w)
    slack = AtMost(taped(lambda w: assemble(w * dx) ** 2, w), 4.0)
    with pytest.warns(ConvergenceWarning):
        result = optimise(rf, None, [(0, room)], slack, min_width=SIZE, gamma=1e-4)
    assert result.status == "infeasible" and result.shape.min_width_at[1] < 0.2
    assert any(it.stage == "move" for it in result.history)


def test_a_size_is_judged_by_the_cells_of_the_free_region():
    mesh = UnitSquareMesh(40, 40)
    x = mesh.coordinates.dat.data
    x[:] = np.where(x < 0.75, x / 7.5, 0.1 + 3.6 * (x - 0.75))  # Cells of 1/300, and of 0.09.
    coarse = conditional(min_value(*SpatialCoordinate(mesh)) > 0.11, 1, 0)
    with pytest.raises(ValueError, match="too fine for cells of size 0.0[89]"):
        room = control_on(mesh).interpolate(coarse)
        optimise(taped(strip, control_on(mesh)), bounds=[(0, room)], min_width=0.05)


def test_a_run_that_misses_a_size_says_where():
    """The budget must be used, and a channel between two fixed voids is too narrow for it."""
    w = control_on(UnitSquareMesh(24, 24))
    y = SpatialCoordinate(w.function_space().mesh())[1]
    upper = Function(w.function_space()).interpolate(conditional(abs(y - 0.5) < 0.2, 1, 0))
    rf = taped(strip, w)
    budget = UFLEqualityConstraint((0.25 - w) * dx, rf.controls[0])
    with pytest.warns(ConvergenceWarning, match=r"min_width is \S+ at \(.*\), and should be 0.5"):
        result = optimise(rf, bounds=[(0, upper)], constraints=budget, min_width=0.5)
    assert result.status == "infeasible" and result.shape.min_width < 0.45


def test_every_shape_has_its_sizes_and_a_picture_marks_them():
    result = optimise(taped(strip, control_on(MESHES["triangles"]())), gamma=1e-4)
    shape = result.shape
    assert [shape.min_width, shape.min_gap] == pytest.approx([2 * HALF, 0.5 - HALF], abs=0.01)
    assert abs(shape.min_width_at[1] - 0.5) == pytest.approx(HALF, abs=0.01)
    assert f"least width  {shape.min_width:.4g}" in repr(result)
    rings = plot.design(shape, thinnest=True).axes[0].get_legend_handles_labels()[0]
    assert [ring.get_xydata()[0].tolist() for ring in rings] == [
        shape.min_width_at,
        shape.min_gap_at,
    ]
    with pytest.raises(TypeError, match="draw result.shape"):
        plot.design(result.design, thinnest=True)
