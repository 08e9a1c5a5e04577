"""The nearest points on some segments or triangles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..algebra.arrays import Array, Indices, Mask

#: The simplices that are tried for a point: at first, and at most.
TRIES = 6, 1536
#: From so many of its pieces' radii away, any of those that are about the nearest will do.
FAR = 3
#: A point that is straight above a simplex, and within this share of that radius, is on it.
ON = 0.02
#: Long simplices are split for the search, until they are this share of the extent of all.
PIECE = 0.03


@dataclass(frozen=True, eq=False)
class Found:
    points: Array
    distances: Array
    #: The simplex that each lies in, and its corners' weights there.
    simplices: Indices
    weights: Array


class Nearest:
    """`corners` has those of each simplex. Those that are longer than a `cell` slow the search."""

    def __init__(self, corners: Array, cell: float = np.inf) -> None:
        self.corners = corners
        longest = min(cell, PIECE * float(np.linalg.norm(np.ptp(corners, axis=(0, 1)))))
        pieces, self._whole = split(corners, longest)
        self._tree = KDTree(centres := pieces.mean(axis=1))
        self._radius = np.linalg.norm(pieces - centres[:, None], axis=2).max()

    def __call__(self, points: Array, near_enough: float = 0.0) -> Found:
        """The search for a point ends at any simplex that is `near_enough`."""
        simplices, weights = np.zeros(len(points), np.intp), np.zeros((len(points), self._count))
        left, tries = np.arange(len(points)), TRIES[0]
        while len(left) and tries <= TRIES[1]:
            doubtful = np.zeros(len(points), bool)
            for some in np.array_split(left, len(left) * tries // 100_000 + 1):
                simplices[some], weights[some], doubtful[some] = self._best(
                    points[some], tries, near_enough
                )
            left, tries = np.flatnonzero(doubtful), 4 * tries
        found = np.einsum("pi,pia->pa", weights, self.corners[simplices])
        return Found(found, np.linalg.norm(points - found, axis=1), simplices, weights)

    def signed(self, points: Array) -> Array:
        """The distances from facets that face outwards. They are negative inside."""
        found = self(points)
        heights = ((points - found.points) * facet_normals(self.corners[found.simplices])).sum(1)
        return np.copysign(found.distances, heights)

    @property
    def _count(self) -> int:
        return self.corners.shape[1]

    def _best(self, points: Array, tries: int, near_enough: float) -> tuple[Indices, Array, Mask]:
        """Of facets that are equally near, the one that the point faces tells its side."""
        reach, near = self._tree.query(points, list(range(1, min(tries, self._tree.n) + 1)))
        corners = self.corners[self._whole[near]] - points[:, None, None]
        weights = _weights(corners)
        chords = np.einsum("pki,pkia->pka", weights, corners)
        distances = np.linalg.norm(chords, axis=2)
        if self._count == points.shape[1]:
            distances -= 1e-6 * np.abs((chords * facet_normals(corners)).sum(axis=2))
        best = np.arange(len(points)), distances.argmin(axis=1)
        least, reach = distances[best], reach[:, -1]
        enough = np.where(
            least > FAR * self._radius, np.hypot(least, self._radius), least + self._radius
        )
        on_it = (least < ON * self._radius) & (weights[best] > 0).all(axis=1)
        doubtful = (
            (reach < enough)
            & ~on_it
            & (least > max(near_enough, 1e-9 * self._radius))
            & (tries < self._tree.n)
        )
        return self._whole[near][best], weights[best], doubtful


def area_vectors(corners: Array) -> Array:
    """Each facet's normal times its measure. A segment's points to its right."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    if corners.shape[-1] == 2:
        return edges[..., 0, ::-1] * [1, -1]
    return np.cross(edges[..., 0, :], edges[..., 1, :]) / 2


def facet_normals(corners: Array) -> Array:
    return unit(area_vectors(corners))


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def enclosed(corners: Array) -> float:
    """The volume within a closed surface that faces outwards."""
    centres = corners.mean(axis=1) - corners[0, 0]
    return float((centres * area_vectors(corners)).sum() / corners.shape[-1])


def pieces_of(shells: list[Array]) -> list[list[int]]:
    """Closed surfaces or loops by the piece that they bound: its outer one, and then its holes."""
    volumes = np.array(list(map(enclosed, shells)))
    pieces = [[int(k)] for k in np.argsort(volumes) if volumes[k] > 0]
    holes = np.flatnonzero(volumes <= 0)
    for piece in pieces:  # The smaller come first, so that an island takes its own holes.
        if len(holes):
            within = (
                Nearest(shells[piece[0]]).signed(np.array([shells[k][0, 0] for k in holes])) < 0
            )
            piece += holes[within].tolist()
            holes = holes[~within]
    return pieces


def _weights(corners: Array) -> Array:
    """Those of each simplex's point that is nearest to the origin."""
    sides = np.roll(corners, -1, axis=-2) - corners
    shares = np.clip(-(corners * sides).sum(-1) / np.maximum((sides**2).sum(-1), 1e-300), 0, 1)
    side = ((corners + shares[..., None] * sides) ** 2).sum(-1).argmin(-1)[..., None]
    share, numbers = np.take_along_axis(shares, side, -1), np.arange(corners.shape[-2])
    weights = (1 - share) * (numbers == side) + share * (numbers == (side + 1) % len(numbers))
    if len(numbers) == 2:
        return weights
    normal = np.cross(sides[..., 0, :], sides[..., 1, :])[..., None, :]
    areas = np.roll((np.cross(corners, sides) * normal).sum(-1), -1, axis=-1)
    within = (areas > 0).all(-1, keepdims=True)
    return np.where(within, areas / np.where(within, areas.sum(-1, keepdims=True), 1), weights)


def split(corners: Array, longest: float) -> tuple[Array, Indices]:
    """The pieces, and the simplex that each is of."""
    pieces, wholes, whole = [], [], np.arange(len(corners))
    while len(corners):
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        short = lengths.max(axis=1) <= longest
        pieces.append(corners[short])
        wholes.append(whole[short])
        corners, a = corners[~short], lengths[~short].argmax(axis=1)
        rows, b = np.arange(len(corners)), (a + 1) % corners.shape[1]
        first, second = corners.copy(), corners.copy()
        first[rows, a] = second[rows, b] = (corners[rows, a] + corners[rows, b]) / 2
        corners, whole = np.concatenate([first, second]), np.tile(whole[~short], 2)
    return np.concatenate(pieces), np.concatenate(wholes)
