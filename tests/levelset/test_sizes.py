"""The least width and gap of shapes whose sizes are known, and the term that keeps them."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
from cases import unstructured_square
from firedrake import *

from benchmarks.common import feasible_set
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.facets import Facets
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.levelset.search import Search
from firedrake_htr.manufacture.sizes.term import LeastSize
from firedrake_htr.manufacture.sizes.unit_slope import UnitSlope
from firedrake_htr.manufacture.sizes.weights import Sizes, misses_a_size, trimmed

MESHES = {
    "triangles": lambda: UnitSquareMesh(32, 32),
    "quadrilaterals": lambda: UnitSquareMesh(32, 32, quadrilateral=True),
    "unstructured": lambda: unstructured_square(32),
    "tetrahedra": lambda: UnitCubeMesh(16, 16, 16),
    "hexahedra": lambda: UnitCubeMesh(12, 12, 12, hexahedral=True),
}


@contextmanager
def shapes_on(mesh, bounds=None):
    """The shapes, and each node's coordinates."""
    with (
        closing(PhaseField.of(FunctionSpace(mesh, "CG", 1))) as field,
        closing(Cells(field)) as cells,
    ):
        yield Shapes.of(feasible_set(field, bounds), cells), cells.coordinates


def sizes(shapes, phi):
    boundary = shapes.boundary(shapes.cut(phi))
    return [boundary.size(side, 0) for side in (1, -1)]


def is_broken(shapes, phi, side, diameter):
    """Whether the term sees more than the corners of the polygon."""
    cut = shapes.cut(phi)
    value = LeastSize(shapes, {side: diameter}, 2.0).value(cut)
    return np.sqrt(value / cut.perimeter) > 0.01 * shapes.field.h


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", MESHES)
def test_a_ball_a_hole_and_a_slanted_plate(name):
    with shapes_on(MESHES[name]()) as (shapes, x):
        cell, ball = shapes.field.h, 0.21 - np.linalg.norm(x - 0.49, axis=1)
        for side in (1, -1):
            inner, outer = sizes(shapes, side * ball)[::side]
            assert inner.diameter == pytest.approx(0.42, abs=0.3 * cell)
            # From the wall to the ball, whose facets lie a little within it.
            assert outer.diameter == pytest.approx(
                0.28 + (0.42 - inner.diameter) / 2, abs=0.3 * cell
            )
            assert is_broken(shapes, side * ball, side, 0.42 + cell)
        plate = 0.13 - np.abs((x[:, :2] - 0.5) @ [0.28, 0.96])
        assert sizes(shapes, plate)[0].diameter == pytest.approx(0.26, abs=0.1 * cell)
        assert is_broken(shapes, plate, 1, 0.26 + 0.5 * cell)
        assert not is_broken(shapes, plate, 1, 0.26)


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_a_thin_rod_with_round_ends_has_its_diameter_however_it_lies(name):
    rng = np.random.default_rng(0)
    with shapes_on(MESHES[name]()) as (shapes, x):
        cell = np.diff(np.unique(x[:, 0].round(9)))[0]
        for _ in range(10):
            axis, offsets = rng.normal(size=x.shape[1]), x - 0.5 - cell * rng.random(x.shape[1])
            axis /= np.linalg.norm(axis)
            offsets -= np.outer(np.clip(offsets @ axis, -0.15, 0.15), axis)
            rod = shapes.boundary(shapes.cut(1.7 * cell - np.linalg.norm(offsets, axis=1)))
            assert 2.9 < rod.size(1, 0).diameter / cell < 3.45


@pytest.mark.parallel([1, 2])
def test_the_thinnest_place_is_a_neck_or_a_sharp_tip():
    with shapes_on(UnitSquareMesh(32, 32)) as (shapes, points):
        x, y = points.T
        neck = sizes(shapes, 0.04 + 0.5 * (x - 0.6) ** 2 - np.abs(y - 0.5))[0]
        assert neck.diameter == pytest.approx(0.08, rel=0.15)
        assert neck.place == pytest.approx([0.6, 0.5], abs=0.06)
        tip = sizes(shapes, 0.3 * (0.8 - x) - np.abs(y - 0.5))[0]
        assert tip.diameter < 1 / 32 and tip.place == pytest.approx([0.8, 0.5], abs=0.05)


