"""A 2D shape's boundary as a few lines, arcs and splines."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..algebra.parallel import Array, Indices, Mask
from ..geometry.bodies import Geometry
from ..geometry.curves import Arc, Curve, Line, lengths_along, line_or_arc, resampled, spline_near
from ..geometry.nearest import Nearest, enclosed, unit
from .sheets import FLAT, FREE, Walls

#: In cells: how far a spline is from the polygon, the distance between the points that it is
#: fitted to, and its longest span.
TOLERANCE, STEP, SPAN = 0.02, 0.05, 8.0
#: The most that this distance is of the members' mean width. It takes 2.4% off an L's peak stress.
OF_THE_WIDTH = 0.004
#: In cells: how far a line or an arc may be from the points that it is found from.
EXACT = 1e-3
#: How far any curve may be from the part: in cells, and as a share of its area.
DISTANCE, AREA = 0.1, 0.01
#: Without a geometry a wall is curved where it turns by less than this, between sides that are
#: shorter than so many cells.
GENTLE, LONG = math.radians(50), 3.0


def outlines(
    loops: list[Array], walls: Walls, geometry: Geometry | None, cell: float
) -> list[list[Curve]]:
    """The curves of each of some polygons. They have been checked against those."""
    found, areas, sides = [], np.zeros(2), np.concatenate([*map(segments_of, loops)])
    width = 2 * enclosed(sides) / np.linalg.norm(np.diff(sides, axis=1), axis=2).sum()
    share = min(TOLERANCE, OF_THE_WIDTH * width / cell)
    for loop in loops:
        sheets = walls.sheets_of(segments_of(loop))
        runs = [_on_its_face(*run, geometry, cell) for run in _runs(loop, sheets, geometry)]
        found.append([curve for run in runs for curve in _curves(*run, cell, share)])
        wanted = segments_of(np.vstack([points[:-1] for points, _ in runs]))
        drawn = np.vstack([sampled(curve, STEP * cell)[:-1] for curve in found[-1]])
        areas += enclosed(wanted), enclosed(segments_of(drawn))
        if (far := Nearest(wanted)(drawn).distances.max()) > DISTANCE * cell:
            raise _unfit(f"one is {far / cell:.2g} cells from it")
    if abs(areas[1] - areas[0]) > AREA * areas[0]:
        raise _unfit(f"they enclose {areas[1]:.6g}, and not {areas[0]:.6g}")
    return found


def segments_of(loop: Any) -> Any:
    return np.stack([loop, np.roll(loop, -1, axis=0)], axis=1)


def sampled(curve: Curve, step: float) -> Array:
    """With both of its ends."""
    if isinstance(curve, Arc):
        return curve.at(np.linspace(0, curve.angle, int(curve.angle * curve.radius / step) + 32))
    if isinstance(curve, BSpline):
        return curve(np.linspace(0, curve.t[-1], int(curve.t[-1] / step) + 8))
    return np.array([curve.start, curve.end])


def _unfit(why: str) -> ValueError:
    return ValueError(f"No curves fit the shape's boundary: {why}. Pass polygons=True.")


def _runs(loop: Array, sheets: Indices, geometry: Geometry | None) -> list[tuple[Array, int]]:
    """The polygon's parts in one sheet each, with both of their ends."""
    if geometry:
        segments = segments_of(np.arange(len(loop)))[sheets >= 0]
        loop = geometry.snapped(loop, segments, sheets[sheets >= 0])
    starts = np.flatnonzero(sheets != np.roll(sheets, 1)) if np.ptp(sheets) else np.zeros(1, int)
    return list(zip(_split(loop, starts), sheets[starts].tolist(), strict=True))


def _split(loop: Array, starts: Indices) -> list[Array]:
    ends = np.append(starts[1:], starts[0] + len(loop))
    return [loop[np.arange(a, b + 1) % len(loop)] for a, b in zip(starts, ends, strict=True)]


def _on_its_face(
    points: Array, sheet: int, geometry: Geometry | None, cell: float
) -> tuple[Array, int]:
    if geometry and sheet >= 0:
        points = _dense(points, cell)[1]
        points[1:-1] = geometry.faces[sheet].sheet.projected(points[1:-1])
    return points, sheet


def _dense(points: Array, cell: float) -> tuple[Array, Array]:
    t = lengths_along(points)
    dense = np.linspace(0, t[-1], int(t[-1] / (STEP * cell)) + 16)
    return dense, resampled(t, points, dense)


def _curves(points: Array, sheet: int, cell: float, share: float) -> list[Curve]:
    """A free one is within this share of a cell."""
    if sheet < FREE:
        return [
            curve for part in _between_corners(points, cell) for curve in _of_a_wall(part, cell)
        ]
    t, dense = _dense(points, cell) if sheet == FREE else (lengths_along(points), points)
    size = min(cell, t[-1] / 4)
    tolerance = (share if sheet == FREE else EXACT) * size
    return [line_or_arc(dense, EXACT * size) or spline_near(t, dense, tolerance, SPAN * cell)]


def _between_corners(points: Array, cell: float) -> list[Array]:
    """A wall's corners alone, in parts that are each one side, or else gently curved."""
    closed = np.array_equal(points[0], points[-1])

    def turns(loop: Array) -> tuple[Array, Mask]:
        sides = np.diff(segments_of(loop), axis=1)[:, 0]
        ways = unit(sides) @ [1, 1j]
        angles = np.abs(np.angle(ways / np.roll(ways, 1)))
        angles[[0, -1]] = angles[[0, -1]] if closed else np.inf
        return angles, np.linalg.norm(sides, axis=1) > LONG * cell

    loop = points[:-1] if closed else points
    angles, long = turns(loop := loop[turns(loop)[0] > FLAT])
    starts = np.flatnonzero((angles > GENTLE) | long | np.roll(long, 1))
    return _split(loop, starts if len(starts) else np.zeros(1, int))[: None if closed else -1]


def _of_a_wall(corners: Array, cell: float) -> list[Curve]:
    """An arc through the corners. The part may end within the first side, and within the last."""
    lines: list[Curve] = list(map(Line, corners[:-1], corners[1:]))
    for first, last in ((0, 0), (1, 0), (0, 1), (1, 1)) if len(corners) > 3 else ():
        own = corners[first : len(corners) - last]
        if isinstance(arc := line_or_arc(own, EXACT * cell), Arc):
            longest = np.diff(lengths_along(own)).max()
            if longest**2 / (8 * arc.radius) < 0.95 * DISTANCE * cell:
                return [*lines[:first], arc, *lines[len(lines) - last :]]
            return lines
    if len(corners) < 7:
        return lines
    return [spline_near(*_dense(corners, cell), 3 * TOLERANCE * cell, SPAN * cell)]
