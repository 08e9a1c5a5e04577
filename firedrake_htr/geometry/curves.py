"""Lines, arcs and cubic splines through some points, in the plane or in space."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline

from ..algebra.arrays import Array, Mask
from .nearest import unit

GAUSS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class Line:
    start: Array
    end: Array


@dataclass(frozen=True, eq=False)
class Arc:
    """It turns by the `angle` from its start's radius towards `ahead`, a unit vector."""

    start: Array
    end: Array
    centre: Array
    ahead: Array
    angle: float

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.start - self.centre))

    def at(self, angles: Array) -> Array:
        across, along = self.start - self.centre, self.radius * self.ahead
        return self.centre + np.outer(np.cos(angles), across) + np.outer(np.sin(angles), along)


Curve: TypeAlias = Line | Arc | BSpline


def start_of(curve: Curve) -> Array:
    return curve.c[0] if isinstance(curve, BSpline) else curve.start


def line_or_arc(points: Array, tolerance: float) -> Line | Arc | None:
    """One that has the ends of the points, and passes all of them within the tolerance."""
    start, end, chords = points[0], points[-1], points - points[0]
    along = unit(end - start)
    if np.linalg.norm(chords - np.outer(chords @ along, along), axis=1).max() <= tolerance:
        return Line(start, end)
    if len(points) < 4:
        return None
    plane = np.linalg.svd(chords, full_matrices=False)[2][:2]
    x = chords @ plane.T
    weights = np.append(np.ones(len(x) - 1), 1e4)  # Each row says that its point is on the circle.
    rows, squares = 2 * weights[:, None] * x, weights * (x**2).sum(axis=1)
    centre = start + np.linalg.lstsq(rows, squares)[0] @ plane
    across = unit(start - centre)
    ahead = unit(chords[1] - (chords[1] @ across) * across)
    ahead = unit(ahead @ plane.T @ plane)
    angles = np.unwrap(np.arctan2((points - centre) @ ahead, (points - centre) @ across))
    arc = Arc(start, end, centre, ahead, float(angles[-1]))
    return arc if np.linalg.norm(arc.at(angles) - points, axis=1).max() <= tolerance else None


def lengths_along(points: Array) -> Array:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def resampled(t: Array, points: Array, at: Array) -> Array:
    """The points of a polygon, whose corners have the parameters t."""
    return np.column_stack([np.interp(at, t, each) for each in points.T])


def spline_near(t: Array, points: Array, tolerance: float, span: float) -> BSpline:
    """With spans of at most this length, which are halved where a point is too far from it."""
    breaks = even_breaks(t[0], t[-1], max(span, shortest := 2 * np.diff(t).max()))
    while True:
        curve = spline_on(breaks, t, points)
        far = np.linalg.norm(curve(t) - points, axis=1) > tolerance
        if len(finer := halved(breaks, t, far, shortest)) == len(breaks):
            return curve
        breaks = finer


def spline_on(breaks: Array, t: Array, points: Array) -> BSpline:
    """By least squares, and through the ends. If those are one point, it is smooth there."""
    values = BSpline.design_matrix(t, knots := clamped(breaks), 3)
    matrix = (values.T @ values).toarray() + 1e-3 * np.diff(breaks).min() ** 3 * gram(breaks, 2)
    for order in (1, 2) if np.array_equal(points[0], points[-1]) else ():
        jump = np.diff(_basis(breaks)(t[[0, -1]], order), axis=0)
        matrix += 1e8 * jump.T @ jump / np.abs(jump).max() ** 2
    poles = np.zeros((len(matrix), points.shape[1]))
    poles[-1] = points[-1] - points[0]
    loads = values.T @ (points - points[0]) - matrix @ poles
    poles[1:-1] = np.linalg.solve(matrix[1:-1, 1:-1], loads[1:-1])
    return BSpline(knots, np.vstack([poles[:-1] + points[0], points[-1]]), 3)


def in_parts(curve: Curve, spans: int) -> list[Curve]:
    """A spline in parts of at most so many spans."""
    if not isinstance(curve, BSpline):
        return [curve]
    breaks = np.unique(curve.t)
    cuts = breaks[np.linspace(0, len(breaks) - 1, (len(breaks) - 2) // spans + 2).astype(int)]
    for cut in cuts[1:-1]:
        curve = curve.insert_knot(cut, 2)
    ends = np.append(0, np.searchsorted(curve.t, cuts[1:]) - 1)
    return [
        BSpline(clamped(breaks[(low <= breaks) & (breaks <= high)]) - low, curve.c[a : b + 1], 3)
        for low, high, a, b in zip(cuts, cuts[1:], ends, ends[1:], strict=False)
    ]


def even_breaks(low: float, high: float, span: float) -> Array:
    return np.linspace(low, high, int((high - low) / span) + 2)


def halved(breaks: Array, t: Array, chosen: Mask, shortest: float) -> Array:
    """The spans that hold a chosen parameter are halved, unless they are that short."""
    spans = np.unique(np.clip(np.searchsorted(breaks, t[chosen]) - 1, 0, len(breaks) - 2))
    spans = spans[np.diff(breaks)[spans] > shortest]
    return np.union1d(breaks, (breaks[spans] + breaks[spans + 1]) / 2)


def clamped(breaks: Array) -> Array:
    return np.pad(breaks, 3, mode="edge")


def gram(breaks: Array, order: int) -> Array:
    """The integrals of the products of the basis functions' derivatives."""
    (nodes, weights), half = GAUSS, np.diff(breaks)[:, None] / 2
    values = _basis(breaks)((breaks[:-1, None] + half * (1 + nodes)).ravel(), order)
    return values.T @ ((half * weights).reshape(-1, 1) * values)


def _basis(breaks: Array) -> BSpline:
    return BSpline(clamped(breaks), np.eye(len(breaks) + 2), 3)
