"""The closed boundary of a shape: outlines in 2D, and triangles in 3D, on the first rank."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from firedrake import Function
from scipy.sparse.csgraph import connected_components

from ..algebra.parallel import Array, Indices, Mask, Ranks
from ..levelset.phase_field import wall_nodes
from ..levelset.simplices import determinants, measures
from .conforming import Complex, Fitted, divided, oriented, rim, row_numbers, sides
from .splitting import CellArrays

#: The boundary keeps this share of an edge from the nodes, so that no two points of a file
#: coincide in single precision.
MARGIN = 0.005
#: The most that a plate's thickness and the domain's size may differ by, as a factor.
SLENDEREST = 1e9


@dataclass(frozen=True, eq=False)
class Surface:
    """Anticlockwise edges, or triangles that face outwards, around a body of this `volume`."""

    points: Array
    facets: Indices
    volume: float

    def defect(self, precision: type = np.float64) -> str:
        """What is wrong with it once its points are rounded to this precision, if anything."""
        used = np.unique(self.facets)
        with np.errstate(over="ignore"):
            x: Array = self.points.astype(precision).astype(float)
        if not np.isfinite(x[used]).all():
            return "its coordinates overflow"
        if row_numbers(x[used]).max() < row_numbers(self.points[used]).max():
            return "some of its points fall together"
        corners = x[self.facets] - x[used].mean(axis=0)
        if not measures(corners).all():
            return "some of its facets collapse"
        if not is_closed(self.facets):
            return "it is not closed"
        volume = determinants(corners).sum() / math.factorial(x.shape[1])
        if not math.isclose(volume, self.volume, rel_tol=1e-3):
            return f"it encloses {volume:.6g}, and not {self.volume:.6g}"
        return ""

    def loops(self) -> list[Array]:
        """In 2D, the corners of each outline and of each hole."""
        following, loops = dict(self.facets.tolist()), []
        while following:
            loop = [next(iter(following))]
            while loop[-1] in following:
                loop.append(following.pop(loop[-1]))
            loops.append(self.points[loop[:-1]])
        return loops


@dataclass(frozen=True, eq=False)
class Skin:
    """The simplices that a shape's boundary needs. In 3D, the body's core is left out."""

    mesh: Complex
    #: The points that are on the domain's boundary, or in a cell that is.
    at_a_wall: Mask
    #: The volume that is left out.
    core: float

    @classmethod
    def around(cls, mesh: Fitted) -> Skin:
        return cls(mesh, np.ones(len(mesh.points), bool), 0)

    @classmethod
    def of(cls, level_set: Function, origin: Array) -> Skin | None:
        """It is collective, and the first rank gets it."""
        space, ranks, phi = level_set.function_space(), Ranks(level_set.comm), level_set.dat.data_ro
        cells = CellArrays.of(space, np.column_stack([phi, wall_nodes(space)]), marked=False)
        inside, walled = cells.values[..., 0] > 0, cells.values[..., 1].any(axis=1) | cells.periodic
        core = inside.all(axis=1) & ~walled & (cells.dim == 3)
        # In 2D the walls tell the size of a drawing's page.
        kept = cells.gathered(inside.any(axis=1) & ~core | walled & (cells.dim == 2), ranks)
        volume = ranks.add(cells.volume(core))

        def split() -> Skin:
            mesh = kept.simplices()
            at_a_wall = (mesh.phi[:, 1] > 0) | cells.periodic
            mesh = replace(mesh, points=mesh.points - origin, phi=mesh.phi[:, 0])
            return cls(mesh, at_a_wall, volume)

        return ranks.on_root(split)


def boundary(skin: Skin) -> Surface:
    """That of the shape, with caps where the domain cuts it."""
    return _around(*_body(skin), skin.core)


def sound(surface: Surface) -> Surface:
    if defect := surface.defect():
        raise ValueError(
            f"The shape's boundary cannot be written, since {defect}. The mesh's cells overlap or "
            "are turned over: check its coordinates, also across any periodic seam."
        )
    return surface


def plate_thickness(mesh: Complex, given: float | None) -> float:
    sides = np.ptp(mesh.points, axis=0)
    if given and not 1 / SLENDEREST < given / sides.max() < SLENDEREST:
        raise ValueError(
            f"thickness = {given:g} is out of all proportion to the domain, which is "
            f"{sides.max():g} long. Give it in the mesh's units."
        )
    return given or 0.1 * sides.min()


def plate(skin: Skin, thickness: float) -> Surface:
    """The boundary of a 2D shape that is extruded from z = 0."""
    x, cells, outer = _body(skin)
    outline, top, count = _around(x, cells, outer), oriented(x, cells), len(x)
    a, b = outline.facets.T
    walls = [np.column_stack(wall) for wall in ((a, b, b + count), (a, b + count, a + count))]
    return Surface(
        np.concatenate([np.column_stack([x, np.full(count, z)]) for z in (0, thickness)]),
        np.concatenate([top[:, ::-1], top + count, *walls]),
        thickness * outline.volume,
    )


def _around(x: Array, cells: Indices, outer: Mask, core: float = 0.0) -> Surface:
    facets = oriented(x, _outermost(cells, outer))[:, 1:]
    return Surface(x, facets, float(measures(x[cells]).sum()) + core)


def _outermost(cells: Indices, outer: Mask) -> Indices:
    """For each facet of the body's boundary, the corner behind it and then its own."""
    facets, behind = rim(cells)
    return np.column_stack([behind, facets])[outer[facets].any(axis=1)]


