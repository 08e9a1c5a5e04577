"""The part that plain `minimize` gives: its numbers, its files and what it keeps."""

import gc
import weakref

import meshio
import numpy as np
import pytest
import trimesh
from cases import (
    ball_problem,
    conduction,
    control_on,
    distance,
    gated,
    optimal_radius,
    optimise,
    sharp_on,
    taped,
)
from firedrake import *
from firedrake.adjoint import *

from benchmarks.judges.as_built import on_its_fitted_mesh
from benchmarks.problems.structures import PROBLEMS
from firedrake_htr import C0, plot, result_of
from firedrake_htr.algebra import parallel
from firedrake_htr.part import spreading

MESHES = {
    "triangles": lambda: UnitSquareMesh(12, 12),
    "quadrilaterals": lambda: UnitSquareMesh(12, 12, quadrilateral=True),
    "tetrahedra": lambda: UnitCubeMesh(7, 7, 7),
    "hexahedra": lambda: UnitCubeMesh(6, 6, 6, hexahedral=True),
}


def part_of(rf, **options):
    return optimise(rf, finish="part", **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", MESHES)
def test_a_ball_has_its_radius_and_all_numbers_and_files_are_of_one_part(cells, folder):
    mesh = MESHES[cells]()
    dim, result = mesh.geometric_dimension, part_of(ball_problem(mesh), gamma=0.01)
    shape, radius = result.shape, optimal_radius(0.35, 0.01 * C0, mesh.geometric_dimension)
    unit_ball, accuracy = {2: (np.pi, 0.01), 3: (4 * np.pi / 3, 0.06)}[dim]
    assert result.success and shape.as_built and shape.pieces == 1
    assert shape.volume == pytest.approx(unit_ball * radius**dim, rel=accuracy)
    fitted = shape.mesh()
    assert assemble(1 * dx(1, domain=fitted)) == pytest.approx(shape.volume)
    assert assemble(1 * dS(shape.interface_marker, domain=fitted)) == pytest.approx(shape.perimeter)
    assert assemble((distance(fitted) - 0.35) * dx(1, degree=3)) == pytest.approx(shape.j, rel=1e-3)
    assert shape.level_set.function_space().mesh() is mesh
    assert result.design.function_space().mesh() is mesh
    shape.write(folder / "part.stl", **({"thickness": 1} if dim == 2 else {}))
    solid = trimesh.load(folder / "part.stl")
    assert solid.is_watertight and solid.volume == pytest.approx(shape.volume, rel=1e-5)
    shape.write(folder / "part.msh")
    assert len(meshio.read(folder / "part.msh").points) == FunctionSpace(fitted, "CG", 1).dim()
    plot.design(shape, folder / "part.png")


@pytest.fixture(scope="module")
def coarse_heat_sink():
    problem = PROBLEMS["Heat sink"]
    found = {}
    for finish in ("shape", "part"):
        posed = problem.taped(20)
        bounds, budget = [posed.limits["bounds"]], posed.limits["constraints"]
        found[finish] = optimise(posed.rf, None, bounds, budget, gamma=problem.gamma, finish=finish)
    return problem, found


@pytest.mark.parametrize("finish", ["shape", "part"])
def test_j_is_the_built_parts(coarse_heat_sink, finish):
    problem, results = coarse_heat_sink
    result = results[finish]
    judged = on_its_fitted_mesh(problem, result.shape)
    assert result.shape.j == pytest.approx(judged, rel=0.02) != result.j
    assert result.verified_j == pytest.approx(judged, rel=0.02)
    assert result.shape.volume == pytest.approx(0.4) and "part's j" in repr(result).splitlines()[1]


def test_the_part_is_better_than_the_shape_at_equal_gamma(coarse_heat_sink):
    problem, results = coarse_heat_sink
    before, after = (
        on_its_fitted_mesh(problem, each.shape) + problem.gamma * C0 * each.shape.perimeter
        for each in results.values()
    )
    assert after < 0.95 * before


def test_a_default_gamma_leaves_the_objective_and_a_given_one_stays():
    mesh = UnitSquareMesh(16, 16)
    free = part_of(ball_problem(mesh))
    priced = part_of(ball_problem(mesh), gamma=0.02)
    assert free.shape.volume == pytest.approx(np.pi * 0.35**2, rel=0.01)
    assert priced.shape.volume == pytest.approx(
        np.pi * optimal_radius(0.35, 0.02 * C0) ** 2, rel=0.02
    )


@pytest.mark.parallel([1, 2])
def test_a_periodic_part_crosses_its_seams():
    mesh = PeriodicUnitSquareMesh(14, 14)
    x, y = SpatialCoordinate(mesh)
    cost = 1 - cos(2 * pi * x) - cos(2 * pi * y)
    shape = part_of(taped(lambda w: assemble(cost * w * dx(degree=4)), control_on(mesh))).shape
    t = (np.arange(2000) + 0.5) / 2000
    exact = np.minimum(1 - np.cos(2 * np.pi * t)[:, None] - np.cos(2 * np.pi * t), 0).mean()
    assert shape.as_built and shape.pieces == 1 and shape.j == pytest.approx(exact, rel=2e-3)
    assert assemble(1 * dx(1, domain=shape.mesh())) == pytest.approx(shape.volume)


def marked_square():
    """A solid block in the void, and a void one in the material."""
    mesh = UnitSquareMesh(20, 20)
    x, y = SpatialCoordinate(mesh)
    cells = FunctionSpace(mesh, "DG", 0)
    blocks = [And(x > 0.85, y > 0.8), And(abs(x - 0.5) < 0.1, abs(y - 0.5) < 0.1)]
    marks = [Function(cells).interpolate(conditional(block, 1, 0)) for block in blocks]
    return RelabeledMesh(mesh, marks, [7, 8])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [("CG", 1), ("DG", 0)])
