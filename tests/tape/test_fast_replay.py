"""The fast replay against pyadjoint's own, and the work that it saves as PETSc counts it."""

from collections import Counter
from contextlib import closing, contextmanager

import numpy as np
import pytest
from cases import conduction, control_on, distance, optimise, taped
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import ConvergenceWarning
from firedrake_htr.algebra.parallel import Team
from firedrake_htr.design.controls import Controls
from firedrake_htr.tape.fast import store
from firedrake_htr.tape.fast.replay import FastReplay
from firedrake_htr.tape.objective import Objective
from firedrake_htr.tape.recording import own_tape

pytestmark = pytest.mark.filterwarnings("error:The fast replay")
FACTORS = ("MatLUFactorSym", "MatLUFactorNum", "MatCholFctrSym", "MatCholFctrNum")
EVENTS = ("KSPSolve", "KSPSolveTranspos", "PCApply", *FACTORS)
KRYLOV = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-11}


def transport(w, rng):
    """An unsymmetric operator. Constants switch its terms, so that the draws share kernels."""
    V = w.function_space()
    u, v = TrialFunction(V), TestFunction(V)
    wind, decay = Constant(rng.normal(size=2)), Constant(rng.uniform(0, 2))
    return ((0.1 + w**2) * inner(grad(u), grad(v)) + dot(wind, grad(u)) * v + decay * u * v) * dx


def posed(way, a, L, u, bcs=(), **keywords):
    """A function that solves a == L for u, in one of the ways that users write it."""
    if way == "a == L":
        return lambda: solve(a == L, u, bcs, **keywords)
    if way == "F == 0":
        return lambda: solve(action(a, u) - L == 0, u, bcs, **keywords)
    if way == "linear object":
        problem = LinearVariationalProblem(a, L, u, bcs, constant_jacobian=True)
        return LinearVariationalSolver(problem, **keywords).solve
    problem = NonlinearVariationalProblem(action(a, u) - L, u, bcs)
    return NonlinearVariationalSolver(problem, **keywords).solve


WAYS = ("a == L", "F == 0", "linear object", "nonlinear object")


def steady(w, rng, way, **keywords):
    """The Dirichlet value depends on the control too."""
    V = w.function_space()
    u, g = Function(V), Function(V).interpolate(w**2 + Constant(rng.normal()))
    L = (1 + w) * TestFunction(V) * dx
    posed(
        way, transport(w, rng), L, u, [DirichletBC(V, g, 1), DirichletBC(V, 0.3, 2)], **keywords
    )()
    return assemble(u**2 * dx)


def in_time(w, rng, way, steps=4):
    V = w.function_space()
    u, old, v = Function(V), Function(V), TestFunction(V)
    step = posed(way, transport(w, rng), (1 + w * old) * v * dx, u, [DirichletBC(V, 0, 1)])
    j = 0
    for _ in get_working_tape().timestepper(iter(range(steps))):
        step()
        old.assign(u)
        j = j + assemble(u**2 * dx)
    return j


def nonlinear(w, rng, **keywords):
    V = w.function_space()
    u = Function(V)
    F = action(transport(w, rng), u) + (u**3 - 5 * w) * TestFunction(V) * dx
    solve(F == 0, u, DirichletBC(V, w, 1), **keywords)
    return assemble(u**2 * dx)


def mixed(w, rng):
    """With a condition on one field. The matrix is not symmetric."""
    V = w.function_space()
    W = V * V
    (u, p), (v, q), z = TrialFunctions(W), TestFunctions(W), Function(W)
    a = (inner(grad(u), grad(v)) + (1 + w) * p * q + Constant(rng.normal()) * u * q - p * v) * dx
    solve(a == w * v * dx, z, DirichletBC(W.sub(0), 1, 1))
    return assemble(z.subfunctions[1] ** 2 * dx)


def assembled(w, rng):
    V = w.function_space()
    load = assemble((1 + w) * TestFunction(V) * dx)
    solve(transport(w, rng) == load, u := Function(V), DirichletBC(V, 1, 1))
    return assemble(u**2 * dx)


