"""The mode converter demo at each size of the leaderboard, scored by the challenge's own code."""

import contextlib
import io
import os
import runpy
import sys
import tempfile
import warnings

import numpy as np
from matplotlib.figure import Figure

from firedrake_htr import result_of

from ..common import ROOT, in_new_processes, picture, publish, solves
from ..judges.ruler import image

#: The best scores on the invrs.io leaderboard on 2025-10-22, by the least size in nm.
RECORDS = {
    60: 0.910,
    80: 0.854,
    100: 0.762,
    120: 0.672,
    140: 0.611,
    160: 0.174,
    180: -0.189,
    200: -0.295,
}
#: The specification: the most power that is reflected, and the least that is converted.
REFLECTED, CONVERTED = 0.01, 10**-0.05
#: An entry's pixels along each side, and their size in µm.
PIXELS, PIXEL = 160, 0.01


def score(entry):
    """The leaderboard's: the margin to the specification at the worst of six wavelengths."""
    from ceviche_challenges import mode_converter, params, units

    lengths = {
        "left_wg_width": 400,
        "right_wg_width": 400,
        "left_wg_mode_padding": 520,
        "right_wg_mode_padding": 520,
        "wg_length": 720,
        "padding": 400,
        "port_pml_offset": 40,
        "input_monitor_offset": 40,
    }
    device = mode_converter.spec.ModeConverterSpec(
        **{name: length * units.nm for name, length in lengths.items()},
        left_wg_mode_order=1,
        right_wg_mode_order=2,
        variable_region_size=(1600 * units.nm,) * 2,
        cladding_permittivity=2.25,
        slab_permittivity=12.25,
        pml_width=20,
    )
    band = units.Array([1265, 1270, 1275, 1285, 1290, 1295], units.nm)
    model = mode_converter.model.ModeConverterModel(
        params.CevicheSimParams(10 * units.nm, band), device
    )
    reflected, converted = np.abs(model.simulate(1.0 * entry, max_parallelizm=1)[0][:, 0].T) ** 2
    return min(1 - reflected.max() / REFLECTED, (converted.min() - CONVERTED) / (1 - CONVERTED))


def designed(size, quick):
    import imageruler

    warnings.filterwarnings("ignore", "HomotopyTR did not converge")
    os.environ |= {"DEMO_SIZE": str(size / 1000), "DEMO_N": "40" if quick else "80"}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        result = result_of(runpy.run_path(str(ROOT / "demos" / "mode_converter.py"))["design"])
    whole = image(result.shape.level_set, PIXEL) > 0
    square = slice((len(whole) - PIXELS) // 2, (len(whole) + PIXELS) // 2)
    entry = whole[square, square]
    width, gap = (1000 * PIXEL * each for each in imageruler.minimum_length_scale(entry))
    row = {
        "Size (nm)": size,
        "Status": result.status,
        "Score": f"{score(entry):.3f}",
        "Best public": f"{RECORDS[size]:.3f}",
        "Width, gap by `imageruler`": f"{width:.0f}, {gap:.0f}",
        "PDE solves": solves(result),
    }
    print(row, file=sys.stderr, flush=True)
    return row, entry.T.tolist()


def main(quick):
    found = in_new_processes(designed, [(size, quick) for size in ([160] if quick else RECORDS)])
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    for k, (row, entry) in enumerate(found, start=1):
        axes = figure.add_subplot(2, 4, k, xticks=[], yticks=[])
        axes.imshow(np.array(entry), origin="lower", cmap="Greys")
        axes.set_title(f"{row['Size (nm)']} nm: {row['Score']}")
    figure.savefig(picture("mode_converters.png", quick=True), dpi=80)
    publish("photonics", [row for row, _ in found], quick)
