"""Noticing a material law under which grey acts as solid, in a misfit.

A misfit is the square of what is left unexplained, so its root tells a design's effect. The effect
of a fill t is taken to be kt/(1 + (k − 1)t), as it is for a conductor. k = 1 is in proportion, and
a larger k saturates. The objects that are found under such a law are too small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..algebra.parallel import Array
from .misfit import EXPLAINED, best_blank
from .stages import Stages

#: From this k on, half a fill has 60% of the effect, and objects come out a tenth too small.
SATURATED = 1.5
#: The factor within which two fills must give the same k. It keeps the advice from a j that is no
#: misfit, such as the power that passes a silencer.
AGREE = 1.5


@dataclass(frozen=True)
class Saturation:
    """Of one binary field, or with −1 of any. If `inverted`, the objects are holes."""

    field: int
    k: float
    inverted: bool


def saturations(stages: Stages) -> list[Saturation] | None:
    """The fields whose law saturates, at up to three solves each. None if this run cannot tell."""
    if not (blank := best_blank(stages)) or len(stages.shapes.rhs):
        return None
    (name, blank_j), point, field, merit = blank, stages.unrounded, stages.field, stages.merit
    base, setting = stages.blank.designs[name], point.setting
    if stages.shapes.uniform(point.w):
        k = _of_a_faint_field(stages, base, blank_j)
        return [Saturation(-1, k, name == "full")] if k > SATURATED else None
    if point.j > EXPLAINED * blank_j:
        return None
    found = []
    for number in range(field.count):
        objects = (point.w - base) * (np.arange(len(base)) % field.count == number)
        if field.ranks.max(np.abs(objects)) < 0.5:
            continue
        without = merit.value(point.w - objects, setting) if field.count > 1 else blank_j
        if without is None or point.j >= EXPLAINED * without:
            continue
        k = _fitted(0.5, merit.value(point.w - objects / 2, setting), without, point.j)
        if k <= SATURATED:
            continue
        # Any j gives some k at one fill. Only a misfit under such a law gives it at another too.
        again = _fitted(0.25, merit.value(point.w - 0.75 * objects, setting), without, point.j)
        if 1 / AGREE < again / k < AGREE:
            found.append(Saturation(number, k, name == "full"))
    return found


def _fitted(fill: float, j: float | None, without: float, whole: float) -> float:
    """k, from j at this fill of the objects, without them and with them; 0 if no k gives that."""
    if j is None or not whole < j < without:
        return 0.0
    return (1 - fill) / fill * (math.sqrt((without - whole) / (j - whole)) - 1)


def _of_a_faint_field(stages: Stages, base: Array, blank_j: float) -> float:
    """k, if a level explained the data with a field too faint to leave a shape, and else 0."""
    shapes, merit, setting = stages.shapes, stages.merit, stages.unrounded.setting
    ends = {record.level: merit.j.sense * record.j for record in stages.log.history}
    for number, level in reversed(list(enumerate(stages.log.levels))):
        if level.stage != "homotopy" or not 0 <= ends[number] < EXPLAINED * blank_j:
            continue
        faint = level.last_design.dat.data_ro.ravel() - base
        height = shapes.field.ranks.max(np.abs(faint) / np.where(shapes.fixed, 1, shapes.span))
        if 0 < height < 0.5 and (solid := merit.value(base + faint / height, setting)) is not None:
            gain = (1 + math.sqrt(abs(solid) / blank_j)) / (1 - math.sqrt(ends[number] / blank_j))
            return (1 - height) / (height * max(gain - 1, 0.01))
    return 0.0
