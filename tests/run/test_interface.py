"""The two front doors, options, callbacks, statuses and bad input."""

import subprocess
import sys

import numpy as np
import pytest
from cases import DRAFT, QUIET, ball_problem, control_on, distance, optimise, taped
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import maximize
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_htr import C0, ConvergenceWarning, HomotopyTrustRegionSolver

#: 145 nodes of the 20 × 20 mesh are inside the circle of radius 0.35.
AREA = 145 / 400


@pytest.fixture
def rf():
    return ball_problem(UnitSquareMesh(20, 20))


@pytest.fixture
def unsolved():
    """A functional that must not be evaluated."""
    return ball_problem(UnitSquareMesh(20, 20), eval_cb_pre=lambda _: pytest.fail("evaluated"))


@pytest.mark.parametrize("wrap", [lambda rf: rf, ReducedFunctionalNumPy])
def test_minimize_and_maximize(rf, wrap):
    inside = minimize(wrap(rf), method="HomotopyTR", options=DRAFT)
    outside = maximize(wrap(rf), method="HomotopyTR", options=DRAFT, scale=3.0)
    assert assemble(inside * dx) == pytest.approx(AREA)
    assert assemble(outside * dx) == pytest.approx(1 - AREA)


def test_a_maximization_problem_reports_in_the_users_sign(rf):
    solver = HomotopyTrustRegionSolver(MaximizationProblem(rf), QUIET)
    w, result = solver.solve(), solver.result
    assert result.j == pytest.approx(rf(w)) and result.j == result.history[-1].j > 0
    price = result.parameters["gamma"] * C0 * result.perimeter
    assert result.sharp_objective == pytest.approx(result.j - price)


def test_scipy_habits_work(rf, capsys):
    options = {"disp": False, "finish": "draft"}
    w = minimize(rf, method="HomotopyTR", bounds=(0, 1), tol=1e-4, options=options)
    assert assemble(w * dx) == pytest.approx(AREA)
    assert capsys.readouterr().out == ""


@pytest.mark.parallel([1, 2])
def test_progress_is_printed_on_one_rank_with_the_solver_and_its_reason(rf, capsys):
    minimize(rf, method="HomotopyTR")
    said = capsys.readouterr().out
    if COMM_WORLD.rank:
        assert said == ""
    else:
        reason = "it works on all ranks" if COMM_WORLD.size > 1 else "Gurobi's size-limited licence"
        assert f"petsc: {reason}" in said and "converged" in said


def test_auto_takes_gurobi_where_the_licence_covers_it():
    result = optimise(ball_problem(UnitSquareMesh(13, 13)), subproblem_solver="auto")
    assert result.parameters["subproblem_solver"] == "gurobi"


@pytest.mark.parallel([1, 2])
def test_explicit_gurobi_beyond_its_licence_fails_before_any_solve(unsolved):
    with pytest.raises(RuntimeError, match='size-limited.*subproblem_solver="petsc"'):
        optimise(unsolved, subproblem_solver="gurobi")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        ("sys.modules['gurobipy'] = None", "not installed"),
        ("os.environ['GRB_LICENSE_FILE'] = sys.argv[1]", "licence does not work"),
    ],
)
def test_without_a_working_gurobi(spoil, cause, tmp_path):
    licence = tmp_path / "gurobi.lic"
    licence.write_text("TYPE=NODE\nVERSION=1\nEXPIRATION=2001-01-01\nKEY=0\n")
    script = f"""import os, sys; {spoil}
from firedrake.adjoint import minimize
from firedrake_htr.problems import source_control
for solver in ("auto", "gurobi"):
    minimize(source_control(4).rf, method="HomotopyTR", options=dict(subproblem_solver=solver))
"""
    done = subprocess.run([sys.executable, "-c", script, licence], capture_output=True, text=True)
    assert cause in done.stdout and "go to petsc" in done.stdout and "converged" in done.stdout
    assert cause in done.stderr and 'Use subproblem_solver="petsc"' in done.stderr


def stop_by_raising(iteration):
    if iteration.number == 3:
        raise StopIteration


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "stop", [stop_by_raising, lambda it: it.number == 3 and COMM_WORLD.rank == 0]
)
def test_a_callback_sees_each_iteration_and_can_stop(rf, stop):
    seen = []
    result = optimise(rf, lambda it: seen.append(it) or stop(it))
    assert result.status == "stopped" and seen == result.history and len(seen) == 3
    assert np.array_equal(seen[-1].design.dat.data_ro, result.design.dat.data_ro)


