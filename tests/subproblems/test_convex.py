"""The convex subproblem, on seeded random cases, against KKT conditions and other solvers."""

from contextlib import closing
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from subproblem_cases import field_on, random_subproblem

from benchmarks.judges.clarabel_qp import clarabel_solver
from firedrake_htr.algebra import free_system
from firedrake_htr.subproblems.gurobi import curvature
from firedrake_htr.subproblems.gurobi.solver import GurobiSolver
from firedrake_htr.subproblems.interface import Scaling
from firedrake_htr.subproblems.petsc import truncated
from firedrake_htr.subproblems.petsc.solver import PetscSolver

MESHES = ["interval", "triangles", "quadrilaterals", "obtuse", "graded", "tetrahedra"]
norms = pytest.mark.parametrize("norm", ["l2", "l1"])


def assert_kkt(problem, step, tolerance=1e-7):
    """With dense algebra, and none of the solver's own residuals."""
    region, d = problem.region, step.d
    H = problem.stiffness * problem.K.gathered().toarray() + np.diag(problem.shift * region.mass)
    if problem.low_rank:
        H += (problem.low_rank.vectors.T * problem.low_rank.weights) @ problem.low_rank.vectors
    assert step.value == pytest.approx(problem.linear @ d + 0.5 * d @ H @ d, abs=1e-9)
    trial = d - (problem.linear + H @ d - step.multipliers @ region.rows)
    if region.norm == "l1":
        size = region.mass @ np.abs(d)
        trial = np.sign(trial) * np.maximum(np.abs(trial) - step.ball * region.mass, 0)
    else:
        size = region.mass @ d**2
        trial -= 2 * step.ball * region.mass * d
    assert np.abs(d - np.clip(trial, region.lower, region.upper)).max() < tolerance
    assert step.ball >= 0 and size <= region.radius * (1 + 1e-9)
    assert step.ball * (region.radius - size) < tolerance
    slack = region.rows @ d - region.rhs
    assert (np.where(region.equality, -np.abs(slack), slack) > -1e-8).all()
    assert (step.multipliers[~region.equality] >= 0).all()
    assert (np.abs(step.multipliers * slack) < tolerance).all()


@norms
@pytest.mark.parametrize("mesh", MESHES)
def test_petsc_meets_kkt_and_matches_clarabel(mesh, norm):
    field = field_on(mesh, 9)
    solver = PetscSolver(field.K, field.dim)
    for seed in range(30):
        problem = Scaling(random_subproblem(field, seed, norm)).problem
        step = solver.convex(problem)
        assert_kkt(problem, step)
        assert step.value == pytest.approx(clarabel_solver(problem).solve().obj_val, 1e-6, 1e-7)


@norms
@pytest.mark.parametrize("mesh", ["obtuse", "tetrahedra"])
def test_the_safeguard_solves_where_active_sets_may_cycle(mesh, norm):
    field = field_on(mesh, 9)
    off_diagonal = field.K.gathered().toarray() - np.diag(field.K.diagonal)
    assert off_diagonal.max() > 0.01
    solver = PetscSolver(field.K, field.dim)
    for seed in range(30, 50):
        problem = Scaling(random_subproblem(field, seed, norm)).problem
        assert_kkt(problem, solver._interior(problem))


@norms
@pytest.mark.parametrize("mesh", ["triangles", "obtuse", "tetrahedra"])
def test_gurobi_agrees_with_petsc_and_keeps_one_model(mesh, norm):
    field = field_on(mesh, 12 if (mesh, norm) == ("triangles", "l2") else 9)
    petsc = PetscSolver(field.K, field.dim)
    with closing(GurobiSolver(random_subproblem(field, 0, norm))) as gurobi:
        model = gurobi._session.model
        for seed in range(12):
            problem = random_subproblem(field, seed, norm)
            ours, theirs = petsc.convex(problem), gurobi.convex(problem)
            assert problem.region.contains(theirs.d)
            assert theirs.value == pytest.approx(
                ours.value, rel=1e-6, abs=1e-7 * abs(problem.linear).max()
            )
            assert np.abs(theirs.d - ours.d).max() < 1e-4
        assert gurobi._session.model is model and model.NumQConstrs <= 1


