"""The paper's elliptic problem with a disc for its exact answer, and measures of a disc."""

from contextlib import closing

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, set_working_tape

from benchmarks.common import feasible_set
from firedrake_htr import C0
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.levelset.simplices import measures
from firedrake_htr.objective.stationarity import shape_stationarity
from firedrake_htr.objective.terms import Perimeter
from firedrake_htr.output.clipping import clip, simplices
from firedrake_htr.problems import source_control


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
