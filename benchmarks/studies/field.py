"""HomotopyTR beside the density methods of the field, with every design judged as built."""

import itertools
import time

from matplotlib.figure import Figure

from ..common import picture, publish, run, solves
from ..judges.as_built import as_built, distance_from
from ..peers.density_methods import Filtered, simp, simpl
from ..problems.structures import PROBLEMS

#: Each peer runs with every filter radius, in cells, and with each of its tolerances.
RADII = (1.5, 2.5, 4.0, 6.0, 9.0, 13.0)
PEERS = {"SIMP": (simp, (1e-2, 2e-3)), "SiMPL": (simpl, (1e-3, 1e-4))}
#: Our runs, by their `finish`.
OURS = {"part": "**HomotopyTR**", "draft": 'HomotopyTR, `finish="draft"`'}
#: Of a peer's runs this near its best true objective, the one with the fewest solves is shown.
TIE = 0.005


def ours(problem, n, fine, finish):
    taped = problem.taped(n)
    result = run(taped.rf, {"gamma": problem.gamma, "finish": finish}, **taped.limits)
    return {
        "method": OURS[finish],
        "own": f"{result.shape.j:.3f} ± {result.shape.j_error:.3f}",
        "solves": solves(result),
        "time": result.times["total"],
        **as_built(problem, distance_from(result.shape, problem, fine), fine),
    }


def tuned(name, problem, n, fine, radii):
    method, tolerances = PEERS[name]
    runs = []
    for radius, tol in itertools.product(radii, tolerances):
        taped = problem.taped(n)
        began = time.perf_counter()
        filtered = Filtered(problem, taped, radius)
        density, j = method(filtered, tol)
        runs.append(
            {
                "method": f"{name}, radius {radius:g}",
                "own": f"{j:.3f}",
                "solves": filtered.solves,
                "time": time.perf_counter() - began,
                **as_built(problem, density, fine),
            }
        )
        print(tol, *(value for key, value in runs[-1].items() if key != "image"), flush=True)
    best = min(found["objective"] for found in runs)
    good = [found for found in runs if found["objective"] <= best + TIE * abs(best)]
    return min(good, key=lambda found: found["solves"])


def main(quick):
    names = ["Heat sink"] if quick else ["Heat sink", "Cantilever", "MBB beam", "Inverter"]
    n, fine, radii = (16, 48, RADII[1:2]) if quick else (None, 320, RADII)
    figure, rows = Figure(figsize=(11, 1.9 * len(names)), layout="constrained"), []
    for name, line in zip(names, figure.subplots(len(names), 4, squeeze=False), strict=True):
        problem = PROBLEMS[name]
        ours(problem, 20, 20, "part")  # Compile every kernel before anything is timed.
        runs = [ours(problem, n, fine, finish) for finish in OURS]
        runs += [tuned(peer, problem, n, fine, radii) for peer in PEERS]
        for found, axes in zip(runs, line, strict=True):
            axes.imshow(found["image"], origin="lower", cmap="Greys")
            axes.set(xticks=[], yticks=[])
            axes.set_title(found["method"].replace("*", "").replace("`", ""), fontsize=10)
            rows.append(
                {
                    "Problem": name,
                    "Method": found["method"],
                    "Its own j": found["own"],
                    "True j": f"{found['j']:.3f}",
                    "Perimeter": found["perimeter"],
                    "True objective": f"{found['objective']:.3f}",
                    "Pieces": found["pieces"],
                    "PDE solves": found["solves"],
                    "Time / ours": f"{found['time'] / runs[0]['time']:.2f}",
                }
            )
    figure.savefig(picture("field.png", quick), dpi=90)
    publish("field", rows, quick)
