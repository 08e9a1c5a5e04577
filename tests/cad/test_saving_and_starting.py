"""A shape or a result that is saved, and a part that a run starts from."""

import dataclasses
import functools
import json
import shutil

import ezdxf
import h5py
import numpy as np
import pytest
import trimesh
from cad_cases import *
from cases import DATA, conduction, control_on, distance, mismatch, optimise, taped
from firedrake import *
from firedrake.adjoint import *
from stored_runs import saved_result

from firedrake_htr import ConvergenceWarning, Result, Shape, plot, result_of
from firedrake_htr.cad.given_parts import boundary_in
from firedrake_htr.checkpoint.saving import RECORDS
from firedrake_htr.geometry.nearest import enclosed


def as_json(result, path):
    result.write_json(path)
    return json.loads(path.read_text())


@pytest.mark.parallel([1, 2])
def test_a_result_comes_back_whole(folder):
    """It has two meshes, a scalar control and a part."""
    result = saved_result()
    names = [result.design[0].function_space().mesh().name, result.design[0].name()]
    result.save(folder / "new" / "run.h5")
    assert names == [result.design[0].function_space().mesh().name, result.design[0].name()]
    back = Result.load(folder / "new" / "run.h5")
    assert as_json(back, folder / "a.json") == as_json(result, folder / "b.json")
    saved = COMM_WORLD.bcast((repr(result), result.history))  # Each rank has its own times.
    assert back.success and (repr(back), back.history) == saved
    assert mismatch(back.design[0], result.design[0]) == 0 and result_of(back.design) is back
    assert float(back.design[1]) == float(result.design[1]) and back.shape is back.shapes[0]
    assert mismatch(back.levels[-1].last_design, result.levels[-1].last_design) == 0
    assert assemble(Constant(1) * dx(1, domain=back.shape.mesh())) == pytest.approx(
        back.shape.volume
    )
    if COMM_WORLD.rank == 0:
        alone = Shape.load(folder / "new" / "run.h5", COMM_SELF)
        assert np.array_equal(alone.fitted.points, result.shape.fitted.points)
        assert alone.level_set.dat.data_ro.size == back.shape.level_set.function_space().dim()


@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_1_opens():
    result = Result.load(DATA / "result_v1.h5")
    assert result.success and result.shape.as_built and len(result.history) > 10
    assert assemble(Constant(1) * dx(1, domain=result.shape.mesh())) == pytest.approx(
        result.shape.volume
    )
    assert assemble(result.design[0] * dx) == pytest.approx(result.shape.volume, rel=0.25)


def test_the_names_in_the_file_are_the_formats():
    records = Result, Shape, *RECORDS
    names = [f"{kind.__name__}.{x.name}" for kind in records for x in dataclasses.fields(kind)]
    assert names == (DATA / "saved_format.txt").read_text().split()


@pytest.mark.parallel([1, 2])
def test_a_saved_shape_keeps_its_geometry(folder):
    x = SpatialCoordinate(plate())
    shape_where(plate(), abs(x[1] - 15) - 9).save(folder / "shape.h5")
    Shape.load(folder / "shape.h5").write(folder / "part.step", thickness=1)
    assert area_of_cylinders(contents(folder / "part.step"), 4) == pytest.approx(8 * np.pi, 1e-5)
    with pytest.raises(ValueError, match="holds a Shape, and no Result"):
        Result.load(folder / "shape.h5")


@pytest.mark.parallel([1, 2])
def test_a_file_that_cannot_be_loaded_says_why(folder):
    if COMM_WORLD.rank == 0:
        (folder / "short.h5").write_bytes((DATA / "result_v1.h5").read_bytes()[:20_000])
        with h5py.File(shutil.copy(DATA / "result_v1.h5", folder / "later.h5"), "r+") as file:
            file["firedrake_htr_saved"].attrs["format_version"] = 99
    COMM_WORLD.barrier()
    for path, message in (
        (folder / "short.h5", "is damaged"),
        (DATA / "checkpoint_v3_move.h5", "A checkpoint is opened by"),
        (folder / "later.h5", "version 99.*Upgrade"),
    ):
        with pytest.raises(ValueError, match=message):
            Shape.load(path)
    with pytest.raises(FileNotFoundError):
        Shape.load(folder / "none.h5")


def heated(mesh):
    """The integral of the temperature, where the part is the source."""
    w = control_on(mesh)

    def j(w):
        T, v = Function(w.function_space()), TestFunction(w.function_space())
        solve(
            inner(grad(T), grad(v)) * dx - w * v * dx == 0,
            T,
            DirichletBC(w.function_space(), 0, "on_boundary"),
        )
        return assemble(T * dx)

    return taped(j, w)


def ring_as_a_dxf(path):
    """In inches, as two arcs in a block and a circle, with a dimension and a hidden line."""
    drawing = ezdxf.new(units=ezdxf.units.IN, setup=True)
    drawing.layers.add("helpers").off()
    space, half = drawing.modelspace(), drawing.blocks.new("half")
    half.add_arc((0, 0), 0.8 / 25.4, 0, 180)
    for turn in (0, 180):
        space.add_blockref("half", (0, 0), {"rotation": turn})
    space.add_circle((0, 0), 0.4 / 25.4)
    space.add_line((0, 0), (1, 1), {"layer": "helpers"})
    space.add_linear_dim((0, 1), (0, 0), (1, 0)).render()
    drawing.saveas(path)


