"""The 3D cantilever demo against pyMOTO, each as its users run it, on one core."""

import time

import numpy as np
import scipy.ndimage

from ..common import publish, run, time_in_j
from ..judges.ruler import image
from ..peers import pymoto_peer
from ..problems.demos import cantilever_3d

BUDGET = 0.15
PLAIN = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-5}


def at_the_budget(values):
    return values > np.quantile(values, 1 - BUDGET)


def built(solid):
    """j of an image, with solid and void cells."""
    domain, *conditions = pymoto_peer.cantilever(solid.shape[1])
    density = pymoto_peer.pymoto.Signal("x", 1.0 * solid.T.ravel())
    return float(pymoto_peer.compliance(domain, density, *conditions).state)


def ours(n, finish, solver_parameters=None):
    problem = cantilever_3d(n, solver_parameters)
    return run(problem.reduced_functional, {"finish": finish}, constraints=problem.constraints)


def compared(plans, n, judged, radii):
    """Each of our plans has the arguments of `ours`. pyMOTO has `n` cells across."""
    rows, pixel = [], 1 / judged

    def add(method, solid, count, seconds, in_j=""):
        rows.append({"Method": method, "Built j": built(solid), "Designs": count})
        rows[-1] |= {"Seconds": seconds, "Of those, in j": in_j}
        print(rows[-1], f"The image is {solid.mean():.2%} solid.", flush=True)

    for across, finish, *plain in plans:
        ours(8 + 4 * (n > 8), finish, *plain)  # Compiles the kernels.
        result, name = ours(across, finish, *plain), f"{2 * across} × {across} × {across}"
        add(
            f'**HomotopyTR**, {name}, `"{finish}"`' + ", plain GAMG" * len(plain),
            at_the_budget(image(result.shape.level_set, pixel)),
            result.counts["forward"],
            result.times["total"],
            time_in_j(result),
        )
    for radius in radii:
        began, (domain, *conditions) = time.perf_counter(), pymoto_peer.cantilever(n)
        density, count = pymoto_peer.least_compliance(domain, *conditions, BUDGET, radius, 1e-2)
        seconds, cells = time.perf_counter() - began, pymoto_peer.as_an_image(domain, density)
        finer = scipy.ndimage.zoom(cells, judged / n, order=1, mode="nearest", grid_mode=True)
        add(f"pyMOTO, radius {radius}", at_the_budget(finer), count, seconds)
    fastest = min(row["Seconds"] for row in rows[len(plans) :])
    return [row | {"Time / pyMOTO's": row["Seconds"] / fastest} for row in rows]


def main(quick):
    n = 8 if quick else 16
    plans = [(n, "draft"), (n, "shape"), (n, "draft", PLAIN)]
    publish("cantilever-3d", compared(plans, n, 2 * n, (2, 1.5)), quick)


def large(quick):
    across, n, judged = (8, 8, 16) if quick else (24, 32, 48)
    publish("cantilever-large", compared([(across, "draft")], n, judged, (2,)), quick)
