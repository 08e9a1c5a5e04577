"""The first point of a run, and the scale of j."""

from __future__ import annotations

import warnings

import numpy as np

from ..algebra.parallel import Array
from ..algorithm.merit import Merit
from ..algorithm.state import Point
from ..algorithm.view import View
from ..options import Options
from ..tape.audit import Audit
from ..tape.objective import Objective
from .posed import Posed

#: A PDE's j varies far more at a grey design than at a good one, and the default γ allows for that.
#: A volume that is minimised under a limit varies alike everywhere, so it gets this factor.
EXPLICIT = 10.0


class Unsolvable(RuntimeError):
    """The PDE could not be solved at the design that a mesh begins with."""


def first_point(task: Posed, merit: Merit, w: Array, options: Options) -> tuple[Point, Options]:
    """Check the tape at the taped control, evaluate the feasible w, and complete the options."""
    j, view, feasible = task.j, merit.view, merit.view.feasible
    audits = [Audit(parameters, j.team) for parameters in j.parameters.members]
    comparable = any(audit.comparable for audit in audits)
    elsewhere = comparable and j.team.mesh.max(np.abs(view.seen(w) - task.start)) > 1e-9
    if not elsewhere:
        value = merit.value(w)
    elif (value := j.value(task.start)) is not None and task.nonlinear.excess(task.start) is None:
        value = None
    for audit in audits:
        audit.judge(replayed=value is not None)
    if elsewhere:
        value = merit.value(w)
    if value is None or not (point := merit.point(w)):
        raise Unsolvable(
            f"HomotopyTR cannot begin: at the start, {j.failure}\n"
            "Choose a start where the PDE can be solved, or make its solver more robust."
        )
    field = feasible.field
    if not field.ranks.count(point.dj != 0) and not feasible.grey_nodes(w):
        warnings.warn(
            "The derivative of j is zero at this binary start, so no step can leave it. "
            "A power of w is flat at 0: start from a grey design, such as the volume fraction.",
            stacklevel=2,
        )
    factor = EXPLICIT if is_a_measure(j) else 1.0
    own = Point(w, point.own_j, point.own_dj)
    return point, options.scaled(field.volume, field.dim, lambda: factor * _variation(j, view, own))


def is_a_measure(j: Objective) -> bool:
    """Whether j takes no solve and a limit does. It is then worth the same at every design."""
    return len(j.parameters.members) > 1 and j.is_explicit


def needs_guard(merit: Merit, start: Point, options: Options) -> bool:
    """Whether material that vanished might not come back.

    Without constraints, the derivative at the empty design tells: it asks for some, or not.
    """
    feasible = merit.view.feasible
    ranks, span = feasible.field.ranks, feasible.upper - feasible.lower
    if options.finish == "nodes" or len(feasible.rhs) or merit.nonlinear:
        return True
    empty = merit.point(feasible.lower) if ranks.count(start.w != feasible.lower) else start
    return not empty or ranks.sum(np.maximum(-empty.dj * span, 0)) <= merit.floor


def _variation(j: Objective, view: View, start: Point) -> float:
    """∫|∇j| dx at the most undecided design, so that γ, and the answer, ignore the start."""
    feasible = view.feasible
    ranks, span = feasible.field.ranks, feasible.upper - feasible.lower
    movable = span > 0 if ranks.count(span > 0) else np.ones(len(span), dtype=bool)

    def at(share: float) -> float:
        w = feasible.undecided(share)
        if ranks.max(np.abs(w - start.w)) <= 1e-9:
            return at_start
        dj = j.derivative(view.seen(w))
        return 0.0 if dj is None else ranks.sum(np.abs(view.pulled(w, dj)[movable]))

    at_start = ranks.sum(np.abs(start.dj[movable]))
    variation = at(0.5)
    if variation <= 1e-8 * max(at_start, 1e-6 * abs(start.j)):  # j is flat there, or it failed.
        variation = max(at_start, at(0.25))
    if variation == 0:
        raise ValueError(
            "j does not depend on the control, or its derivative is zero at every design tried. "
            "Check the functional; if it is right, set gamma."
        )
    return variation
