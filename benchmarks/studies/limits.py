"""The least volume under a limit on the state, against MMA with a filter and projection."""

import itertools
import time
from dataclasses import dataclass, replace
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from matplotlib.figure import Figure
from pyadjoint import MinimizationProblem, stop_annotating

from firedrake_htr import AtMost, Shape, minimize_adaptive, plot, result_of
from firedrake_htr.tape.recording import own_tape

from ..common import picture, publish, solves
from ..judges.as_built import distance_from
from ..peers.density_methods import Filtered, mma
from ..problems.structures import BRACKET, PROBLEMS, Problem, von_mises_squared


@dataclass(frozen=True)
class Case:
    """The problem's j is the one that is limited. MMA runs with each filter radius, in cells."""

    problem: Problem
    limit: float
    refinements: int
    radii: tuple
    move: float

    @property
    def fine(self):
        """The cells across the grid that all designs are judged from."""
        return 2 * self.problem.n * 2**self.refinements

    def build(self, mesh):
        space = fd.FunctionSpace(mesh, "CG", 1)
        with stop_annotating():
            w, bounds = fd.Function(space).assign(0.5), self.problem.bounds(space)
        volume, state = (
            ReducedFunctional(j, Control(w)) for j in (fd.assemble(w * dx), self.problem.j(w))
        )
        return MinimizationProblem(volume, [bounds], AtMost(state, self.limit))

    def ours(self):
        mesh, options = self.problem.mesh(self.problem.n), {"gamma": self.problem.gamma}
        design = minimize_adaptive(self.build, mesh, self.refinements, options | {"verbose": False})
        result = result_of(design)
        return distance_from(result.shape, self.problem, self.fine), solves(result)

    def theirs(self, radius):
        with own_tape():
            posed = self.build(self.problem.mesh(self.problem.n * 2**self.refinements))
        (limit,) = posed.constraints
        taped = SimpleNamespace(rf=limit.rf, limits={"bounds": posed.bounds[0]})
        filtered = Filtered(self.problem, taped, radius)
        density = mma(filtered, self.limit, self.move, 5e-3)
        # The filtered density falls from 1 to 0 over about a radius, and a level set is a length.
        width = radius * self.problem.height / (self.problem.n * 2**self.refinements)
        nodes = fd.FunctionSpace(self.problem.mesh(self.fine), "CG", 1)
        return fd.Function(nodes).interpolate(
            density.assign(width * (density - 0.5))
        ), filtered.solves

    def built(self, level_set):
        """Offset the boundary until, with sharp materials on a fitted mesh, the limit is met.

        If no offset of up to two cells does that, the nearest miss comes back.
        """
        cell = self.problem.height / (self.problem.n * 2**self.refinements)
        tried, (lower, upper) = {}, self.problem.bounds(level_set.function_space())

        def share(cells):
            moved = fd.Function(level_set).assign(level_set + cells * cell)
            phi = moved.dat.data
            phi[:] = np.where(lower.dat.data_ro > 0, np.maximum(phi, 0.5 * cell), phi)
            phi[:] = np.where(upper.dat.data_ro < 1, np.minimum(phi, -0.05 * cell), phi)
            shape = Shape(moved, 0, 0, 0, 0, 1, 0, interface_marker=5)
            mesh = shape.mesh()
            solid = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            solid.interpolate(fd.Constant(1), subset=mesh.cell_subset(1))
            tried[cells] = float(self.problem.j(solid)) / self.limit, shape, solid
            return tried[cells][0]

        first = share(0.0)
        for near, far in itertools.pairwise(np.sign(first - 1) * np.arange(0, 2.1, 0.5)):
            if (share(far) > 1) != (first > 1):
                scipy.optimize.brentq(lambda c: min(share(c), 2) - 1, near, far, xtol=0.01)
                break
        return first, *min(tried.values(), key=lambda found: abs(found[0] - 1))


CASES = {
    "Cantilever, compliance 3.4": Case(
        replace(PROBLEMS["Cantilever"], gamma=None), 3.4, 0, (2.5, 6), 0.2
    ),
    "L-bracket, stress 7": Case(BRACKET, 7.0, 1, (4, 6), 0.05),
}


def contenders(case):
    began = time.perf_counter()
    yield "**HomotopyTR**", *case.ours(), time.perf_counter() - began
    for radius in case.radii:
        began = time.perf_counter()
        yield f"MMA, radius {radius:g}", *case.theirs(radius), time.perf_counter() - began


def main(quick):
    cases = dict(list(CASES.items())[: 1 if quick else None])
    figure, rows = Figure(figsize=(10, 5.4), layout="constrained"), []
    panels = iter(figure.subplots(2, 3, height_ratios=(1, 2)).flat)
    for name, case in cases.items():
        if quick:
            case = replace(case, problem=replace(case.problem, n=20), radii=(2,))
        with own_tape():  # Compile the PDE's kernels before anything is timed.
            case.build(case.problem.mesh(10)).constraints.constraints[0].rf.derivative()
        ours = None
        for method, level_set, count, seconds in contenders(case):
            (as_it_is, share, shape, solid), ours = case.built(level_set), ours or seconds
            peak = ""
            if case.problem is BRACKET:
                squared = fd.Function(solid).interpolate(von_mises_squared(solid))
                peak = f"{np.sqrt(squared.dat.data_ro.max()) / case.limit:.2f}"
            rows.append(
                {
                    "Problem": name,
                    "Method": method,
                    "Built / limit": f"{as_it_is:.3f}",
                    "After the offset": f"{share:.3f}",
                    "Volume": f"{fd.assemble(solid * dx):.4f}",
                    "Peak / limit": peak,
                    "PDE solves": count,
                    "Time / ours": f"{seconds / ours:.1f}",
                }
            )
            print(rows[-1], flush=True)
            plot.design(shape, title=method.strip("*"), axes=next(panels))
    figure.savefig(picture("limits.png", quick), dpi=90)
    publish("limits", rows, quick)
