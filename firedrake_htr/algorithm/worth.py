"""The default γ, which follows what the design is worth.

It begins from the slope at a grey design, where j may be dozens of times what it will be.
"""

from __future__ import annotations

import math

import numpy as np

from ..options import WORTH_SHARE
from .merit import Merit
from .shapes import Shapes
from .state import State

#: The most times that γ is halved. It goes by halves, so that like runs end with the same value.
HALVINGS = 12


def gamma_for(state: State, merit: Merit, shapes: Shapes, present: float) -> float:
    """The γ to go on with after a level. It is never above the first.

    A design is worth ∫|∇j| dx, which a budget keeps large. A misfit's slope vanishes as it is
    fitted, so a design is also worth what it gains over the empty and the full one.
    """
    first, point, field = state.first_gamma, state.point, shapes.field
    if first is None or shapes.vanished(point, present):
        return present

    def halvings(worth: float) -> int:
        gamma = WORTH_SHARE * worth / field.length ** (field.dim - 1)
        return max(round(math.log2(first / max(gamma, first / 2**HALVINGS))), 0)

    worth = field.ranks.sum(np.abs(point.own_dj[~shapes.fixed]))
    if halvings(worth):
        if state.blank_j is None:
            state.blank_j = blank_j(state, merit, shapes)
        if math.isfinite(state.blank_j):
            worth = max(worth, state.blank_j - point.own_j)
    return first / 2 ** halvings(worth)


def blank_j(state: State, merit: Merit, shapes: Shapes) -> float:
    """The lesser j of the empty and the full design, whatever the constraints say of them."""
    feasible, rivals, values = shapes.feasible, state.outline.rivals if state.outline else {}, []
    for name, w in (("empty", feasible.lower), ("full", feasible.upper)):
        if name in rivals:
            values.append(rivals[name][0])
        elif not feasible.overlaps(w) and (point := merit.measured(w, None)):
            values.append(point.own_j)
    return min(values, default=math.inf)