def test_a_member_along_a_wall_counts_and_a_corner_does_not():
    with shapes_on(UnitSquareMesh(32, 32)) as (shapes, points):
        x, y = points.T
        assert sizes(shapes, 0.1 - y)[0].diameter == pytest.approx(0.1, rel=0.02)
        assert is_broken(shapes, 0.1 - y, 1, 0.15)
        slanted = 0.1 - np.abs(0.8 * (y - 0.5) - 0.6 * (x - 0.5) + 0.001)
        assert sizes(shapes, slanted)[0].diameter == pytest.approx(0.2, rel=0.02)
        assert not is_broken(shapes, slanted, 1, 0.19)


def test_a_fixed_region_may_be_thin():
    mesh = UnitSquareMesh(32, 32)
    wire = conditional(abs(SpatialCoordinate(mesh)[1] - 0.25) < 0.01, 1, 0)
    lower = Function(FunctionSpace(mesh, "CG", 1)).interpolate(wire)
    with shapes_on(mesh, (lower, 1)) as (shapes, points):
        bar = np.maximum(0.15 - np.abs(points[:, 1] - 0.57), -0.5 / 32)
        width, gap = sizes(shapes, bar)
        assert width.diameter == pytest.approx(0.3, abs=0.01)
        assert gap.diameter == pytest.approx(0.42 - 0.25 - 0.5 / 32, abs=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("name", ["triangles", "quadrilaterals", "tetrahedra"])
def test_a_web_beside_a_fixed_region_is_not_exempt(name, side):
    mesh = MESHES[name]()
    region = conditional(abs(SpatialCoordinate(mesh)[1] - 0.375) < 0.126, 1, 0)
    fixed = Function(FunctionSpace(mesh, "CG", 1))
    bounds = (0, fixed.interpolate(1 - region)) if side > 0 else (fixed.interpolate(region), 1)
    with shapes_on(mesh, bounds) as (shapes, x):
        cell, y = 1 / (16 if name == "tetrahedra" else 32), x[:, 1]
        away = np.abs(y - 0.375) - 0.125 - cell / 2
        to_the_wall = np.where(y < 0.375, away, -np.abs(away))
        on_top = np.where(y > 0.375, np.minimum(away, cell - away), -np.abs(away))
        if side < 0:  # The gap from a fixed solid to a wall is the user's own.
            assert sizes(shapes, -to_the_wall)[1].diameter == np.inf
        for phi, width in [(to_the_wall, 0.25 - cell / 2)] * (side > 0) + [(on_top, cell)]:
            found = sizes(shapes, side * phi)[::side][0]
            assert found.diameter == pytest.approx(width, abs=0.35 * cell)
            assert is_broken(shapes, side * phi, side, width + cell)


@pytest.mark.parallel([1, 2])
def test_a_size_holds_across_a_seam():
    with shapes_on(PeriodicUnitSquareMesh(32, 32)) as (shapes, x):
        assert not len(shapes.domain.walls)
        about_a_corner = 0.4 - np.linalg.norm((x + 0.47) % 1 - 0.5, axis=1)
        for phi in (about_a_corner, 0.4 - np.linalg.norm(x - 0.5, axis=1)):
            width, gap = sizes(shapes, phi)
            assert [width.diameter, gap.diameter] == pytest.approx([0.8, 0.2], abs=0.02)
            assert is_broken(shapes, phi, -1, 0.3)


def test_a_blank_shape_has_no_least_size():
    with shapes_on(UnitSquareMesh(4, 4)) as (shapes, x):
        assert [size.diameter for size in sizes(shapes, -1 + 0 * x[:, 0])] == [np.inf, np.inf]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("kind", ["size", "slope"])
def test_the_term_has_its_derivative(name, kind):
    with shapes_on(MESHES[name]()) as (shapes, x):
        rng = np.random.default_rng(0)
        waves = rng.normal(size=(x.shape[1], 6)) * 5
        phi, d = np.sin(x @ waves + rng.random(6)).sum(axis=1), np.cos(x @ waves).sum(axis=1)
        term = LeastSize(shapes, {1: 0.3, -1: 0.2}, 3.0) if kind == "size" else UnitSlope(3.0)
        cut = shapes.cut(phi)
        term.curvature(cut)  # It shares its residuals with the derivative.
        ahead, behind = (term.value(shapes.cut(phi + t * d)) for t in (1e-8, -1e-8))
        slope = shapes.field.ranks.dot(term.derivative(cut), d)
        assert slope and (ahead - behind) / 2e-8 == pytest.approx(slope, rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["unstructured", "hexahedra"])
def test_the_terms_curvature_has_the_rates_of_its_residuals(name):
    with shapes_on(MESHES[name]()) as (shapes, x):
        phi, d = 0.4 - np.linalg.norm(x - 0.5123, axis=1), np.cos(7 * x[:, 0]) * x[:, 1]
        term, ranks = LeastSize(shapes, {1: 0.9, -1: 0.3}, 1.0), shapes.field.ranks
        here, ahead = (term.residuals(shapes.cut(phi + t * d)) for t in (0, 1e-9))
        whole = np.concatenate(ranks.comm.allgather(d))
        growth = (here.growth * whole[np.minimum(here.numbers, len(whole) - 1)]).sum(axis=1)
        rates = (ahead.values - here.values) / 1e-9 - here.values * growth / 2
        assert ranks.max(np.abs(rates)) > 0.01
        assert term.curvature(shapes.cut(phi)).root @ whole == pytest.approx(rates, abs=1e-4)


@pytest.mark.parametrize("name", ["unstructured", "tetrahedra"])
def test_the_nearest_facet_is_the_nearest_of_all(name):
    with shapes_on(MESHES[name]()) as (shapes, x):
        rng = np.random.default_rng(0)
        facets = Facets.of(shapes.cut(np.sin(x @ rng.normal(size=(x.shape[1], 6)) * 5).sum(axis=1)))
        points = rng.uniform(-0.5, 1.5, (200, x.shape[1]))
        found = Search(facets, shapes.domain, 1.0).nearest(points, np.zeros(200, int))
    offsets = points[:, None] - facets.centres
    heights = (offsets * facets.normals).sum(axis=2)
    aside = np.linalg.norm(offsets - heights[..., None] * facets.normals, axis=2)
    radii = facets.areas / 2 if x.shape[1] == 2 else np.sqrt(facets.areas / np.pi)
    least = np.hypot(heights, np.maximum(aside - radii, 0)).min(axis=1)
    assert np.abs(found.distance) == pytest.approx(least, rel=1e-5)
    assert found.point + found.distance[:, None] * found.direction == pytest.approx(points)


def test_a_gap_to_a_wall_costs_alike_wherever_the_walls_facets_lie():
    with shapes_on(UnitSquareMesh(32, 32, quadrilateral=True)) as (shapes, x):
        term = LeastSize(shapes, {-1: 0.11}, 1.0)
        centres = [(0.5 + shift / 32, 0.4) for shift in (0, 0.25, 0.5)]
        values = [term.value(shapes.cut(0.3 - np.linalg.norm(x - c, axis=1))) for c in centres]
    assert values[0] > 0 and values == pytest.approx([values[0]] * 3, rel=0.15)


def test_a_corner_with_a_fixed_region_is_exempt_but_is_rounded_if_it_can_be():
    mesh = UnitSquareMesh(32, 32)
    beyond = conditional(SpatialCoordinate(mesh)[0] > 0.3, 1, 0)
    with shapes_on(mesh, (0, Function(FunctionSpace(mesh, "CG", 1)).interpolate(beyond))) as found:
        shapes, (x, y) = found[0], found[1].T
        square = np.minimum(0.15 - np.abs(y - 0.51), x - 0.297)
        assert sizes(shapes, square)[0].diameter == pytest.approx(0.3, rel=0.02)
        assert is_broken(shapes, square, 1, 0.25)
        assert not is_broken(shapes, 0.15 - np.hypot(np.minimum(x - 0.447, 0), y - 0.51), 1, 0.25)


@pytest.mark.parallel([1, 2])
def test_a_small_tip_is_trimmed_and_a_thin_member_is_not():
    with shapes_on(UnitSquareMesh(32, 32)) as (shapes, x):
        member, tip = 0.1 - np.abs(x[:, 1] - 0.5175), np.abs(x - [0.5, 0.625]).sum(axis=1) < 1e-9
        rough = shapes.cut(np.where(tip, 0.004, member))
        assert misses_a_size(shapes, Sizes({1: 0.18}, False), rough, 0)
        smooth = trimmed(shapes, Sizes({1: 0.18}, False), rough, 0)
        assert sizes(shapes, smooth.phi)[0].diameter > 0.18
        assert shapes.field.ranks.max(np.abs(smooth.phi - rough.phi)) < 0.5 / 32
        assert trimmed(shapes, Sizes({1: 0.25}, False), shapes.cut(member), 0) is None


def test_a_film_goes_and_a_member_stays():
    with shapes_on(UnitSquareMesh(32, 32)) as (shapes, x):
        member = 0.1 - np.abs(x[:, 1] - 0.26)
        assert shapes.without_films(shapes.cut(member)) is None
        clean = shapes.without_films(shapes.cut(np.maximum(member, 0.002 - np.abs(x[:, 1] - 0.75))))
        assert np.array_equal(clean.phi > 0, member > 0)
