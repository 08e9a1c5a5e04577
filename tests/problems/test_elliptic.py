"""The paper's elliptic problem."""

import numpy as np
import pytest
from cases import mismatch, optimise
from firedrake import COMM_SELF, Function, norm, pi, sin
from firedrake.adjoint import minimize, taylor_test

from firedrake_htr import C0
from firedrake_htr.problems import source_control


def test_the_papers_errors():
    problem = source_control(64)
    w = minimize(problem.rf, method="HomotopyTR", options=problem.options)
    errors = problem.errors(w)
    assert errors == pytest.approx({"w": 3.12e-2, "u": 3.68e-3, "p": 2.21e-3}, rel=0.01)
    assert np.minimum(w.dat.data_ro, 1 - w.dat.data_ro).max() <= 1e-9


@pytest.mark.parametrize(
    "start", [0.0, 1.0, lambda x, y: (sin(2.5 * pi * x) * sin(2.5 * pi * y)) ** 2]
)
def test_curvature_needs_few_solves(start):
    problem = source_control(64, start)
    result = optimise(problem.rf, gamma=1e-2 / C0, eps0=1.0)
    assert norm(result.design - problem.w_exact) < 0.05
    assert result.counts["forward"] + result.counts["adjoint"] <= 40


def test_the_exact_solution_solves_the_discrete_equations_to_second_order():
    coarse, fine = (problem.errors(problem.w_exact) for problem in map(source_control, (32, 64)))
    assert coarse["u"] / fine["u"] > 3.5 and coarse["p"] / fine["p"] > 3


def test_taylor_rate():
    problem = source_control(8)
    assert taylor_test(problem.rf, Function(problem.f).assign(0.5), problem.u_exact) > 1.95


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("model", ["linear", "lbfgs"])
@pytest.mark.parametrize(("kind", "n"), [("l2", 12), ("l1", 9)])
def test_both_solvers_give_one_design(model, kind, n):
    results = []
    for solver in ("gurobi", "petsc"):
        problem = source_control(n)
        options = {**problem.options, "model": model, "norm": kind, "eps0": 0.2, "eps_min": 0.04}
        results.append(optimise(problem.rf, **options, subproblem_solver=solver))
        assert results[-1].parameters["subproblem_solver"] == solver
    assert mismatch(results[0].design, results[1].design) < 1e-9
    for theirs, ours in zip(results[0].history[:5], results[1].history, strict=False):
        assert theirs.j == pytest.approx(ours.j, rel=1e-4)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [{}, {"model": "lbfgs"}, {"model": "lbfgs", "norm": "l1"}])
def test_one_rank_and_two_give_the_same_design(options):
    results = [
        optimise(problem.rf, **{**problem.options, "eps0": 0.5, "eps_min": 0.02, **options})
        for problem in (source_control(24), source_control(24, comm=COMM_SELF))
    ]
    assert mismatch(results[0].design, results[1].design) < 1e-9
    assert results[0].counts == results[1].counts
    for name in ("j", "perimeter", "volume", "stationarity"):
        assert getattr(results[0], name) == pytest.approx(getattr(results[1], name), rel=1e-6)


def test_a_rejected_step_that_still_fits_is_not_solved_again():
    problem, seen = source_control(16), []
    problem.rf.eval_cb_pre = lambda w: seen.append(w.dat.data_ro.tobytes())
    result = optimise(problem.rf, **problem.options)
    tried = sum(it.actual is not None for it in result.history)
    assert len(seen) == result.counts["forward"] < tried
    assert all(a != b for a, b in zip(seen, seen[1:], strict=False))
    first = result.history[0]
    assert result.levels[0].first_predicted == pytest.approx(first.predicted)
    assert 0 <= result.levels[0].last_predicted < 1e-3 * first.predicted
