"""A 2D shape's outlines as DXF and SVG. It runs on one rank."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.parallel import Array
from ..cad.model import Model
from ..geometry.bodies import DXF_UNITS
from ..geometry.curves import Arc, Curve, Line, start_of

#: The longer side of an SVG's page, in pixels. A mesh does not know its unit of length.
PAGE = 1000


def write_svg(path: Path, model: Model, polygons: bool) -> None:
    """One filled path in the mesh's units, on a page that is the domain, with y upwards."""
    import svg

    low, high = model.mesh.points.min(axis=0), model.mesh.points.max(axis=0)

    def on_the_page(points: Array) -> Any:
        return (points * [1, -1] + [0, low[1] + high[1]]).ravel().tolist()

    def steps_of(curve: Curve) -> list[Any]:
        if isinstance(curve, Line):
            return [svg.L(*on_the_page(curve.end))]
        if isinstance(curve, Arc):  # In halves, since one step cannot go all the way round.
            ends, radius = (curve.at(np.array([curve.angle / 2])), curve.end), curve.radius
            sweep = not _is_anticlockwise(curve)
            return [svg.Arc(radius, radius, 0, False, sweep, *on_the_page(end)) for end in ends]
        breaks = np.unique(curve.t)
        x, slopes, thirds = curve(breaks), curve(breaks, 1), np.diff(breaks)[:, None] / 3
        spans = np.stack([x[:-1] + thirds * slopes[:-1], x[1:] - thirds * slopes[1:], x[1:]], 1)
        return [svg.C(*on_the_page(span)) for span in spans]

    steps: list[svg.PathData] = []
    sides = [list(map(Line, loop[:-1], loop[1:])) for loop in model.surface.loops()]
    for loop in sides if polygons else model.outlines():
        steps += [svg.M(*on_the_page(start_of(loop[0]))), *sum(map(steps_of, loop), []), svg.Z()]
    width, height = (PAGE * (high - low) / (high - low).max()).tolist()
    drawing = svg.SVG(
        width=width,
        height=height,
        viewBox=svg.ViewBoxSpec(*low.tolist(), *(high - low).tolist()),
        elements=[svg.Path(d=steps, fill="black", fill_rule="evenodd")],
    )
    path.write_text(str(drawing), "utf-8")


def write_dxf(path: Path, model: Model, unit: float | None, polygons: bool) -> None:
    """In the mesh's units. It states those if they are known."""
    from ezdxf.filemanagement import new

    codes = [code for code, metres in DXF_UNITS.items() if unit and math.isclose(unit, metres)]
    if unit and not codes:
        raise ValueError(f"A DXF file cannot state unit={unit:g} m: leave it out.")
    drawing = new(units=codes[0] if codes else 0)
    space = drawing.modelspace()
    for polygon in model.surface.loops() if polygons else ():
        space.add_lwpolyline(polygon.tolist(), close=True)
    for curve in (curve for loop in (() if polygons else model.outlines()) for curve in loop):
        if isinstance(curve, Line):
            space.add_line(curve.start.tolist(), curve.end.tolist())
        elif isinstance(curve, Arc) and np.array_equal(curve.start, curve.end):
            space.add_circle(curve.centre.tolist(), curve.radius)
        elif isinstance(curve, Arc):
            ends = np.angle((np.array([curve.start, curve.end]) - curve.centre) @ [1, 1j], deg=True)
            space.add_arc(
                curve.centre.tolist(), curve.radius, ends[0], ends[1], _is_anticlockwise(curve)
            )
        else:
            space.add_open_spline(curve.c.tolist(), 3, (curve.t / curve.t[-1]).tolist())
    drawing.saveas(path)


def _is_anticlockwise(arc: Arc) -> bool:
    return bool(np.linalg.det([arc.start - arc.centre, arc.ahead]) > 0)
