"""SIGKILL at seeded random moments: every run must still reach the uninterrupted design."""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, run
from benchmarks.problems.demos import set_up


def job(checkpoint):
    """What a user's job script does: build the mesh anew, and go on if there is a file."""
    problem = set_up("heat_sink", 10)
    options = {"checkpoint": checkpoint, "resume": True, "eps_factor": 5, "gamma": 0.5}
    result = run(
        problem.rf, options, lambda _: print("iteration", flush=True), constraints=problem.budget
    )
    print(json.dumps({"w": result.design.dat.data_ro.tolist(), "counts": result.counts}))


def launch(checkpoint, rng=None):
    """The job's outcome or, if a kill landed, None. Kills fall within the iterations."""
    code = f"from tests.kills import job; job({str(checkpoint)!r})"
    with subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=dict(os.environ),
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        for _ in range(rng.randint(1, 6) if rng else 0):
            if not (line := process.stdout.readline()).startswith("iteration"):
                return json.loads(line)
        if rng:
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        lines = process.stdout.read().splitlines()
    if process.returncode == -signal.SIGKILL:
        return None
    if process.returncode:
        raise RuntimeError(f"The job failed with exit code {process.returncode}.")
    return json.loads(lines[-1])


def survive(kills, seed):
    """Kill and resume runs until `kills` have landed; compare each with an untouched run."""
    rng, landed, torn, outcomes = random.Random(seed), 0, 0, []
    with tempfile.TemporaryDirectory() as folder:
        reference = launch(Path(folder, "reference.h5"))
        while landed < kills:
            path = Path(folder, f"{len(outcomes)}.h5")
            while (outcome := launch(path, rng if landed < kills else None)) is None:
                landed += 1
                torn += path.with_suffix(".h5.partial").exists()
            outcomes.append(outcome)
    return {
        "Kills": landed,
        "During a write": torn,
        "Runs finished": len(outcomes),
        "Largest nodal difference": max(
            np.abs(np.subtract(o["w"], reference["w"])).max() for o in outcomes
        ),
        "Most extra solves counted": max(
            o["counts"]["forward"] - reference["counts"]["forward"] for o in outcomes
        ),
    }
