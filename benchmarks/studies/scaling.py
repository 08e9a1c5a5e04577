"""Whole runs at ten times the size."""

import firedrake as fd

from ..common import (
    in_new_process,
    peak_memory,
    publish,
    resident_memory,
    run,
    solves,
    time_in_j,
)
from ..problems.ball import ball_recovery

PART = {"finish": "part"}


def whole_run(dim, n):
    run(ball_recovery(dim, 6)[0], PART)  # Compiles the kernels.
    rf, ball = ball_recovery(dim, n)
    with fd.adjoint.set_working_tape(rf.tape):
        rf(rf.controls[0].tape_value())
        rf.derivative()
    before, comm = resident_memory(), ball.comm
    result, nodes = run(rf, PART), ball.function_space().dim()
    return {
        "Mesh": f"{n}{'²' if dim == 2 else '³'}",
        "Nodes": f"{nodes:,}",
        "Status": str(result.status),
        "L¹ error": f"{fd.assemble(abs(result.design - ball) * fd.dx):.1e}",
        "PDE solves": solves(result),
        "Time (s)": result.times["total"],
        "Of that, in j": time_in_j(result),
        "In the part's stage": result.times["part"],
        "Peak (MiB)": comm.allreduce(peak_memory()),
        "Our share for each node (KiB)": comm.allreduce(peak_memory() - before) * 1024 / nodes,
    }


def tenfold(quick):
    rows, sizes = [], ((2, 126), (2, 400), (3, 21), (3, 46))
    for dim, n in ((2, 16), (3, 4)) if quick else sizes:
        rows.append(in_new_process(whole_run, dim, n))
        print(rows[-1], flush=True)
    publish("tenfold", rows, quick)
