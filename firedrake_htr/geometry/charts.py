"""A hull's free sheets, divided into charts that each lie flat with little distortion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from ..algebra.arrays import Array, Indices, Mask
from .hull import Hull, laplacian, sides_of
from .nearest import area_vectors

#: The most that a chart's scale varies by, as a factor on lengths.
DISTORTION = 3.0
#: The share of its area, at either end of its scales, that does not count for that.
OUTLYING = 0.005


class Unfit(Exception):
    """This try at a solid has failed, for a reason and at any `places` that are known."""

    def __init__(self, reason: str, places: ArrayLike = ()) -> None:
        self.places: Array = np.reshape(places, (-1, 3))
        where = f" at {self.places[0].round(3).tolist()}" if len(self.places) else ""
        super().__init__(reason + where)


@dataclass(frozen=True, eq=False)
class Chart:
    """Some of a hull's triangles, their points in order, and those points' places in the plane."""

    triangles: Indices
    nodes: Indices
    places: Array

    def at(self, points: Indices) -> Array:
        return self.places[np.searchsorted(self.nodes, points)]


def charts(coarse: Hull, fine: Hull, radius: float, rng: np.random.Generator) -> list[Chart]:
    """The cells of a Voronoi diagram, which gets another seed in each that makes no chart.

    Args:
        coarse: the hull that has the seeds.
        fine: that one subdivided, and faired.
        radius: the furthest that a point is from its seed.
        rng: picks the first seeds.
    """
    piece, found = coarse.connected(coarse.sheets), []
    for number in np.unique(piece[coarse.sheets < 0]):
        found += _charts_of(coarse, fine, np.flatnonzero(piece == number), radius, rng)
    return found


def _charts_of(
    coarse: Hull, fine: Hull, own: Indices, radius: float, rng: np.random.Generator
) -> list[Chart]:
    nodes, corners = np.unique(coarse.triangles[own], return_inverse=True)
    a, b = np.unique(np.sort(sides_of(corners), axis=1), axis=0).T
    lengths = np.linalg.norm(fine.points[nodes[a]] - fine.points[nodes[b]], axis=1)
    graph = scipy.sparse.csr_array((lengths, (a, b)), (len(nodes), len(nodes)))
    children, seeds = (4 * own[:, None] + np.arange(4)).ravel(), [int(rng.integers(len(nodes)))]
    known: dict[bytes, Chart | None] = {}

    def chart_of(triangles: Indices) -> Chart | None:
        if (key := triangles.tobytes()) not in known:
            known[key] = _flattened(fine, triangles)
        return known[key]

    while True:
        distances, _, nearest = dijkstra(graph, False, seeds, True, min_only=True)
        labels = nearest[corners]
        most = np.where(labels[:, 1] == labels[:, 2], labels[:, 1], labels[:, 0])
        labels = np.column_stack([labels, most]).ravel()
        cells = {seed: children[labels == seed] for seed in seeds}
        more = []
        for seed, triangles in cells.items():
            furthest = int(np.argmax(np.where(nearest == seed, distances, -1)))
            if distances[furthest] > radius or not chart_of(triangles):
                more.append(furthest)
        if not more:
            return [chart for chart in map(chart_of, cells.values()) if chart]
        if stuck := sorted(set(more) & set(seeds)):
            raise Unfit("its surface is crumpled", fine.points[nodes[stuck]])
        for point in sorted(
            more, key=lambda k: -distances[k]
        ):  # Neighbours may share a far corner.
            near = dijkstra(graph, False, point, limit=0.7 * distances[point])
            if np.isinf(near[seeds]).all():
                seeds.append(point)


def _flattened(hull: Hull, triangles: Indices) -> Chart | None:
    """By Lévy, Petitjean, Ray and Maillot's least squares conformal map, if that is good."""
    nodes, corners = np.unique(hull.triangles[triangles], return_inverse=True)
    x, count, sides = hull.points[nodes], len(nodes), sides_of(corners)
    rim = sides[~np.isin(sides @ [count, 1], sides @ [1, count])]
    if not len(rim) or len(np.unique(rim[:, 0])) < len(rim):
        return None
    turning = scipy.sparse.csr_array((np.full(len(rim), 0.5j), tuple(rim.T)), (count, count))
    matrix = laplacian(x, corners)[0] + turning - turning.T
    first = rim[0, 0]
    for _ in range(2):
        first, second = rim[np.linalg.norm(x[rim[:, 0]] - x[first], axis=1).argmax(), 0], first
    z, free = np.eye(1, count, first, complex)[0], np.delete(np.arange(count), [first, second])
    z[free] = spsolve(scipy.sparse.csc_array(matrix[free][:, free]), -(matrix @ z)[free])
    areas = np.linalg.norm(area_vectors(x[corners]), axis=1)
    flat = (
        np.conj(z[corners[:, 1]] - z[corners[:, 0]]) * (z[corners[:, 2]] - z[corners[:, 0]])
    ).imag
    if not (np.isfinite(flat).all() and flat.sum() > 0):
        return None
    scales = flat / np.maximum(areas, 1e-300)
    least, low, high = np.quantile(
        scales, [1e-4, OUTLYING, 1 - OUTLYING], weights=areas, method="inverted_cdf"
    )
    places = np.column_stack([z.real, z.imag]) * np.sqrt(2 * areas.sum() / flat.sum())
    if high > DISTORTION**2 * low or least < 0.1 * low or crossing(places[rim]).any():
        return None
    places -= places.mean(axis=0)
    along = np.linalg.eigh(places.T @ places)[1][:, 1]
    return Chart(triangles, nodes, places @ np.column_stack([along, along[::-1] * [-1, 1]]))


def crossing(segments: Array) -> Mask:
    """Those in the plane that cross another. They may share their ends."""
    normals, found = area_vectors(segments), np.zeros(len(segments), bool)
    squares = (normals**2).sum(axis=1)
    pairs = KDTree(segments.mean(axis=1)).query_pairs(squares.max() ** 0.5, output_type="ndarray")

    def straddles(a: Indices, b: Indices) -> Mask:
        heights = np.einsum("pia,pa->pi", segments[b] - segments[a, :1], normals[a])
        return heights.prod(axis=1) < -1e-12 * squares[a] ** 2

    found[pairs[straddles(pairs[:, 0], pairs[:, 1]) & straddles(pairs[:, 1], pairs[:, 0])]] = True
    return found
