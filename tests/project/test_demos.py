"""The demos, the notebooks and the README's script."""

import os
import re
import runpy
import subprocess
import sys

import jupytext
import nbclient
import nbformat
import numpy as np
import pytest
import scipy.ndimage
import trimesh
from cad_cases import area_of_cylinders, contents
from cases import ROOT
from firedrake import assemble, dx

from firedrake_htr import result_of

DEMOS = ROOT / "demos"


@pytest.fixture
def demo(folder, monkeypatch):
    monkeypatch.chdir(folder)

    def run(name, n):
        monkeypatch.setenv("DEMO_N", str(n))
        found = runpy.run_path(str(DEMOS / f"{name}.py"))
        assert (folder / "output" / f"{name}.png").exists()
        return found

    return run


def image(design):
    """The design as an array, indexed by x and then y."""
    x = design.function_space().mesh().coordinates.dat.data_ro.round(9)
    return design.dat.data_ro[np.lexsort(x.T[::-1])].reshape(len(set(x[:, 0])), -1) > 0.5


def pieces(mask):
    return scipy.ndimage.label(mask, np.ones((3,) * mask.ndim))[1]


def assert_has_a_solid(shape, folder):
    shape.write(folder / "part.step")
    assert contents(folder / "part.step").volumes == pytest.approx([shape.volume], rel=0.01)


@pytest.mark.long
def test_the_heat_sink_with_no_option(demo):
    found = demo("heat_sink", 48)
    design, rf = found["design"], found["rf"]
    assert 0.396 < assemble(design * dx) <= 0.4 + 1e-8
    assert np.mean(np.abs(design.dat.data_ro - 0.5) < 0.49) < 0.02
    assert rf(design) < rf(found["w"]) / 3 and found["shape"].pieces == 1


@pytest.mark.parallel(2)
def test_the_heat_sink_in_3d(demo, folder):
    found = demo("heat_sink_3d", 6)
    assert 0.095 < assemble(found["design"] * dx) <= 0.1 + 1e-8
    result = result_of(found["design"])
    # The start has k = 0.011, and more than the j = 1/(3k) of a cube that its whole floor cools.
    assert result.verified_j < 1 / (3 * 0.011) / 2 and result.shape.pieces == 1
    assert_has_a_solid(result.shape, folder)


@pytest.mark.long
def test_a_job_on_two_ranks_exits_after_it_has_freed_its_meshes(tmp_path):
    script = f"""import gc, runpy
from firedrake import UnitCubeMesh
from firedrake_htr.tape.recording import own_tape
def job():
    found = runpy.run_path({str(DEMOS / "heat_sink_3d.py")!r})
    with own_tape():
        found["build"](UnitCubeMesh(6, 6, 6))
job()
gc.collect()
"""
    command, environment = (
        ["mpiexec", "-n", "2", sys.executable, "-c", script],
        {**os.environ, "DEMO_N": "6"},
    )
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.long
def test_the_cantilever_is_a_connected_truss(demo):
    found = demo("cantilever", 20)
    solid = image(found["design"])
    assert pieces(solid) == 1 and solid[0].any() and solid[image(found["pad"])].all()
    assert scipy.ndimage.label(scipy.ndimage.binary_fill_holes(solid) & ~solid)[1] >= 1


@pytest.mark.long
def test_the_l_bracket_leaves_its_corner_and_keeps_its_limit(demo):
    found = demo("l_bracket", 25)
    shape, result = found["shape"], result_of(found["design"])
    assert result.success and shape.pieces == 1 and shape.volume < 0.3
    assert 0.99 < shape.constraint_values[0] / found["limit"] < 1.001
    assert result.verified_constraint_values[0] == pytest.approx(found["limit"], rel=0.05)
    # The top of the arm, along which a stiff design runs into the corner, is void.
    assert not image(found["design"])[13:18, 9].any()
    assert pieces(image(found["design"])) == 1


