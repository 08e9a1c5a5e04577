"""Names for the points of a divided mesh, on which the ranks agree without a word.

A point is named by a hash of the names of the points that it was made from. Among ten million
points, two share their 64 bits in about three meshes of a million.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra.parallel import Indices, Mask, Ranks


def name_of(parents: Indices, among: Mask | bool = True) -> Indices:
    """For each row of names, whatever their order. `among` tells the columns that count."""
    return _mixed((_mixed(parents) * among).sum(axis=-1))


def pooled(names: Indices, rows: Any, ranks: Ranks) -> tuple[Any, Indices]:
    """For each name: the row of a holder on the last rank that has one, and the holders' count.

    Each name goes to a rank of its own, so no rank sees them all.
    """
    comm = ranks.comm
    sent = [np.flatnonzero(names % comm.size == rank) for rank in range(comm.size)]
    parts = comm.alltoall([(names[some], rows[some]) for some in sent])[::-1]
    all_names, all_rows = map(np.concatenate, zip(*parts, strict=True))
    _, first, which, counts = np.unique(all_names, True, True, True)
    asked = np.split(which, np.cumsum([len(part) for part, _ in parts])[:-1])
    answers = comm.alltoall([(all_rows[first[some]], counts[some]) for some in asked[::-1]])
    back = np.argsort(np.concatenate(sent))
    found, holders = (np.concatenate(each)[back] for each in zip(*answers, strict=True))
    return found, holders


def _mixed(numbers: Indices) -> Indices:
    """Steele, Lea and Flood's SplitMix64."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z ^ (z >> np.uint64(31))).astype(np.intp)
