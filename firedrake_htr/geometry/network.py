"""The faces and the edges of a solid, fitted to a faired hull.

Each chart gets a spline surface, and each border between two faces one curve. The surfaces are
then fitted again, to those curves and to their neighbours' tangent planes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..algebra.arrays import Array, Indices, Mask
from .charts import Chart, Unfit, crossing
from .curves import (
    Curve,
    even_breaks,
    lengths_along,
    line_or_arc,
    resampled,
    spline_near,
    spline_on,
)
from .hull import Hull
from .nearest import area_vectors, unit
from .patches import SPAN, Patch, Targets, first_breaks, fitted, misses

#: In cells: the gap between an edge and its faces that is sought, and the widest that is allowed.
GAP, WIDEST_GAP = 3e-4, 1e-2
#: In cells: the distance between the points at which a surface is held to an edge.
STEP = 0.08
#: The fewest of them and the most, and the least share of a cell that an edge is fitted for.
STEPS, CLOSEST = (12, 2000), 0.02
#: The weights of an edge and of the slope across it, as the widths in cells of strips of surface.
HOLD, HOLD_SLOPE = 3e3, 0.3
#: That of an edge's end from the first fit on, as an area in cells.
HOLD_AN_END = 3.0
#: The zigzag between two charts is smoothed over this many times the surfaces' tolerance.
SEAM = 60
#: The least cosine between a surface's normals within one triangle.
FOLD = -0.5
#: Two exact faces have a corner where their border turns by more than this cosine.
CORNER = 0.85

#: It puts some points onto the exact surfaces of some numbers.
Projection = Callable[[Array, list[int]], Array]


@dataclass(eq=False)
class Border:
    """From point to point of the hull, with its first face on the left."""

    nodes: Indices
    faces: tuple[int, int]
    curve: Curve
    #: By a spline face's number, the same curve among its parameters.
    traces: dict[int, BSpline] = field(default_factory=dict)
    #: The parameters at which those faces are held to it.
    steps: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Network:
    """The faces that have `patches` come first. `labels` has each of the hull's triangles' face."""

    hull: Hull
    labels: Indices
    patches: list[Patch]
    borders: list[Border]
    #: The widest between a curve and its faces.
    gap: float

    def loops(self, face: int) -> list[list[tuple[int, bool]]]:
        """Its borders in order, with the face on their left: each number, and if it goes ahead."""
        left = [(k, x.faces[0] == face) for k, x in enumerate(self.borders) if face in x.faces]
        loops: list[list[tuple[int, bool]]] = []
        while left:
            loop = [left.pop()]
            while (end := self._end(*loop[-1])) != self._end(loop[0][0], not loop[0][1]):
                loop.append(next((k, ahead) for k, ahead in left if self._end(k, not ahead) == end))
                left.remove(loop[-1])
            loops.append(loop)
        return loops

    def _end(self, border: int, ahead: bool) -> int:
        return int(self.borders[border].nodes[-1 if ahead else 0])


def network(
    hull: Hull, charts: list[Chart], project: Projection, cells: Array, tolerance: float
) -> Network:
    """`cells` has the size of a cell at each point. A surface is within `tolerance` of them."""
    labels = len(charts) + hull.connected(hull.sheets)
    for number, chart in enumerate(charts):
        labels[chart.triangles] = number
    labels, rough = np.unique(labels, return_inverse=True)[1], []
    chains = hull.chains(labels, _corners(hull))
    ends = np.array([hull.along(chain)[[0, -1]] for chain in chains])
    bulk = [_targets(hull, chart, tolerance, cells, np.isin(chart.nodes, ends)) for chart in charts]
    for chart, points in zip(charts, bulk, strict=True):
        own = cells[chart.nodes]
        rough.append(fitted(first_breaks(points.places, own.mean()), [points], own))
    fitter = _Borders(hull, labels, charts, rough, project, cells, tolerance)
    borders = fitter.borders(chains)
    patches, gap, open_at, folded_at = [], 0.0, [], []
    for number, (chart, first, points) in enumerate(zip(charts, rough, bulk, strict=True)):
        pairs = [fitter.targets(border, number) for border in borders if number in border.faces]
        edges, slopes = ([x for x in each if x] for each in zip(*pairs, strict=True))
        targets = [points, *(Targets.joined(each) for each in (edges, slopes) if each)]
        patches.append(patch := fitted(first.breaks, targets, cells[chart.nodes], first))
        gaps = misses(patch, targets[1])
        gap = max(gap, gaps.max())
        if gaps.max() > WIDEST_GAP * cells.max():
            open_at.append(targets[1].values[gaps.argmax()])
        folded_at += list(_folds(hull, chart, patch))
    if folded_at or open_at:
        reason = "a face folds over" if folded_at else "its faces have a gap"
        raise Unfit(reason, folded_at + open_at)
    return Network(hull, labels, patches, borders, gap)


class _Borders:
    def __init__(
        self,
        hull: Hull,
        labels: Indices,
        charts: list[Chart],
        patches: list[Patch],
        project: Projection,
        cells: Array,
        tolerance: float,
    ) -> None:
        self._hull, self._labels, self._charts, self._patches = hull, labels, charts, patches
        self._project, self._cells, self._tolerance = project, cells, tolerance
        self._gap = GAP * cells.max()
        self._sheets = hull.sheets[np.unique(labels, return_index=True)[1]]

    def borders(self, chains: list[Indices]) -> list[Border]:
        """Those that cross on a face are fitted again, and more closely."""
        found, again = [self._border(chain, 1.0) for chain in chains], np.ones(len(chains))
        while crossed := set().union(*(self._crossed(found, k) for k in range(len(self._charts)))):
            for k in crossed:
                again[k] /= 2.5
                if again[k] < CLOSEST:
                    raise Unfit("two edges cross", self._hull.points[found[k].nodes[0]])
                found[k] = self._border(chains[k], again[k])
        return found

    def _crossed(self, borders: list[Border], face: int) -> set[int]:
        own = [k for k, border in enumerate(borders) if face in border.faces]
        lines = [borders[k].traces[face](borders[k].steps) for k in own]
        outline = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in lines])
        return set(np.repeat(own, [len(x) - 1 for x in lines])[crossing(outline)].tolist())

    def _border(self, chain: Indices, share: float) -> Border:
        """It is fitted as if the cells were this share of their size."""
        hull, nodes = self._hull, self._hull.along(chain)
        faces = int(self._labels[chain[0] // 3]), int(self._labels[hull.twins[chain[0]] // 3])
        free = [face for face in faces if face < len(self._charts)]
        exact = [int(self._sheets[face]) for face in faces if face not in free]
        points, cell = hull.points[nodes], share * self._cells[nodes].min()
        if not free and (plain := line_or_arc(points, 0.1 * self._gap)):
            return Border(nodes, faces, plain)
        t = lengths_along(points)
        dense = np.linspace(0, t[-1], int(np.clip(t[-1] / (STEP * cell), *STEPS)))
        places = {face: resampled(t, self._charts[face].at(nodes), dense) for face in free}
        if self._is_a_seam(faces):
            breaks = even_breaks(0, t[-1], max(SEAM * self._tolerance * cell, 2 * dense[1]))
            places = {face: spline_on(breaks, dense, x)(dense) for face, x in places.items()}
            curve = self._seam(points[[0, -1]], dense, places, cell)
        else:
            curve = self._crease(t, points, dense, exact, 0.3 * self._tolerance * cell * bool(free))
        traces = {}
        for face, near in places.items():
            found = self._patches[face].nearest(curve(dense), near, 0.2 * cell)
            near = _drawn_to(near[[0, -1]], dense, found, cell)
            traces[face] = spline_near(dense, near, self._gap / 2, SPAN * cell)
        return Border(nodes, faces, curve, traces, dense)

    def targets(self, border: Border, face: int) -> tuple[Targets, Targets | None]:
        """The border's points, and across a seam the slopes of a tangent plane that both share."""
        trace, cell, curve = border.traces[face], self._cells[border.nodes].min(), border.curve
        assert isinstance(curve, BSpline)
        t = border.steps
        places, share = trace(t), np.full(len(t), t[1] * cell)
        edge = Targets(places, curve(t), HOLD * share, np.full(len(t), self._gap))
        if not self._is_a_seam(border.faces):
            return edge, None
        normals = sum(self._patches[k].normals(x(t)) for k, x in border.traces.items())
        along = unit(curve(t, 1))
        normals = unit(normals - (normals * along).sum(axis=1, keepdims=True) * along)
        across = unit(trace(t, 1))[:, ::-1] * [1, -1]
        slopes = np.einsum("pda,pd->pa", self._patches[face].slopes(places), across)
        slopes -= (slopes * normals).sum(axis=1, keepdims=True) * normals
        return edge, Targets(places, slopes, HOLD_SLOPE * cell**2 * share, np.inf * share, across)

    def _is_a_seam(self, faces: tuple[int, int]) -> bool:
        return bool(self._sheets[faces[0]] == self._sheets[faces[1]])

    def _seam(self, ends: Array, t: Array, places: dict[int, Array], cell: float) -> BSpline:
        """Between the two surfaces, and drawn to its ends."""
        points = np.mean([self._patches[face].surface(x) for face, x in places.items()], axis=0)
        points = _drawn_to(ends, t, points, cell)
        return spline_near(t, points, 0.1 * self._tolerance * cell, SPAN * cell)

    def _crease(
        self, t: Array, points: Array, dense: Array, exact: list[int], tolerance: float
    ) -> BSpline:
        """A smooth curve near the points, which is then drawn onto the exact surfaces."""
        gap, span = self._gap / 3, SPAN * self._cells.max()
        smooth = make_interp_spline(t, points, min(3, len(t) - 1))(dense)
        smooth[[0, -1]] = points[[0, -1]]
        smooth = spline_near(dense, smooth, max(tolerance, gap), span)
        on = self._project(smooth(dense), exact)
        on[[0, -1]] = points[[0, -1]]
        if np.linalg.norm(on - smooth(dense), axis=1).max() < gap:
            return smooth
        return spline_near(dense, on, gap, span)


