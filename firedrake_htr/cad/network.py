"""The faces and the edges of a solid, fitted to a faired hull.

Each chart gets a spline surface, and each border between two faces one curve. The surfaces are
then fitted again, to those curves and to their neighbours' tangent planes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..algebra.arrays import Array, Indices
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
#: The weights of an edge and of the slope across it, as the widths in cells of strips of surface.
HOLD, HOLD_SLOPE = 3e3, 0.3
#: The zigzag between two charts is smoothed over this many times the surfaces' tolerance.
SEAM = 60
#: The most area, in cells, whose triangles may face against their surface. A sliver's does.
FOLD = 0.01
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
    hull: Hull, charts: list[Chart], project: Projection, cell: float, tolerance: float
) -> Network:
    """`tolerance` is how far a surface may be from the hull."""
    labels = len(charts) + hull.connected(hull.sheets)
    for number, chart in enumerate(charts):
        labels[chart.triangles] = number
    labels = np.unique(labels, return_inverse=True)[1]
    bulk = [_targets(hull, chart, tolerance) for chart in charts]
    rough = [fitted(first_breaks(each.places, cell), [each], cell) for each in bulk]
    fitter = _Borders(hull, labels, charts, rough, project, cell, tolerance)
    borders = [fitter.border(chain) for chain in hull.chains(labels, _corners(hull))]
    patches, gap = [], 0.0
    for number, (first, points) in enumerate(zip(rough, bulk, strict=True)):
        own = [border for border in borders if number in border.faces]
        edges, slopes = zip(*(fitter.targets(border, number) for border in own), strict=True)
        patches.append(patch := fitted(first.breaks, [points, *edges, *filter(None, slopes)], cell))
        gap = max(gap, *(misses(patch, each).max() for each in edges))
        _check(hull, charts[number], patch, edges, cell)
    if gap > WIDEST_GAP * cell:
        raise Unfit(f"its faces have a gap of {gap:.2g} mm")
    return Network(hull, labels, patches, borders, gap)


class _Borders:
    def __init__(
        self,
        hull: Hull,
        labels: Indices,
        charts: list[Chart],
        patches: list[Patch],
        project: Projection,
        cell: float,
        tolerance: float,
    ) -> None:
        self._hull, self._labels, self._charts, self._patches = hull, labels, charts, patches
        self._project, self._cell, self._tolerance = project, cell, tolerance
        self._sheets = hull.sheets[np.unique(labels, return_index=True)[1]]

    def border(self, chain: Indices) -> Border:
        hull, nodes = self._hull, self._hull.along(chain)
        faces = int(self._labels[chain[0] // 3]), int(self._labels[hull.twins[chain[0]] // 3])
        free = [face for face in faces if face < len(self._charts)]
        exact = [int(self._sheets[face]) for face in faces if face not in free]
        points = hull.points[nodes]
        if not free and (plain := line_or_arc(points, 0.1 * GAP * self._cell)):
            return Border(nodes, faces, plain)
        t = lengths_along(points)
        dense = np.linspace(0, t[-1], max(int(t[-1] / (STEP * self._cell)), 12))
        places = {face: resampled(t, self._charts[face].at(nodes), dense) for face in free}
        if self._is_a_seam(faces):
            breaks = even_breaks(0, t[-1], SEAM * self._tolerance)
            places = {face: spline_on(breaks, dense, x)(dense) for face, x in places.items()}
            along = np.mean([self._patches[k].surface(x) for k, x in places.items()], axis=0)
            for end, shift in zip(
                (dense, dense[::-1]), points[[0, -1]] - along[[0, -1]], strict=True
            ):
                along = along + np.outer(
                    np.maximum(1 - end / min(t[-1], self._cell), 0) ** 2, shift
                )
            along[[0, -1]] = points[[0, -1]]
            curve = spline_near(dense, along, 0.1 * self._tolerance, SPAN * self._cell)
        else:
            curve = self._crease(t, points, dense, exact, 0.3 * self._tolerance * bool(free))
        traces = {}
        for face, near in places.items():
            near[1:-1] = self._patches[face].nearest(curve(dense), near, 0.2 * self._cell)[1:-1]
            traces[face] = spline_on(np.unique(curve.t), dense, near)
        return Border(nodes, faces, curve, traces)

    def targets(self, border: Border, face: int) -> tuple[Targets, Targets | None]:
        """The border's points, and across a seam the slopes of a tangent plane that both share."""
        trace, cell, curve = border.traces[face], self._cell, border.curve
        assert isinstance(curve, BSpline)
        t = np.linspace(0, trace.t[-1], max(int(trace.t[-1] / (STEP * cell)), 12))
        places, share = trace(t), np.full(len(t), t[1] * cell)
        edge = Targets(places, curve(t), HOLD * share, GAP * cell)
        if not self._is_a_seam(border.faces):
            return edge, None
        normals = sum(self._patches[k].normals(x(t)) for k, x in border.traces.items())
        along = unit(curve(t, 1))
        normals = unit(normals - (normals * along).sum(axis=1, keepdims=True) * along)
        across = unit(trace(t, 1))[:, ::-1] * [1, -1]
        slopes = np.einsum("pda,pd->pa", self._patches[face].slopes(places), across)
        slopes -= (slopes * normals).sum(axis=1, keepdims=True) * normals
        return edge, Targets(places, slopes, HOLD_SLOPE * cell**2 * share, np.inf, across)

    def _is_a_seam(self, faces: tuple[int, int]) -> bool:
        return bool(self._sheets[faces[0]] == self._sheets[faces[1]])

    def _crease(
        self, t: Array, points: Array, dense: Array, exact: list[int], tolerance: float
    ) -> BSpline:
        """A smooth curve near the points, which is then drawn onto the exact surfaces."""
        gap, span = GAP * self._cell / 3, SPAN * self._cell
        smooth = make_interp_spline(t, points, min(3, len(t) - 1))(dense)
        smooth[[0, -1]] = points[[0, -1]]
        smooth = spline_near(dense, smooth, max(tolerance, gap), span)
        on = self._project(smooth(dense), exact)
        on[[0, -1]] = points[[0, -1]]
        if np.linalg.norm(on - smooth(dense), axis=1).max() < gap:
            return smooth
        return spline_near(dense, on, gap, span)


