"""Files and pictures."""

import csv
import json
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
from cases import ball_problem, control_on, distance, optimise
from firedrake import *

from firedrake_htr import plot


@pytest.mark.parallel([1, 2])
def test_history_files_and_a_paraview_series_across_a_restart(folder):
    rf = ball_problem(UnitSquareMesh(12, 12))
    options = {"paraview": folder / "a" / "w.pvd", "checkpoint": folder / "run.h5", "resume": True}
    optimise(rf, lambda it: it.number == 3, gamma=0.01, **options)
    result = optimise(rf, gamma=0.01, **options)
    result.write_json(folder / "b" / "run.json")
    result.write_csv(folder / "b" / "run.csv")

    stored = json.loads((folder / "b" / "run.json").read_text(), parse_constant=pytest.fail)
    assert stored["status"] == "converged" and stored["parameters"]["gamma"] == 0.01
    rows = list(csv.DictReader((folder / "b" / "run.csv").read_text().splitlines()))
    values = [it.j for it in result.history]
    assert [it["j"] for it in stored["history"]] == [float(row["j"]) for row in rows] == values
    frames = list(ElementTree.parse(folder / "a" / "w.pvd").iter("DataSet"))
    accepted = [it.number for it in result.history if it.accepted]
    assert [int(frame.get("timestep")) for frame in frames] == [0, *accepted]
    assert len({frame.get("file") for frame in frames}) == len(frames)
    assert all((folder / "a" / frame.get("file")).exists() for frame in frames)


@pytest.mark.parallel([1, 2])
def test_pictures_of_a_run(folder):
    result = optimise(ball_problem(UnitSquareMesh(12, 12)), eps_factor=5)
    assert "converged" in result._repr_html_()
    figures = [
        plot.design(result.design, folder / "w.png"),
        plot.levels(result),
        plot.history(result),
    ]
    if COMM_WORLD.rank:
        assert figures == [None] * 3
        return
    picture = matplotlib.image.imread(folder / "w.png")[..., :3]
    assert picture[len(picture) // 2, picture.shape[1] // 2].max() < 0.1
    assert len(figures[0].axes[0].collections[0].get_array()) == 3 * 2 * 12 * 12
    assert len(figures[1].axes) == 2 * sum(level.accepted > 0 for level in result.levels)
    assert list(figures[2].axes[0].lines[0].get_ydata()) == [it.j for it in result.history]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)


@pytest.mark.parametrize("build", [lambda: UnitIntervalMesh(9), lambda: UnitCubeMesh(4, 4, 4)])
@pytest.mark.parametrize("radius", [-1, 0.6])
def test_a_design_in_1d_and_3d_even_an_empty_one(build, radius, tmp_path):
    mesh = build()
    plot.design(
        control_on(mesh).interpolate(conditional(distance(mesh, 0) < radius, 1, 0)),
        tmp_path / "w.png",
    )
    red, _, blue, _ = matplotlib.image.imread(tmp_path / "w.png").T
    assert np.any(red - blue > 0.3) == (radius > 0)
