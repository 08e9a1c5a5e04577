"""Making a level set a signed distance near its boundary."""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from .cells import Cells
from .cut import Cut

#: The layers of nodes, beyond those of the cut cells, that get a distance.
LAYERS = 2


def unit_slope(cut: Cut) -> Array:
    """φ divided by its slope, at the nodes of the cut cells. This moves the boundary a little."""
    ones = np.ones(cut.nodes.shape)
    count, total = (cut.cells.add(cut.nodes, x) for x in (ones, ones * cut.slope[:, None]))
    return cut.phi * np.divide(count, total, out=np.ones_like(total), where=total > 0)


def extended(cut: Cut) -> tuple[Array, Indices]:
    """φ with the same boundary, continued along its normals, and the layer of each node.

    The nodes of the cut cells are layer 0, and keep their values. Beyond `LAYERS`, |φ| is constant.
    """
    cells, sign = cut.cells, np.where(cut.phi > 0, 1.0, -1.0)
    known = cells.add(cut.nodes, np.ones(cut.nodes.shape)) > 0
    layer = np.where(known, 0, LAYERS + 1)
    away = sign * np.array([cut.integrals(part / cut.slope) for part in cut.gradient.T])
    away /= np.maximum(cut.integrals(), 1e-300)
    depth = np.abs(cut.phi)
    for number in range(1, LAYERS + 1):
        weight, *sums = _offers(cells, layer < number, depth, away)
        new = weight > 0
        depth[new], away[:, new] = (
            sums[0][new] / weight[new],
            np.array(sums[1:])[:, new] / weight[new],
        )
        layer[new] = number
    depth[layer > LAYERS] = cells.ranks.max(depth[layer <= LAYERS]) or cells.field.h
    return sign * depth, layer


def _offers(cells: Cells, known: Mask, depth: Array, away: Array) -> list[Array]:
    """For the nodes beside the known ones, weighted sums of 1, the depth and the direction.

    Each known node offers its linear extrapolation. The offers that count most come along the
    normal, and from the nearer side.
    """
    here = cells.local(known) > 0
    front = cells.across(here)
    nodes, points = cells.nodes[front], cells.points[front]
    cell, source, target = np.nonzero(here[nodes][:, :, None] & ~here[nodes][:, None, :])
    edge = points[cell, target] - points[cell, source]
    source, target = nodes[cell, source], nodes[cell, target]
    length = np.linalg.norm(edge, axis=1)
    direction = np.array([cells.local(part)[source] for part in away]).T
    # On a ridge or at a speck the normals cancel, and the distance grows along every edge.
    doubt = np.maximum(1 - np.linalg.norm(direction, axis=1, keepdims=True), 0)
    direction = direction + doubt * edge / length[:, None]
    cosine = np.maximum(np.einsum("pa,pa->p", direction, edge) / length, 0.2)
    offer = cells.local(depth)[source] + cosine * length
    weight = cosine**4 / (offer / cells.field.h) ** 4
    return [cells.add(target, weight * part) for part in (1.0, offer, *direction.T)]
