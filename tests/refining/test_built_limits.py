"""`minimize_adaptive` holds the part with sharp materials to its limits."""

import pytest
from cases import QUIET, control_on
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import AtLeast, AtMost, ConvergenceWarning, minimize_adaptive, result_of
from firedrake_htr.refining import built_limits


def heat_sink(w):
    mesh = w.function_space().mesh()
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    T, v, sink = Function(V), TestFunction(V), conditional(abs(x - 0.5) < 0.125, 1e4, 0)
    F = (1e-3 + 0.999 * w**3) * inner(grad(T), grad(v)) * dx + sink * T * v * ds(3) - v * dx
    solve(F == 0, T, solver_parameters={"snes_type": "ksponly"})
    return assemble(T * dx)


def least_conductor(mesh, kind=AtMost):
    """The grey rim conducts, so the mean temperature is higher as built than the optimiser sees."""
    w = control_on(mesh)
    control, sign = Control(w), kind.sign
    heat = ReducedFunctional(sign * heat_sink(w), control)
    room = UFLInequalityConstraint((0.9 - w) * dx, control)
    volume = ReducedFunctional(assemble(w * dx), control)
    return MinimizationProblem(volume, constraints=[kind(heat, sign * 3.0), room])


def run(build=least_conductor, callback=None, **options):
    mesh = UnitSquareMesh(16, 16)
    return result_of(minimize_adaptive(build, mesh, 1, {**QUIET, **options}, callback))


@pytest.mark.parallel([1, 2])
def test_the_limit_is_met_as_built_and_each_value_is_its_own():
    result = run()
    shape, (built, _) = result.shape, result.verified_constraint_values
    assert result.success and built == pytest.approx(3, rel=0.01)
    assert shape.constraint_values[0] < 0.98 * built and result.constraint_values[0] < 3.002

    fitted = shape.mesh()
    solid = Function(FunctionSpace(fitted, "DG", 0))
    solid.interpolate(Constant(1), subset=fitted.cell_subset(1))
    assert heat_sink(solid) == pytest.approx(3, rel=0.08)  # That mesh has other cells.


@pytest.mark.long
def test_a_least_value_is_met_too_and_a_run_resumes_after_a_correction(folder):
    def build(mesh):
        return least_conductor(mesh, AtLeast)

    whole, saving = run(build), {"checkpoint": folder / "run.h5", "resume": True}
    assert whole.verified_constraint_values[0] == pytest.approx(-3, rel=0.01)
    assert run(build, lambda it: it.number == len(whole.history) - 2, **saving).status == "stopped"
    resumed = run(build, **saving)
    assert resumed.success and resumed.counts["verification"] < whole.counts["verification"]
    assert resumed.verified_constraint_values[0] == pytest.approx(-3, rel=0.01)


def test_a_part_that_breaks_its_limit_is_infeasible(monkeypatch):
    monkeypatch.setattr(built_limits, "MOST", 0)
    with pytest.warns(
        ConvergenceWarning, match=r"sharp materials constraint 1 is [34]\.\d+, beyond"
    ):
        result = run()
    assert result.status == "infeasible" and result.shape.constraint_values[0] < 3.002
