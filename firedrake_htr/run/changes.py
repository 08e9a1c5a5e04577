"""Going on after a callback has changed j, as a continuation in a penalty's exponent does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..stages import rounding
from ..stages.shape.stage import FIRST
from ..tape.objective import Objective
from .stages import Stages

#: How often a run goes back to an earlier stage. A callback that never stops must not hold it.
RETURNS = 3
#: A change is large if the derivative changes by this share.
LARGE = 0.5


@dataclass(frozen=True)
class Changes:
    """How often a callback has changed j, and how often the run has gone back for a new j."""

    count: int = 0
    returns: int = 0


def renew(stages: Stages, changes: Changes, by_callback: bool) -> Changes | None:
    """Forget what is known of j, and solve again. Return None if that fails.

    If no callback has changed j, the fast replay has failed its check, and the script's j stands.
    """
    merit, old, ranks = stages.merit, stages.unrounded, stages.field.ranks
    if not (new := merit.point(old.w, merit.held(old))):
        return None
    new, ended, shape = merit.lagrangian.rescale(new), stages.at_rest, stages.shape
    stages.work.lbfgs.forget()
    stages.blank.forget()
    (shape or stages.homotopy).move_to(new)
    if shape and changes.count < RETURNS:
        shape.state.radius = FIRST

    # A sharp design can only adjust its boundary, and a large change asks for more than that.
    homotopy = stages.homotopy.state
    sharp = shape or homotopy.finished or stages.field.is_narrow(homotopy.eps)
    large = ranks.sum(np.abs(new.dmerit - old.dmerit)) > LARGE * ranks.sum(np.abs(old.dmerit))
    goes_back = changes.returns < RETURNS and bool((large and sharp) or ended)
    if goes_back and large:
        stages.restart(new)
    elif goes_back:
        stages.reopen(new, shape.state.radius if shape else FIRST)
    elif shape and stages.rounded:
        stages.rounded = rounding.rounded(shape, stages.part) or new
    if stages.part:
        stages.part.renew()
    return Changes(changes.count + by_callback, changes.returns + goes_back)


def repeat_changes(j: Objective, first: list[Any], latest: list[Any]) -> list[list[float]]:
    """Do to the Constants of a new j what a callback did to another's, from `first` to `latest`.

    Return the new j's Constants as they were before any callback.
    """
    own = j.parameters.scalars()
    if j.team.any(list(map(len, own)) != list(map(len, first))):
        return own
    triples = list(zip(own, first, latest, strict=True))
    j.parameters.restore([now if then == last else last for now, then, last in triples])
    return [now if then == last else then for now, then, last in triples]
