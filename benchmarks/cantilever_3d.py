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
from .inspection import photograph
from .ruler import image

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


def compared(first, refinements, judged, radii):
    """Ours begins with `first` cells across, and both are judged with `judged`."""
    n = first * 2**refinements
    ours(8 - 4 * bool(refinements), min(refinements, 1))  # Compiles the kernels.
    result = ours(first, refinements)
    print(result, flush=True)
    own, phi, pixel = result.times["total"], result.shape.level_set, 1 / judged
    solid = photograph(phi, pixel) > 0 if refinements else at_the_budget(image(phi, pixel))
    print(f"The image is {solid.mean():.2%} solid. Times: {result.times}", flush=True)
    found = {"**HomotopyTR**": (built(solid), result.counts["forward"], own, time_in_j(result))}
    print(found, flush=True)
    for radius in radii:
        began, (domain, *conditions) = time.perf_counter(), pymoto_peer.cantilever(n)
        density, count = pymoto_peer.least_compliance(domain, *conditions, BUDGET, radius, 1e-2)
        seconds, cells = time.perf_counter() - began, pymoto_peer.as_an_image(domain, density)
        finer = scipy.ndimage.zoom(cells, judged / n, order=1, mode="nearest", grid_mode=True)
        found[f"pyMOTO, radius {radius}"] = built(at_the_budget(finer)), count, seconds, ""
    return [
        {"Method": name, "Built j": j, "Designs": count, "Seconds": seconds}
        | {"Of those, in j": in_j, "Our time / this": own / seconds}
        for name, (j, count, seconds, in_j) in found.items()
    ]


def main(quick):
    n = 8 if quick else 16
    publish("cantilever-3d", compared(n, 0, 2 * n, (2, 1.5)), quick)


def large(quick):
    rows = compared(4, 1, 16, (2,)) if quick else compared(8, 2, 48, (2,))
    publish("cantilever-large", rows, quick)
