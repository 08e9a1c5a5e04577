"""The paper's 126 runs, with and without non-convex steps.

Finished runs are kept in output/, so that after an interruption the same command goes on.
Delete output/study.jsonl to start again.
"""

import hashlib
import itertools
import json
import os

import numpy as np
from firedrake import norm
from matplotlib.figure import Figure
from tqdm import tqdm

from ..common import OUTPUT, picture, publish, run
from ..problems.elliptic import start_from, with_solver_object

#: For each ε⁰, the paper's mean and median iterations and its mean time in seconds.
PAPER = {
    25.0: (146.76, 147, 593),
    5.0: (109.81, 109, 458),
    1.0: (76.81, 76, 325),
    0.2: (52, 52, 213),
    0.04: (37.24, 33, 147),
    0.008: ("–", "–", "–"),
}
PLOTTED_START = 20


def one_run(problem, eps0, start, nonconvex):
    start_from(problem, start)
    distances = []

    def watch(iteration):
        if iteration.accepted and start == PLOTTED_START:
            distances.append((iteration.level, norm(iteration.design - problem.w_exact)))

    options = {**problem.options, "eps0": eps0, "eps_min": 8e-3, "nonconvex": nonconvex}
    result = run(problem.rf, options, watch)
    w = result.design.dat.data_ro
    return {
        "key": [eps0, start, nonconvex],
        **result.counts,
        "seconds": result.times["total"],
        "distance": norm(result.design - problem.w_exact),
        "design": hashlib.sha1(np.round(w, 6).tobytes()).hexdigest(),
        "objective": result.j + options["gamma"] * result.history[-1].energy,
        "distances": distances,
    }


def all_runs(quick):
    problem = with_solver_object(16 if quick else 64)
    widths, firsts = ((0.04, 0.008), (PLOTTED_START,)) if quick else (PAPER, range(21))
    path = OUTPUT / ("study-quick.jsonl" if quick else "study.jsonl")
    path.parent.mkdir(exist_ok=True)
    path.touch()
    whole = path.read_bytes().rpartition(b"\n")[:2]  # A kill can cut the last line short.
    os.truncate(path, len(b"".join(whole)))
    done = {tuple(found["key"]): found for found in map(json.loads, whole[0].splitlines())}
    keys = [
        (eps0, start, flag)
        for flag, eps0, start in itertools.product((False, True), widths, firsts)
    ]
    for key in tqdm([key for key in keys if key not in done], initial=len(done), total=len(keys)):
        done[key] = one_run(problem, *key)
        with path.open("a") as file:
            print(json.dumps(done[key]), file=file)
    return done


def main(quick):
    done = all_runs(quick)
    for nonconvex, name in ((False, "study-convex"), (True, "study-nonconvex")):
        rows = []
        for eps0, paper in PAPER.items():
            runs = [found for key, found in done.items() if (key[0], key[2]) == (eps0, nonconvex)]
            if runs:
                rows.append(summary(eps0, runs, None if nonconvex else paper))
        publish(name, rows, quick)
    designs = {found["design"] for key, found in done.items() if key[0] >= 0.04 and not key[2]}
    publish(
        "study-designs", [{"Different designs from ε⁰ ≥ 0.04, convex steps": len(designs)}], quick
    )
    draw(done).savefig(picture("study.png", quick), dpi=110)

    rows = []
    # The paper's levels, and then levels that shrink with the mesh.
    for n, eps0 in ((8, 1.0),) if quick else ((32, 1), (64, 1), (128, 1), (32, 2), (128, 0.5)):
        problem = with_solver_object(n)
        result = run(problem.rf, {**problem.options, "eps0": eps0, "eps_min": None})
        errors = {f"Error in {k}": f"{e:.3e}" for k, e in problem.errors(result.design).items()}
        rows.append({"n": n, "ε⁰": eps0, "Last ε / h": result.levels[-1].eps * n / 2, **errors})
    publish("study-errors", rows, quick)


def summary(eps0, runs, paper):
    column = {
        name: np.array([found[name] for found in runs])
        for name in runs[0]
        if name not in ("key", "distances")
    }
    row = {"ε⁰": eps0, "Iterations, mean": column["iterations"].mean()}
    row |= {
        "Accepted, mean": column["accepted"].mean(),
        "Accepted, median": np.median(column["accepted"]),
    }
    row["Time (s)"] = column["seconds"].mean()
    if paper:
        row |= dict(zip(("Paper: mean", "Paper: median", "Paper: time (s)"), paper, strict=True))
    row["Distance to the disc"] = (
        f"{column['distance'].min():.3f} to {column['distance'].max():.3f}"
    )
    row["Objective, mean"] = f"{column['objective'].mean():.5f}"
    return row


def draw(done):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, nonconvex in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        for eps0 in PAPER:
            if (found := done.get((eps0, PLOTTED_START, nonconvex))) and found["distances"]:
                levels, distances = np.array(found["distances"]).T
                firsts = np.unique(levels, return_index=True)[1].tolist()
                axes.semilogy(distances, marker="o", markevery=firsts, label=f"ε⁰ = {eps0:g}")
        axes.set(
            xlabel="accepted step", title="with non-convex steps" if nonconvex else "convex steps"
        )
    figure.axes[0].set_ylabel("L² distance to the exact disc")
    figure.axes[0].legend()
    return figure
