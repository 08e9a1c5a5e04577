"""The GE bracket's demo from STEP to STEP, and its file under the challenge's rule."""

import os
import runpy
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

from firedrake import COMM_WORLD

from firedrake_htr import Result

from ..common import OUTPUT, in_new_process, peak_memory, picture, publish
from ..judges import ge_bracket as judge
from ..judges.picture import draw
from ..problems.demos import DEMOS


def demo(path, folder, quick):
    os.chdir(folder)
    began = time.perf_counter()
    with patch.dict(os.environ, {"DEMO_SIZE": "7"} if quick else {}), redirect_stdout(sys.stderr):
        sys.argv.append(path)
        runpy.run_path(str(DEMOS / "ge_bracket.py"))
    return time.perf_counter() - began, COMM_WORLD.allreduce(peak_memory())


def main(path, quick):
    seconds, memory = in_new_process(demo, path, os.getcwd(), quick, ranks=2)
    result, step = Result.load(OUTPUT / "ge_bracket.h5"), OUTPUT / "ge_bracket.step"
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        result.shape.write(Path(folder) / "again.step")
        writing = time.perf_counter() - began
    found, space = judge.measured(step, 1.5), judge.measured(path)
    peaks = judge.stresses(found["mesh"])[1].max(axis=1)
    draw(step, picture("ge_bracket.png", quick), [(25, -60), (20, 115)])
    rows = {
        "Status": result.status,
        "Volume of the file": f"{found['volume']:,.0f} mm³, in {found['solids']} solid",
        "`shape.volume`": f"{result.shape.volume:,.0f} mm³",
        "Peak under each load, as judged": ", ".join(f"{x:.0f}" for x in peaks) + " MPa",
        "Highest / limit": f"{peaks.max() / judge.LIMIT:.3f}",
        "The run's own peak, and verified": f"{result.shape.constraint_values[0]:.0f} and "
        f"{result.verified_constraint_values[0]:.0f} MPa",
        "Least width": f"{result.shape.min_width:.2f} mm",
        "Exact bores / the design space's, by area": f"{found['bores'] / space['bores']:.5f}",
        "Faces": found["faces"],
        "Time and memory, on two ranks": f"{seconds / 60:.0f} minutes, {memory / 1024:.1f} GiB",
        "Writing the STEP": f"{writing:.0f} s",
    }
    publish("ge-bracket", [{"Measure": name, "Found": x} for name, x in rows.items()], quick)
