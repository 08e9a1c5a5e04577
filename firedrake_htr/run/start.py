"""The beginning of a run: from its checkpoint if it has one, and else from the user's start."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from ..objective.point import Point
from ..records import Level
from ..stages.homotopy.safeguards import needs_guard
from ..stages.homotopy.state import HomotopyState
from ..stages.shape.stage import FIRST, ShapeState
from ..tape.audit import audit
from .default_gamma import first_variation, is_a_measure
from .recorder import Recorder
from .resume import resumed
from .run import Run
from .setup import Setup
from .stages import Stages, States


class Unsolvable(RuntimeError):
    """The PDE could not be solved at the design that a mesh begins with."""


def open_run(setup: Setup, recorder: Recorder) -> Run:
    found = resumed(setup, recorder.checkpoint)
    recorder = recorder.with_series(setup, append=found is not None)
    setup.announce(
        f"HomotopyTR on {setup.shapes.field.nodes} nodes, with the {setup.given.model} model."
    )
    if not found:
        with setup.team.together():
            if recorder.checkpoint and setup.team.members.root:
                recorder.checkpoint.remove_leftovers()
        return _new_run(setup, recorder)
    saved = found.saved
    setup.add_costs(saved.counts, saved.times)
    setup.progress.say(f"Resuming after iteration {len(saved.stages.log.history)}.")
    setup.progress.settings(setup.given, found.options)
    run = Run(setup, recorder, setup.stages(found.options, saved.stages), saved.changes)
    # A script may now name the value of γ that its checkpoint had reached.
    run.first_gamma = None if setup.given.gamma else saved.first_gamma
    if found.j_has_changed:
        run.renew()
    return run


def _new_run(setup: Setup, recorder: Recorder) -> Run:
    merit, field = setup.merit, setup.shapes.field
    if setup.start_was_moved:
        setup.progress.say("The start was infeasible: moved to the nearest feasible design.")
    point = _first_point(setup)
    options = setup.options.scaled(field.volume, field.dim, lambda: first_variation(merit, point))
    setup.progress.settings(setup.given, options)

    stages = setup.stages(options, States(HomotopyState.at(point, options)))
    stages.homotopy.move_to(stages.merit.lagrangian.rescale(point))
    stages.homotopy.state.guarded = needs_guard(stages.merit, stages.blank, stages.point, options)
    if setup.given_part:
        stages = _from_a_part(setup, stages)
    run = Run(setup, recorder, stages)
    if setup.given.gamma is None and options.finish != "nodes" and not is_a_measure(merit.j):
        run.first_gamma = options.gamma
    run.store(frame=0)
    return run


def _from_a_part(setup: Setup, stages: Stages) -> Stages:
    """There is no homotopy. The part's stage follows at once if it is to move or to measure."""
    assert setup.given_part
    shapes, options, states = setup.shapes, stages.options, stages.states()
    direct = options.only_measures or (options.finish == "part" and not setup.refinements)
    cut = shapes.cut(setup.given_part.phi)
    cut = cut if direct else shapes.feasible_near(cut, shapes.feasible.equality) or cut
    if not (point := stages.merit.calibrated(shapes.design(cut), stages.point.setting)):
        raise Unsolvable(
            f"HomotopyTR cannot begin: for the option start, {setup.problem.j.failure}"
        )
    point, none = stages.merit.lagrangian.rescale(point), np.zeros(len(shapes.rhs))
    w, eps = shapes.field.function(point.w), shapes.field.h
    states.log.levels.append(Level(eps, 0, 0, 0.0, 0.0, none.tolist(), False, w, w))
    homotopy = replace(states.homotopy, eps=eps, finished=True, between_levels=True)
    shape = ShapeState(cut.phi, point, FIRST, none)
    stages = setup.stages(options, replace(states, homotopy=homotopy, shape=shape))
    assert stages.shape
    stages.shape.begin_penalties()
    if direct and options.finish != "draft":
        stages.begin_part(priced=bool(setup.given.gamma), given=True)
    return stages


def _first_point(setup: Setup) -> Point:
    """Check that the tape repeats what the script computed, and solve at the feasible start."""
    merit, w, j = setup.merit, setup.start, setup.problem.j
    audit(j)
    if not (point := merit.calibrated(w, setup.setting)):
        raise Unsolvable(
            f"HomotopyTR cannot begin: at the start, {j.failure}\n"
            "Choose a start where the PDE can be solved, or make its solver more robust."
        )
    if not j.team.mesh.count(point.dmerit != 0) and not setup.shapes.feasible.grey_nodes(w):
        warnings.warn(
            "The derivative of j is zero at this binary start, so no step can leave it. "
            "A power of w is flat at 0: start from a grey design, such as the volume fraction.",
            stacklevel=2,
        )
    return point
