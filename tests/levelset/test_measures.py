"""The energy, the level set and the residual of stationarity, against values known on paper."""

import numpy as np
import pytest
from cases import control_on, distance
from firedrake import *
from firedrake.adjoint import *

from benchmarks.common import run
from benchmarks.judges.as_built import perimeter_and_volume
from firedrake_htr import C0, ConvergenceWarning
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.problems import source_control


def test_the_energy_is_the_exact_integral_and_has_taylor_rate_two():
    field = PhaseField.of(FunctionSpace(UnitSquareMesh(7, 5), "CG", 1))
    w, d = np.random.default_rng(0).random((2, field.nodes))
    f, eps = field.function(w), 0.3
    exact = assemble((eps / 2 * inner(grad(f), grad(f)) + f * (1 - f) / eps) * dx)
    assert field.energy(w, eps) == pytest.approx(exact, rel=1e-13)
    slope = field.energy_derivative(w, eps) @ d
    rest = [abs(field.energy(w + t * d, eps) - exact - t * slope) for t in (1e-2, 1e-3)]
    assert np.log10(rest[0] / rest[1]) == pytest.approx(2, abs=1e-4)


def test_the_optimal_profile_costs_c0():
    w = control_on(UnitIntervalMesh(2000))
    (x,) = SpatialCoordinate(w.function_space().mesh())
    w.interpolate(0.5 + 0.5 * sin(max_value(-pi / 2, min_value(pi / 2, sqrt(2) * (x - 0.5) / 0.1))))
    assert PhaseField.of(w.function_space()).energy(w.dat.data_ro, 0.1) == pytest.approx(
        C0, rel=1e-4
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "build",
    [
        lambda: UnitSquareMesh(5, 4),
        lambda: UnitSquareMesh(5, 4, quadrilateral=True),
        lambda: UnitCubeMesh(3, 4, 2),
        lambda: UnitCubeMesh(3, 4, 2, hexahedral=True),
        lambda: ExtrudedMesh(UnitSquareMesh(3, 4), 2),
    ],
)
def test_a_cut_corner_is_measured_exactly(build):
    mesh, a = build(), 0.83
    w = control_on(mesh).interpolate(0.5 + 0.1 * (a - sum(SpatialCoordinate(mesh))))
    exact = {2: (2**0.5 * a, a**2 / 2), 3: (3**0.5 / 2 * a**2, a**3 / 6)}
    with pytest.warns(ConvergenceWarning):
        continue_annotation()
        rf = ReducedFunctional(assemble(w * dx), Control(w))
        pause_annotation()
        result = run(rf, {"maxiter": 0, "finish": "nodes"})
    for found in (perimeter_and_volume(w), (result.perimeter, result.volume)):
        assert found == pytest.approx(exact[mesh.topological_dimension], rel=1e-12)


def test_a_smooth_circle_and_the_full_domain():
    mesh = UnitSquareMesh(40, 40)
    w = control_on(mesh).interpolate(0.8 - distance(mesh))
    assert perimeter_and_volume(w) == pytest.approx((0.6 * pi, 0.09 * pi), rel=3e-3)
    assert perimeter_and_volume(w.assign(1)) == pytest.approx((0, 1))


def residual(problem, radius, eps=None):
    """For a binary disc, or one with the energy's optimal profile of width ε."""
    V = problem.f.function_space()
    offset = SpatialCoordinate(V.mesh()) - Constant([1, 1])
    depth = Constant(radius) - sqrt(dot(offset, offset))
    phase = sqrt(2) * depth / Constant(eps or 1e-14)
    profile = 0.5 + 0.5 * sin(max_value(-pi / 2, min_value(pi / 2, phase)))
    problem.rf.controls[0].update(
        problem.w_exact if radius == 0.5 and not eps else Function(V).interpolate(profile)
    )
    return run(problem.rf, {**problem.options, "maxiter": 0}).stationarity


@pytest.mark.filterwarnings("ignore:HomotopyTR did not converge")
def test_stationarity_falls_for_the_exact_disc_and_stays_for_a_wrong_one():
    problems = {n: source_control(n) for n in (32, 64, 128)}
    binary = [residual(problem, 0.5) for problem in problems.values()]
    diffuse = [residual(problem, 0.5, eps=4 / n) for n, problem in problems.items()]
    assert binary[0] > binary[1] > binary[2] and binary[2] < 0.1
    assert diffuse[0] > 2 * diffuse[1] > 4 * diffuse[2]
    assert min(residual(problems[n], radius) for n in (64, 128) for radius in (0.4, 0.6)) > 0.7
