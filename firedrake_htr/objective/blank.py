"""The two blank designs, the empty and the full one, against which a design is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..design.shapes import Shapes
from .merit import Merit
from .point import Point, Setting
from .scalar_fit import ROUGH

#: j is flat at a node whose force could not bend a boundary to this share of the domain's size.
FLAT = 1e-3


@dataclass(eq=False)
class BlankValues:
    """j of the "empty" and the "full" design, as far as it is known, for these scalar controls."""

    j: dict[str, float] = field(default_factory=dict)
    scalars: list[float] = field(default_factory=list)


class BlankDesigns:
    """Each is solved for once, when it is first asked for."""

    def __init__(self, merit: Merit, shapes: Shapes, state: BlankValues) -> None:
        self._merit, self._shapes, self.state = merit, shapes, state
        self.designs = {"empty": shapes.feasible.lower, "full": shapes.feasible.upper}

    def forget(self) -> None:
        self.state = BlankValues()

    def note(self, name: str, j: float, setting: Setting) -> None:
        self.state = BlankValues({**self._known(setting), name: j}, setting.scalars.values.tolist())

    def j(self, name: str, setting: Setting) -> float:
        """Whatever the constraints say of that design. It is infinite if it cannot be had."""
        if name not in self._known(setting):
            w = self.designs[name]
            point = None if self._shapes.feasible.overlaps(w) else self._merit.forward(w, setting)
            self.note(name, point.j if point else math.inf, setting)
        return self.state.j[name]

    def least_j(self, setting: Setting) -> float:
        return min(self.j(name, setting) for name in self.designs)

    def variation(self, point: Point) -> float:
        """∫|∇j| dx, over the free nodes."""
        return self._shapes.field.ranks.sum(np.abs(point.dj[~self._shapes.fixed]))

    def worth(self, point: Point) -> float:
        """A scale for j at a design, which a constant in j does not shift.

        It is the `variation`, which a budget keeps large. A misfit's slope vanishes as it is
        fitted, so a design is also worth what it gains over the empty and the full one. That takes
        up to two solves, which a caller saves if the variation is already large enough.
        """
        gain = self.least_j(point.setting) - point.j
        return max(self.variation(point), gain if math.isfinite(gain) else 0.0)

    def alternatives(self, point: Point) -> dict[str, float]:
        """j of those that are feasible, and are not the point's design itself."""
        if self._merit.constraints:  # The empty design has no stress, and is no use for all that.
            return {}
        feasible, ranks, w, found = self._shapes.feasible, self._shapes.field.ranks, point.w, {}
        for name, blank in self.designs.items():
            other = ranks.count(blank != w) and name != self._shapes.uniform(w)
            if other and feasible.around(blank).contains(0 * w):
                found[name] = self.j(name, point.setting)
        return {name: j for name, j in found.items() if j < math.inf}

    def has_vanished(self, point: Point, gamma: float) -> bool:
        """Whether a design is blank where j is flat, and no constraint forces it to be."""
        shapes, field, free = self._shapes, self._shapes.field, ~self._shapes.fixed
        if not shapes.uniform(point.w) or shapes.feasible.grey_nodes(point.w, 0.1):
            return False
        flat = np.abs(point.dmerit) < FLAT * gamma / field.length * field.mass
        if 2 * field.ranks.count(flat & free) <= field.ranks.count(free):
            return False
        return field.ranks.max(np.abs(shapes.feasible.undecided() - point.w)) > 1e-6

    def _known(self, setting: Setting) -> dict[str, float]:
        current = self.state.j and np.allclose(self.state.scalars, setting.scalars.values, ROUGH, 0)
        return self.state.j if current else {}
