"""Packaging, the workflow, and a slice of the study."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from cases import ROOT

import firedrake_htr
from benchmarks.studies import study


def call(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT / "firedrake_htr", copy / "firedrake_htr", ignore=shutil.ignore_patterns("*.pyc")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    pip = (sys.executable, "-m", "pip")
    offline = ("--no-index", "--no-build-isolation")
    if source == "wheel":
        call(*pip, "wheel", *offline, "--no-deps", "-w", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
        assert "firedrake_htr/py.typed" in zipfile.ZipFile(package).namelist()
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org")
        for arguments in (["init"], ["add", "."], ["commit", "-m", "test"]):
            call(*git, *arguments)
        package = f"git+{copy.as_uri()}"
    outside = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    plan = json.loads(
        call(*pip, "install", *offline, "--dry-run", "-q", "--report", "-", package, env=outside)
    )
    assert [item["metadata"]["name"] for item in plan["install"]] in ([], ["firedrake_htr"])
    call(*pip, "install", *offline, "--no-deps", "--target", site, package)
    metadata = next(site.glob("*.dist-info")).joinpath("METADATA").read_text()
    assert f"\nVersion: {firedrake_htr.__version__}\n" in metadata
    assert not re.search(r"Requires-Dist: (firedrake|petsc|mpi4py|pyadjoint(?!-ad))", metadata)
    script = """
from firedrake.adjoint import minimize
import firedrake_htr.plot, firedrake_htr.problems
problem = firedrake_htr.problems.source_control(16)
w = minimize(problem.rf, method="HomotopyTR", options={"gamma": 0.018, "verbose": False})
print(firedrake_htr.__file__, problem.errors(w)["w"])
"""
    where, error = call(
        sys.executable, "-c", script, cwd=site.parent, env={**outside, "PYTHONPATH": str(site)}
    ).split()
    assert Path(where).is_relative_to(site) and float(error) < 0.15


def test_the_workflow_fits_its_schema():
    workflow = ROOT / ".github" / "workflows" / "ci.yml"
    schema = ("--builtin-schema", "vendor.github-workflows")
    assert "ok" in call(sys.executable, "-m", "check_jsonschema", *schema, workflow)


def test_a_slice_of_the_study_goes_on_after_a_kill(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study.main(quick=True)
    assert "Paper: mean" in capsys.readouterr().out and (tmp_path / "output" / "study.png").exists()
    log = tmp_path / "output" / "study-quick.jsonl"
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:-1]) + lines[-1][:20])
    runs = study.all_runs(quick=True)
    assert log.read_text().splitlines(keepends=True)[:-1] == lines[:-1]
    assert [found["design"] for found in runs.values()] == [
        json.loads(line)["design"] for line in lines
    ]
    assert runs[0.008, 20, True]["objective"] < runs[0.008, 20, False]["objective"]