def test_marked_cells_are_kept_to_their_own_facets(family):
    mesh = marked_square()
    w = Function(FunctionSpace(mesh, *family)).assign(0.5)
    rf = taped(lambda w: assemble((distance(mesh) - 0.3) * w * dx(degree=3)), w)
    result = part_of(rf, solid=[7], void=[8])
    solid = sharp_on(result.shape, 0)
    x, y = SpatialCoordinate(solid.function_space().mesh())
    assert result.success and result.shape.pieces == 2
    assert assemble(conditional(min_value(x, y) > 0.75, solid, 0) * dx) == pytest.approx(
        0.03, rel=1e-9
    )
    hole = conditional(max_value(abs(x - 0.5), abs(y - 0.5)) < 0.17, 1 - solid, 0)
    assert assemble(hole * dx) == pytest.approx(0.04, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solid": [3]}, "marker 3.*Its cells have 7, 8"),
        ({"solid": 7, "void": [7]}, "both solid and void"),
        ({"void": "ring"}, "void must be a list of the markers"),
    ],
)
def test_bad_markers_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        part_of(ball_problem(marked_square()), **options)


@pytest.mark.parallel([1, 2])
def test_refinements_need_no_build():
    problem = conduction(mesh := UnitSquareMesh(8, 8))
    x, y = SpatialCoordinate(mesh)
    upper = Function(problem.w).interpolate(conditional(And(x < 0.3, abs(y - 0.5) < 0.13), 0, 1))
    options = {"refinements": 1, "gamma": 0.05, "verbose": False}
    design = minimize(
        problem.rf, "HomotopyTR", constraints=problem.budget, bounds=(0, upper), options=options
    )
    result = result_of(design)
    assert result.success and result.history[-1].nodes > 2 * result.history[0].nodes
    assert design.function_space() == problem.w.function_space()
    assert result.j == pytest.approx(problem.fresh(design)) and assemble(design * dx) < 0.4 + 1e-9
    assert result.shape.volume == pytest.approx(0.4) and result.shape.level_set.at((0.125, 0.5)) < 0
    assert result.verified_j == pytest.approx(result.shape.j, rel=0.02)


def test_refinements_of_a_tape_that_cannot_be_posed_are_refused_at_once():
    calls = []
    with pytest.raises(ValueError, match="Gate.*minimize_adaptive"):
        part_of(gated(calls.append).rf, refinements=1)
    assert not calls


@pytest.mark.parallel([1, 2])
def test_a_run_resumes_in_the_parts_stage_and_after_it(folder):
    def run(callback=None, **options):
        problem = conduction(UnitSquareMesh(10, 10))
        return part_of(
            problem.rf, callback=callback, constraints=problem.budget, gamma=0.05, **options
        )

    whole, saving = run(), {"checkpoint": folder / "run.h5", "resume": True}
    stopped = run(lambda it: it.stage == "part" and it.actual is not None, **saving)
    assert stopped.status == "stopped" and stopped.shape.as_built
    resumed, again = run(**saving), run(**saving)
    assert resumed.success and resumed.history[: len(stopped.history)] == stopped.history
    assert resumed.shape.j == pytest.approx(whole.shape.j, rel=0.05)
    assert again.history == resumed.history and again.verified_j == resumed.verified_j
    assert (again.shape.j, again.shape.volume) == (resumed.shape.j, resumed.shape.volume)


def test_the_same_problem_in_other_units_gives_the_same_part():
    def objective(length, weight):
        mesh = SquareMesh(12, 12, length)
        w, V = control_on(mesh, 0.4), FunctionSpace(mesh, "CG", 1)

        def heat(w):
            T, v = Function(V), TestFunction(V)
            F = (0.01 + w**3) * inner(grad(T), grad(v)) * dx - v / Constant(length**2) * dx
            solve(F == 0, T, DirichletBC(V, 0, 1))
            return weight / length**2 * assemble(T * dx)

        rf = taped(heat, w)
        budget = UFLInequalityConstraint((0.4 - w) * dx, rf.controls[0])
        return part_of(rf, constraints=budget).shape.j / weight

    assert objective(1e-4, 1e9) == pytest.approx(objective(1, 1), rel=0.02)


def test_the_meshes_of_a_large_part_do_not_wait_for_pythons_own_collection(monkeypatch):
    made, alive, joined = [], [], spreading.joined

    def watched(*arguments, **keywords):
        alive.append(sum(mesh() is not None for mesh in made))
        made.append(weakref.ref(mesh := joined(*arguments, **keywords)))
        return mesh

    monkeypatch.setattr(spreading, "joined", watched)
    monkeypatch.setattr(parallel, "WORTH_COLLECTING", 0)
    problem = conduction(UnitSquareMesh(12, 12))
    gc.disable()
    try:
        part_of(problem.rf, constraints=problem.budget)
    finally:
        gc.enable()
    assert len(alive) > 1 and not any(alive)
