"""A 2D shape in lines, arcs and splines, and several materials in one file."""

import collections
import functools
import re
from xml.etree import ElementTree

import ezdxf
import gdstk
import numpy as np
import pytest
import trimesh
from cad_cases import *
from cases import control_on, distance, optimise
from ezdxf.path import make_path
from firedrake import *
from firedrake.adjoint import *


@functools.cache
def link():
    """Two bars from the clamp to the kept ring."""
    x = SpatialCoordinate(plate())
    bars = (
        bar(
            x,
            (
                -5,
                2,
            ),
            (46, 12),
            3.5,
        ),
        bar(x, (-5, 28), (46, 18), 3.5),
    )
    return shape_where(plate(), min_value(*bars), solid=[RING], finish="part")


def chords_of(path):
    lines = [np.array([x.xyz[:2] for x in make_path(e).flattening(1e-4)]) for e in entities(path)]
    return np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in lines])


def entities(path):
    return list(ezdxf.readfile(path).modelspace())


def distances(points, segments):
    start, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    offsets = points[:, None] - start
    shares = np.clip((offsets * along).sum(axis=2) / (along**2).sum(axis=1), 0, 1)
    return np.linalg.norm(offsets - shares[..., None] * along, axis=2).min(axis=1)


@pytest.mark.parallel([1, 2])
def test_a_dxf_has_the_true_bore_and_a_few_curves(folder):
    shape = link()
    shape.write(folder / "part.dxf")
    found = entities(folder / "part.dxf")
    assert len(found) < 20 and ezdxf.readfile(folder / "part.dxf").units == ezdxf.units.MM
    assert {"LINE", "ARC", "SPLINE", "CIRCLE"} == {entity.dxftype() for entity in found}
    for entity in (entity for entity in found if entity.dxftype() in ("ARC", "CIRCLE")):
        assert entity.dxf.center.xyz == pytest.approx((50, 15, 0), abs=1e-4)
        assert entity.dxf.radius == pytest.approx({"ARC": 7, "CIRCLE": 4}[entity.dxftype()], 1e-5)
    chords, own = chords_of(folder / "part.dxf"), shape.boundary()
    assert distances(chords[:, 0], own).max() < 0.1 * shape.cell_size
    assert distances(own[:, 0], chords).max() < 0.1 * shape.cell_size
    ends = collections.Counter(map(tuple, np.vstack(chords).round(5) + 0.0))
    assert set(ends.values()) == {2}


def test_an_svg_has_the_same_curves(tmp_path):
    link().write(tmp_path / "part.svg")
    (path,) = ElementTree.parse(tmp_path / "part.svg").getroot()
    at, points, arcs = None, [], 0
    for letter, text in re.findall(r"([MLAC])([^MLACZ]*)", path.get("d")):
        values = np.array(text.replace(",", " ").split(), float)
        if letter == "C":
            points += [(at + [3, 3, 1] @ values.reshape(3, 2)) / 8]
        if letter == "A":  # With the flag set, it turns from x towards y.
            chord, radius, arcs = values[-2:] - at, values[0], arcs + 1
            bulge = radius - np.sqrt(max(radius**2 - chord @ chord / 4, 0))
            side = (2 * values[4] - 1) * chord[::-1] * [1, -1] / np.linalg.norm(chord)
            points += [at + chord / 2 + bulge * side]
        points += [at := values[-2:]]
    points = np.array(points) * [1, -1] + [0, 30]
    assert arcs >= 4 and distances(points, link().boundary()).max() < 0.1 * link().cell_size


def test_a_plate_has_a_true_bore(tmp_path):
    link().write(tmp_path / "part.step", thickness=3)
    found = contents(tmp_path / "part.step", size=3)
    assert found.volumes == pytest.approx([3 * link().volume], rel=0.01) and len(found.faces) < 22
    assert area_of_cylinders(found, 4) == pytest.approx(3 * 8 * np.pi, rel=1e-5)


def test_the_polygon_of_a_round_wall_is_an_arc(tmp_path):
    mesh = UnitDiskMesh(3)
    shape = shape_where(mesh, abs(SpatialCoordinate(mesh)[1] - 0.1) - 0.45)
    shape.write(tmp_path / "part.dxf")
    arcs = [entity for entity in entities(tmp_path / "part.dxf") if entity.dxftype() == "ARC"]
    assert [arc.dxf.radius for arc in arcs] == pytest.approx([1, 1], rel=1e-3)
    assert len(entities(tmp_path / "part.dxf")) <= 8


@functools.cache
def two_materials():
    mesh = UnitSquareMesh(20, 20)
    a, b, r = control_on(mesh), control_on(mesh), distance(mesh)
    with set_working_tape():
        continue_annotation()
        j = assemble(((r - 0.2) * a + (abs(r - 0.35) - 0.08) * b) * dx(degree=2))
        rf = ReducedFunctional(j, [Control(a), Control(b)])
        pause_annotation()
    return optimise(rf, gamma=1e-4)


@pytest.mark.parallel([1, 2])
def test_several_materials_in_one_file(folder):
    result = two_materials()
    areas = [shape.volume for shape in result.shapes]
    result.write(folder / "part.step", thickness=0.5)
    found = contents(folder / "part.step")
    assert found.volumes == pytest.approx(0.5 * np.array(areas), rel=0.01)
    assert [name.rpartition("/")[2] for name in found.names] == ["material 1", "material 2"]
    result.write(folder / "part.3mf", thickness=0.5)
    objects = trimesh.load(folder / "part.3mf").geometry
    assert [objects[f"material {k}"].volume / 0.5 for k in (1, 2)] == pytest.approx(areas, 1e-3)
    result.write(folder / "part.gds", layer=4, datatype=[0, 7], cell="LENS_1")
    (cell,) = gdstk.read_gds(folder / "part.gds").cells
    assert cell.name == "LENS_1"
    assert cell.area(True) == pytest.approx({(4, 0): areas[0], (5, 7): areas[1]}, 0.005)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("a.stl", {}, "Only a .* holds several materials"),
        ("a.gds", {"layer": [1]}, "layer must be .* one for each material"),
        ("a.gds", {"datatype": -1}, "datatype must be a whole number from 0"),
        ("a.gds", {"cell": "a b"}, "cell must be a name"),
        ("a.3mf", {"layer": 0}, "Only a .gds takes a layer"),
        ("a.3mf", {"mirror": [((0, 0), (0, 0))]}, "mirror must be a list of planes"),
    ],
)
def test_bad_arguments(name, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        two_materials().write(tmp_path / name, **arguments)
    assert not list(tmp_path.iterdir())
