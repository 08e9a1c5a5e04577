"""The paper's wave experiment."""

from firedrake import norm

from firedrake_htr import plot
from firedrake_htr.problems import acoustic_lens

from ..common import peak_memory, picture, publish, run, time_in_j

#: For each level, the paper's accepted steps and its first and last predicted reduction.
PAPER = [
    (19, 1.162e-2, 4.10e-8),
    (11, 7.687e-6, 4.99e-9),
    (27, 1.139e-5, 2.62e-9),
    (5, 8.962e-6, 1.27e-8),
    (0, 9.023e-7, 9.023e-7),
]


def paper_run(quick):
    problem = acoustic_lens(*((24, 64) if quick else (96, 256)))
    start = problem.rf.controls[0].tape_value().copy(deepcopy=True)
    settings = {"The paper's": problem.options, "γ alone": {"gamma": problem.options["gamma"]}}
    results, rows = [], []
    for name, options in settings.items():
        problem.rf.controls[0].update(start)
        result = run(problem.rf, {**options, "verbose": True})
        results.append(result)
        rows.append(
            {
                "Options": name,
                "Status": result.status,
                "Iterations": result.counts["iterations"],
                "PDE solves": "{forward} + {adjoint}".format(**result.counts),
                "Time (s)": result.times["total"],
                "In j (s)": time_in_j(result),
                "Peak memory (MiB)": peak_memory(),
                "Grey nodes": f"{result.greyness:.0%}",
                "L² distance to the lens": norm(result.design - problem.w_exact),
            }
        )
    publish("lens-run", rows, quick)
    names = ("Accepted", "First predicted", "Last predicted")
    rows = []
    for k, level in enumerate(results[0].levels):
        ours = level.accepted, level.first_predicted, level.last_predicted
        paper = PAPER[k] if k < len(PAPER) else "–––"
        rows.append({"ε": level.eps, **dict(zip(names, ours, strict=True))})
        rows[-1] |= {
            f"Paper: {name.lower()}": value for name, value in zip(names, paper, strict=True)
        }
    publish("lens-levels", rows, quick)
    plot.levels(results[0], picture("lens_levels.png", quick))
