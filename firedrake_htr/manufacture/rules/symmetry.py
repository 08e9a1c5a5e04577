"""Mirror planes, and repeats about an axis."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from ...algebra.parallel import Array
from ...algebra.spelling import in_words
from .options import MOST_REPEATS, unit
from .rule import Probe, Pull, Rule
from .sampling import Nodes, times

#: An isometry x ↦ Ax + b, as the matrix [[A, b], [0, 1]].
Motion = Array


class Symmetry(Rule):
    """The shape is its own image under some `motions`, and so under their whole `group`."""

    def __init__(self, name: str, motions: list[Motion], group: list[Motion], nodes: Nodes) -> None:
        self.name, self.fault = name, "differs from its image"
        self._motions, self._group, self._nodes = motions, group, nodes

    def imposed(self, x: Array) -> tuple[Array, Pull]:
        return self._mean @ x, lambda derivative: times(self._mean.T, derivative)

    def grown(self, x: Array) -> Array:
        return np.max([image @ x for image in self._images], axis=0)

    def shrunk(self, x: Array) -> Array:
        return -self.grown(-x)

    def probes(self, centres: Array) -> list[list[Probe]]:
        return [[Probe(moved(centres, motion), motion[:-1, :-1], 0) for motion in self._motions]]

    def contradiction(self) -> str:
        walls = self._nodes.domain.walls.centres
        for motion in self._motions if len(walls) else ():
            depths = self._nodes.depth(moved(walls, motion))
            if depths.min() < -0.5 * self._nodes.h:
                return (
                    f"the domain is not symmetric: the image of {in_words(walls[depths.argmin()])} "
                    "lies outside it. Check the points and the directions, or mesh a symmetric "
                    "domain"
                )
        return ""

    @cached_property
    def _images(self) -> list[scipy.sparse.csr_array]:
        return [self._nodes.at(moved(self._nodes.points, motion)) for motion in self._group]

    @cached_property
    def _mean(self) -> scipy.sparse.csr_array:
        return sum(self._images[1:], self._images[0]) / len(self._images)


def reflections(planes: list[Any]) -> list[Motion]:
    normals = [(point, unit(normal)) for point, normal in planes]
    return [_about(point, np.eye(len(n)) - 2 * np.outer(n, n)) for point, n in normals]


def rotations(repeats: int, point: list[float], axis: Any = (0, 0, 1)) -> list[Motion]:
    """By one step, and by 2, 4, … steps, so that small differences cannot add up."""
    dim, angles = len(point), 2 * np.pi / repeats * 2.0 ** np.arange(int(np.log2(repeats)))
    turns = Rotation.from_rotvec(np.outer(angles, unit(axis))).as_matrix()
    return [_about(point, turn[:dim, :dim]) for turn in turns]


def group_of(motions: list[Motion], dim: int) -> list[Motion] | None:
    """All their products, the identity first, or None if there is no end to them.

    Two that differ only by a shift count as one, as they are in a periodic cell.
    """
    group = [np.eye(dim + 1)]
    for member in group:
        for product in (motion @ member for motion in motions):
            if np.abs(np.array(group) - product)[:, :, :-1].max(axis=(1, 2)).min() > 1e-2:
                group.append(product)
        if len(group) > 4 * MOST_REPEATS:
            return None
    return group


def moved(points: Array, motion: Motion) -> Array:
    return points @ motion[:-1, :-1].T + motion[:-1, -1]


def _about(point: list[float], turn: Array) -> Motion:
    motion = np.eye(len(point) + 1)
    motion[:-1] = np.column_stack([turn, point - turn @ point])
    return motion
