"""Fractions, perimeters, distances and pieces of level sets, against exact values."""

import functools

import numpy as np
import pytest
import scipy.ndimage
from cases import distance, unstructured_square
from firedrake import *

from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.cut import Cut
from firedrake_htr.levelset.distance import LAYERS, extended, unit_slope
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.levelset.pieces import bridges, piece_numbers, specks


def warped_quadrilaterals():
    mesh = UnitSquareMesh(6, 5, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[:] += 0.04 * np.sin(2 * np.pi * x).prod(axis=1)[:, None]
    return mesh


MESHES = {
    "interval": lambda: UnitIntervalMesh(7),
    "triangles": lambda: unstructured_square(6),
    "quadrilaterals": warped_quadrilaterals,
    "tetrahedra": lambda: UnitCubeMesh(3, 4, 2),
    "hexahedra": lambda: UnitCubeMesh(3, 4, 2, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(3, 4), 2),
}


def cells_of(mesh):
    return Cells(PhaseField.of(FunctionSpace(mesh, "CG", 1)))


@functools.cache
def cells_on(kind):
    return cells_of(MESHES[kind]())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_the_fractions_give_a_cut_corner_its_volume_and_centre(kind):
    cells, a = cells_on(kind), 0.83
    dim, mass, dot = cells.field.dim, cells.field.mass, cells.ranks.dot
    cut = Cut(cells, a - cells.coordinates.sum(axis=1))
    volume, area = {1: (a, 1), 2: (a**2 / 2, 2**0.5 * a), 3: (a**3 / 6, 3**0.5 / 2 * a**2)}[dim]
    assert cut.perimeter == pytest.approx(area, rel=1e-12)
    assert dot(mass, cut.fractions) == pytest.approx(volume, rel=1e-12)
    moment = dot(mass * cells.coordinates[:, 0], cut.fractions)
    assert moment == pytest.approx(volume * a / (dim + 1), rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_the_derivatives_on_random_level_sets(kind):
    cells, t = cells_on(kind), 1e-7
    ranks = cells.ranks
    for seed in range(3):
        phi, d, g = np.random.default_rng([seed, COMM_WORLD.rank]).normal(size=(3, len(cells.mass)))
        cut, ahead, behind = (Cut(cells, phi + step * d) for step in (0, t, -t))
        change = (ahead.fractions - behind.fractions) / (2 * t)
        assert ranks.max(np.abs(cut.push(d) - change)) < 1e-6
        assert ranks.dot(cut.pull(g), d) == pytest.approx(ranks.dot(g, change), abs=1e-5)
        growth = (ahead.perimeter - behind.perimeter) / (2 * t)
        assert ranks.dot(cut.perimeter_derivative, d) == pytest.approx(growth, abs=1e-6)
        assert ranks.max(np.abs(cut.fractions + Cut(cells, -phi).fractions - 1)) < 1e-12


@pytest.mark.parallel([1, 2])
def test_a_level_set_becomes_a_distance_and_keeps_its_boundary():
    mesh = unstructured_square(40)
    cells = cells_of(mesh)
    exact = Function(cells.field.space).interpolate(0.3 - distance(mesh)).dat.data_ro
    cut = Cut(cells, unit_slope(Cut(cells, exact * np.exp(2 * cells.coordinates[:, 0]))))
    phi, layer = extended(cut)
    assert cells.ranks.max(np.abs(phi - exact)[layer <= LAYERS]) < 0.3 / 40
    assert cells.ranks.max(np.abs(Cut(cells, phi).fractions - cut.fractions)) == 0


@pytest.mark.parallel([1, 2])
def test_pieces_of_random_images_are_those_that_scipy_counts():
    cells = cells_of(UnitSquareMesh(15, 15, diagonal="right"))
    i, k = np.rint(15 * cells.coordinates).astype(int).T
    for seed in range(10):
        image = np.random.default_rng(seed).normal(size=(16, 16))
        expected = scipy.ndimage.label(image > 0, [[1, 1, 0], [1, 1, 1], [0, 1, 1]])[1]
        assert piece_numbers(cells, image[i, k])[1] == expected


@pytest.mark.parametrize(("corner", "pieces"), [(0.9, 2), (1.1, 1)])
def test_a_quadrilaterals_centre_decides_whether_its_corners_join(corner, pieces):
    cells = cells_of(UnitSquareMesh(1, 1, quadrilateral=True))
    x, y = cells.coordinates.T
    assert piece_numbers(cells, np.where(x == y, corner, -1.0))[1] == pieces


@pytest.mark.parallel([1, 2])
def test_bridges_span_narrow_gaps_alone():
    cells = cells_of(UnitIntervalMesh(19))
    node = np.rint(19 * cells.coordinates[:, 0]).astype(int)
    phi = np.array([1.0 if mark == "#" else -1.0 for mark in "###.###..###...##..."])[node]
    found = bridges(cells, phi, node >= 0)
    assert sorted(COMM_WORLD.allreduce(node[found].tolist())) == [3, 7, 8]
    assert COMM_WORLD.allreduce(node[bridges(cells, phi, node != 8)].tolist()) == [3]
    assert specks(cells, phi) == 1