def _drawn_to(ends: Array, t: Array, points: Array, length: float) -> Array:
    """A curve's points, bent over this length to have these ends."""
    pulls = np.maximum(1 - np.column_stack([t, t[::-1]]) / min(t[-1], length), 0)
    points = points + pulls**2 * (3 - 2 * pulls) @ (ends - points[[0, -1]])
    points[[0, -1]] = ends
    return points


def _corners(hull: Hull) -> Indices:
    """Those within the creases between two exact sheets."""
    sides = hull.sides[hull.edges()]
    leaving = np.zeros_like(hull.points)
    np.add.at(leaving, sides[:, 0], unit(np.diff(hull.points[sides], axis=1)[:, 0]))
    return np.flatnonzero((leaving**2).sum(axis=1) > 2 - 2 * CORNER)


def _targets(hull: Hull, chart: Chart, tolerance: float, cells: Array, is_an_end: Mask) -> Targets:
    """Its points, and its triangles' centres, which keep the surface from swinging between them."""
    corners = np.searchsorted(chart.nodes, hull.triangles[chart.triangles])
    x = hull.points[chart.nodes]
    areas = np.linalg.norm(area_vectors(x[corners]), axis=1)
    weights = np.append(np.bincount(corners.ravel(), areas.repeat(3) / 3), 0.2 * areas)
    tolerances = tolerance * cells[chart.nodes]
    weights[: len(x)] += is_an_end * HOLD_AN_END * cells[chart.nodes] ** 2
    places, x, tolerances = (
        np.concatenate([each, each[corners].mean(axis=1)]) for each in (chart.places, x, tolerances)
    )
    return Targets(places, x, weights, tolerances)


def _folds(hull: Hull, chart: Chart, patch: Patch) -> Array:
    """The places at which the normal turns round within a triangle."""
    corners = np.searchsorted(chart.nodes, hull.triangles[chart.triangles])
    centres = patch.normals(chart.places[corners].mean(axis=1))
    cosines = np.einsum("tia,ta->ti", patch.normals(chart.places)[corners], centres).min(axis=1)
    return hull.points[hull.triangles[chart.triangles[cosines < FOLD], 0]]
