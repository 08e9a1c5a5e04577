"""Questions about a place, for the ranks whose points are near it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..levelset.search import tree_of


class Boxes:
    """The box around each rank's points."""

    def __init__(self, points: Array, ranks: Ranks) -> None:
        self._ranks = ranks
        own = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        self._boxes = ranks.comm.allgather(own)

    def gaps(self, places: Array) -> Array:
        """[place, rank]: the distance to that box."""
        beyond = (np.maximum(low - places, places - high).clip(0) for low, high in self._boxes)
        return np.column_stack([np.linalg.norm(each, axis=1) for each in beyond])

    def ask(
        self, questions: Array, whom: Mask, answer: Callable[[Array], Array]
    ) -> list[tuple[Indices, Array]]:
        """For each rank: the rows that `whom` has chosen for it, and its answers to them."""
        comm, chosen = self._ranks.comm, [np.flatnonzero(column) for column in whom.T]
        asked = comm.alltoall([questions[rows] for rows in chosen])
        return list(zip(chosen, comm.alltoall([*map(answer, asked)]), strict=True))


class Cloud:
    """The points of all ranks, each with a row of values."""

    def __init__(self, points: Array, values: Array, ranks: Ranks) -> None:
        self._boxes, self._tree = Boxes(points, ranks), tree_of(points)
        self._values = np.vstack([values, np.zeros(values.shape[1])])

    def nearest(self, places: Array, count: int = 1) -> tuple[Array, Array]:
        """[place, k]: the distances and the values. Where there are too few, they are ∞ and 0."""

        def answer(places: Array) -> Array:
            distances, near = self._tree.query(places, range(1, count + 1))
            return np.concatenate([distances[..., None], self._values[near]], axis=2)

        gaps = self._boxes.gaps(places)
        first = gaps.argmin(axis=1)[:, None] == np.arange(gaps.shape[1])
        found = np.empty((len(places), count, 1 + self._values.shape[1]))
        for rows, answers in self._boxes.ask(places, first, answer):
            found[rows] = answers
        for rows, answers in self._boxes.ask(places, ~first & (gaps < found[:, -1:, 0]), answer):
            both = np.concatenate([found[rows], answers], axis=1)
            order = np.argsort(both[..., :1], axis=1, kind="stable")[:, :count]
            found[rows] = np.take_along_axis(both, order, axis=1)
        return found[..., 0], found[..., 1:]

    def distances(self, places: Array) -> Array:
        return self.nearest(places)[0][:, 0]
