"""Leaving the void out of the solves, once a layout has formed and if nothing notices.

Each design has its own cells, which are those with any material. So the shape can grow, and a move
can open a piece anywhere.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array
from ..design.feasible import GREY
from .merit import Merit
from .point import Point

#: It is tried in 3D, once the void has so many cells and this share of all. In 2D the factors that
#: it saves cost no more than a new ordering does.
LARGE_VOID, SHARE = 5000, 0.5
#: The shares by which the values and their derivatives may change.
UNNOTICED, UNNOTICED_SLOPE = 5e-3, 0.05


def without_its_void(merit: Merit, point: Point) -> Point:
    """The point with that choice made, if it is time to. That takes a forward and adjoint solve."""
    j, ranks = merit.j, merit.j.team.mesh
    if point.setting.without_void is not None or not j.fast or j.failed_checks:
        return point
    if not _is_mostly_void(merit, point):
        return point
    j.fast.store.needed_all_cells = False
    new = merit.point(point.w, replace(point.setting, without_void=True))

    def differ(then: Array, now: Array, share: float) -> bool:
        """An idle limit has none."""
        sizes = ranks.sum(np.abs(then)), ranks.sum(np.abs(now))
        return all(sizes) and ranks.sum(np.abs(now - then)) > share * sizes[0]

    noticed = not new or j.fast.store.needed_all_cells
    if new:
        noticed |= not np.allclose(_values(merit, new), _values(merit, point), UNNOTICED, 0)
        for then, now in zip(_slopes(point), _slopes(new), strict=True):
            noticed |= differ(then, now, UNNOTICED_SLOPE)
    if j.team.any(noticed) or not new:
        return replace(point, setting=replace(point.setting, without_void=False))
    return new


def _is_mostly_void(merit: Merit, point: Point) -> bool:
    controls, ranks = merit.j.controls, merit.j.team.mesh
    if (mesh := controls.space.mesh()).topological_dimension < 3 or mesh.extruded:
        return False
    material = controls.cells_above(merit.control_map.controls(point.w, point.scalars), GREY)
    void, every = ranks.add(np.array([mesh.cell_set.size - material.size, mesh.cell_set.size]))
    return bool(void >= max(LARGE_VOID, SHARE * every))


def _values(merit: Merit, point: Point) -> Array:
    return np.append(point.j, merit.constraints.values(point.limits.excess) if point.limits else [])


def _slopes(point: Point) -> list[Array]:
    return [point.dj, *(point.limits.gradients if point.limits else [])]
