"""A shape's fitted mesh, its files and its picture, read back by other libraries."""

import dataclasses
import functools
import itertools
import re
import resource
from xml.etree import ElementTree

import ezdxf
import gdstk
import matplotlib.image
import numpy as np
import pytest
import trimesh
from cases import control_on, distance, optimise, taped, unstructured_square
from firedrake import *
from firedrake.adjoint import set_working_tape

from firedrake_htr import plot
from firedrake_htr.algebra.parallel import Ranks
from firedrake_htr.levelset.simplices import gradients, measures
from firedrake_htr.meshing.fitting import Fitting
from firedrake_htr.meshing.splitting import CellArrays
from firedrake_htr.output.clipping import simplices

MESHES = {
    "interval": lambda: UnitIntervalMesh(20),
    "triangles": lambda: UnitSquareMesh(20, 20),
    "quadrilaterals": lambda: UnitSquareMesh(16, 16, quadrilateral=True),
    "periodic": lambda: PeriodicUnitSquareMesh(20, 20, direction="x"),
    "tetrahedra": lambda: UnitCubeMesh(10, 10, 10),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(6, 6), 6),
}


@functools.cache
def shape_on(kind, hole=0.1):
    """A ball with a hole in it, which the domain's boundary cuts."""
    mesh = MESHES[kind]()
    r = distance(mesh, 0.3)
    with set_working_tape():
        slope = max_value(r - 0.5, Constant(hole) - r)
        rf = taped(lambda w: assemble(slope * w * dx(degree=3)), control_on(mesh))
    return optimise(rf, gamma=1e-3).shape


def smallest_angle(x):
    """Between any two facets of these simplices, in degrees."""
    normals = np.array([gradients(x, np.tile(e, (len(x), 1))) for e in np.eye(x.shape[1])])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosines = [-(a * b).sum(axis=1) for a, b in itertools.combinations(normals, 2)]
    return np.degrees(np.arccos(np.max(cosines, initial=0)))


def assert_fits(mesh, shape, sides):
    one = Constant(1)
    assert assemble(one * dx(1, domain=mesh)) == pytest.approx(shape.volume, rel=0.01)
    assert assemble(one * dx((1, 2), domain=mesh)) == pytest.approx(1, rel=1e-10)
    interface = assemble(one * dS(shape.interface_marker, domain=mesh))
    assert interface == pytest.approx(shape.perimeter, rel=0.025)
    for side in sides:  # Firedrake numbers them x = 0, x = 1, y = 0, and so on.
        axis, position = divmod(side - 1, 2)
        on_side = assemble(
            (1 + dot(SpatialCoordinate(mesh), Constant(np.eye(mesh.geometric_dimension)[axis])))
            * ds(side, domain=mesh)
        )
        assert on_side == pytest.approx(1 + position, rel=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_the_fitted_mesh_and_its_file(kind, folder):
    shape = shape_on(kind)
    mesh = shape.mesh()
    dim = mesh.topological_dimension
    sides = [3, 4] if kind == "periodic" else range(1, 2 * dim + 1)
    assert_fits(mesh, shape, sides)
    assert assemble(Constant(1) * ds(mesh)) == pytest.approx(len(sides))
    x = simplices(control_on(mesh))[0]
    assert measures(x).min() > 0.1 / 20 if dim == 1 else smallest_angle(x) > {2: 12, 3: 8}[dim]
    shape.write(folder / "part.msh")
    assert_fits(Mesh(str(folder / "part.msh")), shape, sides)


def test_random_level_sets_leave_no_slivers():
    V = FunctionSpace(UnitSquareMesh(12, 12), "CG", 1)
    for seed in range(8):
        rng, phi = np.random.default_rng(seed), Function(V)
        phi.dat.data[:] = rng.normal(size=V.dim()) * rng.choice([0, 1e-9, 1, 1, 1], V.dim())
        cells = CellArrays.of(V, phi.dat.data_ro)
        mesh = Fitting.of(cells, Ranks(V.comm)).applied(cells.simplices(), 5)
        assert smallest_angle(mesh.points[mesh.cells]) > 5
        assert measures(mesh.points[mesh.cells]).sum() == pytest.approx(1, rel=1e-12)


def test_a_pde_on_the_fitted_mesh_has_its_exact_solution():
    """A disc of conductivity 10 in a uniform field, whose gradient inside is 2/11."""
    mesh, radius = unstructured_square(32), 0.25
    rf = taped(lambda w: assemble((distance(mesh) - radius) * w * dx(degree=3)), control_on(mesh))
    mesh = optimise(rf, gamma=1e-5).shape.mesh()
    V, x, r = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] - 0.5, distance(mesh)
    u, v = Function(V), TestFunction(V)
    outside = DirichletBC(V, x * (1 - 9 / 11 * radius**2 / r**2), "on_boundary")
    solve(10 * inner(grad(u), grad(v)) * dx(1) + inner(grad(u), grad(v)) * dx(2) == 0, u, outside)
    assert assemble(u.dx(0) * dx(1)) / (np.pi * radius**2) == pytest.approx(2 / 11, rel=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", list(MESHES)[1:])
def test_an_stl_is_closed_and_faces_outwards(kind, folder):
    shape = shape_on(kind)
    flat = shape.level_set.function_space().mesh().topological_dimension == 2
    shape.write(folder / "new" / "part.STL", thickness=0.25 if flat else None)
    part = trimesh.load(folder / "new" / "part.STL")
    assert part.is_watertight and part.is_winding_consistent
    assert part.volume == pytest.approx(shape.volume * (0.25 if flat else 1), rel=1e-3)


def test_drawings_hold_the_outline_and_the_hole(tmp_path):
    shape = shape_on("triangles")
    shape.write(tmp_path / "part.dxf", polygons=True)
    shape.write(tmp_path / "part.svg", polygons=True)
    lines = list(ezdxf.readfile(tmp_path / "part.dxf").modelspace())
    (path,) = ElementTree.parse(tmp_path / "part.svg").getroot()
    loops = [np.array(re.findall(r"[-\d.e]+", d), float) for d in path.get("d").split("Z")[:-1]]
    drawings = (
        [np.array(line.get_points("xy")) for line in lines if line.closed],
        [loop.reshape(-1, 2) * [1, -1] + [0, 1] for loop in loops],
    )
    for loops in drawings:
        areas = [
            0.5 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) for x, y in map(np.transpose, loops)
        ]
        assert len(loops) == 2 and sum(areas) == pytest.approx(shape.volume, rel=1e-3)
        assert loops[np.argmin(areas)].mean(axis=0) == pytest.approx([0.3, 0.3], abs=0.01)


