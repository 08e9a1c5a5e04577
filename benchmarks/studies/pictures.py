"""The pictures of the manual that belong to no table: the method's, and the demos'."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from firedrake_htr import plot
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.cut import Cut
from firedrake_htr.levelset.phase_field import PhaseField

from ..common import DOCS, ROOT, picture, run
from ..problems.structures import PROBLEMS

#: The demos whose pictures the manual shows, and their settings.
DEMOS = {
    **dict.fromkeys(["heat_sink", "elliptic", "own_pde", "lens", "cantilever", "l_bracket"], {}),
    **dict.fromkeys(["two_materials", "inclusion", "double_pipe", "bracket"], {}),
    "heat_sink_3d": {"DEMO_REFINEMENTS": "3"},
}


def demos(quick):
    for name, settings in ({"heat_sink": {"DEMO_N": "16"}} if quick else DEMOS).items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, ROOT / "demos" / f"{name}.py"]
            subprocess.run(command, cwd=folder, env=os.environ | settings, check=True)
            for made in Path(folder).glob("output/*.png"):
                if (DOCS / "images" / made.name).exists():
                    shutil.copy(made, picture(made.name, quick))


def main(quick):
    _stages(quick)
    _fractions(quick)


def _stages(quick):
    problem = PROBLEMS["Heat sink"]
    taped = problem.taped(16 if quick else None)
    result = run(taped.rf, {"gamma": problem.gamma}, **taped.limits)
    levels = [level for level in result.levels if level.stage == "homotopy"]
    shown = levels[0], levels[len(levels) // 2], levels[-1]
    panels = {f"Homotopy, ε = {level.eps:.2g}": level.last_design for level in shown}
    panels |= {"The shape": result.shape, "Rounded": result.design}
    figure = Figure(figsize=(12, 2.7), layout="constrained")
    for axes, (title, design) in zip(figure.subplots(1, 5), panels.items(), strict=False):
        plot.design(design, title=title, axes=axes)
        axes.set(xticks=[], yticks=[])
    figure.savefig(picture("stages.png", quick), dpi=90)


def _fractions(quick):
    space = fd.FunctionSpace(fd.RectangleMesh(8, 4, 2, 1), "CG", 1)
    with closing(PhaseField.of(space)) as field, closing(Cells(field)) as cells:
        x, y = cells.coordinates.T
        phi = 1.17 - np.hypot(x - 0.1, y + 0.1)
        fractions, mesh = Cut(cells, phi).fractions, (x, y, cells.nodes)
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(aspect=1, xlim=(-0.1, 2.1), ylim=(-0.1, 1.1))
    axes.tricontourf(*mesh, phi, [0, 9], colors="0.8")
    axes.triplot(*mesh, color="0.55", linewidth=0.6)
    axes.tricontour(*mesh, phi, [0], colors="tab:orange", linewidths=2)
    for place, value in zip(zip(x, y, strict=True), fractions, strict=True):
        box = {"boxstyle": "round,pad=0.15", "color": "white"}
        axes.text(*place, f"{round(value, 2):g}", ha="center", va="center", size=8, bbox=box)
    axes.set_axis_off()
    figure.savefig(picture("fractions.png", quick), dpi=100)
