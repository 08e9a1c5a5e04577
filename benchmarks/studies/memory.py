"""Whether memory stays flat over a long run, and over many runs."""

import gc

from firedrake_htr.problems import source_control

from ..common import in_new_process, publish, resident_memory, run, with_curvature
from ..problems.demos import set_up
from ..problems.elliptic import start_from


def settled(comm):
    gc.collect()
    return comm.allreduce(resident_memory())


def long_run(iterations, n):
    """Memory after a fifth of the iterations, and after all of them."""
    problem, seen = set_up("heat_sink", n), {}

    def watch(iteration):
        if iteration.number in (iterations // 5, iterations):
            seen[iteration.number] = settled(iteration.design.comm)

    # A tolerance this tight keeps the run going.
    run(problem.rf, {"tol": 1e-9, "maxiter": iterations}, watch, constraints=problem.budget)
    return seen[iterations // 5], seen[iterations]


def many_runs(calls, n):
    problem, seen = source_control(n), []
    for _ in range(calls):
        start_from(problem, 5)
        run(problem.rf, with_curvature(problem.options))
        seen.append(settled(problem.f.comm))
    return seen[calls // 5 - 1], seen[-1]


def main(quick):
    iterations, calls = (10, 5) if quick else (500, 20)
    cases = {
        f"Heat sink, iteration {iterations // 5} to {iterations}": (
            long_run,
            iterations,
            8 if quick else 48,
        ),
        f"Elliptic, call {calls // 5} to {calls}": (many_runs, calls, 8 if quick else 64),
    }
    rows = []
    for case, arguments in cases.items():
        for ranks in (1, 2):
            early, late = in_new_process(*arguments, ranks=ranks)
            rows.append(
                {
                    "Case": case,
                    "Ranks": ranks,
                    "Early (MiB)": early,
                    "Late (MiB)": late,
                    "Ratio": f"{late / early:.3f}",
                }
            )
    publish("memory", rows, quick)
