"""A picture of a mesh's markers."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import FunctionSpace
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..algebra.parallel import Array, Mask, Ranks
from ..meshing.conforming import rim
from ..meshing.labels import CELL_MARKERS, cell_labels, label_values
from ..meshing.splitting import CellArrays
from .drawing import Picture


def gathered_markers(mesh: Any) -> tuple[CellArrays, dict[int, Mask]]:
    """All cells on the first rank, and those of each marker."""
    if not 1 < getattr(mesh, "topological_dimension", 0) == mesh.geometric_dimension:
        raise TypeError("Only the markers of a mesh in 2D or 3D can be drawn.")
    space, ranks, own = (
        FunctionSpace(mesh, "CG", 1),
        Ranks(mesh.comm),
        cell_labels(mesh, CELL_MARKERS),
    )
    cells = CellArrays.of(space, np.zeros(space.dof_dset.size))
    every = np.ones(len(cells.numbers), bool)
    regions = {k: ranks.gather(own.get(k, ~every)) for k in label_values(mesh, CELL_MARKERS)}
    return cells.gathered(every, ranks), regions


def draw_markers(cells: CellArrays, regions: dict[int, Mask]) -> Figure:
    """In 3D the walls are faint, so that what is marked shows through them."""
    mesh, figure = cells.simplices(), Picture(figsize=(12, 5), layout="constrained")
    x, flat = mesh.points, mesh.dim == 2
    inside = {k: mesh.cells[chosen[mesh.origin]] for k, chosen in regions.items()}
    panels = {"ds": mesh.marked, "dx": {k: c if flat else rim(c)[0] for k, c in inside.items()}}
    frames = figure.subplots(1, 2, subplot_kw={} if flat else {"projection": "3d"})
    for axes, (measure, marked) in zip(frames, panels.items(), strict=True):
        _add(axes, x[rim(mesh.cells)[0]], "0.4", 1.0 if flat else 0.07, 0.7)
        keys = []
        for number, (marker, simplices) in enumerate(sorted(marked.items())):
            _add(axes, x[simplices], f"C{number}", 1.0 if flat else 0.6, 3.0)
            keys.append(Patch(color=f"C{number}", label=f"{measure}({marker})"))
        axes.legend(handles=keys, loc="upper right", frameon=False)
        for name, each in zip("xyz", x.T, strict=False):
            margin = 0.02 * np.ptp(x, axis=0).max()
            axes.set(
                **{f"{name}lim": (each.min() - margin, each.max() + margin), f"{name}label": name}
            )
        axes.set_aspect("equal")
    return figure


def _add(axes: Any, corners: Array, colour: str, alpha: float, width: float) -> None:
    if corners.shape[2] == 3:
        axes.add_collection3d(Poly3DCollection(corners, facecolor=colour, alpha=alpha))
    elif corners.shape[1] == 2:
        axes.add_collection(LineCollection(list(corners), color=colour, linewidth=width))
    else:
        axes.add_collection(PolyCollection(list(corners), color=colour))
