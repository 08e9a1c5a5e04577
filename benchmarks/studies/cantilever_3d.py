"""The 3D cantilever demo against pyMOTO, each as its users run it, on one core."""

import contextlib
import io
import os
import runpy
import tempfile
import time

import numpy as np
import scipy.ndimage

from ..common import ROOT, publish, time_in_j
from ..judges.inspection import photograph
from ..judges.ruler import image
from ..peers import pymoto_peer

BUDGET = 0.15


def at_the_budget(values):
    return values > np.quantile(values, 1 - BUDGET)


def built(solid):
    """j of an image, with solid and void cells."""
    domain, *conditions = pymoto_peer.cantilever(solid.shape[1])
    density = pymoto_peer.pymoto.Signal("x", 1.0 * solid.T.ravel())
    return float(pymoto_peer.compliance(domain, density, *conditions).state)


def ours(n, refinements):
    os.environ.update(DEMO_N=str(n), DEMO_REFINEMENTS=str(refinements))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        return runpy.run_path(str(ROOT / "demos" / "cantilever_3d.py"))["result"]


def compared(plans, n, judged, radii):
    """Our plans are pairs of cells across and refinements. pyMOTO has `n` cells across."""
    rows, pixel = [], 1 / judged

    def add(method, solid, count, seconds, in_j=""):
        rows.append({"Method": method, "Built j": built(solid), "Designs": count})
        rows[-1] |= {"Seconds": seconds, "Of those, in j": in_j}
        print(rows[-1], f"The image is {solid.mean():.2%} solid.", flush=True)

    for first, refinements in plans:
        ours(8 - 4 * bool(refinements), min(refinements, 1))  # Compiles the kernels.
        result = ours(first, refinements)
        print(result.times, flush=True)
        phi, name = result.shape.level_set, f"**HomotopyTR**, {2 * first} × {first} × {first}"
        add(
            name + f" and {refinements} refinements" * bool(refinements),
            photograph(phi, pixel) > 0 if refinements else at_the_budget(image(phi, pixel)),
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
    publish("cantilever-3d", compared([(n, 0)], n, 2 * n, (2, 1.5)), quick)


def large(quick):
    plans, n, judged = ([(4, 1)], 8, 16) if quick else ([(24, 0), (8, 2)], 32, 48)
    publish("cantilever-large", compared(plans, n, judged, (2,)), quick)
