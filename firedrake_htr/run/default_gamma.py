"""The γ of a user who gives none.

It begins as a share of j's variation at a grey design, where j may be dozens of times what it will
be. After each level of the homotopy it falls, if need be, to a share of what the design is worth.
`options.py` has the two shares.
"""

from __future__ import annotations

import math

import numpy as np

from ..objective.merit import Merit
from ..objective.point import Point
from ..options import WORTH_SHARE
from ..tape.objective import Objective
from .stages import Stages

#: A PDE's j varies far more at a grey design than at a good one, and the first γ allows for that.
#: A volume that is minimised under a limit varies alike everywhere, so it gets this factor.
MEASURE = 10.0
#: The most times that γ is halved. It goes by halves, so that like runs end with the same value.
HALVINGS = 12


def is_a_measure(j: Objective) -> bool:
    """Whether j takes no solve and a limit does. It is then worth the same at every design."""
    return len(j.parameters.members) > 1 and j.is_explicit


def first_variation(merit: Merit, start: Point) -> float:
    """∫|∇j| dx at the most undecided design, so that γ, and the answer, ignore the start."""
    control_map, feasible = merit.control_map, merit.control_map.feasible
    ranks, span = feasible.field.ranks, feasible.upper - feasible.lower
    movable = span > 0 if ranks.count(span > 0) else np.ones(len(span), dtype=bool)
    at_start = ranks.sum(np.abs(start.dj[movable]))

    def at(share: float) -> float:
        w = feasible.undecided(share)
        if ranks.max(np.abs(w - start.w)) <= 1e-9:
            return at_start
        dj = merit.j.derivative(control_map.controls(w, start.scalars))
        if dj is None:
            return 0.0
        return ranks.sum(np.abs(control_map.pull(w, start.scalars, dj)[movable]))

    variation = at(0.5)
    if variation <= 1e-8 * max(at_start, 1e-6 * abs(start.j)):  # j is flat there, or it failed.
        variation = max(at_start, at(0.25))
    if variation == 0:
        raise ValueError(
            "j does not depend on the control, or its derivative is zero at every design tried. "
            "Check the functional; if it is right, set gamma."
        )
    return variation * (MEASURE if is_a_measure(merit.j) else 1.0)


def next_gamma(stages: Stages, first: float) -> float:
    """The γ to go on with after a level. It is never above the first."""
    point, field, present = stages.point, stages.field, stages.options.gamma
    if stages.blank.has_vanished(point, present):
        return present

    def halvings(worth: float) -> int:
        gamma = stages.options.smoothing * WORTH_SHARE * worth / field.length ** (field.dim - 1)
        return max(round(math.log2(first / max(gamma, first / 2**HALVINGS))), 0)

    if not halvings(stages.blank.variation(point)):  # This bound on the worth takes no solve.
        return first
    return first / 2 ** halvings(stages.blank.worth(point))