@pytest.mark.parametrize(
    ("options", "status"), [({"maxiter": 2}, "maxiter"), ({"eps_min": 0.3}, "grey")]
)
def test_an_unfinished_run_says_so(rf, options, status):
    with pytest.warns(ConvergenceWarning, match=status):
        result = optimise(rf, gamma=0.02, **options)
    assert result.status == status and not result.success and result.greyness > 0.02


def test_a_design_that_was_forced_out_of_a_mixture_says_so(rf):
    mixed = optimise(
        taped(lambda w: assemble((w - 0.4) ** 2 * dx), control_on(UnitSquareMesh(8, 8)))
    )
    assert mixed.greyness == 0 and "prefers a mixture" in mixed.message
    assert "mixture" not in optimise(rf).message


def test_stop_when_idle_waits_for_a_binary_design():
    """From ½, on a j that is flat there, the first levels accept nothing."""
    mesh = UnitSquareMesh(20, 20)
    rf = taped(lambda w: assemble((distance(mesh) - 0.35) * w * dx(degree=3)), control_on(mesh))
    result = optimise(rf, gamma=0.01, eps0=1e6, stop_when_idle=True, tol=0.1)
    accepted = [level.accepted for level in result.levels]
    assert result.greyness == 0 and accepted[-1] == 0 and 0 in accepted[:-1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"gama": 1}}, "did you mean 'gamma'"),
        ({"options": {"ftol": 1e-3}}, "write tol"),
        ({"options": {"gamma": -1, "rho": 2}}, "(?s)gamma must be.*rho must be"),
        ({"options": {"eps0": float("nan")}}, "eps0 must be a finite"),
        ({"options": {"eps_factor": 1}}, "eps_factor must be"),
        ({"options": {"eps0": 0.1, "eps_min": 1}}, "must not exceed eps0"),
        ({"options": {"delta_min": 5}}, "must be below delta0"),
        ({"options": {"maxiter": 2.5}}, "whole number"),
        ({"options": {"nonconvex": "no"}}, "True or False"),
        ({"options": {"norm": "L2"}}, "one of 'l2', 'l1'"),
        ({"options": {"resume": True}}, "needs a file"),
        ({"options": {"paraview": "a.vtu"}}, "ends in .pvd"),
        ({"options": {"model": "linear"}, "tol": 1e-6}, "write delta_min"),
        (
            {"options": {"solver_parameters": {"pc_type": "nope"}}},
            "solver_parameters.*PC type nope",
        ),
        ({"gamma": 0.1}, "options="),
        ({"callback": 3}, "callback must be a function"),
        ({"scale": 0}, "scale must be"),
    ],
)
def test_bad_options(unsolved, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(unsolved, method="HomotopyTR", **keywords)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("value", "message"), [(1.2, r"outside \[0, 1\]"), (np.nan, "NaN")])
def test_a_bad_start_on_one_rank(unsolved, value, message):
    start = unsolved.controls[0].tape_value()
    start.dat.data[: 1 if COMM_WORLD.rank == 0 else 0] = value
    with pytest.raises(ValueError, match=message):
        optimise(unsolved)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda mesh: FunctionSpace(mesh, "DG", 1), "Discontinuous"),
        (lambda mesh: FunctionSpace(mesh, "CG", 2), "degree 2"),
        (lambda mesh: FunctionSpace(mesh, "CR", 1), "Crouzeix"),
        (lambda mesh: FunctionSpace(mesh, "R", 0), "Real"),
        (lambda mesh: VectorFunctionSpace(mesh, "CG", 1), "vector"),
    ],
)
def test_a_control_in_another_space(build, message):
    rf = taped(lambda w: assemble(inner(w, w) * dx), Function(build(UnitSquareMesh(3, 3))))
    with pytest.raises(ValueError, match=f'{message}.*"CG", 1'):
        minimize(rf, method="HomotopyTR")


@pytest.mark.parallel([1, 2])
def test_a_control_on_another_mesh_or_an_unused_one(rf):
    other = Control(control_on(UnitSquareMesh(3, 3)))
    with pytest.raises(ValueError, match="different spaces"):
        minimize(ReducedFunctional(rf.functional, [rf.controls[0], other]), method="HomotopyTR")
    with pytest.raises(ValueError, match="does not depend on the control.*continue_annotation"):
        optimise(ReducedFunctional(rf.functional, other), gamma=1.0)
