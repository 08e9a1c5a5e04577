"""`minimize_adaptive`: its meshes, its answers, and what it leaves behind."""

import gc
import re
import weakref

import numpy as np
import pytest
from cases import DRAFT, distance, diverge, mismatch, optimal_radius, optimise
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import annotate_tape
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from firedrake_htr import C0, ConvergenceWarning, minimize_adaptive, plot, result_of
from firedrake_htr.meshing.refinement import Refinement, halvings

GAMMA = 0.01


def ball(mesh):
    """j = ∫ (r − 0.35) w, as in `ball_problem`."""
    w = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5)
    return ReducedFunctional(assemble((distance(mesh) - 0.35) * w * dx(degree=3)), Control(w))


def best_radius(dim, gamma=GAMMA):
    return optimal_radius(0.35, gamma * C0, dim)


def sink(mesh, power=3):
    V = FunctionSpace(mesh, "CG", 1)
    w, T, v = Function(V).assign(0.4), Function(V), TestFunction(V)
    a = (0.1 + 0.9 * w**power) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=3)
    solve(a == v * dx, T, DirichletBC(V, 0, 1))
    rf = ReducedFunctional(assemble(T * dx), Control(w))
    budget = UFLInequalityConstraint((0.4 - w) * dx, rf.controls[0])
    return MinimizationProblem(rf, constraints=budget)


def adapt(build, mesh, refinements=2, callback=None, uniform=False, **options):
    options = {**DRAFT, "gamma": GAMMA, **options}
    return result_of(minimize_adaptive(build, mesh, refinements, options, callback, uniform))


def sizes(result):
    return list(dict.fromkeys(it.nodes for it in result.history))


def stretched(mesh):
    mesh.coordinates.dat.data[:, 0] = 3 * mesh.coordinates.dat.data_ro[:, 0] ** 2
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make",
    [
        lambda: stretched(UnitSquareMesh(6, 5)),
        lambda: stretched(UnitCubeMesh(3, 2, 2)),
        lambda: stretched(UnitSquareMesh(4, 3, quadrilateral=True)),
        lambda: stretched(UnitCubeMesh(2, 2, 2, hexahedral=True)),
    ],
)
def test_refinement_keeps_the_domain_its_markers_and_linear_functions(make):
    def linear(mesh):
        x = SpatialCoordinate(mesh)
        return Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[0] - 2 * x[1])

    def measures(mesh):
        return [assemble(linear(mesh) * part) for part in (dx, ds(1), ds(2), ds(3))]

    mesh = make()
    refinement, coarse = Refinement(mesh), linear(mesh).dat.data_ro
    for depth in (1, 2):
        if mesh.ufl_cell().is_simplex:
            refinement.around(coarse < 1.4, coarse < 1.4, depth)
        else:
            refinement.everywhere()
    fine = refinement.mesh
    assert refinement.carry(coarse) == pytest.approx(linear(fine).dat.data_ro, abs=1e-12)
    assert measures(fine) == pytest.approx(measures(mesh), abs=1e-12)
    assert mesh.comm.allreduce([halvings(fine).max()]).count(pytest.approx(2, abs=0.2))
    loads = mesh.comm.allgather(fine.cell_set.size)
    assert max(loads) <= 1.15 * min(loads)
    refinement.close()


@pytest.mark.parallel([1, 2])
def test_refinement_keeps_curved_cells():
    flat = UnitSquareMesh(3, 3)
    x, y = SpatialCoordinate(flat)
    bent = as_vector([x, y + x * x * (1 + y) - x * x * y])
    first = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))
    refinement = Refinement(first)
    refinement.everywhere()
    fine = refinement.mesh
    assert assemble(SpatialCoordinate(fine)[1] * dx) == pytest.approx(1 / 2 + 1 / 3, abs=1e-10)
    refinement.close()


