"""The option `refinements`: the user's tape stands in for a `build`."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Constant, Function, assemble, dx
from firedrake.adjoint import UFLEqualityConstraint, UFLInequalityConstraint
from pyadjoint import Control, ReducedFunctional, get_working_tape, stop_annotating

from ..options import Options
from ..part.problem import Problem
from ..result import Result
from ..run.bounds import pairs
from ..run.setup import Setup
from ..stages.rounding import Rounding
from ..tape.notes import note_of
from ..tape.posing.pose import Pose
from ..tape.posing.spaces import CannotPose, Spaces
from ..tape.recording import own_tape


class Reposer:
    """Called with a finer mesh while a tape records, it gives the user's problem there."""

    def __init__(self, problem: Any, given: Options, resources: ExitStack, scale: float) -> None:
        self._users, quiet = problem, replace(given, verbose=False)
        self._setup = Setup(problem, quiet, resources, scale, refinements=given.refinements)
        checked = self._setup.problem
        self.mesh, self._controls = checked.controls.space.mesh(), checked.controls
        try:
            if self.mesh.extruded:
                raise CannotPose("its mesh is extruded")
            self._problem = Problem(checked.j, checked.entries)
            with own_tape():
                self._posed(self.mesh)
        except CannotPose as error:
            raise ValueError(
                f"The option refinements cannot pose this problem on a finer mesh, since {error}. "
                "Write it as a function of its mesh, and call minimize_adaptive."
            ) from None

    def __call__(self, mesh: Any) -> Any:
        return self._users if mesh is self.mesh else self._posed(mesh)

    def on_the_users_mesh(self, result: Result) -> Result:
        """With the design that is nearest to its shapes there, and the tape left at that."""
        setup, field = self._setup, self._setup.shapes.field
        if result.shape.level_set.function_space().mesh() is self.mesh:
            return result
        level_sets = [Function(field.space, name="level_set") for _ in result.shapes]
        for own, shape in zip(level_sets, result.shapes, strict=True):
            own.interpolate(shape.level_set)
        cut = setup.shapes.cut(np.column_stack([f.dat.data_ro for f in level_sets]).ravel())
        cut = setup.shapes.feasible_near(cut, setup.shapes.feasible.equality) or cut
        scalars = setup.setting.scalars.held(np.array(result.scalars))
        near = setup.merit.forward(
            setup.shapes.design(cut), replace(setup.setting, scalars=scalars)
        )
        rounding = near and Rounding(setup.merit, setup.shapes, setup.team.agree, cut.phi, near)
        if not (rounding and (point := rounding.nearest())):
            return result
        problem, excess = setup.problem, point.limits.excess if point.limits else np.zeros(0)
        shapes = [
            replace(shape, level_set=own) if shape.fitted else shape
            for own, shape in zip(level_sets, result.shapes, strict=True)
        ]
        j = problem.j.sense * point.j
        return replace(
            result,
            design=problem.controls.returned(np.append(point.w, result.scalars)),
            j=j,
            sharp_objective=result.sharp_objective + j - result.j,
            constraint_values=problem.values(point.w, excess),
            shape=shapes[0],
            shapes=shapes,
        )

    def _posed(self, mesh: Any) -> Any:
        spaces, problem, old = Spaces(self.mesh, mesh), self._problem, self._controls
        new = {function: spaces.data(function) for function in old.functions}
        controls = [Control(function) for function in new.values()]
        pose, constraints = Pose(spaces, problem.functionals, new), []
        limits = iter(e.constraint for e in self._setup.problem.entries if not e.formula)
        for number, is_equality in zip(problem.sources[1:], problem.equality, strict=True):
            if number.rf:
                limit = next(limits)
                rf = ReducedFunctional(number.on(pose), controls)
                constraints.append(type(limit)(rf, limit.limit))
            else:
                constraints.append(_constraint(number, pose, mesh, controls, is_equality))
        rf = ReducedFunctional(problem.sources[0].on(pose), controls)
        for block in get_working_tape().get_blocks():  # No script has computed their results.
            note_of(block).audited = True
        bounds = [
            (_bound(lower, spaces, np.floor), _bound(upper, spaces, np.ceil))
            for lower, upper in pairs(self._users.bounds, len(old))
        ]
        return type(self._users)(rf, bounds, constraints)


def _constraint(number: Any, pose: Pose, mesh: Any, controls: list[Any], equality: bool) -> Any:
    form = pose.moved(number.form, number.controls)
    with stop_annotating():
        form += Constant(number.offset / assemble(1 * dx(mesh))) * dx(mesh)
        held = next(control for control in controls if control.control in form.coefficients())
        return (UFLEqualityConstraint if equality else UFLInequalityConstraint)(form, held)


def _bound(bound: Any, spaces: Spaces, rounded: Any) -> Any:
    """A new node is fixed only between fixed ones."""
    if not isinstance(bound, Function):
        return bound
    new = spaces.data(bound)
    if not bound.comm.allreduce(np.count_nonzero(bound.dat.data_ro % 1)):
        new.dat.data[:] = rounded(new.dat.data_ro.round(6))
    return new
