"""Designs with a least width and gap, beside robust SIMP at the same measured size."""

import itertools
import sys
import warnings
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ..common import in_new_processes, picture, publish, run, solves
from ..judges.as_built import on_its_fitted_mesh, perimeter_and_volume
from ..judges.ruler import image, least_width
from ..peers.density_methods import root
from ..peers.robust_simp import ConeFiltered, robust_simp
from ..problems.structures import PROBLEMS
from ..problems.suite import SUITE

CASES = {name: PROBLEMS[name] for name in ("Heat sink", "Cantilever", "Inverter")}
CASES["Heat sink in 3D"] = replace(SUITE["Heat sink in 3D"], n=20, budget=0.3)
#: The sizes in cells, and the peer's filter radii over the size, and its tolerance.
SIZES, RADII, TOLERANCE = (3, 6), (0.8, 1.0, 1.2), 5e-3


def judged(problem, shape):
    """j as built, and the least width and gap in cells by the ruler, on an image."""
    pixels = 4 if problem.depth else 10
    slack = 0.2 * pixels + 1  # The manual's fifth of a cell, and the pixels' staircase.
    pixel = problem.height / problem.n / pixels
    solid = image(shape.level_set, pixel) > 0
    lower, upper = (
        image(bound, pixel) for bound in problem.bounds(shape.level_set.function_space())
    )
    fixed = lower + 1 - upper > 1e-6
    return {
        "j": on_its_fitted_mesh(problem, shape),
        "sizes": [least_width(phase, fixed, slack=slack) / pixels for phase in (solid, ~solid)],
        "mirrored": min(
            least_width(phase, fixed, mirror=True, slack=slack) for phase in (solid, ~solid)
        )
        / pixels,
        "image": [] if problem.depth else solid[::2, ::2].T.tolist(),
    }


def ours(problem, cells):
    size, taped = cells * problem.height / problem.n, problem.taped()
    return run(taped.rf, {"min_width": size, "min_gap": size} if cells else {}, **taped.limits)


def peer(problem, shape, radius, mechanism):
    """Its nominal design is cut where it just meets the budget, and judged as ours is."""
    filtered = ConeFiltered(problem, problem.taped(), radius)
    density = robust_simp(filtered, TOLERANCE, mechanism).dat.data_ro

    def excess(level):
        above = filtered.field.function(density - level + 0.5)
        return perimeter_and_volume(above)[1] - filtered.budget

    level_set = filtered.field.function(density - root(excess, 0.1, 0.9))
    found = judged(problem, replace(shape, level_set=level_set))
    return {**found, "radius": radius, "solves": filtered.solves}


def compared(name, cells, quick):
    warnings.filterwarnings("ignore", "HomotopyTR did not converge")
    problem = replace(CASES[name], n=20) if quick else CASES[name]
    result, free = ours(problem, cells), ours(problem, 0)
    own = judged(problem, result.shape)
    own |= {"status": result.status, "own j": result.shape.j, "solves": solves(result)}
    radii = RADII[1:2] if quick or problem.depth else RADII
    runs = [peer(problem, result.shape, r * cells, name == "Inverter") for r in radii]
    # The best of those that have the size, or else the one that comes nearest to it.
    best = min(runs, key=lambda run: (max(0.95 * cells - run["mirrored"], 0), run["j"]))
    print(name, cells, own["status"], own["j"], best["j"], file=sys.stderr, flush=True)
    return own, best, solves(free)


def main(quick):
    cases = [("Cantilever", 3)] if quick else list(itertools.product(CASES, SIZES))
    found = in_new_processes(compared, [(*case, quick) for case in cases])
    figure, rows, peer_rows = Figure(figsize=(11, 6), layout="constrained"), [], []
    for k, ((name, cells), (own, best, free)) in enumerate(zip(cases, found, strict=True)):
        case = {"Problem": name, "Asked": cells}
        rows.append(
            case
            | {"Status": own["status"], "Width": own["sizes"][0], "Gap": own["sizes"][1]}
            | {"`shape.j`": own["own j"], "Built j": own["j"]}
            | {"PDE solves": own["solves"], "With no size": free}
        )
        peer_rows.append(
            case
            | {"Our built j": f"{own['j']:.4g}", "SIMP's": f"{best['j']:.4g}"}
            | {"Its radius": best["radius"], "Its size": best["mirrored"]}
            | {"Its size at the walls too": min(best["sizes"])}
            | {"Its PDE solves": best["solves"], "Ours / its": own["solves"] / best["solves"]}
        )
        for place, (method, design) in enumerate((("HomotopyTR", own), ("Robust SIMP", best)), 1):
            if design["image"]:
                axes = figure.add_subplot(3, 4, 2 * k + place, xticks=[], yticks=[])
                axes.imshow(np.array(design["image"]), origin="lower", cmap="Greys")
                axes.set_title(f"{method}, {cells} cells", fontsize=10)
    figure.savefig(picture("sizes.png", quick), dpi=90)
    publish("sizes", rows, quick)
    publish("robust", peer_rows, quick)
