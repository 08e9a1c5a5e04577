"""How near the shape comes to answers that are known on paper."""

from contextlib import closing

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional, set_working_tape

from firedrake_htr import C0
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.levelset.simplices import measures
from firedrake_htr.objective.stationarity import shape_stationarity
from firedrake_htr.objective.terms import Perimeter
from firedrake_htr.output.clipping import clip, simplices
from firedrake_htr.problems import source_control
from firedrake_htr.tape.recording import own_tape

from ..common import feasible_set, publish, run, solves


def elliptic_disc(n):
    """The elliptic problem, with data from the true disc: its own ask for the disc's nodes."""
    problem = source_control(n)
    V = problem.f.function_space()
    offset = fd.SpatialCoordinate(V.mesh()) - fd.Constant([1, 1])
    disc = fd.conditional(fd.dot(offset, offset) < 0.25, 1, 0)
    v = fd.TestFunction(V)
    fractions = (
        fd.assemble(disc * v * fd.dx(degree=40)).dat.data_ro / fd.assemble(v * fd.dx).dat.data_ro
    )
    problem.f.dat.data[:] += problem.w_exact.dat.data_ro - fractions
    Control(problem.f).update(problem.f)
    return problem


def wrong_disc(problem, radius):
    """The residual of stationarity that a disc of this radius would be given."""
    V, gamma = problem.f.function_space(), problem.options["gamma"]
    with closing(PhaseField.of(V)) as field, closing(Cells(field)) as cells:
        shapes = Shapes.of(feasible_set(field), cells)
        cut = shapes.cut(radius - np.linalg.norm(cells.coordinates - 1, axis=1))
        with set_working_tape(problem.rf.tape):
            problem.rf(field.function(cut.fractions))
            dj = problem.rf.derivative().dat.data_ro
        return shape_stationarity(shapes, cut, dj, Perimeter(gamma * C0), gamma)[0]


def mean_distance(level_set, centre, radius):
    """Of the shape's boundary from a sphere."""
    facets = clip(*simplices(level_set)).interface
    off = np.abs(np.linalg.norm(facets.mean(axis=1) - centre, axis=1) - radius)
    totals = level_set.comm.allreduce(np.array([measures(facets) @ off, measures(facets).sum()]))
    return totals[0] / totals[1]


def disc(quick):
    rows = []
    for n in (16,) if quick else (32, 64, 128):
        row = {"n": n}
        for finish in ("nodes", "draft"):
            result = run(elliptic_disc(n).rf, {"gamma": 1e-2 / C0, "finish": finish})
            row[f"Distance, {finish}"] = mean_distance(result.shape.level_set, 1, 0.5)
        row |= {"PDE solves": solves(result), "Residual": result.stationarity}
        rows.append(
            row | {f"Residual at radius {r}": wrong_disc(elliptic_disc(n), r) for r in (0.4, 0.6)}
        )
    publish("disc", rows, quick)


def balls(quick):
    """j = ∫ (r − 0.38) w, with the γ for which the best radius is 0.34."""
    rows = []
    for dim, n in ((2, 12), (3, 6)) if quick else ((2, 48), (3, 24)):
        mesh = fd.UnitSquareMesh(n, n) if dim == 2 else fd.UnitCubeMesh(n, n, n)
        offset = fd.SpatialCoordinate(mesh) - fd.Constant([0.5] * dim)
        row = {"Mesh": f"{n}{'²³'[dim - 2]}"}
        for finish in ("nodes", "draft"):
            w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(0.5)
            with own_tape():
                j = fd.assemble((fd.sqrt(fd.dot(offset, offset)) - 0.38) * w * fd.dx(degree=3))
                rf = ReducedFunctional(j, Control(w))
            shape = run(rf, {"gamma": 0.04 * 0.34 / (dim - 1) / C0, "finish": finish}).shape
            exact = 2 * (dim - 1) * np.pi * 0.34 ** (dim - 1)
            row[f"Error of the perimeter, {finish}"] = f"{shape.perimeter / exact - 1:+.2%}"
        rows.append(row)
    publish("balls", rows, quick)