def _corners(hull: Hull) -> Indices:
    """Those within the creases between two exact sheets."""
    exact = (hull.sheets >= 0).repeat(3)
    sides = hull.sides[hull.borders(hull.sheets) & exact & exact[hull.twins]]
    leaving = np.zeros_like(hull.points)
    np.add.at(leaving, sides[:, 0], unit(np.diff(hull.points[sides], axis=1)[:, 0]))
    return np.flatnonzero((leaving**2).sum(axis=1) > 2 - 2 * CORNER)


def _targets(hull: Hull, chart: Chart, tolerance: float) -> Targets:
    """Its points, and its triangles' centres, which keep the surface from swinging between them."""
    corners = np.searchsorted(chart.nodes, hull.triangles[chart.triangles])
    x = hull.points[chart.nodes]
    areas = np.linalg.norm(area_vectors(x[corners]), axis=1)
    weights = np.append(np.bincount(corners.ravel(), areas.repeat(3) / 3), 0.2 * areas)
    places, x = (np.vstack([each, each[corners].mean(axis=1)]) for each in (chart.places, x))
    return Targets(places, x, weights, tolerance)


def _check(hull: Hull, chart: Chart, patch: Patch, edges: tuple[Targets, ...], cell: float) -> None:
    corners = hull.points[hull.triangles[chart.triangles]]
    normals = patch.normals(chart.at(hull.triangles[chart.triangles]).mean(axis=1))
    against = -(normals * area_vectors(corners)).sum(axis=1)
    if against[against > 0].sum() > FOLD * cell**2:
        raise Unfit(f"a face folds over at {corners[against.argmax(), 0].round(3).tolist()}")
    outline = np.concatenate([np.stack([x.places[:-1], x.places[1:]], axis=1) for x in edges])
    if (crossed := crossing(outline)).any():
        place = patch.surface(outline[crossed][0, 0]).round(3).tolist()
        raise Unfit(f"two edges cross at {place}")
