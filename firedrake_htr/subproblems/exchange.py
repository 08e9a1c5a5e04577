"""Unknowns in which a limit on the sum of the fields at each node is a bound.

Where one field has more to give than there is room, its unknown becomes the sum. The others then
grow at its expense, so that materials can change places in one step.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..algebra.matrices import LowRank, Matrix, from_rows
from ..algebra.parallel import Array, Mask
from .interface import Step, Subproblem

Solve = Callable[[Subproblem, Step | None], Step]


def with_room(
    solve: Solve, problem: Subproblem, guess: Step | None, members: Mask, room: Array
) -> Step:
    """A step whose entries for the `members` add up to at most the `room` at each node.

    `members` has a row for each node. The steps that are open are a box within that set, which
    holds every direction that is feasible at zero. The radius applies to the new unknowns.
    """
    region, count = problem.region, members.shape[1]
    pivots, others, lower, upper = _box(
        region.lower.reshape(-1, count), region.upper.reshape(-1, count), members, room
    )

    growing = np.flatnonzero(others)
    paying = growing // count * count + pivots.argmax(axis=1)[growing // count]

    def step_of(x: Array, sign: float = 1.0) -> Array:
        x = x.reshape(-1, count)
        return (x - sign * pivots * (x * others).sum(axis=1, keepdims=True)).ravel()

    def pulled(rows: Array) -> Array:
        rows = rows.copy()
        rows[..., growing] -= rows[..., paying]
        return rows

    blocks = np.eye(count) - 1.0 * pivots[:, :, None] * others[:, None, :]
    first, nodes = problem.K.mat.getOwnershipRange()[0] // count, np.arange(len(room) + 1)
    shape = len(problem.linear), problem.K.mat.getSize()[1]
    rows = scipy.sparse.bsr_array((blocks, first + nodes[:-1], nodes), shape=shape)
    change = from_rows(rows.tocsr(), region.ranks)
    hessian = problem.K.scaled(problem.stiffness, problem.shift * region.mass)
    K, M = (Matrix(mat.ptap(change), region.ranks) for mat in (hessian, problem.M.mat))
    change.destroy()
    hessian.destroy()
    low_rank = problem.low_rank
    with closing(K), closing(M):
        posed = Subproblem(
            K,
            M,
            replace(region, lower=lower.ravel(), upper=upper.ravel(), rows=pulled(region.rows)),
            pulled(problem.linear),
            1.0,
            problem.well,
            0.0,
            low_rank and LowRank(pulled(low_rank.vectors), low_rank.weights),
        )
        if guess:
            guess = replace(guess, d=np.clip(step_of(guess.d, -1), lower.ravel(), upper.ravel()))
        step = solve(posed, guess)
    return replace(step, d=np.clip(step_of(step.d), region.lower, region.upper))


def _box(lower: Array, upper: Array, members: Mask, room: Array) -> tuple[Mask, Mask, Array, Array]:
    """Which unknowns are sums, which grow at their fields' expense, and the new bounds."""
    members, room = members & (lower < upper), room[:, None]
    crowded = (upper * members).sum(axis=1, keepdims=True) > room + 1e-12
    stock = np.where(members, -lower, -1.0)
    most, sharers = stock.max(axis=1, keepdims=True), np.maximum(members.sum(axis=1)[:, None], 1)
    exchanged = crowded & (most >= room) & (sharers > 1)
    pivots = exchanged & (np.arange(lower.shape[1]) == stock.argmax(axis=1)[:, None])
    others = exchanged & members & ~pivots
    share = np.where(exchanged, most, room) / sharers
    # What the others and the room give up must fit under the pivot's own upper bound.
    freed = room - (lower * others).sum(axis=1, keepdims=True)
    space = (upper * pivots).sum(axis=1, keepdims=True)
    part = np.divide(space, freed, out=np.ones_like(room), where=freed > space + 1e-12)
    new_lower = np.select([pivots, others], [-share, part * lower], lower)
    new_upper = np.select(
        [pivots, crowded & members], [part * room, np.minimum(upper, share)], upper
    )
    return pivots, others, new_lower, new_upper
