"""Gurobi's licence and signals, PETSc's packages and options, file locks, and releases."""

import fcntl
import gc
import os
import signal
import subprocess
import sys
import threading
from contextlib import closing

import gurobipy
import pytest
from cases import ball_problem, control_on, mismatch, optimise, taped
from firedrake import *
from firedrake.adjoint import *
from subproblem_cases import field_on, random_subproblem

from firedrake_htr import versions
from firedrake_htr.subproblems.gurobi.solver import GurobiSolver, _Session


def sessions():
    return [item for item in gc.get_objects() if type(item) is _Session]


def test_ctrl_c_during_a_gurobi_solve_is_not_swallowed():
    problem = random_subproblem(field_on("obtuse", 13), 3, "l2", 2, False, eps=0.1)
    gc.collect()
    with closing(GurobiSolver(problem, gap=0, time_limit=30)) as solver:
        (session,) = sessions()
        timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while timer.is_alive():
                solver.nonconvex(problem)
        assert session.model.Status != gurobipy.GRB.INPROGRESS


def test_petsc_takes_over_when_gurobi_fails_in_mid_run():
    held = []

    def outgrow_the_licence(iteration):
        if iteration.number == 3:
            gc.collect()
            held.extend(sessions())
            held[0].model.addMVar(300)

    whole = optimise(ball_problem(UnitSquareMesh(12, 12)), subproblem_solver="auto")
    with pytest.warns(UserWarning, match="size-limited.*PETSc takes over"):
        result = optimise(
            ball_problem(UnitSquareMesh(12, 12)), outgrow_the_licence, subproblem_solver="auto"
        )
    assert result.success and result.parameters["subproblem_solver"] == "petsc"
    assert result.counts == whole.counts and mismatch(result.design, whole.design) == 0


def test_the_licence_is_released_when_a_run_raises():
    held = []

    def fail(_):
        gc.collect()
        held.extend(sessions())
        assert held[-1].model.Params.TimeLimit < 100
        raise KeyError

    with pytest.raises(KeyError):
        optimise(ball_problem(UnitSquareMesh(6, 6)), fail, subproblem_solver="gurobi")
    with pytest.raises(gurobipy.GurobiError):
        gurobipy.Model(env=held[-1].env)


def test_auto_leaves_gurobi_aside_on_a_large_mesh(capsys):
    rf = ball_problem(UnitSquareMesh(100, 100))
    optimise(rf, lambda _: True, subproblem_solver="auto", verbose=True, eps0=0.01)
    assert "petsc: beyond 10,000 nodes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kind", "package"),
    [
        ("lu", "mumps"),
        ("cholesky", "mumps"),
        ("lu", "klu"),
        ("lu", "umfpack"),
        ("cholesky", "cholmod"),
        ("lu", "petsc"),
        ("gamg", ""),
    ],
)
def test_a_singular_matrix_is_a_failed_solve(kind, package):
    w, stiffness, calls = control_on(UnitSquareMesh(8, 8)), Constant(1), []
    settings = {"ksp_type": "cg", "pc_type": kind, "ksp_error_if_not_converged": None}
    if package:
        settings["pc_factor_mat_solver_type"] = package

    def misfit(w):
        u, v = Function(w.function_space()), TestFunction(w.function_space())
        solve((stiffness * u - w) * v * dx == 0, u, solver_parameters=settings)
        return assemble((u - SpatialCoordinate(w.function_space().mesh())[0]) ** 2 * dx)

    def singular_once(_):
        calls.append(stiffness.assign(len(calls) != 2))

    result = optimise(taped(misfit, w, eval_cb_pre=singular_once), gamma=0.01)
    assert result.success and result.counts["failed"] == 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("error", [ConvergenceError, KeyError])
def test_all_ranks_agree_on_an_error_inside_a_petsc_callback(error):
    w, replays = control_on(UnitSquareMesh(8, 8)), []

    def refuse_the_third(_):
        if len(replays) == 3:
            replays.append(None)
            raise error("refused")

    def misfit(w):
        u, v = Function(w.function_space()), TestFunction(w.function_space())
        problem = NonlinearVariationalProblem((u - w) * v * dx, u)
        NonlinearVariationalSolver(problem, pre_function_callback=refuse_the_third).solve()
        return assemble((u - SpatialCoordinate(w.function_space().mesh())[0]) ** 2 * dx)

    rf = taped(misfit, w, eval_cb_pre=replays.append)
    if error is ConvergenceError:
        assert optimise(rf, gamma=0.01).counts["failed"] == 1
    else:
        with pytest.raises((KeyError, PETSc.Error)):
            optimise(rf, gamma=0.01)


@pytest.mark.parallel([1, 2])
def test_bad_solver_parameters_are_reported_before_any_solve():
    def reach(_):
        raise KeyError("the first solve")

    rf = ball_problem(UnitSquareMesh(6, 6), eval_cb_pre=reach)
    for settings, message in [
        (
            {"pc_type": "lu", "pc_factor_mat_solver_type": "pastix"},
            "refused.*locate solver type pastix",
        ),
        ({"pc_typ": "gamg"}, "'pc_typ': did you mean 'pc_type'"),
        ({"pc_type": "jacobi", "ksp": {"rtoll": 1e-9}}, "did you mean 'ksp_rtol'"),
    ]:
        for solver in ("petsc", "auto"):
            with pytest.raises(ValueError, match=message):
                optimise(rf, solver_parameters=settings, subproblem_solver=solver)
    with pytest.warns(UserWarning, match="did not use.*snes_type"), pytest.raises(KeyError):
        optimise(rf, solver_parameters={"snes_type": "ksponly"})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"pc_type": "gamg", "mg_levels": {"pc_type": "sor"}, "ksp_converged_reason": None},
        {"pc_type": "bjacobi", "sub_pc_type": "cholesky"},
        {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 0,
        },
    ],
)
def test_good_solver_parameters_pass(settings):
    assert optimise(ball_problem(UnitSquareMesh(12, 12)), solver_parameters=settings).success


def test_a_checkpoint_needs_no_lock_and_one_that_will_not_open_is_not_called_damaged(tmp_path):
    path = tmp_path / "run.h5"

    def job(**options):
        with set_working_tape():
            return optimise(ball_problem(UnitSquareMesh(6, 6)), checkpoint=path, **options)

    first = job()
    with open(path) as file:  # HDF5 then gets no lock, as on a file system that has none.
        fcntl.flock(file, fcntl.LOCK_EX)
        assert job(resume=True).history == first.history
    path.unlink()
    os.mknod(path, 0o600 | 0o140000)  # A socket's entry: it exists, and even root cannot open it.
    with pytest.raises(OSError, match="cannot be opened.*may well be sound"):
        job(resume=True)


def test_other_releases_of_firedrake(tmp_path):
    with pytest.warns(UserWarning, match="newer 2027.4.0.dev0"):
        versions.check("2027.4.0.dev0")
    versions.check("2026.10.3")
    (tmp_path / "firedrake-2025.10.2.dist-info").mkdir()
    (tmp_path / "firedrake-2025.10.2.dist-info" / "METADATA").write_text(
        "Name: firedrake\nVersion: 2025.10.2\n"
    )
    command = [sys.executable, "-c", "import firedrake_htr"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "ImportError: firedrake_htr supports Firedrake 2026.10" in done.stderr
