"""Whole runs and their parts at ten times the size."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import firedrake as fd

from firedrake_htr.meshing.refinement import Traits
from firedrake_htr.meshing.verifying import verifying_mesh
from firedrake_htr.refining.verification import THIN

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


def whole_run(dim, n):
    run(ball_recovery(dim, 6)[0])  # Compiles the kernels.
    rf, ball = ball_recovery(dim, n)
    with fd.adjoint.set_working_tape(rf.tape):
        rf(rf.controls[0].tape_value())
        rf.derivative()
    before, comm = resident_memory(), ball.comm
    result, nodes = run(rf), ball.function_space().dim()
    return {
        "Mesh": f"{n}{'²' if dim == 2 else '³'}",
        "Nodes": f"{nodes:,}",
        "Ranks": comm.size,
        "Status": str(result.status),
        "L¹ error": f"{fd.assemble(abs(result.design - ball) * fd.dx):.1e}",
        "PDE solves": solves(result),
        "Time (s)": result.times["total"],
        "Over the time in j": result.times["total"] / time_in_j(result),
        "Peak, all ranks (MiB)": comm.allreduce(peak_memory()),
        "Our share for each node (KiB)": comm.allreduce(peak_memory() - before) * 1024 / nodes,
    }


def tenfold(quick):
    rows, sizes = [], ((2, 126, 1), (2, 400, 1), (3, 21, 1), (3, 46, 1))
    for dim, n, ranks in ((2, 16, 1), (3, 4, 2)) if quick else sizes:
        rows.append(in_new_process(whole_run, dim, n, ranks=ranks))
        print(rows[-1], flush=True)
    publish("tenfold", rows, quick)


def peaks_of_a_step(step, n):
    """By how much the first and the second rank's memory peak, for a ball that fills a quarter."""
    ball = run(ball_recovery(3, 6)[0]).shape
    with tempfile.TemporaryDirectory() as folder:
        for cells in (6, n):  # The first compiles the kernels.
            mesh = fd.UnitCubeMesh(cells, cells, cells)
            phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
            offset = fd.SpatialCoordinate(mesh) - fd.Constant([0.5] * 3)
            values = phi.interpolate(0.4 - fd.sqrt(fd.dot(offset, offset))).dat.data_ro[:, None]
            shape, path = replace(ball, level_set=phi), mesh.comm.bcast(Path(folder, "ball.stl"))
            Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
            before = resident_memory()
            if step == "The verifying mesh":
                verifying_mesh(mesh, Traits.of(mesh), values, values, THIN)
            elif step == "`shape.mesh()`":
                shape.mesh()
            else:
                shape.write(path)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    return mesh.comm.allgather(peak - before)


def finishing(quick):
    rows = []
    for step in ("The verifying mesh", "`shape.mesh()`", "An STL"):
        for n in (8,) if quick else (24, 48):
            first, second = in_new_process(peaks_of_a_step, step, n, ranks=2)
            rows.append(
                {"Step": step, "Cells": f"{6 * n**3:,}"}
                | {"First rank (MiB)": first, "Second rank (MiB)": second}
            )
    publish("finishing", rows, quick)
