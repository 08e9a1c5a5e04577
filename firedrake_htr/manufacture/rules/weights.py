"""How the shape stage keeps to the rules of a process: by a term whose weight rises in steps.

The homotopy's layout keeps them already, to about a cell. No mesh represents them exactly, so a
weight that is higher than it need be would tie the boundary to the cells.
"""

from __future__ import annotations

from .probing import Miss

#: At first, a miss of one cell feels this many times the mean force on the boundary.
FIRST_WEIGHT = 10.0
#: The most times that the weight rises.
RISES = 3
#: The miss at the worst place, in cells, that is small enough. Each rule has one for the mean.
WORST = 0.5
#: A rule is broken where it is missed by this many cells.
BROKEN = 0.75
#: The least width, in cells, under an overhang. A support that carries no load would else thin
#: until it tears.
SUPPORT = 1.5


def first_weight(pressure: float, price: float, h: float) -> float:
    """`pressure` is the mean of |∇j| on the boundary, and `price` that of its length."""
    return FIRST_WEIGHT * (pressure + price / (4 * h)) / h


def are_missed(misses: list[Miss], h: float) -> bool:
    return any(miss.worst > WORST * h or miss.mean > miss.rule.tolerance * h for miss in misses)


def broken(misses: list[Miss], h: float) -> list[Miss]:
    return [miss for miss in misses if miss.worst > BROKEN * h]