@pytest.mark.parallel([1, 2])
def test_no_iteration_measures_a_part(folder):
    """The integral of T is that of the source times (1 − r²)/4."""
    if COMM_WORLD.rank == 0:
        ring_as_a_dxf(folder / "ring.dxf")
    COMM_WORLD.barrier()
    mesh = UnitDiskMesh(4)
    result = optimise(heated(mesh), start=folder / "ring.dxf", maxiter=0, finish=None)
    exact = np.pi / 2 * np.diff([r**2 / 2 - r**4 / 4 for r in (0.4, 0.8)])[0]
    assert result.success and "measured" in result.message and result.shape.as_built
    assert result.shape.volume == pytest.approx(0.48 * np.pi, rel=0.002)
    assert result.shape.j == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("suffix", ["stl", "step"])
def test_a_solid_that_reaches_the_walls_is_measured(suffix, tmp_path):
    """The half model's block with its notch, in a box in metres that is twice as wide."""
    path = drawn("half")
    if suffix == "stl":
        with in_gmsh(path) as model:
            gmsh.option.setNumber("Mesh.MeshSizeMax", 1)
            model.mesh.generate(2)
            gmsh.write(str(path := tmp_path / "half.stl"))
    mesh = BoxMesh(16, 8, 4, 0.04, 0.024, 0.012)
    rf = taped(lambda w: assemble(w * dx), control_on(mesh))
    shape = optimise(rf, start=path, maxiter=0, finish="part").shape
    assert shape.j == pytest.approx(1e-9 * 12 * (480 - 8 * np.pi), rel=0.005) and shape.pieces == 1


@pytest.mark.parametrize("line_end", [b"\r\n", b"\r", b"  \n"])
def test_a_text_file_that_an_editor_saved_is_the_same_part(line_end, tmp_path):
    ring_as_a_dxf(tmp_path / "part.dxf")
    trimesh.creation.box((1.5, 2, 3)).export(tmp_path / "part.stl", "stl_ascii")
    for path, dim, size in (tmp_path / "part.dxf", 2, 0.48 * np.pi), (tmp_path / "part.stl", 3, 9):
        lines = path.read_bytes().splitlines()
        path.write_bytes(b"\xef\xbb\xbf" + line_end.join([*lines, b"", b""]))
        assert enclosed(boundary_in(str(path), dim)) == pytest.approx(size, rel=1e-3)


def holes(shape):
    segments = shape.boundary()
    points, ends = np.unique(np.vstack(segments), axis=0, return_inverse=True)
    return len(trimesh.graph.connected_components(ends.reshape(-1, 2))) - shape.pieces


def ladder(mesh, radius):
    x = SpatialCoordinate(mesh)
    rails = [bar(x, (-1, y), (0.8, y), radius) for y in (0.25, 0.75)]
    rungs = [bar(x, (a, 0.25), (a, 0.75), radius) for a in (0.35, 0.8)]
    return shape_where(mesh, functools.reduce(min_value, rails + rungs))


@pytest.mark.parallel([1, 2])
def test_a_start_is_improved_and_keeps_its_layout(folder):
    """A ladder is no heat sink that the method would find. Both are over the budget of 0.4."""
    problem = conduction(mesh := UnitSquareMesh(24, 24))
    light, heavy = ladder(mesh, 0.085), ladder(mesh, 0.11)
    heavy.save(folder / "ladder.h5")

    def run(start, finish="part", **options):
        return optimise(
            problem.rf, None, None, problem.budget, start=start, finish=finish, **options
        )

    with pytest.warns(ConvergenceWarning, match="Leave out maxiter=0"):
        before = run(light, maxiter=0)
    assert before.shape.volume == pytest.approx(light.volume, rel=0.005) and light.volume > 0.41
    for start in (light, folder / "ladder.h5"):
        after = run(start)
        assert after.success and after.shape.volume == pytest.approx(0.4, rel=1e-6)
        assert holes(after.shape) == holes(heavy) == 1 and after.shape.pieces == 1
        assert after.shape.j < 0.85 * before.shape.j
    draft = run(heavy, "draft")
    assert draft.success and {it.stage for it in draft.history} == {"shape", "nodes"}


def test_a_start_that_is_no_part_of_the_domain_says_why(tmp_path):
    rf = taped(lambda w: assemble(w * dx), control_on(UnitSquareMesh(8, 8)))
    for name, corners in (
        ("open", [(0, 0), (1, 0), (1, 1)]),
        ("far", [(5, 5), (6, 5), (6, 6), (5, 5)]),
    ):
        (drawing := ezdxf.new(units=0)).modelspace().add_lwpolyline(corners)
        drawing.saveas(tmp_path / f"{name}.dxf")
    (tmp_path / "empty.stl").touch()
    for name, message in {
        "open.dxf": r"open at \(0, 0\)",
        "far.dxf": "design space's coordinates",
        "empty.stl": "is damaged, or no STL",
        "part.obj": "must be a .step or an .stl",
    }.items():
        with pytest.raises(ValueError, match=message):
            optimise(rf, start=tmp_path / name)
    with pytest.raises(ValueError, match="start must be a file's path or a Shape"):
        optimise(rf, start=rf.controls[0].control)


@pytest.mark.parallel([1, 2])
def test_a_shape_to_turn_has_the_colours_of_its_field(folder):
    mesh = UnitCubeMesh(5, 5, 5)
    shape, z = shape_where(mesh, distance(mesh, 0.3) - 0.5), SpatialCoordinate(mesh)[2]
    figure = plot.interactive(shape, 2 * z, folder / "part.html", title="<b>σ")
    if COMM_WORLD.rank == 0:
        (part,) = figure.data
        assert part.intensity == pytest.approx(
            2 * part.z[[part.i, part.j, part.k]].mean(0), abs=0.01
        )
        assert (
            part.colorbar.title.text == "&lt;b&gt;σ" and (folder / "part.html").stat().st_size > 1e6
        )