def _body(skin: Skin) -> tuple[Array, Indices, Mask]:
    """The shape's points and simplices, and the points that no facet towards the core has.

    Where two parts of the domain touch in a corner or along an edge, each gets points of its own,
    drawn slightly into it. A boundary that passed twice through one point would be no manifold.
    """
    mesh = skin.mesh if isinstance(skin.mesh, Fitted) else divided(skin.mesh, MARGIN)[0]
    x, cells = mesh.points, mesh.inside
    outer = np.append(skin.at_a_wall, np.ones(len(x) - len(skin.at_a_wall), bool))
    on_rim = np.zeros(len(x), bool)
    on_rim[_outermost(cells, outer)[:, 1:]] = True
    near = np.flatnonzero(on_rim[cells].any(axis=1))
    fan = _fans(cells[near])
    point = cells[near].ravel()[np.unique(fan, return_index=True)[1]]
    shared = on_rim[point] & (np.bincount(point)[point] > 1)
    centres = np.zeros((len(point), x.shape[1]))
    np.add.at(centres, fan, x[cells[near]].mean(axis=1, keepdims=True))
    inwards = centres / np.bincount(fan.ravel())[:, None] - x[point]
    cells[near] = np.where(shared, len(x) + np.cumsum(shared) - 1, point)[fan]
    x = np.concatenate([x, (x[point] + MARGIN * inwards)[shared]])
    return x, cells, np.append(outer, outer[point[shared]])


def _fans(cells: Indices) -> Indices:
    """A number for each corner, the same for those that facets join around their point."""
    width = cells.shape[1]
    corners = sides(np.arange(cells.size).reshape(cells.shape), width - 1)
    facets = row_numbers(np.sort(sides(cells, width - 1), axis=1))
    # Each corner is linked to the pairs of its point and a facet of its cell.
    pairs = row_numbers(np.column_stack([facets.repeat(width - 1), cells.ravel()[corners.ravel()]]))
    size = cells.size + len(pairs)
    links = np.ones(len(pairs), bool), (corners.ravel(), cells.size + pairs)
    groups = connected_components(scipy.sparse.coo_array(links, (size, size)), directed=False)[1]
    return np.unique(groups[: cells.size], return_inverse=True)[1].reshape(cells.shape)


def is_closed(facets: Indices) -> bool:
    """Whether each point of an outline, or each edge of a surface, is passed both ways alike."""
    if facets.shape[1] == 2:
        starts, ends = np.sort(facets, axis=0).T
        return bool((starts == ends).all() and np.diff(starts).all())
    edges = np.concatenate([facets[:, pair] for pair in itertools.pairwise((0, 1, 2, 0))])
    ways = np.sign(edges[:, 1] - edges[:, 0])
    return not np.bincount(row_numbers(np.sort(edges, axis=1)), ways).any()
