"""The 3D cantilever demo against pyMOTO, each as its users run it, on one core."""

import contextlib
import io
import os
import runpy
import tempfile
import time

import numpy as np
import scipy.ndimage

from . import pymoto_peer
from .common import ROOT, publish, time_in_j
from .ruler import image

BUDGET = 0.15


def built(values):
    """j with solid and void cells, of an image that is cut where it just meets the budget."""
    solid = values > np.quantile(values, 1 - BUDGET)
    domain, *conditions = pymoto_peer.cantilever(values.shape[1])
    density = pymoto_peer.pymoto.Signal("x", 1.0 * solid.T.ravel())
    return float(pymoto_peer.compliance(domain, density, *conditions).state)


def ours(n):
    os.environ["DEMO_N"] = str(n)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        return runpy.run_path(str(ROOT / "demos" / "cantilever_3d.py"))["result"]


def main(quick):
    n = 8 if quick else 16
    ours(8)  # Compiles the kernels.
    result = ours(n)
    found = {
        "**HomotopyTR**": (
            built(image(result.shape.level_set, 0.5 / n)),
            result.counts["forward"],
            result.times["total"],
        )
    }
    print(f"{time_in_j(result):.3g} s of our time is in j.")
    for radius, tol in ((2, 1e-2), (1.5, 1e-2)):
        began, (domain, *conditions) = time.perf_counter(), pymoto_peer.cantilever(n)
        density, count = pymoto_peer.least_compliance(domain, *conditions, BUDGET, radius, tol)
        seconds, cells = time.perf_counter() - began, pymoto_peer.as_an_image(domain, density)
        finer = scipy.ndimage.zoom(cells, 2, order=1, mode="nearest", grid_mode=True)
        found[f"pyMOTO, radius {radius}"] = built(finer), count, seconds
    own = result.times["total"]
    rows = [
        {
            "Method": name,
            "Built j": j,
            "Designs": count,
            "Seconds": seconds,
            "Time / ours": seconds / own,
        }
        for name, (j, count, seconds) in found.items()
    ]
    publish("cantilever-3d", rows, quick)
