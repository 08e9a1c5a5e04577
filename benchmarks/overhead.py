"""What a run costs beyond the functional and its derivative."""

from firedrake_htr.problems import source_control

from .common import publish, run, time_in_j, with_curvature
from .elliptic import start_from, with_solver_object


def main(quick):
    rows = []
    builds = {
        "`solve`, as in `source_control`": source_control,
        "a solver object on CHOLMOD": with_solver_object,
    }
    for taped, build in builds.items():
        problem = build(12 if quick else 64)
        run(problem.rf, with_curvature(problem.options))  # Compiles the kernels.
        for options in (problem.options, with_curvature(problem.options)):
            start_from(problem, 5)
            result = run(problem.rf, options)
            total, inside = result.times["total"], time_in_j(result)
            row = {"The PDE is taped with": taped, "Model": options["model"]}
            rows.append(
                {**row, "Whole run (s)": total, "In j (s)": inside, "Ratio": total / inside}
            )
    publish("overhead", rows, quick)
