"""Pictures of designs and runs. They need no screen.

Call each function on every rank. The first rank gathers the data, saves the picture if `path`
is given, and gets the figure; the other ranks get None.
"""

from __future__ import annotations

import html
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import Function
from matplotlib.figure import Figure
from pyadjoint.enlisting import Enlist

from .algebra.parallel import Ranks
from .levelset.phase_field import C0
from .output.drawing import Cells, Picture, draw_all, gathered, gathered_shape, grid, just_inside
from .output.files import write_on_root
from .output.markers import draw_markers, gathered_markers
from .records import Iteration, Level
from .result import Result
from .shape import Shape

__all__ = ["design", "history", "levels", "gamma_path", "markers", "interactive"]

PathLike = str | os.PathLike[str] | None


def design(
    w: Function | Shape | Sequence[Function] | Sequence[Shape],
    path: PathLike = None,
    *,
    title: str = "",
    background: Function | None = None,
    limits: tuple[float, float] | None = None,
    axes: Any = None,
    thinnest: bool = False,
) -> Figure | None:
    """A design, black where w = 1, with its ½-level set. In 3D, the set {w > ½}.

    Args:
        w: a design, or a `Shape`, which has its own smooth boundary and no grey. Several are drawn
            in a colour each, and a list's scalar controls are left out.
        path: the file to save the picture to, if any.
        title: the text above it.
        background: in 2D, a scalar Function on the same mesh, drawn in colour in place of w.
        limits: the ends of the background's scale.
        axes: matplotlib's, to draw into a figure of your own.
        thinnest: ring the places of a Shape's least width and least gap.
    """
    given = [item for item in (w if isinstance(w, list | tuple) else [w]) if not _is_scalar(item)]
    if not given:
        raise TypeError("There is no design or Shape to draw.")
    crisp = all(isinstance(item, Shape) for item in given)
    if thinnest and not crisp:
        raise TypeError("Only a Shape knows its thinnest places: draw result.shape.")
    functions: list[Any] = [getattr(item, "level_set", item) if crisp else item for item in given]
    fields = [(gathered_shape if crisp else gathered)(function) for function in given]
    colours = None if background is None else gathered(background)

    def draw() -> Figure:
        target = axes or grid(fields[0], 1, 1, 4.5)[0]
        draw_all(target, fields, title, colours, limits, crisp)
        if thinnest:
            _mark_thinnest(target, given)
        return target.figure

    return _finish(functions[0], draw, path)


def levels(result: Result, path: PathLike = None) -> Figure | None:
    """The first and last accepted design, side by side, of each level that accepted a step.

    Args:
        result: the run to draw.
        path: the file to save the picture to, if any.
    """
    panels = [
        (_fields(w), f"{_name(level)}, {which}")
        for level in result.levels
        if level.accepted
        for which, w in (("first", level.first_design), ("last", level.last_design))
    ] or [
        (
            [gathered(w) for w in Enlist(result.design) if not _is_scalar(w)],
            "no finished level took a step",
        )
    ]

    def draw() -> Figure:
        columns = min(len(panels), 4 if len(panels) <= 8 else 6)
        frames = grid(panels[0][0][0], math.ceil(len(panels) / columns), columns, 2.2)
        for axes, (fields, title) in zip(frames, panels, strict=False):
            draw_all(axes, fields, title)
        _tidy(frames, len(panels))
        return frames[0].figure

    return _finish(result.shape.level_set, draw, path)


def history(result: Result, path: PathLike = None) -> Figure | None:
    """j, the perimeter's estimate E/C0 and the radius at each iteration, with the levels marked.

    Args:
        result: the run to draw.
        path: the file to save the picture to, if any.
    """

    def draw() -> Figure:
        figure = Picture(figsize=(7, 6), layout="constrained")
        top, middle, bottom = figure.subplots(3, sharex=True)
        records = result.history
        numbers, values = [it.number for it in records], [it.j for it in records]
        top.plot(numbers, values)
        top.set(ylabel="j", yscale="log" if records and min(values) > 0 else "linear")
        middle.plot(numbers, [it.energy / C0 for it in records])
        middle.set(ylabel="energy / C0")
        styles = {"accepted": "C2.", "rejected": "C3x", "failed": "ks", "stationary": "C7+"}
        for outcome, style in styles.items():
            if some := [it for it in records if it.outcome == outcome]:
                points = [it.number for it in some], [it.radius for it in some]
                bottom.semilogy(*points, style, markersize=4, label=outcome)
        bottom.set(xlabel="iteration", ylabel="radius Δ")
        if records:
            figure.legend(loc="outside lower center", ncols=4, frameon=False)
        firsts = {it.level: it for it in reversed(records)}.values()
        for it in firsts:
            for axes in (top, middle, bottom):
                axes.axvline(it.number - 0.5, color="0.8", zorder=0)
        marks = top.secondary_xaxis("top")
        marks.set_ticks([it.number - 0.5 for it in firsts], [_name(it) for it in firsts])
        marks.tick_params(labelrotation=45, labelsize=8)
        return figure

    return _finish(result.shape.level_set, draw, path)