@pytest.mark.parallel([1, 2])
def test_a_disc_is_as_exact_as_on_the_finest_mesh_with_a_share_of_its_nodes():
    result, radius = adapt(ball, UnitSquareMesh(12, 12), 3), best_radius(2)
    assert result.success and result.shape.pieces == 1
    assert result.shape.volume == pytest.approx(np.pi * radius**2, rel=2e-3)
    assert result.shape.perimeter == pytest.approx(2 * np.pi * radius, rel=2e-3)
    assert result.verified_j == pytest.approx(
        2 * np.pi * radius**2 * (radius / 3 - 0.175), rel=2e-3
    )
    assert len(sizes(result)) == 4 and sizes(result)[-1] < 0.4 * 97**2
    assert [it.number for it in result.history] == list(range(1, len(result.history) + 1))
    assert result.design.function_space().dim() == sizes(result)[-1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "uniform", "nodes"),
    [
        (lambda: UnitIntervalMesh(10), False, 41),
        (lambda: UnitSquareMesh(8, 8, quadrilateral=True), False, 33**2),
        (lambda: UnitSquareMesh(8, 8), True, 33**2),
        (lambda: PeriodicUnitSquareMesh(8, 8), False, 32**2),
        (lambda: UnitCubeMesh(4, 4, 4), False, None),
    ],
)
def test_balls_on_other_meshes(make, uniform, nodes):
    mesh = make()
    dim, result = mesh.topological_dimension, adapt(ball, mesh, uniform=uniform)
    radius, unit = best_radius(dim), {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[dim]
    assert result.success and sizes(result)[-1] == (nodes or sizes(result)[-1])
    assert (result.shape.volume / unit) ** (1 / dim) == pytest.approx(radius, rel=0.03)
    exact = dim * unit * radius**dim * (radius / (dim + 1) - 0.35 / dim)
    assert result.verified_j == pytest.approx(exact, rel=0.05)


@pytest.mark.parallel([1, 2])
def test_nodes_and_a_maximum_find_the_same_disc():
    def upside_down(mesh):
        w = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5)
        j = assemble((0.35 - distance(mesh)) * w * dx(degree=3))
        return MaximizationProblem(ReducedFunctional(j, Control(w)))

    radius = best_radius(2)
    exact = 2 * np.pi * radius**2 * (radius / 3 - 0.35 / 2)
    nodes = adapt(ball, UnitSquareMesh(12, 12), finish="nodes")
    highest = adapt(upside_down, UnitSquareMesh(12, 12))
    for result, sign in ((nodes, 1), (highest, -1)):
        assert result.success and len(sizes(result)) == 3
        assert result.verified_j == pytest.approx(sign * exact, rel=0.01)


def test_a_run_that_is_cut_short_does_not_blame_the_mesh():
    with pytest.warns(Warning) as caught:
        result = adapt(ball, UnitSquareMesh(12, 12), maxiter=0)
    assert result.status == "maxiter"
    assert [warning.category for warning in caught] == [ConvergenceWarning]


def test_no_refinement_is_a_plain_run():
    continue_annotation()
    problem = sink(UnitSquareMesh(10, 10))
    pause_annotation()
    plain = optimise(problem.reduced_functional, constraints=problem.constraints, gamma=GAMMA)
    result = adapt(sink, UnitSquareMesh(10, 10), 0)
    assert result.history == plain.history and mismatch(result.design, plain.design) == 0
    assert plain.verified_j is None and result.verified_j > 0


@pytest.mark.parallel([1, 2])
def test_gamma_is_chosen_once_and_the_budget_holds(capsys):
    first = adapt(sink, UnitSquareMesh(8, 8), 0, gamma=None)
    result = adapt(sink, UnitSquareMesh(8, 8), gamma=None, verbose=True)
    assert result.parameters["gamma"] == pytest.approx(first.parameters["gamma"], rel=1e-12)
    assert result.shape.volume == pytest.approx(0.4, abs=1e-9)
    assert assemble(result.design * dx) <= 0.4 + 1e-9
    assert result.verified_j < first.verified_j
    if COMM_WORLD.rank == 0:
        printed = capsys.readouterr().out
        assert printed.count("Refined to") == 2 and f"{result.verified_j:.6g}" in printed


@pytest.mark.parametrize("annotating", [False, True])
def test_earlier_tapes_are_freed_and_the_callers_is_left_alone(annotating):
    made, tape = [], get_working_tape()

    def build(mesh):
        problem = sink(mesh)
        blocks = get_working_tape().get_blocks()
        made.append([weakref.ref(item) for item in (mesh, *blocks)])
        return problem

    mesh = UnitSquareMesh(8, 8)
    if annotating:
        continue_annotation()
    result = adapt(build, mesh)
    assert annotate_tape() == annotating and get_working_tape() is tape
    pause_annotation()
    assert not tape.get_blocks() and len(made) == 4
    gc.collect()
    assert made[2][0]() is result.design.function_space().mesh()
    assert [item() for item in made[0][1:] + made[1] + made[3] if item()] == []


@pytest.mark.parallel([1, 2])
def test_callbacks_pictures_and_paraview_follow_the_meshes(folder):
    seen = []
    result = adapt(
        ball,
        UnitSquareMesh(8, 8),
        callback=lambda it: seen.append(it.design.function_space().dim()),
        paraview=folder / "run.pvd",
    )
    assert seen == [it.nodes for it in result.history]
    for draw in (plot.history, plot.levels):
        draw(result, folder / "picture.png")
    COMM_WORLD.Barrier()
    frames = re.findall(r'timestep="([\d.]+)" file="(.*?)"', (folder / "run.pvd").read_text())
    assert [float(time) for time, _ in frames] == [0] + [
        it.number for it in result.history if it.accepted
    ]
    assert len({name for _, name in frames}) == len(frames)
    assert all((folder / name).exists() for _, name in frames)


