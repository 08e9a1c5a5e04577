"""The part with sharp materials meets its limits, as separate code finds them."""

import pytest
from cases import QUIET, ball_problem, control_on, optimise, sharp_on, taped
from firedrake import *
from firedrake.adjoint import *

from benchmarks.problems.structures import heat_sink
from firedrake_htr import AtLeast, AtMost, ConvergenceWarning, minimize_adaptive, result_of


def least_conductor(mesh, kind=AtMost, limit=3.0):
    """The grey rim conducts, so the mean temperature is higher as built than the shape sees."""
    w = control_on(mesh)
    continue_annotation()
    control, sign = Control(w), kind.sign
    heat = ReducedFunctional(sign * heat_sink(w), control)
    room = UFLInequalityConstraint((0.9 - w) * dx, control)
    volume = ReducedFunctional(assemble(w * dx), control)
    pause_annotation()
    return MinimizationProblem(volume, constraints=[kind(heat, sign * limit), room])


def run(problem, callback=None, finish="part", **options):
    rf = problem.reduced_functional
    return optimise(rf, callback, constraints=problem.constraints, finish=finish, **options)


@pytest.mark.parallel([1, 2])
def test_the_limit_is_met_as_built_and_the_log_shows_it():
    result = run(least_conductor(UnitSquareMesh(16, 16)))
    shape = result.shape
    assert result.success and shape.as_built and shape.j == pytest.approx(shape.volume)
    assert 2.97 < shape.constraint_values[0] < 3.002
    assert heat_sink(sharp_on(shape)) == pytest.approx(3, rel=0.01)
    assert result.verified_constraint_values[0] == pytest.approx(3, rel=0.01)
    steps = [it for it in result.history if it.stage == "part"]
    assert steps[0].constraint_values[0] > 3.1
    assert steps[-1].constraint_values == shape.constraint_values


def test_a_shape_that_breaks_its_limit_as_built_says_so():
    with pytest.warns(ConvergenceWarning, match=r"constraint 1 is [3-6]\.\d+.*Leave out finish"):
        result = run(least_conductor(UnitSquareMesh(16, 16)), finish="shape")
    assert result.status == "infeasible" and result.constraint_values[0] < 3.002
    assert heat_sink(sharp_on(result.shape)) == pytest.approx(
        result.verified_constraint_values[0], rel=0.03
    )


def test_a_limit_that_every_finer_mesh_finds_higher_gets_a_margin():
    """The limited value converges as slowly as one near a singularity."""
    rf = ball_problem(mesh := UnitSquareMesh(8, 8))
    weight = 1 / (1 + CellDiameter(mesh) ** 0.3)
    slow = taped(lambda w: assemble(weight * w * dx) ** 2, rf.controls[0].control)
    result = optimise(rf, constraints=AtMost(slow, 0.04), finish="part", gamma=0.003)
    assert result.success and result.shape.constraint_values[0] < 0.038
    assert result.verified_constraint_values[0] == pytest.approx(0.04, rel=0.02)


def test_a_limit_that_no_part_meets_is_infeasible():
    with pytest.warns(ConvergenceWarning, match="no feasible part.*constraint 1"):
        result = run(least_conductor(UnitSquareMesh(8, 8), limit=0.3))
    assert result.status == "infeasible" and result.shape.constraint_values[0] > 0.3


@pytest.mark.long
def test_a_least_value_is_met_on_a_refined_mesh_and_a_run_resumes_in_the_parts_stage(folder):
    def adapted(callback=None, **options):
        options = {**QUIET, "finish": "part", **options}
        build = lambda mesh: least_conductor(mesh, AtLeast)  # noqa: E731
        return result_of(minimize_adaptive(build, UnitSquareMesh(12, 12), 1, options, callback))

    whole, saving = adapted(), {"checkpoint": folder / "run.h5", "resume": True}
    assert whole.verified_constraint_values[0] == pytest.approx(-3, rel=0.01)
    third = [it.number for it in whole.history if it.stage == "part"][2]
    stopped = adapted(lambda it: it.number == third, **saving)
    resumed = adapted(**saving)
    assert stopped.status == "stopped" and stopped.shape.j == whole.history[third - 1].j
    assert resumed.success and resumed.history[:third] == stopped.history
    assert resumed.shape.j == pytest.approx(whole.shape.j, rel=0.03)
    assert resumed.verified_constraint_values[0] == pytest.approx(-3, rel=0.01)