def gamma_path(result: Result, path: PathLike = None) -> Figure | None:
    """j against the perimeter for each γ of `result.path`, and below it the shapes.

    Args:
        result: a run that took a path of γ.
        path: the file to save the picture to, if any.
    """
    if not result.path:
        raise ValueError('This result has no path. Run with options={"path": True}.')
    panels = [[gathered_shape(shape) for shape in each.shapes] for each in result.path]
    gammas = [each.parameters["gamma"] for each in result.path]
    chosen = gammas.index(result.parameters["gamma"])
    values = [each.shape.j for each in result.path]
    perimeters = [sum(shape.perimeter for shape in each.shapes) for each in result.path]

    def draw() -> Figure:
        rows = math.ceil(len(panels) / 6)
        figure = Picture(figsize=(11, 3.4 + 2 * rows), layout="constrained")
        above, below = figure.subfigures(2, squeeze=False, height_ratios=[3.4, 2 * rows]).flat
        curve = above.subplots()
        curve.plot(perimeters, values, ".-")
        curve.plot(perimeters[chosen], values[chosen], "o", color="C3", label="chosen")
        if noise := result.parameters["noise"]:
            curve.axhline(noise, color="0.6", linestyle="--", label="noise")
        curve.set(xlabel="perimeter", ylabel="j", yscale="log" if min(values) > 0 else "linear")
        curve.legend(frameon=False)
        frames = grid(panels[0][0], rows, math.ceil(len(panels) / rows), 2, below)
        for k, (axes, fields) in enumerate(zip(frames, panels, strict=False)):
            curve.annotate(f" {k + 1}", (perimeters[k], values[k]), va="bottom")
            draw_all(axes, fields, f"{k + 1}: γ = {gammas[k]:.2g}", crisp=True)
            axes.title.set(color="C3" if k == chosen else "k", size=10)
        _tidy(frames, len(panels))
        return figure

    return _finish(result.shape.level_set, draw, path)


def markers(mesh: Any, path: PathLike = None) -> Figure | None:
    """The marked facets and the marked cells of a mesh in 2D or 3D, in a colour for each marker.

    Args:
        mesh: such as that of `mesh_from_step`.
        path: the file to save the picture to, if any.
    """
    marked = gathered_markers(mesh)
    return _finish(mesh.coordinates, lambda: draw_markers(*marked), path)


def interactive(shape: Shape, field: Any = None, path: PathLike = None, *, title: str = "") -> Any:
    """A 3D shape that can be turned in a notebook, as a Plotly figure.

    Args:
        shape: the part.
        field: a scalar Function or UFL expression to colour it by, such as a stress. It may be on
            your mesh, or on `shape.mesh()`.
        path: an .html file to save it to, if any. That opens in a browser, with no network.
        title: the text above the scale of the colours.
    """
    try:
        from plotly import graph_objects
    except ImportError:
        raise ImportError("It needs the extra cad: pip install 'firedrake_htr[cad]'") from None
    if shape.level_set.function_space().mesh().topological_dimension != 3 or not shape.pieces:
        raise ValueError("Only a 3D shape that is not empty can be turned. Use plot.design.")
    corners, ranks = shape.boundary(), Ranks(shape.level_set.comm)
    style: dict[str, Any] = {"color": "orange"}
    if field is not None:
        style = {"intensity": just_inside(corners, field), "intensitymode": "cell"}
        style |= {"colorscale": "Turbo", "colorbar": {"title": html.escape(title)}}
    (x, y, z), triangles = np.unique(np.concatenate(corners).T, axis=1, return_inverse=True)
    i, j, k = triangles.reshape(-1, 3).T
    surface = graph_objects.Mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, flatshading=True, **style)
    figure = graph_objects.Figure(surface, {"scene": {"aspectmode": "data"}})
    if path is not None:
        write_on_root(ranks, path, figure.write_html)
    return figure if ranks.root else None


def _mark_thinnest(axes: Any, shapes: list[Any]) -> None:
    for shape in shapes:
        for name, colour in (("width", "tab:red"), ("gap", "tab:cyan")):
            if place := getattr(shape, f"min_{name}_at"):
                label = f"least {name} {getattr(shape, f'min_{name}'):.3g}"
                point = [[x] for x in (place if len(place) > 1 else [*place, 0.5])]
                axes.plot(*point, "o", c=colour, ms=14, mfc="none", mew=2, zorder=9, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, markerscale=0.5)


def _tidy(frames: list[Any], used: int) -> None:
    for axes in frames[:used]:
        axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)
    for axes in frames[used:]:
        axes.remove()


def _name(record: Level | Iteration) -> str:
    return f"ε = {record.eps:.2g}" if record.stage == "homotopy" else "shape"


def _is_scalar(w: Any) -> bool:
    return isinstance(w, Function) and w.ufl_element().family() == "Real"


def _fields(w: Function) -> list[Cells]:
    """A level's design has a component for each binary field, if there are several."""
    return [gathered(w.sub(k)) for k in range(len(w))] if w.ufl_shape else [gathered(w)]


def _finish(w: Function, draw: Callable[[], Figure], path: PathLike) -> Figure | None:
    ranks = Ranks(w.comm)
    figure: Any = ranks.on_root(draw)
    if path is not None:
        write_on_root(ranks, path, lambda file: figure.savefig(file, dpi=110))
    return figure
