"""The choice of γ, on inverse problems with noisy data."""

import firedrake as fd
import numpy as np

from firedrake_htr import plot

from ..common import picture, publish, run, solves
from ..problems.inverse import PROBLEMS

#: The rule's constant was chosen on the seeds 0 to 3.
SEEDS = (4, 5)
#: The lens has some 20,000 readings, which average much more noise away.
LEVELS = {"source": (0.3, 0.1, 0.03), "conductivity": (0.3, 0.1, 0.03), "lens": (3, 1, 0.3)}


def _from(problem, start, **options):
    space = problem.rf.controls[0].function_space()
    problem.rf(fd.Function(space).interpolate(start))
    return run(problem.rf, options)


def _case(problem):
    ruled, told = _from(problem, 0.5, path=True), _from(problem, 0.5, noise=problem.noise)
    gamma = ruled.parameters["gamma"]
    single = _from(problem, 0.5, gamma=gamma)
    wide = _from(problem, 0.5, path=list(gamma * 10 ** np.arange(1, -2, -0.5)))
    errors = [[problem.error(each.shape) for each in found.path] for found in (ruled, wide)]
    error = problem.error(ruled.shape)
    return ruled, {
        "Error": error,
        "Over the path's best": error / min(errors[0]),
        "Over a wide path's best": error / min(errors[0] + errors[1]),
        "Error, given the noise": problem.error(told.shape),
        "Solves over one run's": solves(ruled) / solves(single),
    }


def main(quick):
    rows = []
    for name, posed in PROBLEMS.items():
        for level in LEVELS[name][1:2] if quick else LEVELS[name]:
            problems = [posed(level, n=12)] if quick else [posed(level, seed) for seed in SEEDS]
            results, found = zip(*map(_case, problems), strict=True)
            figures = {key: ", ".join(f"{each[key]:.3g}" for each in found) for key in found[0]}
            rows.append({"Problem": name.capitalize(), "Noise": f"{level:.0%}", **figures})
            print(*rows[-1].values(), sep=" | ", flush=True)
            if (name, level) == ("source", 0.03):
                plot.gamma_path(results[0], picture("path.png", quick))
    publish("inverse", rows, quick)
