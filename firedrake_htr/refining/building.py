"""Calls of the user's `build`, each on a tape of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.mg.utils import get_level
from pyadjoint import Tape
from pyadjoint.optimization.optimization_problem import MaximizationProblem, MinimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..algebra.parallel import Array, Team, free_old_meshes
from ..meshing.embedding import lies_in
from ..run.changes import repeat_changes
from ..run.problem import Problem, checked_problem, controls_of
from ..run.setup import Setup
from ..tape.recording import own_tape


class BuildFailed(RuntimeError):
    """`build` raised an exception, which is this one's cause."""


@dataclass(eq=False)
class Built:
    problem: Any
    tape: Tape

    def free(self) -> None:
        space = controls_of(self.problem).space
        comm, nodes = space.comm, space.dim()
        del space
        self.tape.clear_tape()
        self.problem = None
        free_old_meshes(comm, nodes)


class Builder:
    def __init__(self, build: Callable[[Any], Any]) -> None:
        self._build = build

    def __call__(self, mesh: Any, which: str) -> Built:
        """The problem on this mesh, which messages call `which`."""
        points = mesh.coordinates.dat.data_ro.copy()
        with closing(Team(mesh.comm)) as team:
            try:
                with team.together(), own_tape() as tape:
                    problem = _problem(self._call(mesh, which), which)
                    _check_mesh(problem, mesh, points, which)
            except BuildFailed as error:
                if team.intact:
                    raise
                # The other ranks are still inside it, so nobody may catch this and go on.
                raise RuntimeError(str(error)) from error.__cause__
        return Built(problem, tape)

    @contextmanager
    def like(self, setup: Setup, mesh: Any, which: str) -> Iterator[Problem]:
        """The checked problem on this mesh, with what a callback has changed in the run's."""
        built = self(mesh, which)
        with closing(Team(mesh.comm, setup.team.members.comm)) as team:
            problem = checked_problem(built.problem, team, 1.0, setup.given)
            repeat_changes(problem.j, setup.constants, setup.problem.j.parameters.scalars())
            yield problem
        built.free()

    def _call(self, mesh: Any, which: str) -> Any:
        try:
            return self._build(mesh)
        except Exception as error:
            raise BuildFailed(f"build raised {type(error).__name__} on {which}: {error}") from error


def _problem(found: Any, which: str) -> Any:
    if isinstance(found, AbstractReducedFunctional):
        found = MinimizationProblem(found)
    if not isinstance(found, MinimizationProblem | MaximizationProblem):
        raise TypeError(
            f"build returned {'None' if found is None else f'a {type(found).__name__}'} on "
            f"{which}. End it with `return ReducedFunctional(j, Control(w))`, or return a "
            "MinimizationProblem of that."
        )
    return found


def _check_mesh(problem: Any, mesh: Any, points: Array, which: str) -> None:
    if not np.array_equal(mesh.coordinates.dat.data_ro, points):
        raise ValueError(
            "build moved the coordinates of its mesh, and would move each finer one again. "
            "Move them once, before minimize_adaptive: the finer meshes keep that."
        )
    used = controls_of(problem).space.mesh()
    if lies_in(used, mesh):
        return
    hierarchy = get_level(used)[0]
    if getattr(used, "_base_mesh", None) is mesh or any(m is mesh for m in hierarchy or ()):
        raise ValueError(
            f"build has its control on an extrusion or on another level of {which}. Give "
            "minimize_adaptive the control's own mesh, or the one that it is a Submesh of."
        )
    raise ValueError(
        f"build ignored its argument: its control is not on {which}, or on a Submesh of it. Make "
        "every space, Function and coordinate inside build, from the mesh that it is given."
    )
