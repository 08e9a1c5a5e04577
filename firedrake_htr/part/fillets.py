"""The hollow faces of a geometry that the part lies against. Its stress gathers there."""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array
from ..geometry.bodies import Geometry
from ..levelset.simplices import normals
from ..meshing.conforming import sides
from ..meshing.naming import name_of
from .body import Body

#: The angle in radians through which such a face may turn along one edge.
TURN = 0.4


def fillet_sizes(body: Body, geometry: Geometry) -> Array:
    """For each point, the longest edge that resolves such a face there, if it is on one."""
    found, faces = np.full(len(body.points), np.inf), body.of_patches("face")
    free = (body.outer.materials > 0) & (body.kept(body.outer.regions) == 0)
    skin, walls = body.outer.facets[free[:, 0]], faces >= 0
    _, own, on = np.intersect1d(name_of(skin), name_of(body.facets[walls]), return_indices=True)
    if not len(own):
        return found
    edges = sides(skin[own], 2)
    ends, each = body.points[edges], len(edges) // len(own)
    middles, numbers = ends.mean(axis=1), np.arange(len(edges))[:, None]
    sags = geometry.snapped(middles, numbers, faces[walls][on].repeat(each)) - middles
    depths = -(sags * normals(body.points[skin[own]]).repeat(each, axis=0)).sum(axis=1)
    squares = (np.diff(ends, axis=1)[:, 0] ** 2).sum(axis=1)
    hollow = depths > 0
    np.minimum.at(found, edges[hollow], (TURN * squares[hollow] / (8 * depths[hollow]))[:, None])
    return found
