"""The facets of a shape's boundary or of the domain's walls."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Ranks
from .cells import Cells
from .cut import Cut
from .kernels import Kernels
from .simplices import batches, gradients, measures


@dataclass(frozen=True, eq=False)
class Facets:
    """Each is taken for a flat disc of its own area, which in 2D it is."""

    centres: Array
    #: They point into the shape, or into the domain.
    normals: Array
    areas: Array
    #: The binary field that each belongs to.
    kinds: Indices
    #: Its index among the facets of its rank's cut.
    places: Indices
    #: The global numbers of the nodes of its cell, and the derivatives in φ at those nodes.
    numbers: Indices
    d_centres: Array
    d_normals: Array
    d_areas: Array

    @classmethod
    def of(cls, cut: Cut) -> Facets:
        """Those of this rank."""
        numbers, normals = cut.cells.numbers[cut.nodes], cut.gradient / cut.slope[:, None]
        d_centres, tilts = cut.motions
        tilts = tilts / cut.slope[:, None, None]
        return cls(
            centres=cut.facets.mean(axis=1),
            normals=normals,
            areas=cut.areas,
            kinds=numbers[:, 0] % cut.cells.field.count,
            places=np.arange(len(numbers)),
            numbers=numbers,
            d_centres=d_centres,
            d_normals=tilts - (tilts @ normals[..., None]) * normals[:, None],
            d_areas=cut.area_derivatives,
        )[cut.areas > 0]

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, which: Any) -> Facets:
        """Those of a mask, or of an array of indices."""
        if which.dtype == bool:
            if which.all():
                return self
            which = np.flatnonzero(which)
        return Facets(*(values.take(which, axis=0) for values in vars(self).values()))

    def turned(self, side: int) -> Facets:
        """With the normals reversed, on the side −1."""
        return self if side > 0 else replace(self, normals=-self.normals, d_normals=-self.d_normals)

    def thinned(self, spacing: float) -> Facets:
        """The largest in each box of this size, of those that face about the same way."""
        boxes = np.floor(self.centres / spacing + 0.123)  # No plane of the mesh is a box's side.
        axes = np.abs(self.normals * (1 + 1e-3 * np.arange(boxes.shape[1]))).argmax(axis=1)
        ways = 2 * axes + (self.normals[np.arange(len(self)), axes] > 0)
        keys = np.column_stack([self.kinds, ways, boxes])
        order = np.lexsort([-self.areas, *keys.T])
        first = np.diff(keys[order], axis=0, prepend=np.nan).any(axis=1)
        return self[np.sort(order[first])]

    @classmethod
    def joined(cls, parts: list[Facets]) -> Facets:
        return cls(
            *(np.concatenate([getattr(p, item.name) for p in parts]) for item in fields(cls))
        )

    def of_all(self, ranks: Ranks) -> Facets:
        return self if ranks.serial else Facets.joined(ranks.comm.allgather(self))


@dataclass(frozen=True, eq=False)
class Domain:
    """The walls and the periods of a mesh. Every rank has all of them."""

    dim: int
    ranks: Ranks
    kernels: Kernels
    low: Array
    high: Array
    walls: Facets
    periods: Array

    @classmethod
    def of(cls, cells: Cells) -> Domain:
        ranks, positions = cells.ranks, cells.points.positions.T
        low, high = np.transpose([(ranks.min(x), ranks.max(x, -np.inf)) for x in positions])
        periods = _periods(cells, float(np.linalg.norm(high - low)))
        return cls(cells.field.dim, ranks, cells.kernels, low, high, _walls(cells), periods)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.high - self.low))

    def for_simplices(self) -> Domain:
        """For facets that are given by their own corners, and not by their cells' nodes."""
        names = "numbers", "d_centres", "d_normals", "d_areas"
        walls = replace(self.walls, **{n: getattr(self.walls, n)[:, : self.dim] for n in names})
        return replace(self, walls=walls)

    def images(self, points: Array, reach: float) -> tuple[Array, Indices]:
        """The points with their periodic images within reach, and which point each one is."""
        moved = points + self.periods[:, None]
        near = ((moved > self.low - reach) & (moved < self.high + reach)).all(axis=2)
        return np.concatenate([points, moved[near]]), np.append(
            np.arange(len(points)), np.nonzero(near)[1]
        )


def _walls(cells: Cells) -> Facets:
    """The faces of the cells' simplices on the domain's boundary, with only their own nodes."""
    on_wall, parts, keys = cells.local(cells.field.boundary_nodes()) > 0, [], []
    width, corners = cells.nodes.shape[1], cells.type.split.shape[1]
    near = np.flatnonzero(cells.count(on_wall))
    for simplex, behind in itertools.product(cells.type.split, range(corners)):
        face = np.delete(simplex, behind, axis=0)
        support = face.any(axis=0)
        if support.all():
            continue
        found = near[on_wall[cells.nodes[near][:, support]].all(axis=1)]
        points, numbers = cells.points[found], cells.numbers[cells.nodes[found]]
        inwards = gradients(simplex @ points, np.tile(np.eye(corners)[behind], (len(found), 1)))
        still = np.zeros((len(found), width, points.shape[2]))
        parts.append(
            Facets(
                (face @ points).mean(axis=1),
                inwards / np.linalg.norm(inwards, axis=1, keepdims=True),
                measures(face @ points),
                numbers[:, 0] % cells.field.count,
                np.zeros_like(found),
                np.where(support, numbers, numbers[:, [support.argmax()]]),
                still,
                still,
                still[..., 0],
            )
        )
        # A face is known by the nodes that each of its corners is the mean of.
        supports = np.sort(np.where(face > 0, numbers[:, None], -1), axis=2)
        keys.append(np.sort(supports.transpose(0, 2, 1), axis=2).reshape(-1, face.size))
    walls = Facets.joined(parts).of_all(cells.ranks)
    names = np.concatenate(cells.ranks.comm.allgather(np.concatenate(keys)))
    _, first, count = np.unique(names, axis=0, return_index=True, return_counts=True)
    return walls[first[count == 1]]


def _periods(cells: Cells, diameter: float) -> Array:
    """The shifts that carry a periodic mesh onto its neighbouring copies."""
    axes = cells.coordinates.shape[1]
    largest, jumps = np.column_stack([cells.local(x) for x in cells.coordinates.T]), []
    for some in batches(len(cells.nodes)):
        found = (largest[cells.nodes[some]] - cells.points[some]).reshape(-1, axes)
        jumps.append(found[np.abs(found).max(axis=1) > 1e-6 * diameter])

    def distinct(shifts: Array) -> Array:
        keys = np.rint(1e6 * shifts / diameter).astype(np.intp)
        keys, first = np.unique(keys, axis=0, return_index=True)
        return shifts[first[keys.any(axis=1)]]

    own = distinct(np.concatenate([largest[:0], *jumps]))
    seen = np.concatenate([np.zeros((1, axes)), *cells.ranks.comm.allgather(own)])
    return distinct((seen[:, None] - seen).reshape(-1, axes))
