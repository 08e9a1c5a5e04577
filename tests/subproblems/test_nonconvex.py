"""Non-convex steps and their bounds, against enumeration and Gurobi's global optimum."""

import itertools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from cases import ball_problem, conduction, optimise
from firedrake import UnitCubeMesh, UnitSquareMesh, norm, sin
from subproblem_cases import field_on, random_subproblem

from firedrake_htr.problems import source_control
from firedrake_htr.subproblems import choice
from firedrake_htr.subproblems.gurobi.solver import GurobiSolver
from firedrake_htr.subproblems.interface import Scaling
from firedrake_htr.subproblems.petsc.solver import PetscSolver

norms = pytest.mark.parametrize("kind", ["l2", "l1"])


def case(field, seed, kind, eps=None, **keywords):
    eps = eps or field.sharp_everywhere * np.random.default_rng(seed).uniform(0.3, 2)
    problem = random_subproblem(field, seed, kind, curvature=False, eps=eps, **keywords)
    radius = 10 ** np.random.default_rng(seed).uniform(-1.5, 0)
    return Scaling(replace(problem, region=replace(problem.region, radius=radius))).problem


def enumerated(problem):
    """The best feasible step with every node on a bound or unmoved."""
    region = problem.region
    d = np.array(
        [*itertools.product(*zip(region.lower, 0 * region.mass, region.upper, strict=True))]
    )
    Q = (problem.stiffness * problem.K.gathered() - problem.well * problem.M.gathered()).toarray()
    values = d @ problem.linear + 0.5 * np.einsum("ki,ij,kj->k", d, Q, d)
    slack = d @ region.rows.T - region.rhs
    feasible = (np.where(region.equality, -np.abs(slack), slack) >= -1e-12).all(axis=1)
    size = (np.abs(d) if region.norm == "l1" else d**2) @ region.mass
    return values[feasible & (size <= region.radius)].min()


@norms
@pytest.mark.parametrize("mesh", ["triangles", "obtuse", "tetrahedra"])
def test_cuts_against_enumeration_and_gurobi(mesh, kind):
    field, proved = field_on(mesh, 2), 0
    petsc = PetscSolver(field.K, field.dim)
    with closing(GurobiSolver(case(field, 0, kind), gap=1e-6, time_limit=0.5)) as gurobi:
        for seed in range(20):
            problem = case(field, seed, kind)
            step, best = petsc.nonconvex(problem), gurobi.nonconvex(problem)
            assert problem.region.contains(step.d) and problem.region.contains(best.d)
            assert step.value == pytest.approx(problem.value(step.d), abs=1e-10)
            assert step.value <= problem.value(petsc.convex(problem).d) + 1e-9
            assert best.bound <= best.value <= min(step.value, enumerated(problem)) + 1e-4
            if step.bound is not None:
                proved += 1
                assert step.bound <= min(best.value + 1e-6, enumerated(problem) + 1e-10)
    assert proved >= 3


@norms
def test_a_cut_is_globally_optimal_when_the_region_does_not_bind(kind):
    field = field_on("triangles", 2)
    for seed in range(10):
        problem = case(field, seed, kind, eps=field.sharp_everywhere, constraints=0)
        problem = replace(problem, region=replace(problem.region, radius=1e3))
        step = PetscSolver(field.K, 2).nonconvex(problem)
        assert step.value == pytest.approx(enumerated(problem), abs=1e-6)
        assert step.bound == pytest.approx(step.value, abs=1e-5)


def test_no_bound_is_claimed_where_the_energy_is_not_concave():
    field = field_on("triangles", 4)
    assert PetscSolver(field.K, 2).nonconvex(case(field, 1, "l2", eps=1.0)).bound is None


def test_gurobi_gives_a_usable_step_at_its_time_limit():
    field = field_on("triangles", 12)
    problem = case(field, 2, "l2", eps=0.03)
    with closing(GurobiSolver(problem, gap=0.0, time_limit=0.02)) as gurobi:
        step = gurobi.nonconvex(problem)
        assert gurobi._session.model.Status == gurobi._session.gp.GRB.TIME_LIMIT
        assert problem.region.contains(step.d)
        assert step.value <= problem.value(gurobi.convex(problem).d) + 1e-7


def test_gurobi_reports_its_own_bound_and_not_its_incumbent():
    field = field_on("triangles", 4)
    problem = case(field, 15, "l2")
    with closing(GurobiSolver(problem, gap=0.5)) as gurobi:
        step = gurobi.nonconvex(problem)
        assert step.bound == pytest.approx(gurobi._session.model.ObjBound, rel=1e-9)
        assert step.bound < step.value - 1e-3


@pytest.mark.parametrize("model", ["linear", "lbfgs"])
def test_nonconvex_steps_rescue_a_stalled_start(model):
    distances = {}
    for nonconvex in (False, True):
        problem = source_control(64, start=0.0)
        options = {**problem.options, "eps0": 8e-3, "nonconvex": nonconvex, "model": model}
        distances[nonconvex] = norm(optimise(problem.rf, **options).design - problem.w_exact)
    assert distances[False] > 0.6 and distances[True] < 0.2


def test_the_loop_is_algorithm_one():
    """Replay the pseudo-code on the recorded reductions."""
    problem = source_control(16, start=lambda x, y: (sin(8 * x) * sin(8 * y)) ** 2)
    result = optimise(problem.rf, **{**problem.options, "eps0": 0.04, "nonconvex": True})
    eps, radius, floor, kappa, convex = 0.04, 1.0, 2.44e-4, 1e-8, True
    for it in result.history:
        assert (it.eps, it.radius, it.convex) == (pytest.approx(eps), radius, convex)
        actual = it.actual or 0.0
        assert it.accepted == (actual >= 1e-4 * it.predicted and actual > kappa * floor)
        radius, convex = (min(1.0, 2 * radius), True) if it.accepted else (radius / 2, convex)
        if radius < floor and convex:
            convex, radius = False, 1.0
        elif radius < floor:
            convex, radius, floor, eps, kappa = True, 1.0, floor / 2, eps / 5, kappa / 2
    assert eps < problem.options["eps_min"]
    assert any(it.accepted and not it.convex for it in result.history)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", ["petsc", "gurobi"])
def test_nonconvex_steps_in_3d(solver):
    """The well's slope γ/ε outweighs that of j, so no convex step leaves the empty design."""
    options = {"gamma": 0.013, "eps0": 0.02, "nonconvex": True, "nonconvex_time_limit": 1}
    rf = ball_problem(UnitCubeMesh(4, 4, 4), radius=0.6)
    rf(rf.controls[0].tape_value().assign(0))
    result = optimise(rf, subproblem_solver=solver, **options)
    assert result.j < -0.1
    assert any(it.accepted and not it.convex and it.bound is not None for it in result.history)


@pytest.mark.parallel([1, 2])
def test_nonconvex_steps_keep_the_constraints():
    problem, volumes = conduction(UnitSquareMesh(12, 12)), []
    result = optimise(
        problem.rf,
        lambda it: volumes.append(float(problem.budget.function(it.design))),
        constraints=problem.budget,
        nonconvex=True,
        eps0=0.02,
    )
    assert min(volumes) > -1e-8 and any(not it.convex for it in result.history)


def test_too_large_a_gather_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "MAX_NODES", 20)
    with pytest.raises(ValueError, match="gathers .* up to 20 nodes.*nonconvex=False"):
        optimise(ball_problem(UnitSquareMesh(5, 5)), nonconvex=True)
