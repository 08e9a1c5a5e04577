"""A shape as a STEP file, as Gmsh reads it."""

import functools

import numpy as np
import pytest
import trimesh
from cad_cases import *
from cases import distance
from firedrake import *

from firedrake_htr import mesh_from_step
from firedrake_htr.algebra.parallel import ALONE
from firedrake_htr.geometry import worker
from firedrake_htr.geometry.hull import Hull
from firedrake_htr.meshing.conforming import face_marker
from firedrake_htr.part.body import Body
from firedrake_htr.part.fillets import TURN, fillet_sizes
from firedrake_htr.part.parcel import Label, Parcel


@functools.cache
def lug_part():
    """Two bars from the clamp to the kept ring, of which one runs along the fillet."""
    x = SpatialCoordinate(lug())
    bars = bar(x, (-5, 6, 7), (41, 13, 9), 5), bar(x, (-5, 29, 19), (41, 18, 12), 6)
    return shape_where(lug(), min_value(*bars), solid=[RING], finish="part")


def assert_is_the_part(found, shape, sag=0.0):
    """`sag` allows for the walls of the part's mesh, which are polygons."""
    corners = shape.boundary()
    part = trimesh.Trimesh(np.vstack(corners), np.arange(corners.size // 3).reshape(-1, 3))
    some = found.surface[:: len(found.surface) // 300 + 1]
    assert trimesh.proximity.closest_point(part, some)[1].max() < 0.1 * shape.cell_size + sag
    assert sum(found.volumes) == pytest.approx(shape.volume, rel=0.01)
    assert len(found.volumes) == shape.pieces and len(found.faces) < 600


@pytest.mark.parallel([1, 2])
def test_a_part_has_its_geometrys_own_faces(folder):
    shape = lug_part()
    assert radii(nodes_on(shape.mesh(), BORE)) == pytest.approx(4, abs=1e-3)
    shape.write(folder / "part.step")
    found = contents(folder / "part.step", size=2)
    assert_is_the_part(found, shape, sag=0.2)
    assert area_of_cylinders(found, 4) == pytest.approx(8 * np.pi * 20 / AXIS[2], rel=1e-6)
    assert area_of_cylinders(found, 7) > 300 and area_of_cylinders(found, 6) > 30
    assert 2 < sum(face.kind == "BSpline surface" for face in found.faces) < 100


def test_only_a_hollow_face_calls_for_short_edges_and_by_its_radius():
    """With nothing kept, the lug's bore is one. Its fillet bulges."""
    mesh, geometry = lug_part().fitted, lug_part().geometry
    faces = {face_marker(k): facets for k, facets in mesh.marked.items() if k < -1}
    parcel = Parcel(
        *(mesh.points, mesh.names, mesh.cells, 1 * mesh.solid, 0 * mesh.solid),
        facets=np.vstack([*faces.values()]),
        patches=np.repeat(np.arange(len(faces)), [*map(len, faces.values())]),
        cell_labels=[Label([])],
        facet_labels=[Label([], face=face) for face in faces],
    )
    body = Body.of(parcel, ALONE)
    sizes, on_the_bore = fillet_sizes(body, geometry), abs(radii(body.points) - 4) < 1e-2
    assert np.median(sizes[on_the_bore]) == pytest.approx(4 * TURN, rel=0.1)
    assert sizes[~on_the_bore].min() > 10 * TURN


@pytest.mark.parametrize(
    ("centre", "radius", "pieces", "planes"),
    [(0.9, 0.25, 2, 6), pytest.param(0.85, 0.13, 2, 3, marks=pytest.mark.long)],
)
def test_without_a_geometry_walls_are_planes(centre, radius, pieces, planes, tmp_path):
    """A hollow ball in cm, and another ball, which may be a speck."""
    mesh = UnitCubeMesh(12, 12, 12)
    r = distance(mesh, 0.35)
    shape = shape_where(mesh, min_value(abs(r - 0.33) - 0.14, distance(mesh, centre) - radius))
    shape.write(tmp_path / "part.STP", unit=0.01, origin=(0, 0, 1))
    found = contents(tmp_path / "part.STP", size=0.7)
    assert sum(face.kind == "Plane" for face in found.faces) == planes
    found.surface, found.volumes = found.surface / 10 + [0, 0, 1], np.divide(found.volumes, 1e3)
    assert shape.pieces == pieces
    assert_is_the_part(found, shape)


def test_a_part_that_is_all_walls_or_has_none(tmp_path):
    shape_where(lug(), SpatialCoordinate(lug())[0] - 99).write(tmp_path / "full.step")
    found = contents(tmp_path / "full.step")
    assert found.volumes == pytest.approx([LUG_VOLUME], rel=1e-6)
    assert {face.kind for face in found.faces} == {"Plane", "Cylinder"}
    ball = shape_where(mesh := UnitCubeMesh(6, 6, 6), distance(mesh) - 0.3)
    ball.write(tmp_path / "ball.step")
    assert_is_the_part(contents(tmp_path / "ball.step", size=0.1), ball)


def test_a_crack_that_no_smooth_face_can_follow_keeps_its_facets(tmp_path):
    """A small flap of a ball's surface is pushed under its neighbours."""
    ball = trimesh.creation.icosphere(3, radius=10)
    points, (tip, beside, other) = np.array(ball.vertices), ball.faces[0]
    points[tip] = 0.97 * (1.3 * (points[beside] + points[other]) - 1.6 * points[tip])
    hull = Hull(points, np.array(ball.faces), np.full(len(ball.faces), -1))
    (tmp_path / "part.step").write_bytes(worker.call("writing.part", hull, None, [], 2.5))
    found, ball = contents(tmp_path / "part.step", size=1.5), trimesh.Trimesh(points, ball.faces)
    assert found.volumes == pytest.approx([ball.volume], rel=0.01) and len(found.faces) < 100
    assert trimesh.proximity.closest_point(ball, found.surface)[1].max() < 0.25


def test_a_free_face_that_touches_itself_on_a_wall_takes_none_of_that_wall(tmp_path):
    """A cylinder's two flat ends meet in one point, where its side has no height."""
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    x, y = 5 * np.cos(turns), 5 * np.sin(turns)
    wedge = trimesh.convex.convex_hull(np.vstack([np.c_[x, y, 0 * x], np.c_[x, y, 5 + x][x > -5]]))
    planes = [
        np.array([(0, 0, 0), (0, 0, -1.0)]),
        np.array([(0, 0, 5), np.sqrt([0.5]) * [-1, 0, 1]]),
    ]
    sheets = np.select([wedge.face_normals @ normal > 0.999 for _, normal in planes], [0, 1], -1)
    hull = Hull(np.array(wedge.vertices), np.array(wedge.faces), sheets)
    (tmp_path / "part.step").write_bytes(worker.call("writing.part", hull, None, planes, 4.0))
    areas = sorted(x.area for x in contents(tmp_path / "part.step").faces if x.kind == "Plane")
    assert areas == pytest.approx([wedge.area_faces[sheets == k].sum() for k in (0, 1)], rel=0.02)


def random_part(seed):
    """Bars between random points, in a box or in the lug, as a draft or as a part."""
    rng = np.random.default_rng(seed)
    boxes = [lambda: BoxMesh(15, 8, 6, 60, 30, 20, hexahedral=seed % 8 == 4), lug]
    mesh = boxes[seed % 2]()
    x, joints = SpatialCoordinate(mesh), rng.uniform([-5, -2, -2], [62, 32, 22], (7, 3))
    bars = [bar(x, joints[k], joints[rng.integers(k)], rng.uniform(3.5, 7)) for k in range(1, 7)]
    options = {"solid": [RING]} if seed % 2 else {}
    finish = "draft" if seed % 5 == 0 else "part"
    return shape_where(mesh, functools.reduce(min_value, bars), finish=finish, **options)


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(k, marks=pytest.mark.long) for k in range(3, 22))]
)
def test_random_parts(seed, tmp_path):
    shape = random_part(seed)
    shape.write(tmp_path / "part.step")
    assert_is_the_part(contents(tmp_path / "part.step", size=2.5), shape, sag=0.2 * (seed % 2))