@pytest.mark.long
def test_the_cast_bracket_keeps_its_limits_as_built(demo, folder, monkeypatch):
    monkeypatch.setenv("DEMO_PROCESSES", "cast")
    found = demo("bracket", 4)
    result = found["results"]["cast"]
    down, sideways, peak = result.verified_constraint_values
    assert result.shape.constraint_values[2] < 1.001 * found["STRESS"]
    assert result.success and result.shape.pieces == 1 and result.verified_j < 400
    assert max(down, sideways) < 1.02 * found["DEFLECTION"] and peak < 1.05 * found["STRESS"]
    part = contents(folder / "output" / "bracket_cast.step", size=4)
    assert found["DENSITY"] * sum(part.volumes) == pytest.approx(result.verified_j, rel=0.01)
    assert area_of_cylinders(part, 6) == pytest.approx(3 * 12 * np.pi * 36, rel=1e-6)


@pytest.mark.long
def test_the_cantilever_in_3d_is_far_stiffer_than_its_start(demo, folder):
    found = demo("cantilever_3d", 8)
    result = found["result"]
    assert result.shape.volume == pytest.approx(0.3) and result.shape.pieces == 1
    assert result.shape.j < 0.2 * float(found["rf"].functional)
    assert_has_a_solid(result.shape, folder)


@pytest.mark.long
def test_the_beam_has_its_stiff_material_at_the_clamp(demo):
    found = demo("two_materials", 20)
    stiff, soft = map(image, found["design"])
    assert [shape.volume for shape in found["shapes"]] == pytest.approx([0.3, 0.6])
    assert not (stiff & soft).any() and pieces(stiff | soft) == 1 and stiff[0, [0, -1]].all()


@pytest.mark.long
def test_the_inclusion_has_its_strength(demo):
    assert float(demo("inclusion", 48)["strength"]) == pytest.approx(3, rel=0.02)


@pytest.mark.long
def test_the_double_pipe_merges(demo):
    fluid = image(demo("double_pipe", 12)["design"])
    assert pieces(fluid) == 1
    assert [pieces(fluid[column]) for column in (0, len(fluid) // 2, -1)] == [2, 1, 2]


@pytest.mark.parametrize(
    ("name", "n", "figure", "low", "high"),
    [
        ("elliptic", 16, r"error in w: (\S+)", 0, 0.15),
        pytest.param("lens", 32, r"spot: (\S+) times", 2, np.inf, marks=pytest.mark.long),
        pytest.param("mode_converter", 32, r"loss is (\S+)", 0, 5, marks=pytest.mark.long),
        pytest.param("own_pde", 16, r"Misplaced area: (\S+)", 0, 0.04, marks=pytest.mark.long),
        pytest.param("tomography", 10, r"score (\S+),", 0.7, 1, marks=pytest.mark.long),
    ],
)
def test_a_notebook_matches_its_script_and_runs(name, n, figure, low, high, tmp_path):
    notebook, script = (
        nbformat.read(DEMOS / f"{name}.ipynb", 4),
        jupytext.read(DEMOS / f"{name}.py"),
    )
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in script.cells], (
        "make notebooks"
    )
    client = nbclient.NotebookClient(notebook, kernel_name="python3", timeout=400)
    (tmp_path / "eit").symlink_to(DEMOS / "eit")  # As if it ran in its own folder.
    client.execute(cwd=str(tmp_path), env={**os.environ, "DEMO_N": str(n)})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert low <= float(re.search(figure, "".join(o.get("text", "") for o in outputs))[1]) < high


def test_the_ge_brackets_notebook_matches_its_script():
    """Its geometry is not ours to ship, so `python -m benchmarks ge-bracket` runs it."""
    notebook, script = (jupytext.read(DEMOS / f"ge_bracket.{kind}") for kind in ("ipynb", "py"))
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in script.cells]


def test_the_readme_script_is_the_heat_sink_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    found = {}
    exec(script.replace("(48, 48)", "(16, 16)"), found)
    assert (tmp_path / "heat_sink.png").exists()
    assert trimesh.load(tmp_path / "heat_sink.stl").volume == pytest.approx(0.4 * 0.05, rel=1e-3)
    assert found["rf"](found["design"]) < found["rf"](found["w"]) / 2
