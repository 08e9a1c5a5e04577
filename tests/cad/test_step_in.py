"""From a STEP file to a mesh, and a mesh that follows its geometry."""

import matplotlib.image
import numpy as np
import pytest
from cad_cases import *
from cases import control_on, optimise, taped
from firedrake import *

from firedrake_htr import mesh_from_step, plot
from firedrake_htr.geometry import worker


def measure(mesh, of, marker=None):
    return assemble(Constant(1) * of(marker, domain=mesh))


@pytest.mark.parallel([1, 2])
def test_names_and_colours_mark_an_assembly(folder):
    mesh = lug()
    assert measure(mesh, dx) == pytest.approx(LUG_VOLUME, rel=0.005)
    assert measure(mesh, dx, RING) == pytest.approx(np.pi * 33 * 20 / AXIS[2], rel=0.04)
    assert np.abs(nodes_on(mesh, CLAMP)[:, 0]).max() < 1e-9
    assert measure(mesh, ds, CLAMP) == pytest.approx(600 - 36 * (1 - np.pi / 4), rel=0.005)
    assert radii(nodes_on(mesh, BORE)) == pytest.approx(4, abs=1e-6)
    assert measure(mesh, ds, BORE) == pytest.approx(8 * np.pi * 20 / AXIS[2], rel=0.03)
    plot.markers(mesh, folder / "markers.png")
    picture = matplotlib.image.imread(folder / "markers.png")[..., :3]
    assert (picture[..., 0] > picture[..., 2] + 0.3).mean() > 0.002  # The second marker's orange.


def test_positions_a_layer_and_another_unit(tmp_path):
    """The file is in inches, with a byte order mark and Windows' line ends, and the mesh in m."""
    path = tmp_path / "Träger (1).STP"
    path.write_bytes(b"\xef\xbb\xbf" + drawn("lug_in_inches").read_bytes().replace(b"\n", b"\r\n"))
    faces = {CLAMP: lambda x: x[0] < 1e-6, BORE: CENTRE / 1000, 3: [(0.06, 0.01, 0.01), "CLAMP"]}
    mesh = mesh_from_step(path, 0.005, faces, {RING: CENTRE / 1000}, {CLAMP: 0.003}, unit=1)
    assert measure(mesh, dx) == pytest.approx(1e-9 * LUG_VOLUME, rel=0.005)
    assert measure(mesh, ds, BORE) == pytest.approx(1e-6 * measure(lug(), ds, BORE), rel=0.02)
    assert measure(mesh, dx, RING) == pytest.approx(1e-9 * measure(lug(), dx, RING), rel=0.04)
    assert measure(mesh, ds, 3) == pytest.approx(2 * measure(mesh, ds, CLAMP), rel=0.005)
    assert measure(mesh, dx, CLAMP) == pytest.approx(0.003 * measure(mesh, ds, CLAMP), rel=0.005)


def test_a_plate_and_a_sheet_are_2d(tmp_path):
    mesh, sheet = plate(), mesh_from_step(drawn("sheet"), 2)
    assert mesh.geometric_dimension == sheet.geometric_dimension == 2
    assert measure(mesh, ds, CLAMP) == pytest.approx(30)
    assert np.linalg.norm(nodes_on(mesh, BORE) - [50, 15], axis=1) == pytest.approx(4)
    assert measure(mesh, dx, RING) == pytest.approx(33 * np.pi, rel=0.01)
    assert measure(sheet, dx) == pytest.approx(1800 - 49 * np.pi, rel=0.002)
    assert len(plot.markers(mesh).axes[0].get_legend().get_texts()) == 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("overlap", {}, r"bodies 1 'left' and 2 'right' overlap, by 1 mm³ around \(1.5, 0.5, 0.5"),
        ("open", {}, "is no solid: it has 2 faces"),
        ("half", {"faces": {1: "pin"}}, "none has the name or the colour 'pin'.*'Clamp'"),
        ("half", {"faces": {1: (3e4, 0, 0)}}, "far from the geometry.*mesh's units"),
        ("half", {"faces": {1: (1, 2)}}, "a point of 3 coordinates"),
        ("half", {"size": 1e-3}, "makes over 5,000,000 cells.*Give a size over"),
        ("half", {"size": 0}, "size must be a finite number > 0"),
        ("half", {"faces": {"clamp": 1}}, "keys are markers"),
        ("half", {"layers": {1: 2}}, "layers has the marker 1, which faces does not"),
    ],
)
def test_what_cannot_be_meshed_says_why(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        mesh_from_step(drawn(name), **{"size": 4, **arguments})


def test_a_damaged_file_says_so(tmp_path):
    path, whole = tmp_path / "part.step", drawn("half").read_bytes()
    for text, message in ((whole[:-200], "is cut short"), (b"solid part", "is no STEP file")):
        path.write_bytes(text)
        with pytest.raises(ValueError, match=f"part.step {message}"):
            mesh_from_step(path, 4)
    with pytest.raises(FileNotFoundError, match="other.step"):
        mesh_from_step(tmp_path / "other.step", 4)


def test_the_extra_is_named_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "OCP", None)
    with pytest.raises(ImportError, match=r"^STEP files need .* 'firedrake_htr\[cad\]'$"):
        worker.call("reading.read")


def meshed_by_gmsh(name, path, scale=1.0):
    if COMM_WORLD.rank == 0:
        with in_gmsh(drawn(name)) as model:
            gmsh.option.setNumber("Mesh.MeshSizeMax", 4)
            gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
            gmsh.option.setNumber("Mesh.ScalingFactor", scale)
            model.addPhysicalGroup(3, [1], 1)
            model.addPhysicalGroup(
                2, [k for _, k in model.getEntities(2) if model.getType(2, k) == "Cylinder"], BORE
            )
            model.mesh.generate(3)
            gmsh.write(str(path))
    COMM_WORLD.barrier()
    return Mesh(str(path))


@pytest.mark.parallel([1, 2])
def test_refined_meshes_follow_the_option_geometry(folder):
    """The mesh is in metres, and the file in millimetres."""
    mesh = meshed_by_gmsh("half", folder / "half.msh", 1e-3)
    x, coarse = SpatialCoordinate(mesh), len(nodes_on(mesh, BORE))
    shape = shape_where(mesh, x[2] - 0.006, geometry=drawn("half"), refinements=1)
    bore = nodes_on(shape.level_set.function_space().mesh(), BORE)
    assert len(bore) > 1.5 * coarse
    assert np.linalg.norm(bore[:, :2] - [0.03, 0], axis=1) == pytest.approx(0.004, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (lambda: BoxMesh(4, 1, 1, 40, 12, 12), "lacks the face|is on no face"),
        (lambda: BoxMesh(4, 2, 2, 41, 12, 12), r"its wall at \(.*\) is on no face"),
    ],
)
def test_a_mesh_of_another_geometry_is_refused(mesh, message):
    rf = taped(lambda w: assemble(w * dx), control_on(mesh()))
    with pytest.raises(ValueError, match=f"was not made from geometry=.*({message})"):
        optimise(rf, geometry=drawn("half"))
