"""Seeded random problems, each on two ranks and on one."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import *

#: Each resolves the target's waves, so that no status hangs on a feature of one cell.
MESHES = [
    lambda comm: UnitIntervalMesh(30, comm=comm),
    lambda comm: UnitSquareMesh(9, 7, comm=comm),
    lambda comm: UnitSquareMesh(8, 8, quadrilateral=True, comm=comm),
    lambda comm: BoxMesh(14, 3, 3, 1, 0.25, 0.25, comm=comm),
]
OPTIONS = [
    {},
    {"norm": "l1", "eps_factor": 5},
    {"finish": "nodes", "eps_factor": 4},
    {"subproblem_solver": "gurobi"},
    {"model": "linear", "finish": "shape", "delta_min": 0.01},
    {"memory": 2, "tol": 0.2},
]


def drawn(seed, comm):
    """Constants switch the terms of one form on and off, so that the draws share their kernels."""
    rng = np.random.default_rng(seed)
    mesh = MESHES[seed % len(MESHES)](comm)
    w, x = control_on(mesh, rng.uniform(0.2, 0.6)), SpatialCoordinate(mesh)[0]
    V = w.function_space()
    pde, way = rng.choice(["source", "conductor", "reaction"]), rng.integers(3)
    source, conductor, reaction = (
        Constant(float(pde == k)) for k in ("source", "conductor", "reaction")
    )
    target = Function(V).interpolate(0.5 + 0.5 * sin(Constant(rng.uniform(3, 9)) * x))

    def functional(w, way=0):
        u, v, trial = Function(V), TestFunction(V), TrialFunction(V)
        k, c = 0.01 + conductor * w**3, 1 + 3 * reaction * w
        a, L = (
            (k * inner(grad(trial), grad(v)) + c * trial * v) * dx,
            (1 + source * (w - 1)) * v * dx,
        )
        F, bc = action(a, u) - L, DirichletBC(V, 0, 1)
        if way == 0:
            solve(F == 0, u, bc)
        elif way == 1:
            NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc)).solve()
        else:
            LinearVariationalSolver(
                LinearVariationalProblem(a, L, u, bc, constant_jacobian=True)
            ).solve()
        return assemble((u - (1 - conductor) * target) ** 2 * dx)

    with set_working_tape():
        rf = taped(lambda w: functional(w, way), w)
    forms = [
        (Constant(rng.uniform(0.35, 0.6)) - w) * dx,
        (x - Constant(rng.uniform(0.45, 0.55))) * w * dx,
    ]
    kinds = [UFLInequalityConstraint, UFLEqualityConstraint]
    constraints = [kinds[rng.integers(2)](f, rf.controls[0]) for f in forms if rng.random() < 0.5]
    lower = Function(V).interpolate(conditional(x < Constant(rng.choice([-1, 0.1])), 1, 0))
    upper = Function(V).interpolate(conditional(x > Constant(rng.choice([2, 0.9])), 0, 1))
    limits = {"bounds": (lower, upper), "constraints": constraints}
    result = optimise(rf, **limits, **OPTIONS[rng.integers(len(OPTIONS))])
    return SimpleNamespace(result=result, fresh=functional, **limits)


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:HomotopyTR did not converge")
@pytest.mark.parametrize("seed", range(12))
def test_j_is_right_the_design_is_feasible_and_the_ranks_agree(seed):
    problems = [drawn(seed, comm) for comm in (COMM_WORLD, COMM_SELF)]
    for problem in problems:
        result, (lower, upper) = problem.result, problem.bounds
        w = result.design.dat.data_ro
        assert result.j == pytest.approx(problem.fresh(result.design), rel=1e-8)
        assert (lower.dat.data_ro <= w).all() and (w <= upper.dat.data_ro).all()
        for constraint in problem.constraints:
            value = float(constraint.function(result.design))
            assert value > -1e-9 and (value < 1e-9 or type(constraint) is UFLInequalityConstraint)
    assert problems[0].result.status == problems[1].result.status
    # A symmetry of the draw can hold a whole row of nodes grey, and the run then says so.
    assert problems[0].result.status in ("converged", "trivial", "grey")