def shape_in(mesh, slope, gamma=1e-3):
    with set_working_tape():
        rf = taped(lambda w: assemble(slope * w * dx(degree=3)), control_on(mesh))
    return optimise(rf, gamma=gamma).shape


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("unit", "grid"), [(None, None), (1e-9, 1e-13), (1e-3, None)])
def test_a_gds_has_its_unit_and_an_island_in_a_hole(unit, grid, folder):
    mesh = UnitSquareMesh(32, 32)
    r = distance(mesh)
    shape = shape_in(mesh, min_value(r - 0.12, abs(r - 0.35) - 0.08))
    shape.write(folder / "part.gds", unit=unit, grid=grid)
    units = gdstk.gds_units(folder / "part.gds")
    assert units == pytest.approx((unit or 1e-6, grid or 1e-9), rel=1e-9, abs=0)
    (cell,) = gdstk.read_gds(folder / "part.gds").cells
    assert cell.area() == pytest.approx(shape.volume, rel=1e-3)
    points = [(0.5 + radius, 0.51) for radius in (0, 0.2, 0.35, 0.48)]
    assert gdstk.inside(points, cell.polygons) == (True, False, True, False)


def test_a_gds_keeps_each_of_many_holes_and_the_islands_in_them(tmp_path):
    mesh = SquareMesh(72, 72, 6, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    cell = cos(2 * pi * x) + cos(2 * pi * y)
    shape = shape_in(mesh, (0.5 + cell) * (-1.5 - cell))
    shape.write(tmp_path / "part.gds")
    (found,) = gdstk.read_gds(tmp_path / "part.gds").cells
    assert len(found.polygons) == shape.pieces == 1 + 36
    assert found.area() == pytest.approx(shape.volume, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "unit", "name", "factor"),
    [
        ("tetrahedra", None, "millimeter", 1),
        ("triangles", 0.0254, "inch", 1),
        ("triangles", 1e-9, "millimeter", 1e-6),
    ],
)
def test_a_3mf_is_a_closed_solid_with_its_unit(kind, unit, name, factor, tmp_path):
    shape = shape_on(kind)
    shape.write(tmp_path / "part.3mf", thickness=1 if kind == "triangles" else None, unit=unit)
    scene = trimesh.load(tmp_path / "part.3mf", process=False)
    (part,) = scene.geometry.values()
    assert len(np.unique(part.faces)) == len(part.vertices)
    assert part.units == name and part.is_watertight and part.is_winding_consistent
    assert part.volume / factor**3 == pytest.approx(shape.volume, rel=5e-3)


