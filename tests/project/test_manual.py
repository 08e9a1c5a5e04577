"""The manual says what the package does."""

import ast
import dataclasses
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from cases import ROOT, code_of, distance
from firedrake import *
from pyadjoint import set_working_tape

import firedrake_htr
from firedrake_htr.options import Options

PACKAGE = ROOT / "firedrake_htr"


@pytest.mark.parametrize(
    ("page", "record"),
    [
        ("reference", Options),
        *(("reference", getattr(firedrake_htr, name)) for name in ("Result", "Level", "Iteration")),
        ("shapes", firedrake_htr.Shape),
    ],
)
def test_the_docs_name_every_option_and_field(page, record):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [f.name for f in dataclasses.fields(record) if f"`{f.name}`" not in text] == []


def test_links_in_the_docs_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_tutorial_runs_and_explains_each_line_of_the_summary(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found, script = {}, code_of("docs/tutorial.md")
    exec(script.replace("(48, 48)", "(20, 20)"), found)
    assert found["result"].success and (tmp_path / "heat_sink.stl").exists()
    assert found["built_j"] == pytest.approx(found["shape"].j, rel=1e-3)
    text, summary = (ROOT / "docs" / "tutorial.md").read_text(), repr(found["result"])
    assert summary in capsys.readouterr().out
    assert [line for line in summary.splitlines() if f"`{line[:15].strip()}`" not in text] == []


def test_the_readmes_example_holds_under_the_compilers_default_flags(tmp_path):
    """The other tests' kernels are hardly optimised. GCC 15 miscompiles one of this example's."""
    script = (
        code_of("README.md").replace("(48, 48)", "(20, 20)")
        + """
rows = [row for row in firedrake_htr.result_of(design).history if row.stage == "part"]
assert shape.j < rows[0].j and 0.3 < rows[1].actual / rows[1].predicted < 3
"""
    )
    environment = {**os.environ, "PYOP2_CFLAGS": ""}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


@pytest.fixture(scope="module")
def recipes():
    with set_working_tape():
        exec(code_of("docs/howto.md"), found := {})
    return SimpleNamespace(**found)


def test_the_recipes_give_what_they_promise(recipes):
    whole = recipes.optimise(*recipes.heat_sink(recipes.mesh), gamma=0.1)

    def objective(result):
        return result.shape.j + 0.1 * firedrake_htr.C0 * result.shape.perimeter

    assert 2 * objective(recipes.half) == pytest.approx(objective(whole), rel=0.05)
    assert recipes.curve[0.2] > recipes.curve[0.3] > whole.shape.j > recipes.curve[0.5]
    assert recipes.simpler.perimeter < whole.shape.perimeter
    assert assemble(recipes.with_a_hole.design * (1 - recipes.upper) ** 8 * dx) < 1e-4
    assert recipes.cooled.success and recipes.cooled.shape.j < whole.shape.j
    assert len({round(objective(each), 3) for each in recipes.results}) > 1
    assert 2 < recipes.worst([1, 2, 2]) < 2 * 3 ** (1 / 16)


def test_the_recipes_loads_are_those_on_a_discs_boundary(recipes):
    mesh = UnitSquareMesh(64, 64)
    w = Function(FunctionSpace(mesh, "CG", 1))
    w.interpolate(0.5 + 0.5 * tanh(64 * (0.3 - distance(mesh))))
    assert assemble(recipes.surface(w) * dx(degree=2)) == pytest.approx(2 * np.pi * 0.3, rel=0.02)
    swelling = SpatialCoordinate(mesh) - 0.5 * as_vector([1, 1])
    work = assemble(recipes.pressure_load(3, w, swelling))
    assert work == pytest.approx(-3 * 2 * np.pi * 0.3**2, rel=0.02)


def test_the_cad_pages_script_marks_the_demos_bores(tmp_path, monkeypatch):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    exec(code_of("docs/cad.md"), found := {})
    area, ring = (assemble(1 * of(found["BOLTS"], domain=found["mesh"])) for of in (ds, dx))
    assert (area, ring) == pytest.approx((2 * 36 * np.pi * 12, 2 * 36 * np.pi * 64), rel=0.08)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in firedrake_htr.__all__ if f":: {name}" not in text] == []


def test_a_folder_imports_only_from_those_below_it_on_the_map():
    text = (ROOT / "docs" / "contributing.md").read_text()
    folders = re.findall(r"^\| `(\w+)/` \|", text, re.MULTILINE)
    assert {*folders, "problems"} == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for k, folder in enumerate(folders):
        for path in (PACKAGE / folder).rglob("*.py"):
            depth = len(path.relative_to(PACKAGE).parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert node.module.partition(".")[0] not in folders[:k], path


def test_the_files_that_the_contributors_page_names_exist():
    for name in re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "contributing.md").read_text()):
        assert (ROOT / name).exists() or list(PACKAGE.rglob(name)), name


def test_the_citation_has_the_version():
    assert f"\nversion: {firedrake_htr.__version__}\n" in (ROOT / "CITATION.cff").read_text()
