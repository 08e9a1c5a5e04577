"""Noticing a material law under which grey acts as solid, in a misfit.

A misfit is the square of what is left unexplained, so its root tells a design's effect. The effect
of a fill t is taken to be kt/(1 + (k − 1)t), as it is for a conductor. k = 1 is in proportion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algebra.parallel import Array
from .merit import Merit
from .shapes import Shapes
from .state import State

#: From this k on, half a fill has 60% of the effect, and objects come out a tenth too small.
SATURATED = 1.5
#: A design tells of the law only if it leaves under this share of the blank design's j.
EXPLAINED = 0.2
#: The factor within which two fills must give the same k.
AGREE = 1.5


@dataclass(frozen=True)
class Saturation:
    """Of one binary field. If `inverted`, the objects are holes, and grey acts as void."""

    field: int
    k: float
    inverted: bool


def blank_design(state: State, shapes: Shapes) -> tuple[str, float] | None:
    """The name and the j of the better of the empty and the full design, if j may be a misfit."""
    if not state.outline:
        return None
    point = state.outline.point
    values = {name: j for name, (j, _) in state.outline.rivals.items()}
    if name := shapes.uniform(point.w):
        values[name] = point.own_j
    best = min(values.items(), key=lambda item: item[1], default=None)
    return best if best and 0 <= point.own_j <= best[1] and best[1] > 0 else None


def saturations(state: State, merit: Merit, shapes: Shapes) -> list[Saturation] | None:
    """The fields whose law saturates, at up to three solves each. None if this run cannot tell."""
    if not (blank := blank_design(state, shapes)) or len(shapes.rhs) or not state.outline:
        return None
    (name, signal), point, field = blank, state.outline.point, shapes.field
    base = shapes.feasible.lower if name == "empty" else shapes.feasible.upper
    if shapes.uniform(point.w):
        k = _of_a_faint_field(state, merit, shapes, base, signal)
        return [Saturation(-1, k, name == "full")] if k > SATURATED else None
    if point.own_j > EXPLAINED * signal:
        return None
    found = []
    for number in range(field.count):
        objects = (point.w - base) * (np.arange(len(base)) % field.count == number)
        if field.ranks.max(np.abs(objects)) < 0.5:
            continue
        none = merit.value(point.w - objects) if field.count > 1 else signal
        if none is None or point.j >= EXPLAINED * none:
            continue
        k = _fitted(0.5, merit.value(point.w - objects / 2), none, point.j)
        if k <= SATURATED:
            continue
        # Any j gives some k at one fill. Only a misfit under such a law gives it at another too.
        again = _fitted(0.25, merit.value(point.w - 0.75 * objects), none, point.j)
        found += [Saturation(number, k, name == "full")] * (1 / AGREE < again / k < AGREE)
    return found


def _fitted(fill: float, j: float | None, none: float, whole: float) -> float:
    """k, from j at this fill of the objects, without them and with them; 0 if no k gives that."""
    if j is None or not whole < j < none:
        return 0.0
    return (1 - fill) / fill * (math.sqrt((none - whole) / (j - whole)) - 1)


def _of_a_faint_field(
    state: State, merit: Merit, shapes: Shapes, base: Array, signal: float
) -> float:
    """k, if a level explained the data with a field too faint to leave a shape, and else 0."""
    ends = {record.level: merit.sense * record.j for record in state.history}
    for number, level in reversed(list(enumerate(state.levels))):
        if level.stage == "homotopy" and 0 <= ends[number] < EXPLAINED * signal:
            w = level.last_design.dat.data_ro.ravel()
            height = shapes.field.ranks.max(
                np.abs(w - base) / np.where(shapes.fixed, 1, shapes.span)
            )
            if 0 < height < 0.5 and (solid := merit.value(base + (w - base) / height)) is not None:
                gain = (1 + math.sqrt(abs(solid) / signal)) / (1 - math.sqrt(ends[number] / signal))
                return (1 - height) / (height * max(gain - 1, 0.01))
    return 0.0
