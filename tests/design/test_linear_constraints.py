"""Linear constraints and bounds."""

import numpy as np
import pytest
from cases import DRAFT, ball_problem, conduction, control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import C0


def on(rf):
    control = rf.controls[0]
    return control, control.control, SpatialCoordinate(control.function_space().mesh())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [UFLInequalityConstraint, UFLEqualityConstraint])
def test_a_budget_gives_the_known_disc_and_multiplier(kind, capsys):
    rf, radius, weight = ball_problem(UnitSquareMesh(48, 48), radius=0.45), 0.3, 0.01
    control, w, _ = on(rf)
    budget, slacks = kind((pi * radius**2 - w) * dx, control), []
    result = optimise(
        rf,
        lambda it: slacks.append(float(budget.function(it.design))),
        constraints=budget,
        gamma=weight / C0,
        verbose=True,
    )
    assert COMM_WORLD.rank or "start was infeasible" in capsys.readouterr().out
    assert "infeasible start" in result.message
    assert np.abs(slacks).max() < 1e-8
    # The multiplier is read at ε = 2h, where the interface is a third of the radius wide.
    assert result.multipliers == pytest.approx([0.45 - radius - weight / radius], rel=0.05)
    assert result.greyness < 0.005 and result.resolved_stationarity < 0.05


@pytest.mark.parametrize("model", ["linear", "lbfgs"])
@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("solver", ["petsc", "gurobi"])
def test_several_constraints_hold_at_every_iterate(model, norm, solver):
    rf = ball_problem(UnitSquareMesh(9, 9))
    control, w, (x, _) = on(rf)
    constraints = [
        UFLInequalityConstraint((0.25 - w) * dx, control),
        UFLEqualityConstraint(1e6 * (x - 0.6) * w * dx, control),
        UFLInequalityConstraint((w - 0.01) * dx, control),
    ]
    seen = []
    result = optimise(
        rf, seen.append, constraints=constraints, model=model, norm=norm, subproblem_solver=solver
    )
    for it in seen:
        most, centre, least = (float(c.function(it.design)) for c in constraints)
        assert most > -1e-8 and abs(centre) < 1e-8 * 1e6 and least > 0
    assert result.j < -0.015 and result.multipliers[2] == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "spell", [lambda a, b: (a, b), lambda a, b: [[a], [b]], lambda a, b: [(a, b)]]
)
def test_equal_bounds_fix_a_skin_and_a_hole(spell):
    rf = ball_problem(UnitSquareMesh(20, 20))
    _, w, (x, y) = on(rf)
    skin = Function(w).interpolate(conditional(x < 0.11, 1, 0))
    hole = Function(w).interpolate(conditional(abs(x - 0.5) + abs(y - 0.5) < 0.11, 0, 1))
    design = minimize(rf, method="HomotopyTR", bounds=spell(skin, hole), options=DRAFT).dat.data_ro
    assert (design[skin.dat.data_ro == 1] == 1).all() and (design[hole.dat.data_ro == 0] == 0).all()
    assert set(COMM_WORLD.allreduce(list(design))) == {0, 1}


def test_inner_bounds_and_a_fully_fixed_design():
    rf = ball_problem(UnitSquareMesh(20, 20))
    result = optimise(rf, bounds=(0.001, 0.9))
    assert set(result.design.dat.data_ro) == {0.001, 0.9} and result.greyness == 0
    assert set(optimise(rf, bounds=(1, 1)).design.dat.data_ro) == {1}


def test_repeated_constraints_and_one_that_leaves_a_single_design():
    rf = ball_problem(UnitSquareMesh(16, 16))
    control, w, _ = on(rf)
    pair = [UFLInequalityConstraint(sign * (0.2 - w) * dx, control) for sign in (1, -1, 2)]
    assert assemble(optimise(rf, constraints=pair).design * dx) == pytest.approx(0.2, abs=1e-8)
    nothing = UFLInequalityConstraint(-w * dx, control)
    assert optimise(rf, constraints=nothing).design.dat.data_ro.max() < 1e-8


@pytest.mark.parallel([1, 2])
def test_bad_limits_are_refused_before_any_solve():
    rf = ball_problem(UnitSquareMesh(6, 6), eval_cb_pre=lambda _: pytest.fail("evaluated"))
    control, w, (x, _) = on(rf)

    def at_least(*forms):
        return [UFLInequalityConstraint(form * dx, control) for form in forms]

    elsewhere = control_on(UnitSquareMesh(2, 2))
    for keywords, message in [
        ({"constraints": at_least(0.3 - w, 2 - w, w - 0.301)}, r"\(number 1, 3\) contradict"),
        (
            {"constraints": at_least(0.3 - w), "bounds": (0.5, 1)},
            "contradict each other or the bounds",
        ),
        ({"constraints": {"type": "ineq"}}, "UFLInequalityConstraint"),
        (
            {"constraints": UFLEqualityConstraint(elsewhere * dx, Control(elsewhere))},
            "another control",
        ),
        ({"bounds": (Function(w).interpolate(x), 0.9)}, "lb > ub"),
        ({"bounds": (-1, 1)}, r"within \[0, 1\]"),
        ({"bounds": (0, float("nan"))}, r"within \[0, 1\]"),
        ({"bounds": (elsewhere, 1)}, "control's space"),
        ({"bounds": (0, 0.5, 1)}, r"bounds=\(lb, ub\)"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            minimize(rf, method="HomotopyTR", **keywords)


def test_a_ufl_constraint_on_the_state_is_told_what_to_write():
    w = control_on(UnitSquareMesh(4, 4))
    u = Function(w)
    rf = taped(lambda w: assemble(u.interpolate(w**2) * dx), w)
    with pytest.raises(ValueError, match="computed from the control.*AtLeast"):
        optimise(rf, constraints=UFLInequalityConstraint((0.4 - u * w) * dx, rf.controls[0]))


def test_a_start_where_the_derivative_vanishes():
    """w³ is flat at 0, and the well holds a design that is all void: the run begins again."""
    problem = conduction(UnitSquareMesh(12, 12), start=0.0)
    with pytest.warns(UserWarning, match="derivative of j is zero"):
        result = optimise(problem.rf, constraints=problem.budget)
    assert result.success and result.j < problem.fresh(
        control_on(problem.w.function_space().mesh(), 0.4)
    )
