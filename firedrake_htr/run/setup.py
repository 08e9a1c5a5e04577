"""Builds a run's parts from the user's problem. Every check here comes before the first solve."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from firedrake import FunctionSpace

from ..algebra.parallel import Array, Team, close_forgotten_files, end_together
from ..design.control_map import CellMap, ControlMap
from ..design.feasible import FeasibleSet
from ..design.scalars import Scalars
from ..design.shapes import Shapes
from ..levelset.cell_means import CellMeans
from ..levelset.cells import Cells
from ..levelset.phase_field import PhaseField
from ..manufacture.filter import Filter
from ..manufacture.rules.rules import Rules
from ..manufacture.sizes.checks import refuse_impossible_sizes, sizes_of_the_layout
from ..objective.constraints import linear_rows
from ..objective.merit import Merit
from ..objective.point import Setting, Weights
from ..options import Options
from ..output.progress import Progress
from ..part.body import Body
from ..part.problem import Numbers
from ..stages.given_start import GivenStart
from ..stages.part.stage import PartInputs
from ..subproblems.choice import choose
from ..subproblems.interface import Subproblem
from ..tape.fast.replay import FastReplay
from ..tape.peak_block import make_exact
from .inner_corners import inner_corners
from .problem import Problem, checked_problem, team_of
from .stages import Stages, States


class Setup:
    """The parts that last as long as the mesh does, whatever γ is. `resources` will free them.

    Attributes:
        given: the user's options.
        options: the same with the defaults that come from the mesh. Those from j are still open.
        start, setting: the feasible design that is nearest to the user's start, and its scalars.
        given_part: the option `start`, on the first mesh.
        constants: j's Constants and Real Functions, before any callback has changed them.
        began: the clock's reading at the start, had the run never been interrupted.
    """

    def __init__(
        self,
        problem: Any,
        given: Options,
        resources: ExitStack,
        scale: float = 1.0,
        h: float | None = None,
        refinements: int = 0,
        rebuild: Callable[[Setup, Body, Array], Numbers] | None = None,
    ) -> None:
        """`h` is the size of the cells along the boundary, if the mesh was refined for it, and
        `refinements` are those that are still to come. `rebuild` calls `build` on a part."""
        self._rebuild = rebuild
        self.began, self.resources, self.refinements = time.perf_counter(), resources, refinements
        self.team = team = resources.enter_context(closing(team_of(problem)))
        end_together(team.mesh.comm)
        close_forgotten_files(team)
        self.given = given = _shared(given, team)
        self.progress = Progress(given.verbose and team.mesh.root and team.members.root)

        self.problem = checked = checked_problem(problem, team, scale, given)
        if given.fast_replay:
            checked.j.fast = resources.enter_context(closing(FastReplay()))
        resources.callback(make_exact, checked.j.blocks)
        self.constants = checked.j.parameters.scalars()
        control_map = _control_map(checked, given, h, resources)
        field = control_map.feasible.field
        cells = resources.enter_context(closing(Cells(field)))
        allowed, corners = control_map.feasible, inner_corners(checked.j, cells, given.void or [])
        control_map.leave_out(corners := corners & (not given.start))
        feasible = control_map.feasible
        if h is None:
            field.measure_cells_at(feasible.lower < feasible.upper)
        self.merit = Merit(checked.j, checked.nonlinear, control_map)
        scalars = (
            x[checked.controls.binary :] for x in (checked.start, checked.lower, checked.upper)
        )
        self.setting = Setting(Scalars.at(*scalars), Weights.initial(len(checked.nonlinear)))
        shapes = Shapes.of(feasible, cells)
        self.options = given.resolved(field.volume, field.dim, field.h / 4)
        refuse_impossible_sizes(self.options, shapes, field.h / 2**refinements)
        sizes = sizes_of_the_layout(given, field.h / 2**refinements)
        self.rules = rules = Rules(given, shapes)
        self.shapes = self._part_shapes = shapes.giving_way(rules.roofs, rules.bare_nodes())
        if field.ranks.count(corners):
            self._part_shapes = Shapes.of(allowed, cells).giving_way(
                rules.roofs, rules.bare_nodes()
            )
        blur = Filter(feasible, sizes, self.rules.imposed if self.rules else None)
        self._filter = resources.enter_context(closing(blur))

        wanted = control_map.unknowns(checked.start[: checked.controls.binary])
        self.given_part = None
        if given.start and h is None:
            self.given_part = GivenStart.of(given.start, self.shapes)
            wanted = self.shapes.design(self.shapes.cut(self.given_part.phi))
        wanted = np.where(corners, feasible.lower, wanted)
        self.start = start = team.agree(feasible.nearest(wanted))
        outside = np.maximum(checked.lower - checked.start, checked.start - checked.upper)
        moved = field.ranks.max(np.append(np.abs(start - wanted), outside)) > 1e-9
        self.start_was_moved = moved and not given.start

        with team.together():
            region = feasible.around(start, self.options.norm)
            template = Subproblem(field.K, field.M, region, start, 0.0, 0.0)
            self.solver, self._reason = choose(template, field.dim, self.options, resources)

    def stages(self, options: Options, states: States) -> Stages:
        field, problem = self.shapes.field, self.problem
        least = options.gamma * field.length ** (field.dim - 1)
        merit = Merit(problem.j, problem.nonlinear, self.merit.control_map, least)
        rebuild = self._rebuild and partial(self._rebuild, self)
        inputs = PartInputs(
            problem.entries, problem.kept, self.given_part, self._part_shapes, rebuild
        )
        parts = merit, self.shapes, self.rules, self._filter, self.solver
        return Stages(*parts, self.team.agree, inputs, options, states)

    def announce(self, opening: str) -> None:
        self.progress.say(f"{opening} Subproblems go to {self.solver.name}: {self._reason}.")

    def go_back_to(self, counts: dict[str, int], times: dict[str, float]) -> None:
        """Count as a checkpoint did, whose run has been through all that this one has."""
        j, self.began = self.problem.j, time.perf_counter()
        j.counts, j.times = dict.fromkeys(j.counts, 0), dict.fromkeys(j.times, 0.0)
        self.add_costs(counts, times)

    def add_costs(self, counts: dict[str, int], times: dict[str, float]) -> None:
        """Count an earlier part of the run too."""
        j = self.problem.j
        j.counts.update({name: counts[name] + now for name, now in j.counts.items()})
        j.times.update({name: times[name] + now for name, now in j.times.items()})
        self.began -= times["total"]


def _shared(given: Options, team: Team) -> Options:
    """The first rank's options hold for all. Only its PETSc options may not be fit to send."""
    shared = team.agree(team.mesh.comm.bcast(replace(given, solver_parameters=None)))
    return replace(shared, solver_parameters=given.solver_parameters)


def _control_map(
    problem: Problem, given: Options, h: float | None, resources: ExitStack
) -> ControlMap:
    controls, binary = problem.controls, problem.controls.binary
    space = FunctionSpace(controls.space.mesh(), "CG", 1) if controls.cellwise else controls.space
    field = resources.enter_context(closing(PhaseField.of(space, h, given.prices(controls.count))))
    lower, upper, rows = problem.lower, problem.upper, linear_rows(problem.entries, binary)
    feasible = FeasibleSet(
        field, field.mass, lower[:binary], upper[:binary], *rows, problem.exclusive
    )
    if not controls.cellwise:
        return ControlMap(feasible)
    means = resources.enter_context(closing(CellMeans(field, controls.space)))
    return CellMap(feasible, means)
