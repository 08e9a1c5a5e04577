"""Changes to the paper's subproblem that keep a design from losing material for good.

A material law such as w³ is flat at 0, so material that a step removes may never come back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.parallel import Array
from ...design.feasible import FeasibleSet
from ...levelset.phase_field import PhaseField
from ...objective.blank import BlankDesigns
from ...objective.merit import Merit
from ...objective.point import Point
from ...options import Options
from ...subproblems.interface import Subproblem
from ..stage import Workspace
from .state import HomotopyState

#: The share of the undecided design that the first level keeps everywhere. Without this guard, or
#: without the second try, force inverters vanish.
KEPT = 0.3
#: The share of γ that a second try begins with.
RELIEF = 1 / 16


def needs_guard(merit: Merit, blank: BlankDesigns, start: Point, options: Options) -> bool:
    """Whether material that vanished might not come back.

    Without constraints, the derivative at the empty design tells: it asks for some, or not. A
    needless guard costs the hidden source a seventh more solves.
    """
    feasible = merit.control_map.feasible
    ranks, span = feasible.field.ranks, feasible.upper - feasible.lower
    if options.finish == "nodes" or len(feasible.rhs) or merit.constraints:
        return True
    is_empty = not ranks.count(start.w != feasible.lower)
    empty = start if is_empty else merit.point(feasible.lower, start.setting)
    if not empty:
        return True
    blank.note("empty", empty.j, empty.setting)
    return ranks.sum(np.maximum(-empty.dj * span, 0)) <= merit.least_variation


def guarded(problem: Subproblem, work: Workspace, state: HomotopyState) -> Subproblem:
    """The subproblem with the safeguards that this level needs."""
    field = work.shapes.field
    resolved = state.resolved_ends(field)
    if state.guarded and _is_first_of_several(work.options, field, state.eps):
        problem = _keeping_material(problem, work.shapes.feasible, state.point.w)
    if resolved and state.convex and not field.resolves(state.eps):
        problem = _keeping_budgets(problem, resolved[-1].multipliers)
    return problem


def _is_first_of_several(options: Options, field: PhaseField, eps: float) -> bool:
    """Whether this is a first level that others follow, before a shape stage."""
    following = eps / options.eps_factor
    more = following >= options.eps_min if options.eps_min else not field.is_narrow(eps)
    return options.finish != "nodes" and eps == options.eps0 and more


def _keeping_material(problem: Subproblem, feasible: FeasibleSet, w: Array) -> Subproblem:
    """The subproblem in which no node falls below a share of the undecided design."""
    least = feasible.lower + KEPT * (feasible.undecided() - feasible.lower)
    return replace(problem, region=replace(problem.region, lower=np.minimum(least - w, 0)))


def _keeping_budgets(problem: Subproblem, multipliers: Array) -> Subproblem:
    """The subproblem in which a constraint that had a positive multiplier stays binding.

    Below the scale of the mesh, sharpening drops grey nodes and no node can come back. Part of a
    budget would then go unused.
    """
    region = problem.region
    held = (np.abs(region.rhs) <= 1e6 * region.tolerance) & (multipliers > 0)
    return replace(problem, region=replace(region, equality=region.equality | held))


def second_try_gamma(options: Options, eps: float) -> float:
    """After a design has vanished, γ begins low, and regains its value as ε falls."""
    return min(1.0, RELIEF * options.eps0 / eps) * options.gamma
