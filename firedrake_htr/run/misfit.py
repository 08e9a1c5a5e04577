"""Telling whether j is a misfit of data, and whether γ suits it. docs/inverse.md has the reasons.

A misfit is positive, and a good design leaves little of the j that a blank design has.
"""

from __future__ import annotations

import math

from .stages import Stages

#: A design has explained the data if it leaves under this share of the blank design's j.
EXPLAINED = 0.2
#: γ is small enough once the boundary costs this share of √(j × what the shape takes off j).
BALANCE = 0.12
#: Least squares are flat where they fit. Towards the blank design, a misfit's slope is under this
#: share of what the shape gains. Misfits were found to have 0.07 at most, and structures 0.6.
FLAT = 0.1


def is_fitted(stages: Stages) -> bool:
    """Whether j is a misfit that the finished shape explains, and γ alone regularises it."""
    if stages.options.sizes or not best_blank(stages):
        return False
    # Under a budget the empty design is the only feasible one, and any structure dwarfs its j.
    blank, point = stages.blank, stages.unrounded
    name = min(blank.designs, key=lambda name: blank.j(name, point.setting))
    slope = stages.field.ranks.dot(point.dj, point.w - blank.designs[name])
    return abs(slope) < FLAT * (blank.j(name, point.setting) - point.j)


def best_blank(stages: Stages) -> tuple[str, float] | None:
    """The name and the j of the better feasible blank design, if j may be a misfit."""
    if not stages.shape:
        return None
    point = stages.unrounded
    values = stages.blank.alternatives(point)
    if name := stages.shapes.uniform(point.w):
        values[name] = point.j
    best = min(values.items(), key=lambda item: item[1], default=None)
    return best if best and 0 <= point.j <= best[1] and best[1] > 0 else None


def imbalance(cost: float, j: float, blank_j: float) -> float:
    """The boundary's cost over what the balance allows. Above 1, γ is too large."""
    return cost / (BALANCE * math.sqrt(j * max(blank_j - j, 0)) or 1e-300)