def test_a_half_model_is_written_whole(tmp_path):
    mesh = mesh_from_step(drawn("half"), 3)
    shape = shape_where(mesh, bar(SpatialCoordinate(mesh), (-9, 0, 5), (31, 0, 7), 8.5))
    mirror = [((0, 0, 0), (0, 1, 0))]
    shape.write(tmp_path / "part.step", mirror=mirror)
    found = contents(tmp_path / "part.step", size=3)
    assert found.volumes == pytest.approx([2 * shape.volume], rel=0.01)
    assert found.box[0, 1] == pytest.approx(-found.box[1, 1], abs=0.3)
    assert area_of_cylinders(found, 4) == pytest.approx(8 * np.pi * 12, rel=0.02)
    for name in ("part.stl", "part.3mf"):
        shape.write(tmp_path / name, mirror=[*mirror, ((0, 0, 0), (2, 0, 0))])
        part = trimesh.load(tmp_path / name, force="mesh")
        assert part.is_watertight and part.body_count == 1
        assert part.volume == pytest.approx(4 * shape.volume, rel=1e-3)
    with pytest.raises(ValueError, match="mirror passes through the domain"):
        shape.write(tmp_path / "part.stl", mirror=[((0, 5, 0), (0, 1, 0))])


def test_a_failure_leaves_the_older_file(tmp_path):
    shape, path = (
        shape_where(mesh := UnitSquareMesh(8, 8), distance(mesh) - 0.3),
        tmp_path / "a.step",
    )
    path.write_text("older")
    with pytest.raises(ValueError, match="cells are .* mm wide.*Give the mesh's unit"):
        shape.write(path, unit=1e-9)
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]
