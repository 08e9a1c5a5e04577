"""HomotopyTR beside other optimisers: PDE solves, time, and the thresholded design."""

import time
from types import SimpleNamespace

import numpy as np

from firedrake_htr import C0
from firedrake_htr.levelset.clipping import perimeter_and_volume
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.problems import acoustic_lens, source_control

from . import peer_methods
from .common import feasible_set, publish, run, solves, with_curvature
from .demo_problems import set_up


def problems(quick):
    """For each problem, a function that builds it afresh."""

    def paper(problem):
        options = {**problem.options, "norm": "l2", "stop_when_idle": False, "eps_min": 8e-3}
        return SimpleNamespace(rf=problem.rf, options=options, bounds=None, budget=None)

    def demo(name):
        problem = set_up(name, 12 if quick else None)
        problem.options = {}
        return problem

    found = {
        "Elliptic, n = 64": lambda: paper(source_control(12 if quick else 64)),
        "Wave, n = 48": lambda: paper(acoustic_lens(*((8, 32) if quick else (48, 128)))),
        "Heat sink": lambda: demo("heat_sink"),
        "Cantilever": lambda: demo("cantilever"),
        "Double pipe": lambda: demo("double_pipe"),
    }
    return found


def thresholded(feasible, w):
    """w > ½, with the level raised if that is needed to keep a volume limit."""
    for level in [0.5, *np.unique(w[w > 0.5])]:
        binary = np.clip((w > level).astype(float), feasible.lower, feasible.upper)
        if feasible.around(binary).contains(0 * w):
            return binary
    return w


def compare(title, build):
    problem = build()
    control = problem.rf.controls[0]
    start = control.tape_value().copy(deepcopy=True)
    field = PhaseField(start.function_space())
    feasible = feasible_set(field, problem.bounds, problem.budget)
    limits = {"bounds": problem.bounds, "constraints": problem.budget}
    # Compile every kernel before anything is timed.
    run(problem.rf, problem.options, lambda _: True, **limits)

    def ours(options):
        control.update(start)
        return run(problem.rf, options, **limits)

    default = ours({**with_curvature(problem.options), "finish": "nodes"})
    gamma, widths = default.parameters["gamma"], [level.eps for level in default.levels]

    def row(method, w, count, seconds):
        binary = thresholded(feasible, w)
        j = peer_methods.PhaseFieldObjective(problem.rf, feasible, gamma, 0).j(binary)
        sharp = j + gamma * C0 * perimeter_and_volume(field.function(binary))[0]
        return {
            "Problem": title,
            "Method": method,
            "PDE solves": count,
            "Time (s)": seconds,
            "Sharp objective": f"{sharp:.4g}",
            "Grey nodes": f"{feasible.greyness(w):.1%}",
        }

    linear = ours({**problem.options, "model": "linear", "eps_min": widths[-1]})
    for method, result in (
        ("**HomotopyTR**", default),
        ("HomotopyTR, linear", linear),
    ):
        yield row(method, result.design.dat.data_ro, solves(result), result.times["total"])
    peers = peer_methods.CONSTRAINED if problem.budget else peer_methods.UNCONSTRAINED
    for method, minimise in peers.items():
        objective = peer_methods.PhaseFieldObjective(
            problem.rf, feasible, gamma, default.parameters["tol"]
        )
        w, began = feasible.nearest(start.dat.data_ro.copy()), time.perf_counter()
        for eps in widths:
            objective.begin_level(w, eps)
            w = np.clip(minimise(objective, w), feasible.lower, feasible.upper)
        yield row(method, w, objective.solves, time.perf_counter() - began)


def main(quick):
    rows = []
    for title, build in problems(quick).items():
        for row in compare(title, build):
            print(*row.values(), flush=True)
            rows.append(row)
    publish("peers", rows, quick)
