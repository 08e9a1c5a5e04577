"""What a run needs to know when its mesh is one of several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..algebra.parallel import Array
from ..geometry.phase_field import PhaseField
from ..output.encoding import Saved
from ..tape.objective import Objective


@dataclass(frozen=True, eq=False)
class Rung:
    """`mesh` has the user's cells, halved `depth` times. `plan` names the ladder.

    `h` is the size of the control's finest cells. On the first mesh it is not known before `build`.
    """

    mesh: Any
    depth: int
    h: float | None
    plan: dict[str, Any]

    @property
    def last(self) -> bool:
        return bool(self.depth == self.plan["refinements"])


@dataclass(frozen=True, eq=False)
class Handover:
    """The run on the mesh before. `first` has j's scalars before any callback changed them."""

    saved: Saved
    field: PhaseField
    first: list[list[float]]
    carry: Callable[[Array], Array]

    def onto(self, field: PhaseField) -> Saved:
        saved, fit = self.saved, self.saved.fit
        fit = fit.held(fit.following(saved.state.point.w, self.field.ranks))
        return replace(saved, state=saved.state.carried(self.field, field, self.carry), fit=fit)


def keep_changes(j: Objective, first: list[Any], latest: list[Any]) -> list[list[float]]:
    """Repeat in a new j what a callback did to the scalars of another. Return them as before it."""
    own = j.parameters.scalars()
    if j.team.any(list(map(len, own)) != list(map(len, first))):
        return own
    triples = list(zip(own, first, latest, strict=True))
    j.parameters.restore([now if then == last else last for now, then, last in triples])
    return [now if then == last else then for now, then, last in triples]
