"""Bare and nearly bare calls, on all kinds of mesh and in any units."""

import numpy as np
import pytest
from cases import (
    ball_problem,
    control_on,
    deblurring,
    distance,
    optimise,
    taped,
    unstructured_square,
)
from firedrake import *
from firedrake.adjoint import minimize, set_working_tape

from firedrake_htr import C0


def graded():
    """Cells from 0.4 to 1.6 times the mean width, and 1.3 times it at the circle."""
    mesh = UnitSquareMesh(40, 40)
    x = mesh.coordinates.dat.data
    x[:] = x + 0.1 * np.sin(2 * np.pi * x)
    return mesh


MESHES = {
    "interval": lambda: UnitIntervalMesh(199),
    "triangles": lambda: UnitSquareMesh(40, 40),
    "quadrilaterals": lambda: UnitSquareMesh(40, 40, quadrilateral=True),
    "graded": graded,
    "unstructured": lambda: unstructured_square(40),
    "tetrahedra": lambda: UnitCubeMesh(20, 20, 20),
}


@pytest.mark.parametrize("kind", MESHES)
def test_a_ball_of_known_radius(kind):
    mesh = MESHES[kind]()
    dim, radius = mesh.topological_dimension, 0.34
    # The weight at which the perimeter shrinks the ball from 0.38 to 0.34. In 1D no weight
    # does, and one above 0.0128 makes the full interval, which has no boundary, the optimum.
    weight = (0.38 - radius) * radius / (dim - 1) if dim > 1 else 1e-3
    result = optimise(ball_problem(mesh, 0.38 if dim > 1 else radius), gamma=weight / C0)
    found = (result.volume / {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[dim]) ** (1 / dim)
    half_a_cell = 0.5 / (result.design.function_space().dim() ** (1 / dim) - 1)
    assert found == pytest.approx(radius, abs=half_a_cell * (1.3 if kind == "graded" else 1))
    assert result.success and result.greyness == 0


@pytest.mark.parallel([1, 2])
def test_a_disc_across_a_periodic_seam():
    mesh = PeriodicUnitSquareMesh(32, 32)
    x, y = SpatialCoordinate(mesh)
    r = sqrt(min_value(x, 1 - x) ** 2 + (y - 0.5) ** 2)
    result = optimise(taped(lambda w: assemble((r - 0.3) * w * dx(degree=3)), control_on(mesh)))
    assert result.volume == pytest.approx(np.pi * 0.09, rel=0.04)
    assert 2 * np.pi * 0.29 < result.perimeter < 2 * np.pi * 0.3 * 1.2


def test_a_bare_call_recovers_blurred_shapes_and_says_what_it_chose(capsys):
    problem = deblurring(unstructured_square(40), noise=0.02)
    w = minimize(problem.rf, method="HomotopyTR")
    assert assemble(abs(w - problem.truth) * dx) < 0.015
    assert set(w.dat.data_ro) == {0.0, 1.0}
    said = capsys.readouterr().out
    assert all(f"{name} = " in said for name in ("gamma", "eps0", "delta0", "kappa0"))


@pytest.mark.parametrize("model", ["lbfgs", "linear"])
def test_units_do_not_change_the_design(model):
    results = []
    for size, weight in ((1.0, 1.0), (1e3, 1.0), (1e-3, 1e-4)):
        mesh = unstructured_square(16)
        mesh.coordinates.dat.data[:] *= size
        with set_working_tape():
            results.append(optimise(deblurring(mesh, size, weight).rf, model=model))
    for other in results[1:]:
        assert np.array_equal(other.design.dat.data_ro, results[0].design.dat.data_ro)
        assert other.shape.pieces == results[0].shape.pieces
        assert other.counts == results[0].counts
        assert other.stationarity == pytest.approx(results[0].stationarity, rel=1e-5)


def test_the_default_gamma_ignores_the_start():
    mesh, chosen = unstructured_square(12), []
    for start in (0.0, 0.5, 0.9):
        with set_working_tape():
            chosen.append(optimise(deblurring(mesh, start=start).rf).parameters["gamma"])
    assert chosen == pytest.approx([chosen[0]] * 3)


@pytest.mark.parallel(2)
def test_nothing_is_gathered_on_the_petsc_path_before_the_part(monkeypatch):
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

    from firedrake_htr.algebra.matrices import Matrix
    from firedrake_htr.algebra.parallel import Ranks

    for owner, name in (
        (Ranks, "gather"),
        (Matrix, "gathered"),
        (ReducedFunctionalNumPy, "get_global"),
    ):
        monkeypatch.delattr(owner, name)
    w = minimize(
        ball_problem(UnitSquareMesh(20, 20)), method="HomotopyTR", options={"finish": "draft"}
    )
    assert assemble(w * dx) == pytest.approx(145 / 400)  # The nodes inside the circle.


@pytest.mark.parametrize("curvature", [1e-8, -1e-8])
def test_a_trace_of_curvature_of_either_sign_changes_no_step(curvature):
    """An inexact PDE solve gives a linear j such a trace."""

    def values(weight):
        mesh = UnitSquareMesh(12, 12)
        slope = distance(mesh) - 0.35
        rf = taped(lambda w: assemble((slope + Constant(weight) * w) * w * dx), control_on(mesh))
        return [iteration.j for iteration in optimise(rf).history]

    assert values(curvature) == pytest.approx(values(0.0), rel=1e-5)
