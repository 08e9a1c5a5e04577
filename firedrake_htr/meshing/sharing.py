"""A mesh whose cells are shared out among the ranks: who gets which, and what they agree on.

Only what lies on a surface is sent to all ranks.
"""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..geometry.hull import components
from .conforming import Complex, bisected, edges_of, row_numbers, sides
from .naming import name_of

#: For each rank, about how many cells the cuts between the shares are found from.
SAMPLE = 2000


def owners(centres: Array, count: int, ranks: Ranks, chosen: Mask | bool = True) -> Indices:
    """For each cell, one of `count` compact shares, as even in the `chosen` as in the rest.

    All are halved across their longest side, again and again.
    """
    found, kinds = np.zeros(len(centres), np.intp), np.broadcast_to(chosen, len(centres))
    if count == 1:
        return found
    stride = 1 + int(ranks.add(len(centres))) // (SAMPLE * count)
    # The cuts are a hair askew, since the cells of a grid have the same coordinates by thousands.
    x = centres + 1e-6 * (centres @ np.pi ** -np.arange(centres.shape[1]))[:, None]

    def halve(own: Indices, sample: Array, sampled: Mask, count: int) -> None:
        if count == 1 or not len(sample):
            return
        half, axis = count // 2, np.ptp(sample, axis=0).argmax()
        each = (sample[sampled == kind, axis] for kind in (True, False))
        cuts = [np.quantile(some, half / count) if len(some) else np.inf for some in each]
        high = x[own, axis] > np.where(kinds[own], *cuts)
        beyond = sample[:, axis] > np.where(sampled, *cuts)
        found[own[high]] += half
        halve(own[~high], sample[~beyond], sampled[~beyond], half)
        halve(own[high], sample[beyond], sampled[beyond], count - half)

    halve(np.arange(len(x)), ranks.joined(x[::stride]), ranks.joined(kinds[::stride]), count)
    return found


def are_sides(facets: Indices, cells: Indices) -> Mask:
    """Which of these facets belong to one of the cells."""
    near = cells[np.isin(cells, facets).sum(axis=1) >= facets.shape[1]]
    return np.isin(name_of(facets), name_of(sides(near, facets.shape[1])))


def same_points(points: Array, names: Indices) -> tuple[Indices, Indices]:
    """The first of each set of copies, and each point's set. Twins across a seam are no copies."""
    _, first, name = np.unique(names, return_index=True, return_inverse=True)
    shifts = points - points[first[name]]
    sides = np.sign(shifts) * (np.abs(shifts) > 1e-9 * np.abs(points).max(initial=0))
    if not sides.any():
        return first, name
    numbers = row_numbers(np.column_stack([sides, name]))
    return np.unique(numbers, return_index=True)[1], numbers


def kinds_of(rows: Indices | Array, ranks: Ranks) -> tuple[Indices, Array]:
    """A number for each row, which equal rows share on all ranks; and the row of each number."""
    own = row_numbers(rows)
    distinct = rows[np.unique(own, return_index=True)[1]]
    every = ranks.joined(distinct)
    numbers = row_numbers(every)
    table = every[np.unique(numbers, return_index=True)[1]]
    return numbers[ranks.offset(len(distinct)) + own], table


def bounding(mesh: Complex, regions: Indices, ranks: Ranks) -> tuple[Indices, Mask]:
    """This rank's facets on walls or seams, or between regions; and which are the former."""
    every, behind = sides(mesh.cells, mesh.dim), regions.repeat(mesh.dim + 1)
    numbers = row_numbers(np.sort(every, axis=1))
    first = np.unique(numbers, return_index=True)[1]
    facets, walls = every[first], np.bincount(numbers) == 1
    between = np.bincount(numbers, behind != behind[first][numbers]) > 0
    loose, start = np.flatnonzero(walls), ranks.offset(walls.sum())
    centres, names = mesh.points[facets[loose]].mean(axis=1), name_of(mesh.names[facets[loose]])
    same = same_points(ranks.joined(centres), ranks.joined(names))[1]
    own, counts = same[start : start + len(loose)], np.bincount(same)
    totals = np.bincount(same, ranks.joined(behind[first][loose]))
    walls[loose], between[loose] = counts[own] == 1, totals[own] != 2 * behind[first][loose]
    return facets[walls | between], walls[walls | between]


def bisected_alike(mesh: Complex, edges: Indices, share: Array, ranks: Ranks) -> Complex:
    """An edge that one rank splits is split on all that have it, and on both sides of a seam."""
    if mesh.periodic or not ranks.serial:
        ends, share = ranks.joined(mesh.names[edges]), ranks.joined(share)
        wanted, first = np.unique(name_of(ends), return_index=True)
        every = edges_of(mesh.cells[np.isin(mesh.names, ends)[mesh.cells].sum(axis=1) > 1])
        edges = every[np.isin(name_of(mesh.names[every]), wanted)]
        like = first[np.searchsorted(wanted, name_of(mesh.names[edges]))]
        share = np.where(mesh.names[edges[:, 0]] == ends[like, 0], share[like], 1 - share[like])
    return bisected(mesh, edges, share) if len(edges) else mesh


def connected(links: Indices, count: int, common: int, ranks: Ranks) -> Indices:
    """For each node of a graph, the lowest that it is linked to, on this rank or through others.

    The first `common` of its `count` nodes are the same on every rank.
    """

    def leaders(links: Indices) -> Indices:
        numbers = components(links[:, 0], links[:, 1], count)
        return np.unique(numbers, return_index=True)[1][numbers]

    own = np.column_stack([np.arange(count), leaders(links)])
    return leaders(np.vstack([own, ranks.joined(own[:common])]))
