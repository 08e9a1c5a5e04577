"""j of a shape whose tape cannot be posed again, from `build` on a mesh that fits the shape.

That mesh has other cells than the user's, which can change what the user's forms mean. So a value
that is far from the optimiser's is believed only if the mesh passes two tests.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import DofNotDefinedError, Function, FunctionSpace

from ..algebra.parallel import Array
from ..meshing.embedding import Embedding
from ..meshing.invariants import Invariants, MeshChanged
from ..meshing.refinement import Traits
from ..meshing.splitting import TooFewCells
from ..meshing.verifying import VerifyingMesh, verifying_mesh
from ..objective.constraints import ConstraintTable
from ..records import Status
from ..result import COARSE, Result, boundary_cost
from ..run.problem import Problem
from ..run.run import Run
from ..stages.part.verification import BROKEN
from .building import Builder, BuildFailed

#: The layer between the materials, as a share of an edge: as a rule, and to see if it matters.
THIN, THICK = 0.03, 0.09
#: The share of its size by which a limit's functional, such as a stress, may differ on simplices.
LIMIT_SPREAD = 0.25
WHICH = "the mesh that is fitted to the shape"


class Unverified(Exception):
    """Its message is the cause."""


class Verification:
    """`mesh` is the last that `build` was given, and `run` the finished run on it."""

    def __init__(
        self, run: Run, builder: Builder, mesh: Any, traits: Traits, invariants: Invariants
    ) -> None:
        self._run, self._builder, self._mesh = run, builder, mesh
        self._traits, self._invariants, self._solves = traits, invariants, 0

    def of(self, result: Result) -> Result:
        """The result with its `verified_j`. If that cannot be had, a warning says why."""
        began, times, found = time.perf_counter(), result.times, []
        try:
            found = self._believed(result).tolist()
        except (Unverified, MeshChanged, TooFewCells) as error:
            warnings.warn(f"The shape is not verified: {str(error).rstrip('.')}.", stacklevel=5)
        seconds = time.perf_counter() - began
        result = replace(
            result,
            verified_j=found[0] if found else None,
            verified_constraint_values=found[1:] if found else None,
            counts={**result.counts, "verification": self._solves},
            times={**times, "total": times["total"] + seconds, "verification": seconds},
        )
        # A run that was cut short is still grey, which is no fault of the mesh.
        finished = result.status not in (Status.MAXITER, Status.STOPPED, Status.GREY)
        if found and finished and (doubt := _disagreement(result, found[0])):
            warnings.warn(doubt, stacklevel=5)
        if found and result.success and (faults := self._broken_limits(np.array(found[1:]))):
            message = f"with sharp materials {faults}. Raise refinements, or tighten that limit."
            return replace(result, status=Status.INFEASIBLE, message=message)
        return result

    def _broken_limits(self, values: Array) -> str:
        problem, sizes = self._run.setup.problem, self._run.stages.point.weights.sizes
        limits, built = problem.nonlinear, values[~ConstraintTable(problem.entries).linear]
        broken = limits.missed(limits.signs * (built - limits.limits)) > BROKEN * sizes
        return "; ".join(limits.fault(k, built[k]) for k in np.flatnonzero(broken))

    def _believed(self, result: Result) -> Array:
        run, shape = self._run, result.shape
        known, allowed = np.array([shape.j, *shape.constraint_values]), _allowances(result, run)
        with self._fitted_problem(result, THIN) as (problem, cut):
            sharp = self._solved(problem, _sharp(problem, cut), result)
            if len(sharp) != len(known) or (np.abs(sharp - known) <= allowed).all():
                return sharp
            grey = self._solved(problem, _grey(problem, cut), result)

        allowed[0] += shape.j_error * problem.controls.cellwise  # Smaller cells have other means.
        changed, gap = np.abs(grey - known) > allowed, np.abs(sharp - known)
        odd = changed | (gap > np.maximum(allowed, np.eye(len(gap))[0] * 3 * shape.j_error))
        if odd.any():
            with self._fitted_problem(result, THICK) as (problem, cut):
                other = self._solved(problem, _sharp(problem, cut), result)
            for k in np.flatnonzero(odd & (np.abs(other - sharp) > np.maximum(gap / 2, allowed))):
                raise Unverified(
                    f"{_name(k)} depends on the thin cells along the shape in {WHICH}: it is "
                    f"{sharp[k]:.6g}, and {other[k]:.6g} if they are thicker. {THIN_CELLS}"
                )
        for k in np.flatnonzero(changed) if not self._mesh.ufl_cell().is_simplex else ():
            raise Unverified(
                f"on {WHICH}, which is of simplices, the very design that had {_name(k)} = "
                f"{known[k]:.6g} has {grey[k]:.6g}. Either your forms mean something else on that "
                "cell type, as with reduced quadrature or an element that locks, or your cells are "
                "too large for the state. On a first mesh of simplices the two can be told apart"
            )
        return sharp

    @contextmanager
    def _fitted_problem(
        self, result: Result, thickness: float
    ) -> Iterator[tuple[Problem, VerifyingMesh]]:
        cut = self._cut(result, thickness)
        try:
            with self._builder.like(self._run.setup, cut.mesh, WHICH) as problem:
                yield problem, cut
        except BuildFailed as error:
            raise Unverified(f"{error}. {self._differences()}") from error

    def _cut(self, result: Result, thickness: float) -> VerifyingMesh:
        run, shapes = self._run, self._run.setup.shapes
        cut, point = run.stages.cut(), run.stages.unrounded
        embedding, h = Embedding(shapes.field.space.mesh(), self._mesh), shapes.field.h
        level_sets, design = (
            np.column_stack([embedding.extended(x, outside) for x in shapes.columns(values).T])
            for values, outside in ((cut.phi, -h), (point.w, 0.0))
        )
        try:
            found = verifying_mesh(self._mesh, self._traits, level_sets, design, thickness)
        except DofNotDefinedError as error:
            raise Unverified(f"{WHICH} cannot be bent like your curved cells") from error
        # Flat simplices only come near the twisted faces of other cells.
        self._invariants.check(found.mesh, WHICH, tolerance=1e-2)
        return found

    def _solved(self, problem: Problem, fields: Array, result: Result) -> Array:
        j, w = problem.j, np.append(fields, result.scalars)
        self._solves += 1
        if (value := j.value(w)) is None or (excess := problem.nonlinear.excess(w)) is None:
            raise Unverified(f"on {WHICH}, {j.failure.rstrip('.')}. {self._differences()}")
        return np.array([j.sense * value, *problem.values(w, excess)])

    def _differences(self) -> str:
        """Those between the user's mesh and the fitted one that can make a solve fail."""
        mesh, found = self._mesh, []
        if mesh.extruded:
            found.append('is not extruded, so it has no "top", "bottom", ds_t, ds_b, ds_v or dS_h')
        if not mesh.ufl_cell().is_simplex:
            found.append("is of simplices, so write CG and DG for the elements")
        if self._traits.multigrid:
            found.append("is in no hierarchy, so geometric multigrid has one level there")
        return "That mesh " + "; it ".join([*found, f"has very thin cells. {THIN_CELLS}"])


