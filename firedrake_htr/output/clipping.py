"""The part of a field that is above a level, as loose simplices for a picture."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Indices
from ..levelset.simplices import corner_values, symmetric_split


@dataclass(frozen=True, eq=False)
class Clipped:
    """The simplices that make up the interface {φ = 0} and the body {φ > 0}."""

    interface: Array
    body: Array


def simplices(w: Function) -> tuple[Array, Array]:
    """The corners of the simplices that this rank's cells split into, and w at each of them."""
    corners, values = corner_values(w)
    points = corners[:]
    split = symmetric_split(w.function_space().mesh().topological_dimension, values.shape[1])
    values = np.einsum("ski,ci->csk", split, values).reshape(-1, split.shape[1])
    return (split @ points[:, None]).reshape(*values.shape, points.shape[2]), values


def clip(points: Array, phi: Array) -> Clipped:
    """Clip simplices at φ = 0."""
    dim, inside = phi.shape[1] - 1, (phi > 0).sum(axis=1)
    interface, body = [], [points[inside == dim + 1]]
    for count in range(1, dim + 1):
        which = np.flatnonzero(inside == count)
        order = np.argsort(-phi[which], axis=1)
        v, x = phi[which[:, None], order], points[which[:, None], order]
        # cut[:, a, b] is on the edge from the inner vertex a to the outer vertex b.
        share = (v[:, :count, None] / (v[:, :count, None] - v[:, None, count:]))[..., None]
        cut = (1 - share) * x[:, :count, None] + share * x[:, None, count:]
        interface += _staircase(cut)
        body += _staircase(np.concatenate([x[:, :count, None], cut], axis=2))
    return Clipped(np.concatenate(interface), np.concatenate(body))


def _staircase(grid: Array) -> list[Array]:
    """Triangulate polytopes that are products of two simplices: one simplex for each path."""
    return [grid[:, row, column] for row, column in _paths(*grid.shape[1:3])]


@functools.cache
def _paths(rows: int, columns: int) -> list[tuple[Indices, Indices]]:
    steps = np.arange(rows + columns - 1)
    downs = (
        np.cumsum(np.isin(steps, at).astype(np.intp))
        for at in itertools.combinations(steps[1:], rows - 1)
    )
    return [(row, steps - row) for row in downs]
