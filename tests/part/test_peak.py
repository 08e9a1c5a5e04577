"""`peak`: its value, its derivative, and the parts that it leads to."""

import numpy as np
import pytest
from cases import control_on, distance, optimise, sharp_on, taped
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import get_working_tape

from benchmarks.judges.exported import highest, l_bracket_peak
from benchmarks.problems import stresses
from firedrake_htr import AtMost, ConvergenceWarning, peak
from firedrake_htr.tape.peak_block import calibrate

MESHES = {
    "triangles": lambda: UnitSquareMesh(6, 6),
    "quadrilaterals": lambda: UnitSquareMesh(6, 6, quadrilateral=True),
    "hexahedra": lambda: UnitCubeMesh(2, 2, 2, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 2),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", MESHES)
def test_it_is_the_highest_value_on_the_surface_too(cells):
    mesh = MESHES[cells]()
    x, y, *_ = SpatialCoordinate(mesh)
    left = conditional(x < 0.5, 1, 0)
    assert peak(x + 2 * y) == pytest.approx(3)
    assert peak(x + 2 * y, inside=left) == pytest.approx(2.5)
    assert peak([x - 5, y - 4.5], inside=left) == pytest.approx(-3.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("exponent", [12, np.inf])
def test_its_derivative_passes_a_taylor_test(exponent):
    mesh = UnitSquareMesh(5, 5, quadrilateral=True)
    w, (x, y) = control_on(mesh), SpatialCoordinate(mesh)
    w.interpolate(0.5 + 0.3 * sin(3 * x + 5 * y))
    rf = taped(lambda w: peak([grad(w)[0] ** 2 + x * y - 0.5, w * y], inside=w), w)
    exact = rf(w)
    calibrate(get_working_tape().get_blocks(), exponent)
    assert rf(w) == pytest.approx(exact)
    assert taylor_test(rf, w, Function(w).interpolate(0.1 * cos(7 * x * y))) > 1.9


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (lambda w: (grad(w),), TypeError, "scalar"),
        (lambda w: (w * dx,), TypeError, "no dx"),
        (lambda w: ([],), TypeError, "scalar"),
        (lambda w: (w, "all"), TypeError, "inside=w"),
        (lambda w: (w, control_on(UnitSquareMesh(1, 1))), ValueError, "one mesh"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        peak(*arguments(control_on(UnitSquareMesh(2, 2))))


def cell(start, functional):
    mesh = UnitSquareMesh(24, 24)
    w, r = control_on(mesh), distance(mesh, 0)
    starts = {"circle": conditional(r**2 < 2 / pi, 0, 1), "grey": conditional(r < 0.55, 0.3, 0.6)}
    rf = taped(functional, w.interpolate(starts[start]))
    half = UFLEqualityConstraint((0.5 - w) * dx, rf.controls[0])
    return rf, optimise(rf, constraints=half, finish="part")


@pytest.mark.parametrize("start", ["circle", pytest.param("grey", marks=pytest.mark.long)])
def test_vigdergauz_s_modulus_is_reached_from_below(start):
    _, result = cell(start, lambda w: -stresses.cell_with_a_hole(w)[0])
    judged = stresses.cell_with_a_hole(sharp_on(result.shape))[0]
    assert result.success and result.shape.volume == pytest.approx(0.5)
    assert 0.997 < judged / stresses.BULK_MODULUS < 1 and -result.shape.j < stresses.BULK_MODULUS


def test_vigdergauz_s_least_peak_is_nearly_reached():
    def concentration(w):
        modulus, stress = stresses.cell_with_a_hole(w)
        return peak(stress, inside=w) / (2 * modulus)

    rf, result = cell("circle", concentration)
    modulus, stress = stresses.cell_with_a_hole(solid := sharp_on(result.shape))
    judged = highest(stress, solid) / (2 * modulus)
    assert result.success and stresses.LEAST_PEAK < judged < 4.2
    assert result.shape.j == pytest.approx(judged, rel=0.03)
    # After the run the tape has the true highest value again, and no norm.
    assert rf(result.design) == pytest.approx(concentration(result.design))


@pytest.mark.long
def test_an_l_leaves_its_inner_corner_and_keeps_its_rings_and_its_limit(tmp_path):
    stresses.l_mesh(tmp_path / "l.msh", 3.5)
    w = control_on(mesh := Mesh(str(tmp_path / "l.msh")))
    mask = stresses.outside_the_rings(mesh)
    limit = AtMost(taped(lambda w: peak(stresses.l_stresses(w), inside=w * mask), w), 120)
    volume = taped(lambda w: assemble(w * dx), w)
    result = optimise(volume, constraints=limit, solid=[stresses.RINGS], finish="part")
    assert result.success and result.shape.pieces == 1 and result.shape.volume < 4500
    assert result.shape.level_set.at((59.9, 59.9)) < 0
    result.shape.write(tmp_path / "l.dxf")
    assert l_bracket_peak(tmp_path / "l.dxf", 0.5) == pytest.approx(120, rel=0.05)


@pytest.mark.parametrize(("power", "leaves"), [(1, False), (6, True)])
def test_a_high_norm_that_is_written_by_hand_leaves_an_inner_corner_too(tmp_path, power, leaves):
    """An energy is finite there. j asks for material everywhere, and hardly counts the slopes."""
    stresses.l_mesh(tmp_path / "l.msh", 5)
    w = control_on(Mesh(str(tmp_path / "l.msh")))

    def j(w):
        u, v = Function(w.function_space()), TestFunction(w.function_space())
        solve((inner(grad(u), grad(v)) + (u - w) * v) * dx == 0, u)
        return assemble((1e-3 * (w * inner(grad(u), grad(u))) ** power - w) * dx(degree=2))

    result = optimise(taped(j, w), gamma=0.1)
    assert (result.shape.level_set.at((59.9, 59.9)) < 0) == leaves


def test_a_peak_at_a_corner_that_must_stay_is_not_converged():
    """A slit cannot be rounded where it is kept, and the flux at its tip is infinite."""
    mesh = UnitSquareMesh(12, 12)
    w, (x, y) = control_on(mesh), SpatialCoordinate(mesh)
    pad = Function(w).interpolate(conditional(And(abs(x - 0.5) < 0.26, y < 0.2), 1, 0))

    def flux(w):
        T, v = Function(w.function_space()), TestFunction(w.function_space())
        sink = conditional(x < 0.5, 1e8, 0) * T * v * ds(3)
        solve((0.1 + w**3) * inner(grad(T), grad(v)) * dx + sink - v * dx == 0, T)
        return peak(inner(grad(T), grad(T)), inside=w)

    limit, volume = AtMost(taped(flux, w), 1e3), taped(lambda w: assemble(w * dx), w)
    with pytest.warns(ConvergenceWarning, match=r"peak at \(0\.5\d*, 0\) grows without bound"):
        result = optimise(volume, bounds=[(pad, 1)], constraints=limit, finish="part")
    assert result.status == "singular"