def test_a_constant_that_a_callback_raised_stays_raised(folder):
    def run(callback, **options):
        made = []

        def build(mesh):
            made.append(Constant(1.0))
            return sink(mesh, made[-1])

        def both(it):
            if it.number == 2:
                made[-1].assign(3.0)
            return callback(it)

        return adapt(build, UnitSquareMesh(8, 8), 1, both, **options), made

    whole, made = run(lambda it: None)
    assert [float(power) for power in made] == [3, 3, 3]
    saving = {"checkpoint": folder / "run.h5", "resume": True}
    assert run(lambda it: it.nodes > 81, **saving)[0].status == "stopped"
    assert run(lambda it: None, **saving)[0].shape.j == pytest.approx(whole.shape.j, rel=1e-3)


class Killed(Exception):
    pass


@pytest.mark.parallel([1, 2])
def test_restart_goes_on_from_the_mesh_that_it_had_reached(folder):
    def job(callback=None, comm=COMM_WORLD, refinements=2, n=8, **options):
        built = []
        mesh = stretched(UnitSquareMesh(n, n, comm=comm))
        result = adapt(lambda m: built.append(m) or sink(m), mesh, refinements, callback, **options)
        return result, len(built)

    def die_on_a_new_mesh(it):
        if it.nodes > 81:
            raise Killed

    whole, saving = job()[0], {"checkpoint": folder / "run.h5", "resume": True}
    if COMM_WORLD.rank == 0:  # The first part runs on one rank, whatever the second does.
        with pytest.raises(Killed) as caught:
            job(die_on_a_new_mesh, COMM_SELF, **saving)
        assert caught.value.result.status == "interrupted"
    COMM_WORLD.Barrier()
    for changed, cause in (({"refinements": 3}, "refinements=2"), ({"n": 9}, "another mesh")):
        with pytest.raises(ValueError, match=cause):
            job(**changed, **saving)
    result, builds = job(**saving)
    assert result.success and builds == 3 and len(sizes(result)) == 3
    assert result.verified_j == pytest.approx(whole.verified_j, rel=1e-3)
    if COMM_WORLD.size == 1:
        assert result.counts["adjoint"] == whole.counts["adjoint"]
    again, builds = job(**saving)
    assert builds == 2 and again.history == result.history
    COMM_WORLD.Barrier()
    assert [path.name for path in folder.iterdir()] == ["run.h5"]


def moving(mesh):
    mesh.coordinates.dat.data[:] *= 2
    return ball(mesh)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "kind", "words"),
    [
        (
            lambda mesh: ball(mesh) and 1 / mesh.comm.rank,
            RuntimeError,
            "ZeroDivisionError on the first",
        ),
        (lambda mesh: None, TypeError, "returned None"),
        (lambda mesh: ball(mesh).functional, TypeError, "returned a AdjFloat"),
        (lambda mesh: ball(UnitSquareMesh(5, 5)), ValueError, "ignored its argument"),
        (moving, ValueError, "moved the coordinates"),
        ("build", TypeError, "must be a function"),
    ],
)
def test_a_bad_build_is_named(build, kind, words):
    with pytest.raises(kind, match=words):
        adapt(build, UnitSquareMesh(8, 8))


def test_bad_arguments_are_named_before_any_build():
    square = UnitSquareMesh(4, 4)
    for arguments, words in (
        ((square, -1), "whole number"),
        ((square, 1.5), "whole number"),
        ((FunctionSpace(square, "CG", 1),), "must be a Firedrake mesh"),
        ((ExtrudedMesh(square, 2),), "extruded"),
        ((square, 1, {"gama": 1}), "gamma"),
        ((square, 1, None, 3), "callback"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            minimize_adaptive(pytest.fail, *arguments)


@pytest.mark.parallel([1, 2])
def test_a_build_that_keeps_the_first_mesh_is_found_out_and_leaves_a_result():
    first = UnitSquareMesh(8, 8)
    with pytest.raises(ValueError, match="ignored its argument") as caught:
        adapt(lambda mesh: ball(first), first)
    assert caught.value.result.shape.volume == pytest.approx(np.pi * best_radius(2) ** 2, rel=0.3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", ["build", "solve"])
def test_a_failure_on_a_later_mesh_finishes_on_the_one_before(fault):
    calls = []

    def build(mesh):
        calls.append(rf := ball(mesh))
        if len(calls) == 3 and fault == "solve":
            rf.eval_cb_pre = lambda _: diverge()
        elif len(calls) == 3 and mesh.comm.rank == 0:
            raise MemoryError("no room")
        return rf

    with pytest.warns(ConvergenceWarning, match="no room" if fault == "build" else "DIVERGED"):
        result = adapt(build, UnitSquareMesh(8, 8))
    assert result.status == "refinement_failed" and len(sizes(result)) == 2
    assert result.shape.volume == pytest.approx(np.pi * best_radius(2) ** 2, rel=0.03)
    assert result.verified_j == pytest.approx(result.shape.j, rel=0.05)
