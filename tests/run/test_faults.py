"""Failed solves, exceptions on one rank, and Ctrl-C."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from cases import (
    QUIET,
    ball_problem,
    conduction,
    control_on,
    distance,
    diverge,
    gated,
    optimise,
    taped,
)
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import ConvergenceWarning, HomotopyTrustRegionSolver


def at_calls(numbers, fault):
    calls = iter(range(1, 10**6))
    return lambda _: fault() if next(calls) in numbers else None


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", [diverge, lambda: np.nan, lambda: np.inf, lambda: -np.inf])
def test_a_failed_trial_is_rejected_and_every_later_j_is_right(fault):
    problem, seen = gated(at_calls({3, 6}, fault)), []
    result = optimise(problem.rf, seen.append, constraints=problem.budget, eps_factor=5)
    assert result.success and result.counts["failed"] == 2
    assert sum(it.outcome == "failed" for it in seen) == 2
    for it in [*seen[:10], seen[-1]]:
        assert it.j == pytest.approx(problem.fresh(it.design), rel=1e-9)


@pytest.mark.parametrize("solver_object", [False, True])
def test_a_newton_solve_that_really_diverges(solver_object):
    """−Δu = λw eᵘ has no solution once w is too large."""
    mesh = UnitSquareMesh(12, 12)
    V = FunctionSpace(mesh, "CG", 1)

    def state(w):
        u, v = Function(V), TestFunction(V)
        F = (inner(grad(u), grad(v)) - 12 * w * exp(u) * v) * dx(degree=3)
        keywords = {"solver_parameters": {"snes_max_it": 10, "snes_rtol": 1e-12}}
        bc = DirichletBC(V, 0, "on_boundary")
        if solver_object:
            NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc), **keywords).solve()
        else:
            solve(F == 0, u, bc, **keywords)
        return u

    target = state(control_on(mesh).interpolate(conditional(distance(mesh, 0.25) < 0.25, 1, 0)))
    rf = taped(lambda w: assemble((state(w) - target) ** 2 * dx), control_on(mesh, 0.0))
    result = optimise(rf, gamma=1e-5, delta0=1.0)
    assert result.counts["failed"] > 0 and result.success
    assert result.j == pytest.approx(assemble((state(result.design) - target) ** 2 * dx), abs=1e-12)
    assert result.j < 0.02 * float(rf.functional)


def test_nan_from_a_failed_adjoint_does_not_seed_the_next():
    problem = conduction(UnitSquareMesh(12, 12))
    (block,) = get_solve_blocks()
    calls = iter(range(10**6))

    def poison(controls):
        if next(calls) == 2:
            block._ad_solvers["adjoint_lvs"]._problem.u.dat.data[:] = np.nan
        return controls

    problem.rf.derivative_cb_pre = poison
    result = optimise(problem.rf, constraints=problem.budget, eps_factor=5, fast_replay=False)
    assert result.counts["failed"] == 1 and result.success


@pytest.mark.parallel([1, 2])
def test_failure_at_the_start_is_an_error():
    with pytest.raises(RuntimeError, match="at the start.*DIVERGED_MAX_IT"):
        optimise(gated(lambda _: diverge()).rf)


@pytest.mark.parametrize("model", ["linear", "lbfgs"])
def test_a_level_held_back_by_failures_is_not_converged(model):
    problem = gated(lambda w: diverge() if w.dat.data_ro.max() > 0.7 else None)
    with pytest.warns(ConvergenceWarning, match="kept failing"):
        result = optimise(
            problem.rf, constraints=problem.budget, model=model, eps0=0.5, eps_min=0.1
        )
    assert result.status == "solve_failed" and result.levels[0].failed


def test_a_bug_in_the_functional_is_not_taken_for_a_failed_solve():
    with pytest.raises(KeyError):
        optimise(gated(at_calls({3}, lambda: {}["missing"])).rf)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("where", ["callback", "functional"])
def test_an_exception_on_one_rank_ends_all(where):
    def fail(*_):
        if COMM_WORLD.rank == 1:
            raise OSError("disk full")

    rf = ball_problem(UnitSquareMesh(8, 8))
    if where == "functional":
        rf.eval_cb_post = fail
    with pytest.raises(OSError, match="disk full"):
        optimise(rf, fail if where == "callback" else None)


def test_a_rank_that_leaves_the_other_in_a_collective_call_ends_the_job():
    script = """
from firedrake import COMM_WORLD, norm
from firedrake.adjoint import minimize
import firedrake_htr.algebra.parallel, firedrake_htr.problems
firedrake_htr.algebra.parallel.PATIENCE = 1
def callback(iteration):
    assert COMM_WORLD.rank == 0, "only here"
    norm(iteration.design)
minimize(firedrake_htr.problems.source_control(4).rf, method="HomotopyTR", callback=callback)
"""
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(
        command, env=dict(os.environ), capture_output=True, text=True, timeout=200
    )
    assert done.returncode != 0 and "only here" in done.stderr


@pytest.mark.parallel(2)
def test_one_load_case_failing_rejects_the_step_for_the_whole_ensemble():
    ensemble = Ensemble(COMM_WORLD, 1)
    problem = gated(
        at_calls({3} if COMM_WORLD.rank else (), diverge),
        UnitSquareMesh(12, 12, comm=ensemble.comm),
    )
    rf = EnsembleReducedFunctional(problem.rf.functional, problem.rf.controls[0], ensemble)
    result = optimise(rf, constraints=problem.budget, eps_factor=5)
    assert result.counts["failed"] == 1 and result.success
    assert result.j == pytest.approx(2 * problem.fresh(result.design))


@pytest.mark.parallel([1, 2])
def test_after_ctrl_c_the_best_design_is_in_the_solver():
    def press():
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            signal.raise_signal(signal.SIGINT)

    problem = gated(at_calls({5}, press))
    solver = HomotopyTrustRegionSolver(
        MinimizationProblem(problem.rf, constraints=problem.budget), QUIET
    )
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    result = solver.result
    assert result.status == "interrupted" and result.counts["forward"] == 5
    assert result.j == pytest.approx(problem.fresh(result.design)) and result.j < problem.fresh(
        problem.w
    )
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_does_not_wait_for_the_solve():
    def press_twice():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The solve went on.")

    problem = gated(at_calls({5}, press_twice))
    solver = HomotopyTrustRegionSolver(MinimizationProblem(problem.rf), QUIET)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert solver.result.j == pytest.approx(problem.fresh(solver.result.design))
