"""The defaults on problems from many fields, with every design judged as built."""

import warnings

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from firedrake_htr import C0
from firedrake_htr.output.clipping import clip, simplices

from ..common import in_new_processes, picture, publish, run, solves
from ..judges.as_built import on_its_fitted_mesh
from ..problems.suite import SUITE

#: The default is held against these values of `tol`.
TIGHTER = (0.015, 0.005)


def judged(problem, **options):
    """The figures of one run, whose γ is the problem's unless the options say otherwise."""
    taped = problem.taped()
    result = run(taped.rf, {"gamma": problem.gamma, **options}, **taped.limits)
    shape, gamma = result.shape, result.parameters["gamma"]
    j, cost = on_its_fitted_mesh(problem, shape), gamma * C0 * shape.perimeter
    return {
        "status": result.status,
        "gamma": gamma,
        "j": j,
        "cost": cost,
        "objective": j + cost,
        "pieces": shape.pieces,
        "solves": solves(result),
        "triangles": [] if problem.depth else clip(*simplices(shape.level_set)).body.tolist(),
    }


def runs(name, quick):
    """With the problem's γ, with none, and with each tighter `tol`."""
    warnings.filterwarnings("ignore", "HomotopyTR did not converge")
    settings = [{}, {"gamma": None}, *({"tol": tol} for tol in TIGHTER[: 1 if quick else None])]
    return [judged(SUITE[name], **options) for options in settings]


def main(quick):
    names = ["Magnet"] if quick else list(SUITE)
    found = in_new_processes(runs, [(name, quick) for name in names])
    rows, bare_rows = [], []
    for name, (usual, bare, *tighter) in zip(names, found, strict=True):
        best = min(each["objective"] for each in (usual, *tighter))
        rows.append(
            {
                "Problem": name,
                "γ": usual["gamma"],
                "Status": usual["status"],
                "Built objective": f"{usual['objective']:.4g}",
                "Above the best": f"{(usual['objective'] - best) / abs(best):.1%}",
                "PDE solves": usual["solves"],
                "With the tightest `tol`": tighter[-1]["solves"],
            }
        )
        bare_rows.append(
            {
                "Problem": name,
                "γ": bare["gamma"],
                "Status": bare["status"],
                "Built j": f"{bare['j']:.4g}",
                "The boundary's cost": bare["cost"],
                "Pieces": bare["pieces"],
                "PDE solves": bare["solves"],
            }
        )
    publish("suite", rows, quick)
    publish("suite-gamma", bare_rows, quick)
    _draw({name: each[1]["triangles"] for name, each in zip(names, found, strict=True)}, quick)


def _draw(designs, quick):
    designs = {name: triangles for name, triangles in designs.items() if triangles}
    figure = Figure(figsize=(11, 6), layout="constrained")
    for k, (name, triangles) in enumerate(designs.items(), start=1):
        axes, problem = figure.add_subplot(3, 5, k, aspect=1, xticks=[], yticks=[]), SUITE[name]
        axes.add_collection(PolyCollection(np.array(triangles), color="0.15", linewidth=0.3))
        axes.set(xlim=(0, problem.width), ylim=(0, problem.height), title=name)
    figure.savefig(picture("suite.png", quick), dpi=90)
