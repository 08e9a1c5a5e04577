"""A mesh on which a CG1 Function can be a shape's sharp indicator.

Each point where the boundary cuts an edge is doubled, and the Function falls from 1 to 0 in the
thin layer of cells between the two copies. No node moves, so the mesh's spaces hold those of the
mesh that it was cut from, and its flat cells cost no accuracy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array, Indices, Ranks
from .conforming import Complex, bisected, divided, sides
from .naming import name_of

#: The edges that are halved first number a quarter of the nodes, or this many if that is more.
HALVED = 20_000


def layered(whole: Complex, thickness: float, ranks: Ranks) -> tuple[Complex, Array]:
    """Cut along level sets, with a layer of this share of each edge.

    The columns of `whole.phi` are some fields, and then as many level sets. Those that come back
    are the same fields at the new points, and then the shapes' indicators.
    """
    # They ride along as further coordinates, too small to change a length.
    axes, count = whole.points.shape[1], whole.phi.shape[1] // 2
    sizes = np.repeat([1, ranks.max(np.abs(whole.phi[:, count:])) or 1], count)
    units = 1e-12 * max(ranks.max(x, -np.inf) - ranks.min(x) for x in whole.points.T) / sizes
    points = np.column_stack([whole.points, units * whole.phi])
    mesh = _finer(replace(whole, points=points, phi=whole.phi[:, -1]), ranks)
    for k in range(axes + count, points.shape[1]):
        mesh = _with_layer(replace(mesh, phi=mesh.points[:, k].copy()), thickness)
        own, later = mesh.points[:, [k]], mesh.points[:, k + 1 :]
        side = np.where(mesh.phi > 0, 1e-3, -1e-3)[:, None] * ranks.max(np.abs(own), 1e-200)
        # A shape that shares this boundary keeps to it, where the layer has shifted it.
        shifted = (np.abs(own + later) < 1e-3 * np.abs(side)) & (later * side >= 0)
        mesh.points[:, k + 1 :], mesh.points[:, [k]] = np.where(shifted, -side, later), side
    x, fields, level_sets = np.split(mesh.points, [axes, axes + count], axis=1)
    return replace(mesh, points=x), np.column_stack([fields / units[:count], level_sets > 0])


def _with_layer(whole: Complex, thickness: float) -> Complex:
    """Its `phi` is positive at the points inside, and zero or negative at the others."""
    mesh, edges = divided(whole, thickness)
    x, phi, names, count = mesh.points.copy(), mesh.phi, mesh.names, len(edges)
    cuts, (a, b) = np.arange(len(x) - count, len(x)), edges.T
    outwards = thickness * np.sign(phi[a])[:, None] * (x[b] - x[a])
    x[cuts] += outwards / 2

    def thickened(simplices: Indices) -> tuple[Indices, Indices]:
        """The simplices with the layer's, and the one that each comes from."""
        on, inside = phi[simplices] == 0, phi[simplices].max(axis=1) > 0
        corners = simplices.shape[1] - 1
        beside = np.flatnonzero(inside & (on.sum(axis=1) == corners) & (corners > 0))
        faces = simplices[beside][on[beside]].reshape(len(beside), corners)
        # Splitting each prism in the order of its points makes it fit its neighbours.
        faces = np.take_along_axis(faces, np.argsort(names[faces], axis=1), axis=1)
        prisms = [np.hstack([faces[:, : k + 1], faces[:, k:] + count]) for k in range(corners)]
        moved = simplices + count * (on & inside[:, None])
        return np.vstack([moved, *prisms]), np.concatenate(
            [np.arange(len(on)), *[beside] * corners]
        )

    cells, source = thickened(mesh.cells)
    return Complex(
        np.vstack([x, x[cuts] - outwards]),
        np.append(phi, np.ones(count)),
        np.append(names, name_of(names[cuts, None])),
        cells,
        {marker: thickened(facets)[0] for marker, facets in mesh.marked.items()},
        mesh.origin[source],
        mesh.periodic,
    )


def _finer(whole: Complex, ranks: Ranks) -> Complex:
    """Halve the longest edges, so that the state is put to the test as well as the boundary."""
    count = len(whole.points)
    ends = np.sort(sides(whole.cells, 2), axis=1)
    edges = np.column_stack(np.divmod(np.unique(ends @ [count, 1]), count))
    lengths = np.linalg.norm(np.diff(whole.points[edges], axis=1)[:, 0], axis=1)
    most = max(ranks.add(count) / 4, HALVED)
    if ranks.add(len(edges)) > most:
        low, high = 0.0, ranks.max(lengths)
        while high - low > 1e-7 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if ranks.count(lengths > middle) >= most else (low, middle)
        edges = edges[lengths > (1 + 1e-6) * high]
    return bisected(whole, edges, np.full(len(edges), 0.5))