def projected(w, rng):
    """Through another space and to points, with a solve that has no Dirichlet condition."""
    mesh = w.function_space().mesh()
    cellwise = assemble(interpolate(sin(w), FunctionSpace(mesh, "DG", 0)))
    smooth = project(cellwise, w.function_space())
    points = VertexOnlyMesh(mesh, rng.uniform(0.1, 0.9, (5, 2)))
    return assemble(assemble(interpolate(smooth, FunctionSpace(points, "DG", 0))) ** 2 * dx)


def load_cases(w, rng, way="a == L", **keywords):
    """Compliances. Each solve makes its forms anew."""
    V, j = w.function_space(), 0
    u, v = Function(V), TestFunction(V)
    for side in (2, 3, 4):
        a = (Constant(0.01) + w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx
        posed(way, a, v * ds(side), u, DirichletBC(V, 0, 1), **keywords)()
        j = j + rng.uniform(1, 2) * assemble(u * ds(side))
    return j


@contextmanager
def counting():
    def now():
        return Counter({name: PETSc.Log.Event(name).getPerfInfo()["count"] for name in EVENTS})

    PETSc.Log.begin()
    before, counts = now(), Counter()
    yield counts
    counts.update(now() - before)


def compared(
    functional,
    *arguments,
    seed=0,
    mesh=None,
    change=1.0,
    rtol=1e-8,
    uniform_start=False,
    **keywords,
):
    """Hold j and its derivative against the plain tape's, and against a central difference.

    Return the last design's counts.
    """
    w, rng = control_on(mesh or UnitSquareMesh(5, 4)), np.random.default_rng(seed)
    rf = taped(lambda w: functional(w, rng, *arguments, **keywords), w)
    designs = 0.5 + np.cumsum(rng.uniform(-0.1, 0.1, (3, len(w.dat.data_ro))), axis=0) * change
    designs[0] = 0.5 if uniform_start else designs[0]
    with closing(Team(COMM_WORLD)) as team, stop_annotating():
        plain, fast = (Objective(rf, Controls(rf), team, 1.0, 1.0) for _ in range(2))
        fast.fast, found = FastReplay(), []
        for design in designs:
            with counting() as counts:
                found.append((fast.value(design), fast.derivative(design)))
        for design, (j, slope) in zip(designs[1:], found[1:], strict=True):
            assert j == pytest.approx(plain.value(design), rel=rtol)
            size = team.mesh.max(np.abs(slope))
            assert (
                size > 0 and team.mesh.max(np.abs(slope - plain.derivative(design))) < rtol * size
            )
        step = 1e-3 * rng.uniform(size=len(design))
        difference = (plain.value(design + step) - plain.value(design - step)) / 2
        assert team.mesh.dot(slope, step) == pytest.approx(difference, rel=1e-3)
    return counts


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("way", WAYS)
def test_an_unsymmetric_problem_is_factorised_once_for_its_state_and_its_adjoint(way):
    counts = compared(steady, way, seed=WAYS.index(way))
    assert (counts["MatLUFactorSym"], counts["MatLUFactorNum"]) == (0, 1)
    assert (counts["KSPSolve"], counts["KSPSolveTranspos"]) == (1, 1)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("schedule", [False, True])
def test_time_steps_share_their_factors(way, schedule):
    if schedule:
        get_working_tape().enable_checkpointing(Revolve(4, 2))
    counts = compared(in_time, way, seed=WAYS.index(way))
    assert (counts["MatLUFactorSym"], counts["MatLUFactorNum"]) == (0, 1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("functional", [nonlinear, mixed, assembled, projected])
def test_other_kinds_of_block_keep_their_ordering(functional):
    counts = compared(functional, rtol=1e-6)
    assert counts["MatLUFactorSym"] == counts["MatCholFctrSym"] == 0


@pytest.mark.parallel([1, 2])
def test_load_cases_share_their_factors_and_compliances_need_no_adjoint_solve():
    counts = compared(load_cases)
    assert (counts["MatCholFctrNum"], counts["KSPSolve"], counts["KSPSolveTranspos"]) == (1, 3, 0)


@pytest.mark.parallel([1, 2])
def test_a_symmetric_saddle_point_takes_half_the_factors():
    def saddle(w, rng):
        V = w.function_space()
        W = V * V
        (u, p), (v, q), z = TrialFunctions(W), TestFunctions(W), Function(W)
        solve((w * inner(grad(u), grad(v)) + p * v + u * q) * dx == w * (v + q) * dx, z)
        return assemble(z[1] ** 2 * dx)

    assert [compared(saddle)[name] for name in FACTORS] == [0, 0, 0, 1]


@pytest.mark.parallel([1, 2])
def test_a_matrix_that_is_symmetric_only_at_first_gets_its_whole_factors():
    def drift(w, rng):
        V = w.function_space()
        u, v = TrialFunction(V), TestFunction(V)
        a = (inner(grad(u), grad(v)) + u * v + 10 * w.dx(0) * u.dx(0) * v) * dx
        solve(a == w * v * dx, u := Function(V))
        return assemble(u**2 * dx)

    w = control_on(mesh := UnitSquareMesh(5, 4))
    designs = [Function(w).interpolate(value).dat.data_ro for value in (0.5, distance(mesh))]
    with closing(Team(COMM_WORLD)) as team:
        j = Objective(rf := taped(lambda w: drift(w, None), w), Controls(rf), team, 1.0, 1.0)
        j.fast = FastReplay()
        slope = [j.derivative(design) for design in designs][1]
        value = j.value(designs[1])
    assert value == pytest.approx(rf(w.interpolate(distance(mesh))), rel=1e-10)
    assert slope == pytest.approx(rf.derivative().dat.data_ro, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fast", [False, True])
def test_several_functionals_of_one_solver_object_all_get_their_derivatives(fast):
    def slopes(way):
        w, values = control_on(UnitSquareMesh(5, 4)), []
        V, control = w.function_space(), Control(w)
        u, v, load = Function(V), TestFunction(V), Function(V)
        a = (Constant(0.01) + w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx
        with own_tape():
            step = posed(way, a, load * v * dx, u, DirichletBC(V, 0, 1))
            for value in (1.0, 2.0):
                load.assign(value)
                step()
                values.append(ReducedFunctional(assemble(u**2 * dx), control))
        with closing(Team(COMM_WORLD)) as team:
            j = Objective(values[0], Controls(values[0]), team, 1.0, 1.0)
            j.fast, design = FastReplay() if fast else None, w.dat.data_ro + 0.2
            found = [
                each.derivative(design)
                for each in (j, Objective(values[1], Controls(values[1]), team, 1, 1, j))
            ]
        return np.array([*found, values[1].derivative().dat.data_ro])

    assert slopes("linear object") == pytest.approx(slopes("a == L"), rel=1e-8)


@pytest.mark.parametrize("way", WAYS[:2])
def test_an_iterative_solve_starts_from_the_last_design(way):
    mesh = UnitSquareMesh(16, 16)
    far, near = (
        compared(steady, way, mesh=mesh, change=change, solver_parameters=KRYLOV, rtol=1e-7)
        for change in (1, 1e-9)
    )
    assert near["PCApply"] < 0.8 * far["PCApply"]


def test_j_answers_to_a_change_that_is_below_the_solvers_tolerance():
    """With no ksp_type this is GMRES, whose first iteration from zero is exact."""
    w = control_on(UnitSquareMesh(5, 4))
    parameters = {"solver_parameters": {"pc_type": "lu"}}
    rf = taped(lambda w: steady(w, np.random.default_rng(0), "a == L", **parameters), w)
    with closing(Team(COMM_WORLD)) as team, stop_annotating():
        j = Objective(rf, Controls(rf), team, 1.0, 1.0)
        j.fast, design = FastReplay(), w.dat.data_ro.copy()
        slope = j.derivative(design).sum()
        assert (j.value(design + 1e-9) - j.value(design)) / 1e-9 == pytest.approx(slope, rel=1e-4)


def test_newtons_method_starts_from_the_last_design():
    far, near = (compared(nonlinear, change=c, rtol=1e-6)["MatLUFactorNum"] for c in (1, 1e-6))
    assert near < far


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("way", ["a == L", "linear object"])
@pytest.mark.parametrize("preconditioner", ["mg", "gamg"])
def test_multigrid_follows_the_design(preconditioner, way):
    mesh = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1]
    parameters = {"ksp_type": "cg", "pc_type": preconditioner, "ksp_rtol": 1e-11, "ksp_max_it": 30}
    compared(load_cases, way, mesh=mesh, solver_parameters=parameters, rtol=1e-7)


@pytest.mark.parametrize("way", ["a == L", "F == 0"])
def test_a_plain_solve_under_geometric_multigrid_has_its_derivative_in_a_dirichlet_value(way):
    mesh = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1]
    compared(steady, way, mesh=mesh, solver_parameters=KRYLOV | {"pc_type": "mg"}, rtol=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("package", ["mumps", "superlu_dist"])
def test_a_matrix_that_turns_unsymmetric_has_its_derivative_under_any_lu(package):
    """SuperLU_DIST's transposed solve is wrong, and raises nothing."""

    def drift(w, _):
        V = w.function_space()
        t, v = TrialFunction(V), TestFunction(V)
        a = ((0.01 + w**3) * inner(grad(t), grad(v)) + 0.1 * w.dx(0) * t.dx(0) * v) * dx
        lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        solve(a == v * dx, u := Function(V), DirichletBC(V, 0, 1), solver_parameters=lu)
        return assemble(u**2 * dx)

    compared(drift, uniform_start=True)


@pytest.mark.parametrize("way", ["a == L", "nonlinear", "inner"])
def test_gamg_does_not_keep_the_uniform_starts_interpolation(way):
    w = control_on(mesh := UnitSquareMesh(48, 48))
    x, y = SpatialCoordinate(mesh)
    pattern = sin(19 * x + 3 * sin(11 * y)) * sin(23 * y + 2 * sin(7 * x))
    later = Function(w).interpolate(conditional(pattern > 0.15, 1.0, 0.0))
    gamg = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.02}
    parameters = {"ksp_type": "preonly", "pc_type": "ksp", "ksp": gamg} if way == "inner" else gamg

    def functional(w):
        V = w.function_space()
        u, v = Function(V), TestFunction(V)
        F = ((1e-6 + w**3) * inner(grad(u), grad(v)) - v) * dx
        F += 1e-9 * u**2 * v * dx if way == "nonlinear" else 0
        solve(F == 0, u, DirichletBC(V, 0, 1), solver_parameters=parameters | {"snes_rtol": 1e-4})
        return assemble(u * dx)

    with closing(Team(COMM_WORLD)) as team:
        j = Objective(rf := taped(functional, w), Controls(rf), team, 1.0, 1.0)
        j.fast = FastReplay()
        j.value(w.dat.data_ro.copy())
        with counting() as fast:
            j.value(later.dat.data_ro.copy())
    with counting() as plain:
        rf(later)
    assert not j.fast.given_back and fast["PCApply"] < 3 * plain["PCApply"]


@pytest.mark.parametrize(
    "parameters",
    [
        {"mat_type": "baij"},
        {"mat_type": "matfree", "pc_type": "python", "pc_python_type": AssembledPC},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": "1e-2"},
    ],
    ids=["baij", "class", "string"],
)
def test_ordinary_settings_raise_no_alarm(parameters):
    def compliance(w):
        U = VectorFunctionSpace(w.function_space().mesh(), "CG", 1)
        u, v = Function(U), TestFunction(U)
        a = (0.01 + w**3) * inner(sym(grad(TrialFunction(U))), grad(v)) * dx
        solve(a == v[1] * ds(2), u, DirichletBC(U, 0, 1), solver_parameters=parameters)
        return assemble(u[1] * ds(2))

    result = optimise(rf := taped(compliance, control_on(UnitSquareMesh(6, 6))), lambda _: True)
    assert result.j == pytest.approx(rf(result.design), rel=0.01)


def test_a_solver_that_claims_to_converge_and_has_not_is_blamed():
    def advected(w):
        V = w.function_space()
        t, v = TrialFunction(V), TestFunction(V)
        a = (0.02 + w**3) * inner(grad(t), grad(v)) * dx(degree=3) + 3 * t.dx(1) * v * dx
        amg = {"ksp_type": "gmres", "ksp_rtol": 1e-5, "ksp_max_it": 200, "pc_type": "hypre"}
        solve(a == v * dx, u := Function(V), DirichletBC(V, 0, 1), solver_parameters=amg)
        return assemble(u * u * dx)

    rf = taped(advected, w := control_on(UnitSquareMesh(24, 24), 0.3))
    with pytest.warns(ConvergenceWarning, match="linear solver claimed to converge"):
        result = optimise(rf, constraints=UFLInequalityConstraint((0.3 - w) * dx, rf.controls[0]))
    assert result.status == "solve_failed"


def test_operators_beyond_the_bound_on_memory_take_turns(monkeypatch):
    def frequencies(w, rng):
        V, j = w.function_space(), 0
        for _ in range(5):
            solve(transport(w, rng) == (1 + w) * TestFunction(V) * dx, u := Function(V))
            j = j + assemble(u**2 * dx)
        return j

    assert compared(frequencies)["MatLUFactorNum"] == 5
    monkeypatch.setattr(store, "LEAST_SHARE", 1 / 2)
    with set_working_tape():
        counts = compared(frequencies)
    assert (counts["MatLUFactorSym"], counts["MatLUFactorNum"]) == (0, 5 + 3)


def test_a_block_that_differs_is_given_back_with_a_note():
    """This solver object keeps a Jacobian that is not constant, and its replay does the same."""

    def lagged(w, rng):
        V = w.function_space()
        u, v, k = Function(V), TestFunction(V), Function(V)
        step = posed("linear object", transport(k, rng), (1 + w) * v * dx, u)
        for value in (1, 2):
            k.assign(value * w)
            step()
        return assemble(u**2 * dx)

    w = control_on(mesh := UnitSquareMesh(5, 4)).interpolate(distance(mesh))
    rf = taped(lambda w: lagged(w, np.random.default_rng(0)), w)
    with pytest.warns(UserWarning, match="differs from pyadjoint's .* fast_replay=False"):
        result = optimise(rf, lambda it: it.number == 2)
    assert result.j == pytest.approx(rf(result.design), rel=1e-10)


def test_a_run_ends_on_the_scripts_branch_of_solutions():
    """u = 3 w + k π solves the equation for every k. From zero, Newton's method finds the
    nearest, and from the last design's solution it stays with its k."""
    mesh = UnitSquareMesh(8, 8)

    def functional(w):
        u = Function(FunctionSpace(mesh, "DG", 0))
        F = tan(u - 3 * w) * TestFunction(u.function_space()) * dx(degree=1)
        solve(F == 0, u)
        return assemble(((distance(mesh) - 0.35) * w + Constant(1e-5) * u) * dx(degree=3))

    with pytest.warns(UserWarning, match="The fast replay"):
        result = optimise(taped(functional, control_on(mesh, 0.3)), gamma=1e-3, delta0=0.01)
    assert result.j == pytest.approx(functional(result.design), rel=1e-6)
    assert "callback" not in result.message


def test_a_run_is_the_same_without_it_and_leaves_the_tape_fit_for_use():
    results = []
    for fast in (False, True):
        with set_working_tape() as tape:
            problem = conduction(UnitSquareMesh(12, 12))
            results.append(optimise(problem.rf, constraints=problem.budget, fast_replay=fast))
            results.append(problem.rf.derivative().dat.data_ro)
            assert problem.rf(problem.w) == pytest.approx(problem.fresh(problem.w), rel=1e-10)
            assert not any("recompute_component" in vars(block) for block in tape.get_blocks())
    assert results[2].j == pytest.approx(results[0].j, rel=1e-6)
    assert np.allclose(results[1], results[3], rtol=1e-5, atol=1e-9)
