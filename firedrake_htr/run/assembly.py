"""Builds a run's parts from the user's problem. Every check comes before the first PDE solve."""

from __future__ import annotations

import time
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import FunctionSpace

from ..algebra.parallel import Array, Team, end_together
from ..algorithm.feasible import FeasibleSet
from ..algorithm.merit import Merit
from ..algorithm.method import method_for
from ..algorithm.shapes import Shapes
from ..algorithm.state import Fit
from ..algorithm.view import CellView, View
from ..geometry.cell_means import CellMeans
from ..geometry.cells import Cells
from ..geometry.phase_field import PhaseField
from ..options import Options
from ..output.checkpoint import Checkpoint
from ..output.paraview import Series
from ..output.progress import Progress
from ..output.recorder import Recorder
from ..subproblems.choice import choose
from ..subproblems.interface import Subproblem, SubproblemSolver
from ..tape.constraints import linear_rows
from .driver import Run
from .posed import Posed, posed, team_of
from .resume import identity, resumed
from .rung import Handover, Rung, keep_changes
from .start import Unsolvable, first_point, is_a_measure, needs_guard


def assemble_run(
    problem: Any,
    given: Options,
    scale: float,
    resources: ExitStack,
    rung: Rung | None = None,
    handover: Handover | None = None,
    began: float | None = None,
) -> Run:
    """A run at its start, or where its checkpoint or the mesh before left it.

    `resources` will free its parts.
    """
    began = began or time.perf_counter()
    team = resources.enter_context(closing(team_of(problem)))
    end_together(team.mesh.comm)
    # The first rank's options hold for all. Only its PETSc options may not be fit to send.
    shared = team.agree(team.mesh.comm.bcast(replace(given, solver_parameters=None)))
    given = replace(shared, solver_parameters=given.solver_parameters)
    task = posed(problem, team, scale, given.exclusive)
    j, view = task.j, _view(task, given, rung.h if rung else None, resources)
    feasible, field, merit = view.feasible, view.feasible.field, Merit(j, task.nonlinear, view)
    progress = Progress(given.verbose and team.mesh.root and team.members.root)
    options = given.resolved(field.volume, field.dim, field.h / 4)
    start = view.nodal(task.start[: j.controls.binary])
    w = team.agree(feasible.nearest(start))
    outside = np.maximum(task.lower - task.start, task.start - task.upper)
    moved = field.ranks.max(np.append(np.abs(w - start), outside)) > 1e-9
    solver, reason = _subproblem_solver(team, feasible, w, options, resources)
    scalars = j.parameters.scalars()
    if handover:
        scalars = keep_changes(j, handover.first, handover.saved.scalars[team.members.comm.rank])
    recorder = _recorder(task, feasible, given, scalars, rung, resources)
    saved, stale = (
        (handover.onto(field), False) if handover else resumed(task, view, recorder.checkpoint)
    )
    recorder = _with_series(recorder, given, feasible, append=saved is not None)
    opening = f"HomotopyTR on {field.nodes} nodes, with the {given.model} model."
    if handover:
        opening = f"Refined to {field.nodes} nodes, with cells of size {field.h:.3g}."
    progress.say(f"{opening} Subproblems go to {solver.name}: {reason}.")

    if saved:
        point, options = saved.state.point, saved.options
        j.counts.update({name: saved.counts[name] + now for name, now in j.counts.items()})
        j.times.update({name: saved.times[name] + now for name, now in j.times.items()})
        began -= saved.times["total"]
        merit.weights, view.fit = saved.weights, saved.fit
    else:
        if moved:
            progress.say("The start was infeasible: moved to the nearest feasible design.")
        point, options = first_point(task, merit, w, options)
    if not handover:
        if saved:
            progress.say(f"Resuming after iteration {len(saved.state.history)}.")
        progress.settings(given, options)

    shapes = Shapes(feasible, resources.enter_context(closing(Cells(field))))
    loop = method_for(merit, shapes, solver, options, team, bool(rung and not rung.last))
    state = saved.state if saved else loop.homotopy.start(merit.rescaled(point))
    if not saved:
        state.guarded = needs_guard(merit, state.point, options)
        if given.gamma is None and options.finish == "shape" and not is_a_measure(j):
            state.first_gamma = options.gamma
    elif given.gamma:  # The script now names the value that its checkpoint had reached.
        state.first_gamma = None
    if handover and not loop.take_over(state):
        raise Unsolvable(f"at the design on the next mesh, {j.failure}")
    run = Run(
        task,
        j,
        feasible,
        options,
        loop,
        state,
        team,
        progress,
        recorder,
        solver,
        w,
        moved,
        given.gamma is None and not given.path,
        began,
        scalars,
    )
    if handover or not saved:
        run.store(None if handover else 0)
    elif stale:
        run.renew()
    return run


def _view(task: Posed, given: Options, h: float | None, resources: ExitStack) -> View:
    controls, binary = task.controls, task.controls.binary
    space = FunctionSpace(controls.space.mesh(), "CG", 1) if controls.cellwise else controls.space
    field = resources.enter_context(closing(PhaseField(space, h, given.prices(controls.count))))
    rows = linear_rows(task.entries, binary)
    own = FeasibleSet(field, task.lower[:binary], task.upper[:binary], *rows, task.exclusive)
    fit = Fit.at(task.start[binary:], task.lower[binary:], task.upper[binary:])
    if not controls.cellwise:
        return View(own, fit)
    return CellView(own, fit, resources.enter_context(closing(CellMeans(field, controls.space))))


def _subproblem_solver(
    team: Team, feasible: FeasibleSet, w: Array, options: Options, resources: ExitStack
) -> tuple[SubproblemSolver, str]:
    field = feasible.field
    with team.together():
        template = Subproblem(field.K, field.M, feasible.around(w, options.norm), w, 0.0, 0.0)
        return choose(template, field.dim, options, resources)


def _recorder(
    task: Posed,
    feasible: FeasibleSet,
    given: Options,
    scalars: list[Any],
    rung: Rung | None,
    resources: ExitStack,
) -> Recorder:
    j, nonlinear = task.j, task.nonlinear
    if not given.checkpoint:
        return Recorder(j.team, None, None)
    controls, kind = j.controls, "cells" if j.controls.cellwise else "nodes"
    problem = {
        "controls": [
            [*task.lower[part], *task.upper[part]] if k in controls.scalars else kind
            for k, part in enumerate(controls.parts)
        ],
        "fingerprint": j.fingerprint(),
        "scale": j.factor,
        "identity": identity(j, scalars),
        "nonlinear": [a.tolist() for a in (nonlinear.limits, nonlinear.signs, nonlinear.equality)],
        "ladder": rung and {**rung.plan, "depth": rung.depth, "h": feasible.field.h},
    }
    with j.team.together():
        mesh = rung.mesh if rung and rung.depth else None
        checkpoint = Checkpoint(given.checkpoint, given, feasible, problem, mesh)
    return Recorder(j.team, resources.enter_context(closing(checkpoint)), None)


def _with_series(
    recorder: Recorder, given: Options, feasible: FeasibleSet, append: bool
) -> Recorder:
    series = None
    with recorder.team.together():
        if given.paraview and recorder.team.members.root:
            series = Series(given.paraview, feasible.field, append)
    return replace(recorder, series=series)
