"""Fields and shapes, gathered on the first rank and drawn into matplotlib's axes."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, VertexOnlyMesh
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from pyadjoint import stop_annotating
from ufl.domain import extract_domains

from ..algebra.parallel import Array, Ranks
from ..geometry.nearest import area_vectors
from .clipping import clip, simplices

Cells = tuple[Array, Array]
INTERFACE = "tab:orange"
MATERIALS = ("tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple", "tab:brown")


class Picture(Figure):
    """A figure that shows itself in Jupyter, and that pyplot neither opens nor keeps."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def gathered(w: Function) -> Cells:
    if not isinstance(w, Function) or w.ufl_shape:
        raise TypeError("Only a Shape or a scalar Function, such as the design, can be drawn.")
    with stop_annotating():
        points, values = (Ranks(w.comm).gather(part.T).T for part in simplices(w))
    return points, values


def gathered_shape(shape: Any) -> Cells:
    """The simplices on which the shape is defined, with values whose middle level bounds it."""
    if whole := shape.fitted:
        # The middle level passes a hair beyond the part's points.
        values = np.zeros(len(whole.points))
        values[whole.inside] = 0.5 + 1e-9
        values = np.where(whole.solid[:, None], 1.0, values[whole.cells])
        values[~whole.solid & (values > 0).all(axis=1)] = 0
        return whole.points[whole.cells], values
    points, phi = gathered(shape.level_set)
    return points, 0.5 + phi / (np.abs(phi).max(initial=0) or 1)


def just_inside(corners: Array, field: Any) -> Array:
    """The values of a field just behind the centres of some facets."""
    meshes = extract_domains(field) if isinstance(field, ufl.core.expr.Expr) else []
    if len(meshes) != 1 or field.ufl_shape:
        raise TypeError("The field must be a scalar Function or UFL expression, on one mesh.")
    areas = area_vectors(corners)
    points = corners.mean(axis=1) - 0.01 * areas / np.linalg.norm(areas, axis=1)[:, None] ** 0.5
    with stop_annotating():
        cloud = VertexOnlyMesh(meshes[0], points, missing_points_behaviour="ignore")
        values = Function(FunctionSpace(cloud, "DG", 0)).interpolate(field)
        ordered = Function(FunctionSpace(cloud.input_ordering, "DG", 0))
        ordered.dat.data_wo[:] = np.nan
        return ordered.interpolate(values).dat.data_ro.copy()


def grid(cells: Cells, rows: int, columns: int, size: float, figure: Any = None) -> list[Any]:
    extent = np.ptp(cells[0], axis=(0, 1))
    aspect = math.sqrt(np.clip(extent[1] / extent[0], 0.3, 2)) if len(extent) == 2 else 1.0
    figsize = (columns * size / aspect, rows * (size * aspect + 0.2))
    figure = figure or Picture(figsize=figsize, layout="constrained")
    keywords = {"projection": "3d"} if len(extent) == 3 else {}
    return list(figure.subplots(rows, columns, squeeze=False, subplot_kw=keywords).flat)


def draw_all(
    axes: Any,
    fields: list[Cells],
    title: str,
    colours: Cells | None = None,
    limits: tuple[float, float] | None = None,
    crisp: bool = False,
) -> None:
    if len(fields) == 1:
        return _draw(axes, fields[0], title, colours, limits, crisp)
    for k, cells in enumerate(fields):
        _draw(axes, cells, title, colours, limits, crisp, MATERIALS[k % len(MATERIALS)])


def _draw(
    axes: Any,
    cells: Cells,
    title: str,
    colours: Cells | None = None,
    limits: tuple[float, float] | None = None,
    crisp: bool = False,
    material: str | None = None,
) -> None:
    points, values = cells
    parts = clip(points, values - 0.5)
    interface = parts.interface
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    axes.set_title(title)
    if values.shape[1] == 2:
        lines = np.dstack([points[..., 0], values])
        if crisp:
            sides = enumerate((clip(points, 0.5 - values).body, parts.body))
            lines = np.concatenate([np.dstack([x, np.full(x.shape, y)]) for y, x in sides])
        axes.add_collection(LineCollection(list(lines), color=material or "k"))
        axes.vlines(interface[:, 0, 0], 0, 1, color=INTERFACE)
        axes.set(xlim=(low[0], high[0]), ylim=(-0.05, 1.05))
    elif points.shape[2] == 2:
        if colours is None and crisp:
            body = PolyCollection(list(parts.body), facecolor=material or "k", antialiased=False)
            axes.add_collection(body)
        elif colours is None and material:
            veil = LinearSegmentedColormap.from_list(material, [(material, 0), (material, 1)])
            veils = veil(np.clip(values.mean(axis=1), 0.0, 1.0))
            axes.add_collection(PolyCollection(list(points), facecolors=veils, antialiased=False))
        elif colours is None:
            _shade(axes, cells, cmap="Greys", clim=(0, 1))
        else:
            shades = _shade(axes, colours, clim=limits)
            axes.figure.colorbar(shades, cax=axes.inset_axes((1.05, 0, 0.05, 1)))
        outline = material if material and colours is not None else "k" if material else INTERFACE
        axes.add_collection(LineCollection(list(interface), color=outline, linewidth=1))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    else:
        if values.shape[1] == 4:
            points, values = _outer_faces(points, values)
        caps = clip(points, values - 0.5).body
        faces = np.concatenate([interface, caps]) if interface.shape[1] == 3 else caps
        normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
        areas = np.linalg.norm(normals, axis=1)
        seen = areas > 1e-9 * areas.max(initial=0)  # A collapsed face would draw as a dark line.
        faces, light = faces[seen], np.abs(normals[seen] @ [0.3, -0.5, 0.8]) / areas[seen]
        shades = (0.35 + 0.65 * light)[:, None] * to_rgb(material or (1.0, 0.6, 0.2))
        axes.add_collection3d(Poly3DCollection(faces, facecolors=shades, antialiased=False))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
        axes.set_box_aspect(np.maximum(high - low, 1e-3 * (high - low).max()), zoom=0.9)


def _shade(axes: Any, cells: Cells, **style: Any) -> Any:
    points, values = cells
    x, y = points.reshape(-1, 2).T
    mesh = Triangulation(x, y, np.arange(values.size).reshape(-1, 3))
    return axes.tripcolor(mesh, values.ravel(), shading="gouraud", **style)


def _outer_faces(points: Array, values: Array) -> Cells:
    """The faces that belong to one tetrahedron only, and so close the drawn body."""
    corners = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
    near = values.max(axis=1) > 0.5
    faces, at = points[near][:, corners].reshape(-1, 3, 3), values[near][:, corners].reshape(-1, 3)
    centres = np.round(faces.sum(axis=1) / np.ptp(points), 9)
    _, index, count = np.unique(centres, axis=0, return_index=True, return_counts=True)
    return faces[index[count == 1]], at[index[count == 1]]