def test_gurobi_takes_curvature_through_extra_variables(monkeypatch):
    monkeypatch.setattr(curvature, "DENSE_UP_TO", 0)
    field = field_on("triangles", 9)
    petsc = PetscSolver(field.K, 2)
    with closing(GurobiSolver(random_subproblem(field, 0, "l2"))) as gurobi:
        for seed in range(6):
            problem = random_subproblem(field, seed, "l2", curvature=seed != 3)
            assert np.abs(gurobi.convex(problem).d - petsc.convex(problem).d).max() < 1e-4
            directions = len(problem.low_rank.vectors) if problem.low_rank else 0
            assert gurobi._session.model.NumVars == field.nodes + directions


@norms
def test_warm_starts_and_kept_factors_do_not_change_the_answer(norm):
    field = field_on("triangles", 9)
    warm, step = PetscSolver(field.K, 2), None
    for seed in range(8):
        problem, step = Scaling(random_subproblem(field, seed, norm)).problem, None
        for _ in range(6):
            step = warm.convex(problem, step)
            assert_kkt(problem, step)
            problem = replace(
                problem, region=replace(problem.region, radius=problem.region.radius / 2)
            )


@norms
@pytest.mark.parametrize(
    "parameters", [free_system.MULTIGRID, {"pc_type": "jacobi"}, free_system.MUMPS]
)
def test_solver_parameters_set_the_linear_algebra(parameters, norm):
    field = field_on("tetrahedra", 16)
    solver = PetscSolver(field.K, 3, parameters)
    for seed in range(8):
        problem = Scaling(random_subproblem(field, seed, norm)).problem
        assert_kkt(problem, solver.convex(problem))
    assert solver.system._ksp.pc.getType() == parameters["pc_type"]


def test_an_iterative_solvers_error_costs_one_more_face_at_most():
    """An obstacle problem, whose free nodes recede from the bound by a layer at a time."""
    field = field_on("triangles", 40)
    problem = random_subproblem(field, 0, "l2", constraints=0, curvature=False)
    x, y = field.space.mesh().coordinates.dat.data_ro.T
    box = np.full(field.nodes, 0.5)
    problem = replace(
        problem,
        region=replace(problem.region, lower=-box, upper=box, radius=1.0),
        linear=field.mass * (np.hypot(x - 0.5, y - 0.5) - 0.35),
        stiffness=5e-3,
        shift=1e-3,
    )
    problem, faces = Scaling(problem).problem, []
    for parameters in (None, {**free_system.MULTIGRID, "ksp_rtol": 1e-5}):
        solver = PetscSolver(field.K, 2, parameters)
        with patch.object(solver._faces, "solve", wraps=solver._faces.solve) as counted:
            assert_kkt(problem, solver.convex(problem))
        faces.append(counted.call_count)
    assert faces[1] <= faces[0] + 1


def test_default_multigrid_gives_way_to_a_factorisation_when_it_fails(monkeypatch):
    for limits in free_system.MULTIGRID_FROM.values():
        monkeypatch.setitem(limits, 2, 0)
    monkeypatch.setitem(free_system.MULTIGRID, "ksp_max_it", 1)
    field = field_on("obtuse", 12)
    system = free_system.FreeSystem(field.K, 2)
    system.factorise(np.ones(field.nodes, bool), 1.0, field.mass)
    assert not system.direct
    assert system.solve(field.mass[None]) == pytest.approx(1)


@pytest.mark.parametrize("mesh", ["triangles", "tetrahedra"])
def test_truncated_iterations_find_most_of_the_gain(mesh):
    field, shares = field_on(mesh, 9), []
    solver = PetscSolver(field.K, field.dim)
    for seed in range(30):
        problem = random_subproblem(field, seed, "l2", curvature=True)
        region = replace(problem.region, radius=10 * field.volume)
        problem = replace(problem, region=region)
        exact = solver.convex(problem)
        step = truncated.solve(problem, 0 * exact.multipliers)
        assert ((region.lower <= step.d) & (step.d <= region.upper)).all()
        # The exact multipliers price what it misses of the constraints.
        shares.append((step.value - exact.multipliers @ region.slack(step.d)) / exact.value)
    assert np.median(shares) > 0.95 and min(shares) > 0.5 and max(shares) < 1 + 1e-6
