"""The shape stage, against shapes that are known on paper."""

import numpy as np
import pytest
from cases import (
    DRAFT,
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
from discs import elliptic_disc, mean_distance, wrong_disc
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import maximize

from firedrake_htr import C0, ConvergenceWarning, result_of


def inside(result):
    return result.shape.level_set.dat.data_ro > 0


@pytest.mark.parametrize(
    ("mesh", "exact", "error"),
    [
        (lambda: UnitSquareMesh(48, 48), 2 * np.pi * 0.34, 0.002),
        (lambda: UnitSquareMesh(48, 48, quadrilateral=True), 2 * np.pi * 0.34, 0.002),
        (lambda: UnitCubeMesh(24, 24, 24), 4 * np.pi * 0.34**2, 0.02),
    ],
)
def test_the_perimeter_of_a_known_ball(mesh, exact, error):
    mesh = mesh()
    weight = 0.04 * 0.34 / (mesh.topological_dimension - 1)
    result = optimise(ball_problem(mesh, 0.38), gamma=weight / C0)
    shape = result.shape
    assert shape.perimeter == pytest.approx(exact, rel=error) and shape.pieces == 1
    assert shape.volume == pytest.approx(exact * 0.34 / mesh.topological_dimension, rel=2 * error)
    assert np.array_equal(result.design.dat.data_ro, inside(result))
    assert min(level.eps for level in result.levels) > 0.6 / 48
    assert shape.stationarity == result.stationarity < 0.01


def test_the_elliptic_disc_converges_and_its_residual_tells_right_from_wrong():
    results = [optimise(elliptic_disc(n).rf, gamma=1e-2 / C0) for n in (16, 64)]
    coarse, fine = (mean_distance(result.shape.level_set, 1, 0.5) for result in results)
    assert coarse / fine > 4**1.5
    assert results[1].stationarity < min(results[0].stationarity, 0.01)
    assert min(wrong_disc(elliptic_disc(32), radius) for radius in (0.4, 0.6)) > 0.7


def test_the_residual_is_small_where_gamma_is():
    assert optimise(ball_problem(UnitSquareMesh(24, 24))).stationarity < 0.05


@pytest.mark.parallel([1, 2])
def test_both_solvers_find_one_shape():
    shapes = []
    for solver in ("gurobi", "petsc"):
        with set_working_tape():
            rf = ball_problem(UnitSquareMesh(13, 13), 0.45)
        budget = UFLInequalityConstraint((0.3 - rf.controls[0].control) * dx, rf.controls[0])
        shapes.append(optimise(rf, constraints=budget, gamma=0.02, subproblem_solver=solver).shape)
    assert shapes[0].perimeter == pytest.approx(shapes[1].perimeter, rel=1e-5)
    assert shapes[0].perimeter == pytest.approx(2 * np.sqrt(0.3 * np.pi), rel=0.01)
    assert shapes[0].volume == pytest.approx(0.3, abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_the_shape_itself_keeps_to_fixed_regions_and_the_budget():
    rf = ball_problem(UnitSquareMesh(20, 20), 0.6)
    w = rf.controls[0].control
    x, y = SpatialCoordinate(w.function_space().mesh())
    skin = Function(w).interpolate(conditional(x < 0.01, 1, 0))
    hole = Function(w).interpolate(conditional(abs(x - 0.5) + abs(y - 0.5) < 0.11, 0, 1))
    budget = UFLInequalityConstraint((0.3 - w) * dx, rf.controls[0])
    result = optimise(rf, bounds=(skin, hole), constraints=budget)
    assert (
        inside(result)[skin.dat.data_ro == 1].all()
        and not inside(result)[hole.dat.data_ro == 0].any()
    )
    assert 0.29 < result.shape.volume < 0.3 + 1e-10 and result.shape.pieces == 2
    assert assemble(result.design * dx) == pytest.approx(0.3, abs=1e-10)
    assert result.greyness <= 1 / 441 and result.j == pytest.approx(rf(result.design))


@pytest.mark.parametrize(
    ("options", "finish"),
    [
        ({}, "part"),
        ({"eps0": 2.0, "eps_factor": 8}, "part"),
        ({"eps_min": 0.02}, "nodes"),
        ({"stop_when_idle": True}, "nodes"),
        ({"nonconvex": True}, "nodes"),
        ({"model": "linear"}, "nodes"),
        ({"finish": "nodes"}, "nodes"),
        ({"finish": "shape", "model": "linear", "eps_min": 0.02}, "shape"),
    ],
)
def test_either_finish_has_a_shape(options, finish):
    rf = ball_problem(UnitSquareMesh(12, 12))
    design = minimize(rf, method="HomotopyTR", options={**QUIET, "gamma": 0.002, **options})
    result = result_of(design)
    assert result.design is design and result.parameters["finish"] == finish
    assert result.levels[-1].eps < 1.5 / 12
    assert np.array_equal(design.dat.data_ro, inside(result)) and result.shape.pieces == 1
    if finish == "nodes":
        assert (result.shape.j, result.shape.perimeter) == pytest.approx(
            (result.j, result.perimeter)
        )
    else:
        assert result.shape.perimeter == pytest.approx(2 * np.pi * 0.347, rel=0.02)
    with pytest.raises(ValueError, match="very Function"):
        result_of(design.copy(deepcopy=True))


def test_the_shape_of_a_maximum_is_the_complement():
    design = maximize(ball_problem(UnitSquareMesh(20, 20)), method="HomotopyTR", options=DRAFT)
    assert result_of(design).shape.volume == pytest.approx(1 - np.pi * 0.35**2, rel=0.01)


@pytest.mark.parallel([1, 2])
def test_a_run_that_is_stopped_among_the_shapes_returns_their_nodes():
    problem, seen = conduction(UnitSquareMesh(12, 12)), []
    result = optimise(
        problem.rf, lambda it: seen.append(it) or it.stage == "shape", constraints=problem.budget
    )
    assert result.status == "stopped" and result.greyness <= 1 / 169
    assert result.j == pytest.approx(problem.fresh(result.design))
    assert result.shape.j == pytest.approx(problem.fresh(seen[-1].design))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("after", ["homotopy", "shape"])
def test_one_failed_solve_of_a_shape_does_no_harm(after):
    seen, faults = [], [diverge]

    def rule(_):
        due = seen and seen[-1].stage == after
        due = due and (after == "shape" or (seen[-1].eps < 0.1 and not seen[-1].accepted))
        return faults.pop()() if due and faults else None

    problem = gated(rule)
    result = optimise(problem.rf, seen.append, constraints=problem.budget)
    assert [it.stage for it in seen if it.outcome == "failed"] == ["shape"]
    assert result.success and result.levels[-1].stage == "shape"
    assert result.j == pytest.approx(problem.fresh(result.design))


def test_a_shape_stage_that_failures_hold_back_is_not_converged():
    seen = []
    problem = gated(lambda _: diverge() if seen and seen[-1].stage == "shape" else None)
    with pytest.warns(ConvergenceWarning, match="solve_failed"):
        result = optimise(problem.rf, seen.append, constraints=problem.budget)
    assert result.levels[-1].failed and result.j == pytest.approx(problem.fresh(result.design))


@pytest.mark.parametrize(("sign", "word"), [(1, "empty"), (-1, "full")])
def test_a_uniform_design_that_is_right_is_named_without_a_warning(sign, word):
    result = optimise(taped(lambda w: assemble(sign * w * dx), control_on(UnitSquareMesh(8, 8))))
    assert result.success and f"is {word}" in result.message
    assert result.shape.volume == pytest.approx((1 - sign) / 2) and result.shape.perimeter == 0


@pytest.mark.parametrize("finish", ["shape", "nodes"])
def test_finding_nothing_where_there_is_nothing_is_no_failure(finish):
    """The misfit's derivative is zero at the answer, as that of a vanished design is."""
    rf = taped(lambda w: assemble(w * w * dx), control_on(UnitSquareMesh(8, 8)))
    result = optimise(rf, finish=finish)
    assert result.success and result.j == 0 and "is empty" in result.message


def test_a_shape_that_is_no_better_than_none_says_so():
    """Any material at all costs a fee, which no derivative at the disc shows."""
    mesh = UnitSquareMesh(32, 32)

    def trapped(fee, gamma):
        def j(w):
            volume = assemble(w * dx)
            gain = assemble(10 * (distance(mesh) - 0.35) * w * dx(degree=3))
            return gain + fee * volume / (volume + 1e-3)

        w = control_on(mesh).interpolate(conditional(distance(mesh) < 0.25, 1, 0))
        return optimise(taped(j, w), gamma=gamma, eps0=1 / 32)

    result = trapped(0.42, 0.05)
    assert result.shape.pieces == 1 and "no better than the empty design" in result.message
    with pytest.warns(ConvergenceWarning, match="no better than the empty design, in j"):
        assert trapped(1, 0.01).status == "trivial"
    # With no fee a disc of radius 0.2 is a local minimum, which a move leaves for the empty design.
    assert trapped(0, 0.26 / C0).shape.pieces == 0


def test_a_loose_speck_is_kept_if_j_wants_it_and_is_reported():
    mesh = UnitSquareMesh(24, 24)
    slope = min_value(distance(mesh, 0.3) - 0.25, 5 * (distance(mesh, 0.75) - 0.05))
    rf = taped(lambda w: assemble(slope * w * dx(degree=3)), control_on(mesh))
    result = optimise(rf, gamma=1e-4)
    assert result.shape.pieces == 2 and "1 loose speck" in result.message
