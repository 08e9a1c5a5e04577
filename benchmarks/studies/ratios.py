"""What a limit with a size, refinements and a second rank do to a run's time."""

import firedrake as fd
from firedrake.adjoint import ReducedFunctional, set_working_tape

from firedrake_htr import AtMost

from ..common import in_new_process, peak_memory, publish, run, time_in_j
from ..problems.demos import cantilever_3d
from ..problems.structures import PROBLEMS


def lightest(n):
    """The least volume of the 3D cantilever under a compliance, with a least width."""
    compliance = cantilever_3d(n).reduced_functional
    (control,) = compliance.controls
    with set_working_tape(compliance.tape):
        fd.adjoint.continue_annotation()
        volume = ReducedFunctional(fd.assemble(control.control * fd.dx), control)
        fd.adjoint.pause_annotation()
    result = run(volume, {"min_width": 2.5 / n}, constraints=AtMost(compliance, 0.6))
    return result.times["total"], time_in_j(result)


def beam(n, refinements):
    problem = PROBLEMS["MBB beam"]
    taped, options = problem.taped(n), {"gamma": problem.gamma, "refinements": refinements}
    result = run(taped.rf, options | {"finish": "part"}, **taped.limits)
    return result.times["total"], result.shape.j


def stiffest(n):
    """The seconds before the part's stage and of all, the designs, and a rank's peak memory."""
    for across in (min(n, 12), n):  # The first compiles the kernels.
        problem = cantilever_3d(across)
        rf, options = problem.reduced_functional, {"finish": "part"}
        result = run(rf, options, constraints=problem.constraints)
    total, counts = result.times["total"], result.counts
    memory = max(fd.COMM_WORLD.allgather(peak_memory()))
    return total - result.times["part"], total, counts["forward"], counts["part"], memory


def main(quick):
    rows = []

    def add(measure, above, below, remark=""):
        seconds = f"{above:.0f} / {below:.0f}"
        rows.append({"Measure": measure, "Ratio": f"{above / below:.2f}", "Seconds": seconds})
        rows[-1]["Remark"] = remark

    lightest(8 if quick else 12)  # Compiles the kernels.
    add("A 3D draft with a limit and a size / its time in j", *lightest(8 if quick else 16))
    n = 6 if quick else 20
    beam(6, 1)
    (refined, own), (fine, other) = beam(n, 2), beam(4 * n, 0)
    name = f"An MBB beam's part from {3 * n} × {n} with two refinements / on the fine mesh"
    add(name, refined, fine, f"j is {own:.4f} and {other:.4f}")
    n = 8 if quick else 24
    two, one = (in_new_process(stiffest, n, ranks=ranks) for ranks in (2, 1))
    name = f"The 3D cantilever, {2 * n} × {n} × {n}, up to its shape, on two ranks / on one"
    add(name, two[0], one[0], f"{two[2]} and {one[2]} designs")
    memory = f"{two[4] / 1024:.1f} and {one[4] / 1024:.1f} GiB on a rank"
    add("The same with its part", two[1], one[1], f"{two[3]} and {one[3]} more; {memory}")
    publish("ratios", rows, quick)
