"""The tomography demo at all seven difficulties. Under mpiexec the ranks share out the targets."""

import os
import time

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from ..common import picture, publish
from ..problems.demos import imported

demo = imported("tomography")
LEVELS = range(1, 8)


def main(quick):
    if not (folder := os.environ.get("KTC2023")):
        print("Left out: set KTC2023 to the folder of the challenge's training data.")
        return
    reference, targets = demo.files.read_folder(folder)
    pairs = list(targets.values())
    levels, count, world = [7] if quick else LEVELS, 1 if quick else len(pairs), MPI.COMM_WORLD
    jobs, done = [(level, k) for k in range(count) for level in levels], []
    for level, k in jobs[world.rank :: world.size]:
        recording, truth = pairs[k]
        began = time.perf_counter()
        result = demo.reconstruct(
            reference, recording.at_difficulty(level), 10 if quick else demo.N
        )
        seconds, found = time.perf_counter() - began, demo.images.image(result.shapes)
        done.append(((level, k), (demo.images.score(truth, found), seconds, found, truth)))
        others = [demo.images.score(truth, demo.images.image(each.shapes)) for each in result.path]
        print(level, k, result.status, f"{done[-1][1][0]:.3f}", np.round(others, 3), flush=True)
    done = dict(world.allreduce(done))
    if world.rank:
        return
    figure, rows = Figure(figsize=(1.5 * len(levels), 1.55 * count), layout="constrained"), []
    for level, column in zip(
        levels, figure.subplots(count, len(levels), squeeze=False).T, strict=True
    ):
        scores, seconds, *pictures = zip(*(done[level, k] for k in range(count)), strict=True)
        for axes, found, truth in zip(column, *pictures, strict=True):
            demo.images.draw(axes, found, truth)
        column[0].set_title(f"Difficulty {level}", fontsize=10)
        rows.append(
            {
                "Difficulty": level,
                "Scores": ", ".join(f"{score:.3f}" for score in scores),
                "Mean": f"{np.mean(scores):.3f}",
                "Seconds, mean": f"{np.mean(seconds):.0f}",
                "Most": f"{max(seconds):.0f}",
            }
        )
    figure.savefig(picture("challenge.png", quick), dpi=90)
    publish("challenge", rows, quick)
