"""What can be built layer upon layer, after Langelaar's filter for additive manufacturing.

The arrays are those of `Layers`. Least and largest values are taken exactly, so that nothing can
grow out of nothing. Their derivatives are shared among the values that nearly tie.
"""

from __future__ import annotations

import functools

import numpy as np

from ...algebra.parallel import Array
from .rule import Pull

#: Values that differ by about this much share a derivative. With 0.05 the steps gain too little
#: of what it foresees, and a printed beam stays grey.
TIE = 0.015


def supported(x: Array, spread: float = 0.0) -> tuple[Array, Pull]:
    """x, but nowhere more than the most within a cone below.

    The cone widens by `spread` points in each layer. The first layer stands on the floor.
    """
    spread = min(spread, sum(x.shape[1:-1]))  # By then it reaches across a whole layer.
    widenings = np.diff(np.rint(spread * np.arange(len(x))).astype(int))

    def pull(derivative: Array) -> Array:
        pulled = derivative.copy()
        for k, (share, *spreads) in reversed(list(enumerate(shares(), start=1))):
            pulled[k] -= (below := share * pulled[k])
            for each in spreads:
                below = _gathered(each * below)
            pulled[k - 1] += below
        return pulled

    @functools.cache
    def shares() -> list[list[Array]]:
        """For each layer, that of its support, and those of the neighbours at each widening.

        They come from a smooth minimum, so that a chain of equal values shares alike.
        """
        soft, found = x[0], []
        for layer, count in zip(x[1:], widenings, strict=True):
            spreads: list[Array] = []
            for _ in range(count):
                soft = (near := _beside(soft)).max(axis=0)
                weights = np.exp((near - soft) / TIE)
                spreads.insert(0, weights / weights.sum(axis=0))
            support, soft = soft, -TIE * np.logaddexp(-soft / TIE, -layer / TIE)
            found.append([each[..., None] for each in (np.exp((soft - support) / TIE), *spreads)])
        return found

    w = x.copy()
    for k, count in enumerate(widenings, start=1):
        support = w[k - 1]
        for _ in range(count):
            support = _beside(support).max(axis=0)
        np.minimum(x[k], support, out=w[k])
    return w, pull


def _shifts(axes: int) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """For each neighbour along each axis: the points that have it, and those neighbours."""
    first, last = slice(None, -1), slice(1, None)
    return [
        ((*[slice(None)] * axis, own), (*[slice(None)] * axis, other))
        for axis in range(axes)
        for own, other in ((first, last), (last, first))
    ]


def _beside(layer: Array) -> Array:
    """Each point's own value and its neighbours', along a new first axis."""
    shifts = _shifts(layer.ndim - 1)
    found = np.full((1 + len(shifts), *layer.shape), -np.inf)
    found[0] = layer
    for part, (own, other) in zip(found[1:], shifts, strict=True):
        part[own] = layer[other]
    return found


def _gathered(parts: Array) -> Array:
    """The transpose of `_beside`."""
    total = parts[0]
    for part, (own, other) in zip(parts[1:], _shifts(len(parts) // 2), strict=True):
        total[other] += part[own]
    return total
