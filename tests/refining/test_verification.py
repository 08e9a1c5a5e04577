"""`verified_j` against exact values."""

import json

import pytest
from cases import QUIET, distance
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from two_conductors import in_a_box, in_a_disc, two_conductors

from firedrake_htr import minimize_adaptive, result_of


def adapt(build, mesh, refinements, gamma, finish="draft"):
    options = {**QUIET, "gamma": gamma, "finish": finish}
    return result_of(minimize_adaptive(build, mesh, refinements, options))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("finish", ["draft", "part"])
def test_a_disc_of_one_conductivity_inside_another(folder, finish):
    result = adapt(two_conductors(0.1, 0.5, "on_boundary"), UnitDiskMesh(3), 2, 0.01, finish)
    assert result.verified_j == pytest.approx(in_a_disc(0.1, 0.5), rel=0.01)
    assert result.counts.get("verification", 0) == (finish == "draft")
    result.write_json(folder / "run.json")
    assert json.loads((folder / "run.json").read_text())["verified_j"] == result.verified_j


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make",
    [
        lambda: UnitIntervalMesh(12),
        lambda: UnitSquareMesh(12, 4, quadrilateral=True),
        lambda: UnitCubeMesh(12, 3, 3),
        lambda: ExtrudedMesh(UnitSquareMesh(12, 3), 3),
    ],
)
def test_a_slab_is_verified_far_better_than_its_own_mesh_can(make):
    with pytest.warns(UserWarning, match="grey rim .* raise refinements"):
        result = adapt(two_conductors(0.1, 0.3, 1), make(), 0, gamma=0.05)
    exact = in_a_box(0.1, 0.3)
    assert result.verified_j == pytest.approx(exact, rel=0.01)
    assert abs(result.shape.j - exact) > 3 * abs(result.verified_j - exact)


@pytest.mark.parallel([1, 2])
def test_cell_markers_bounds_and_the_sense_are_kept():
    plain = UnitSquareMesh(8, 8)
    x, y = SpatialCoordinate(plain)
    halves = [conditional(side, 1, 0) for side in (x < 0.5, x > 0.5)]
    cells = FunctionSpace(plain, "DG", 0)
    mesh = RelabeledMesh(plain, [Function(cells).interpolate(half) for half in halves], [7, 8])

    def build(mesh):
        w = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5)
        gain = (0.35 - distance(mesh)) * w
        rf = ReducedFunctional(
            assemble(gain * dx(7, degree=3) + 3 * gain * dx(8, degree=3)), Control(w)
        )
        return MaximizationProblem(rf, bounds=[(0.2, 0.9)])

    everywhere = 0.35 - (sqrt(2) + ln(1 + sqrt(2))) / 6  # The mean distance from the centre.
    exact = 2 * (0.2 * everywhere + 0.7 * pi * 0.35**3 / 3)
    assert adapt(build, mesh, 2, gamma=1e-3).verified_j == pytest.approx(exact, rel=2e-3)


def test_a_state_that_is_not_resolved_is_warned_of():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        w, u, v = Function(V).assign(0.5), Function(V), TestFunction(V)
        trial, x = TrialFunction(V), SpatialCoordinate(mesh)[0]
        solve((trial.dx(0) * v.dx(0) - 400 * trial * v) * dx == v * ds(2), u)
        j = 400 * assemble(u * u * dx) + assemble((x - 0.5) * w * dx)
        return ReducedFunctional(j, Control(w))

    with pytest.warns(UserWarning, match="uniform=True"):
        adapt(build, UnitIntervalMesh(20), 0, gamma=0.01)


def test_a_build_for_quadrilaterals_alone_keeps_its_result():
    def build(mesh):
        w = Function(FunctionSpace(mesh, "Q", 1)).assign(0.5)
        return ReducedFunctional(assemble((distance(mesh) - 0.35) * w * dx(degree=3)), Control(w))

    with pytest.warns(UserWarning, match="not verified"):
        result = adapt(build, UnitSquareMesh(8, 8, quadrilateral=True), 1, gamma=0.01)
    assert result.success and result.verified_j is None


def test_explicit_steps_that_thin_cells_blow_up_are_not_a_verified_j():
    def build(mesh):
        V, lumped = FunctionSpace(mesh, "CG", 1), dx(scheme="KMV", degree=1)
        w, v, (T, new) = Function(V).assign(0.3), TestFunction(V), (Function(V), Function(V))
        heat = T * v * lumped + 5e-4 * (w * v - inner(grad(T), grad(v))) * dx
        step = LinearVariationalSolver(
            LinearVariationalProblem(TrialFunction(V) * v * lumped, heat, new)
        )
        for _ in range(4):
            step.solve()
            T.assign(new)
        j = assemble(((distance(mesh) - 0.3) * T + T**2) * dx(degree=3))
        return ReducedFunctional(j, Control(w))

    with pytest.warns(UserWarning, match="not verified.*thin cells") as caught:
        result = adapt(build, UnitSquareMesh(12, 12), 0, gamma=1e-6)
    assert result.success and result.verified_j is None
    assert not any("refine" in str(warning.message) for warning in caught)


def test_a_form_that_means_something_else_on_simplices_is_not_verified():
    """One point of quadrature is blind to a quadrilateral's twist, and exact on a triangle."""

    def build(mesh):
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        w, twist = (
            Function(V).assign(0.5),
            Function(V).interpolate(cos(8 * pi * x) * cos(8 * pi * y)),
        )
        j = (distance(mesh) - 0.35) * w * dx(degree=3) + grad(twist) ** 2 * dx(degree=1)
        return ReducedFunctional(assemble(j), Control(w))

    with pytest.warns(UserWarning, match="not verified.*cell type"):
        result = adapt(build, UnitSquareMesh(8, 8, quadrilateral=True), 0, gamma=0.01)
    assert result.success and result.verified_j is None


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:With sharp materials")
def test_on_boundary_stays_the_sides_of_an_extruded_mesh():
    """So the body is two slabs of half the width, each with one cooled side."""
    mesh = ExtrudedMesh(UnitIntervalMesh(24), 3)
    result = adapt(two_conductors(0.1, 0.3, "on_boundary"), mesh, 0, gamma=0.005)
    assert result.verified_j == pytest.approx(in_a_box(0.1, 0.3) / 4, rel=0.01)


def test_the_top_of_an_extruded_mesh_is_named_as_the_cause():
    mesh = ExtrudedMesh(UnitIntervalMesh(3), 12)
    with pytest.warns(UserWarning, match='not verified.*is not extruded, so it has no "top"'):
        assert adapt(two_conductors(0.1, 0.3, "top"), mesh, 0, gamma=0.05).verified_j is None


@pytest.mark.long
def test_more_materials_than_a_number_has_bits():
    count = 66

    def build(mesh):
        V, j = FunctionSpace(mesh, "CG", 1), 0
        fields = [Function(V).assign(0.5) for _ in range(count)]
        for k, w in enumerate(fields):
            j = j + assemble((SpatialCoordinate(mesh)[0] - Constant(0.2 + k / 110)) * w * dx)
        return ReducedFunctional(j, [Control(w) for w in fields])

    exact = -sum((0.2 + k / 110) ** 2 / 2 for k in range(count))
    assert adapt(build, UnitIntervalMesh(20), 0, 1e-4).verified_j == pytest.approx(exact, rel=2e-3)
