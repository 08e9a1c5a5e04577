"""Coarse to fine against one fine mesh, with every design judged as built."""

import os
import runpy
import shutil
import time
from dataclasses import replace

import firedrake as fd
from matplotlib.figure import Figure

from firedrake_htr import result_of

from ..common import OUTPUT, ROOT, adapt, in_new_process, peak_memory, picture, publish, run, solves
from ..judges.as_built import as_built
from ..peers.density_methods import Filtered, simp
from ..problems.structures import PROBLEMS
from ..problems.two_conductors import in_a_disc, two_conductors

HEAT_SINK, CANTILEVER = PROBLEMS["Heat sink"], PROBLEMS["Cantilever"]
#: Each problem, the height of the grid that judges it, and SIMP's radius in cells of the first
#: mesh: the best one on the finest mesh that it has been tuned on.
CASES = {
    "Heat sink": (HEAT_SINK, 768, 2),
    "Cantilever": (CANTILEVER, 480, 6),
    "Cantilever, triangles": (replace(CANTILEVER, quadrilateral=False), 480, None),
}


def contenders(problem, n, refinements, radius):
    """For each method, its field, the nodes of its last mesh, its solves and its time."""
    finest = n * 2**refinements
    began = time.perf_counter()
    result = adapt(problem.build, problem.mesh(n), refinements, problem.gamma)
    own = f"{result.shape.j:.3f}, verified {result.verified_j:.3f}"
    seconds = time.perf_counter() - began
    yield "**`minimize_adaptive`**", result.shape.level_set, own, solves(result), seconds

    began = time.perf_counter()
    taped = problem.taped(finest)
    result = run(taped.rf, {"gamma": problem.gamma}, **taped.limits)
    seconds = time.perf_counter() - began
    yield "`minimize`", result.shape.level_set, f"{result.shape.j:.3f}", solves(result), seconds

    if radius:
        began = time.perf_counter()
        filtered = Filtered(problem, problem.taped(finest), radius * 2**refinements)
        density, j = simp(filtered, 1e-2)
        yield "SIMP", density, f"{j:.3f}", filtered.solves, time.perf_counter() - began


def main(quick):
    cases = {"Heat sink": (replace(HEAT_SINK, n=8), 48, 2)} if quick else CASES
    figure, rows = Figure(figsize=(10, 5), layout="constrained"), []
    panels = iter(figure.subplots(2, 3, height_ratios=(2, 1)).flat)
    for name, (problem, grid, radius) in cases.items():
        list(contenders(problem, 8, 1, radius))  # Compile every kernel before anything is timed.
        ours = None
        for method, field, own, count, seconds in contenders(
            problem, problem.n, 1 if quick else 3, radius
        ):
            built, ours = as_built(problem, field, grid), ours or seconds
            rows.append(
                {
                    "Problem": name,
                    "Method": method,
                    "Nodes": f"{field.function_space().dim():,}",
                    "Its own j": own,
                    "True j": f"{built['j']:.3f}",
                    "True objective": f"{built['objective']:.3f}",
                    "Pieces": built["pieces"],
                    "PDE solves": count,
                    "Time / ours": f"{seconds / ours:.1f}",
                }
            )
            print(seconds, rows[-1], flush=True)
            if radius:
                axes = next(panels)
                axes.imshow(built["image"], origin="lower", cmap="Greys")
                axes.set(xticks=[], yticks=[], title=method.strip("*`"))
    figure.savefig(picture("adaptive.png", quick), dpi=90)
    publish("adaptive", rows, quick)


def verified(quick):
    rows = []
    for poor, refinements in ((0.1, 0),) if quick else ((0.1, 0), (0.1, 2), (0.01, 2)):
        build, exact = two_conductors(poor, 0.5, "on_boundary"), in_a_disc(poor, 0.5)
        result = adapt(build, fd.UnitDiskMesh(4), refinements, 1e-3 / poor)
        rows.append(
            {
                "Contrast": round(1 / poor),
                "Refinements": refinements,
                "Error of `shape.j`": f"{result.shape.j / exact - 1:+.2%}",
                "Error of `verified_j`": f"{result.verified_j / exact - 1:+.2%}",
            }
        )
    publish("verified", rows, quick)


def demo_in_3d(n, refinements):
    os.environ.update(DEMO_N=str(n), DEMO_REFINEMENTS=str(refinements))
    began = time.perf_counter()
    design = runpy.run_path(str(ROOT / "demos" / "heat_sink_3d.py"))["design"]
    result = result_of(design)
    return {
        "Finest cells": f"{n * 2**refinements}³",
        "Nodes": f"{result.history[-1].nodes:,}",
        "Status": str(result.status),
        "Pieces": result.shape.pieces,
        "`shape.j`": f"{result.shape.j:.3f}",
        "`verified_j`": f"{result.verified_j:.3f}",
        "PDE solves": solves(result),
        "Minutes": (time.perf_counter() - began) / 60,
        "Peak, both ranks (GiB)": design.comm.allreduce(peak_memory()) / 1024,
    }


def showpiece(quick):
    row = in_new_process(demo_in_3d, *((4, 1) if quick else (16, 3)), ranks=2)
    if not quick:
        shutil.copy(ROOT / OUTPUT / "heat_sink_3d.png", picture("heat_sink_3d.png", quick))
    publish("showpiece", [row], quick)