def test_a_gds_refuses_a_unit_that_it_cannot_hold(tmp_path):
    shape = shape_on("triangles")
    for name, unit, message in (
        ("part.gds", 10, "beyond the coordinates.*unit in metres"),
        ("part.gds", 1e-12, "a grid of 1e-09 m cannot hold.*1 for a mesh in metres"),
        ("part.gds", "nm", "unit must be a finite number"),
        ("part.svg", 1e-6, "Only a .*.gds.* takes a unit"),
    ):
        with pytest.raises(ValueError, match=message):
            shape.write(tmp_path / name, unit=unit)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_of_a_domain_that_touch_get_a_boundary_each(dim, tmp_path):
    box = UnitSquareMesh(12, 12) if dim == 2 else UnitCubeMesh(6, 6, 6)
    x = SpatialCoordinate(box)
    kept = conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 1, 0)
    kept = Function(FunctionSpace(box, "DG", 0)).interpolate(kept)
    mesh = Submesh(RelabeledMesh(box, [kept], [7]), dim, 7)
    shape = shape_in(mesh, distance(mesh, 0.45) - 0.35)
    shape.write(tmp_path / "part.stl", thickness=Constant(1) if dim == 2 else None)
    part = trimesh.load(tmp_path / "part.stl")
    assert part.is_watertight and part.volume == pytest.approx(shape.volume, rel=5e-3)
    if dim == 2:
        shape.write(tmp_path / "part.dxf", polygons=True)
        lines = ezdxf.readfile(tmp_path / "part.dxf").modelspace()
        loops = [np.transpose(line.get_points("xy")) for line in lines]
        areas = [0.5 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) for x, y in loops]
        assert len(areas) == 2 and sum(areas) == pytest.approx(shape.volume, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_site_far_from_the_origin_needs_one_of_its_own(folder):
    mesh = SquareMesh(20, 20, 100)
    mesh.coordinates.dat.data[:] += [5e5, 5e6]
    r = SpatialCoordinate(mesh) - Constant([5e5 + 50, 5e6 + 50])
    shape = shape_in(mesh, sqrt(dot(r, r)) - 35, gamma=10)
    with pytest.raises(ValueError, match=r"single precision.*origin=\(500000, 5000000\)"):
        shape.write(folder / "part.stl")
    assert not list(folder.iterdir())
    COMM_WORLD.barrier()
    shape.write(folder / "part.stl", 2, origin=(5e5, 5e6))
    part = trimesh.load(folder / "part.stl")
    assert part.is_watertight and part.volume == pytest.approx(2 * shape.volume, rel=1e-3)
    assert part.center_mass == pytest.approx([50, 50, 1], rel=1e-3)


def test_a_mesh_that_is_folded_across_two_periodic_cells_is_refused(tmp_path):
    """Firedrake lays both rows of cells on the same half of the strip."""
    mesh = PeriodicRectangleMesh(12, 2, 1, 0.1, direction="y")
    shape = shape_in(mesh, abs(SpatialCoordinate(mesh)[0] - 0.5) - 0.27)
    for suffix in (".stl", ".svg", ".dxf", ".msh"):
        with pytest.raises(ValueError, match="periodic"):
            shape.write(tmp_path / f"part{suffix}")
    assert not list(tmp_path.iterdir())


def test_an_svg_has_a_size_and_the_domains_proportions(tmp_path):
    mesh = RectangleMesh(12, 6, 0.1, 0.05)
    shape_in(mesh, distance(mesh, 0.025) - 0.02, 1e-6).write(tmp_path / "part.svg")
    page = ElementTree.parse(tmp_path / "part.svg").getroot().attrib
    assert (float(page["width"]), float(page["height"])) == pytest.approx((1000, 500))


def test_the_mesh_of_a_surface_opens_as_the_manual_says(tmp_path):
    mesh = UnitIcosahedralSphereMesh(2)
    shape = shape_in(mesh, 0.3 - SpatialCoordinate(mesh)[2])
    shape.write(tmp_path / "part.msh")
    opened = Mesh(str(tmp_path / "part.msh"), dim=3)
    assert assemble(Constant(1) * dx(1, domain=opened)) == pytest.approx(shape.volume, rel=0.02)


def test_a_write_that_fails_names_its_file_and_keeps_the_old_one(tmp_path):
    shape, usual = shape_on("triangles"), resource.getrlimit(resource.RLIMIT_FSIZE)
    shape.write(tmp_path / "part.stl")
    before = (tmp_path / "part.stl").read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
    try:
        with pytest.raises(OSError, match="part.stl: .*(full disk|File too large)"):
            shape.write(tmp_path / "part.stl", thickness=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_written(folder):
    disc, empty = shape_on("triangles"), shape_on("triangles", hole=2.0)
    (folder / "file").touch()
    COMM_WORLD.barrier()
    for shape, name, keywords, message in [
        (disc, "part.obj", {}, r"'\.obj'.*\.stl or \.msh or \.svg or \.dxf"),
        (shape_on("tetrahedra"), "part.svg", {}, r"3D shape.*\.stl or \.msh"),
        (disc, "part.stl", {"thickness": -1}, "thickness must be"),
        (disc, "part.stl", {"thickness": 1e40}, "out of all proportion"),
        (disc, "part.stl", {"thickness": Constant(1e-50)}, "out of all proportion"),
        (disc, "part.stl", {"thickness": Constant([1, 2])}, "thickness must be"),
        (disc, "part.svg", {"origin": (1, 2, 3)}, "origin must be a point of 2"),
        (disc, "part.dxf", {"thickness": 1}, "Only a .*.stl.* takes a thickness"),
        (disc, "file/part.stl", {}, "not writable"),
        (empty, "part.stl", {}, "shape is empty"),
    ]:
        with pytest.raises((ValueError, OSError), match=message):
            shape.write(folder / name, **keywords)
    assert [file.name for file in folder.iterdir()] == ["file"]
    assert assemble(Constant(1) * dx(2, domain=empty.mesh())) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["interval", "triangles", "tetrahedra"])
def test_a_shape_is_drawn(kind, tmp_path):
    shape = shape_on(kind)
    figure = plot.design(shape, tmp_path / "part.png")
    red, _, blue, _ = matplotlib.image.imread(tmp_path / "part.png").T
    assert np.any(red - blue > 0.3)
    if kind == "triangles":
        drawn = np.array([path.vertices[:3] for path in figure.axes[0].collections[0].get_paths()])
        assert measures(drawn).sum() == pytest.approx(shape.volume)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra", "periodic"])
def test_the_ranks_parts_fit_together_where_values_tie(cells, folder):
    if cells == "periodic":
        mesh = PeriodicUnitCubeMesh(4, 4, 4)
    else:
        mesh = UnitCubeMesh(4, 4, 4, hexahedral=cells == "hexahedra")
    phi = control_on(mesh)
    rng = np.random.default_rng(mesh.comm.rank)
    phi.dat.data_wo[:] = rng.choice([-0.3, -0.1, 0.1, 0.2], len(phi.dat.data_ro))
    shape = dataclasses.replace(shape_on("triangles"), level_set=phi, interface_marker=7)
    fitted, one = shape.mesh(), Constant(1)
    assert assemble(one * dx(fitted)) == pytest.approx(1)
    assert assemble(one * ds(fitted)) == pytest.approx(0 if cells == "periodic" else 6)
    shape.write(folder / "part.stl")
    assert trimesh.load(folder / "part.stl").is_watertight


@pytest.mark.parallel(2)
def test_a_solids_core_stays_on_its_ranks(folder, monkeypatch):
    mesh, gathered, gather = UnitCubeMesh(16, 16, 16), [], Ranks.gather
    phi = control_on(mesh).interpolate(0.9 - distance(mesh, 0.1))
    shape = dataclasses.replace(shape_on("triangles"), level_set=phi, interface_marker=7)

    def counted(ranks, x):
        gathered.append(ranks.add(x.shape[-1]) / (6 * 16**3))
        return gather(ranks, x)

    monkeypatch.setattr(Ranks, "gather", counted)
    volume = assemble(Constant(1) * dx(1, domain=shape.mesh()))
    shape.write(folder / "part.stl")
    assert 0 < max(gathered) < 0.5 < volume  # Five layers of cells along the boundary.
    part = trimesh.load(folder / "part.stl")
    assert part.is_watertight and part.body_count == 1
    assert part.volume == pytest.approx(volume, rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("level", [2, 0.1])
def test_a_shape_that_fills_the_domain_or_leaves_a_rank_out(level, folder):
    mesh = UnitCubeMesh(4, 4, 4)
    phi = control_on(mesh).interpolate(Constant(level) - distance(mesh, 0.0))
    shape = dataclasses.replace(shape_on("triangles"), level_set=phi, interface_marker=7)
    fitted = shape.mesh()
    shape.write(folder / "part.stl")
    part = trimesh.load(folder / "part.stl")
    assert assemble(Constant(1) * dx(fitted)) == pytest.approx(1) and part.is_watertight
    assert part.volume == pytest.approx(1, rel=1e-6) if level == 2 else 0 < part.volume < 1e-3