THIN_CELLS = (
    "Explicit time steps are unstable on those, and terms with the cell's size lose their meaning. "
    "Check the shape on shape.mesh(), with a time step that suits it"
)


def _name(k: int | np.integer) -> str:
    return f"value {k} of the constraints" if k else "j"


def _allowances(result: Result, run: Run) -> Array:
    """How far j and each constraint may move on another mesh. Linear ones solve nothing."""
    linear, sizes = (
        np.full(len(run.setup.shapes.feasible.rhs), np.inf),
        run.stages.point.weights.sizes,
    )
    for_j = COARSE * (abs(result.shape.j) + boundary_cost(result))
    return np.array([for_j, *run.setup.problem.in_order(linear, LIMIT_SPREAD * sizes)])


def _in_the_controls_space(problem: Problem, cut: VerifyingMesh, values: Array) -> Array:
    space = problem.controls.space
    embedding = Embedding(space.mesh(), cut.mesh)
    nodes, columns = Function(FunctionSpace(space.mesh(), "CG", 1)), []
    for column in values.T:
        nodes.dat.data_wo[:] = embedding.restricted(column)
        columns.append(Function(space).interpolate(nodes).dat.data_ro)
    return np.column_stack(columns)


def _sharp(problem: Problem, cut: VerifyingMesh) -> Array:
    """The fields at their bounds. Of exclusive ones, the first has a tie."""
    lower, upper = (
        problem.lower[: problem.controls.binary],
        problem.upper[: problem.controls.binary],
    )
    inside = _in_the_controls_space(problem, cut, cut.inside) > 0.5 - 1e-6
    inside = (inside & (inside.cumsum(axis=1) == 1) if problem.exclusive else inside).ravel()
    # The bounds are rough on the scale of a cell. Where they fix w, the shape has its say.
    astray = (lower == upper) & (inside != (lower > 0.5))
    return np.where(astray, inside, np.where(inside, upper, lower))


def _grey(problem: Problem, cut: VerifyingMesh) -> Array:
    """The design that the optimiser saw. A DG0 control's is scaled between its bounds."""
    lower, upper = (
        problem.lower[: problem.controls.binary],
        problem.upper[: problem.controls.binary],
    )
    w = np.clip(_in_the_controls_space(problem, cut, cut.grey).ravel(), 0, 1)
    return lower + (upper - lower) * w if problem.controls.cellwise else w


def _disagreement(result: Result, j: float) -> str:
    shape = result.shape
    gap = abs(j - shape.j)
    scale = abs(shape.j) + boundary_cost(result)
    if gap <= COARSE * scale:
        return ""
    remedy = (
        "The grey rim along its boundary accounts for that: raise refinements"
        if gap <= 3 * shape.j_error
        else "That is more than the grey rim explains, so the state may not be resolved either: "
        "raise refinements, and set uniform=True or start from a finer mesh"
    )
    return (
        f"With sharp materials the shape has j = {j:.6g}, and the optimiser saw {shape.j:.6g}. "
        f"{remedy}."
    )
