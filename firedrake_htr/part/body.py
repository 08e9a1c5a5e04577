"""A mesh of the whole domain in simplices, each of one material, shared out among the ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from ..algebra.parallel import ALONE, Array, Indices, Mask, Ranks
from ..levelset.simplices import determinants, measures
from ..meshing.conforming import (
    KEPT,
    Fitted,
    edges_of,
    face_marker,
    oriented,
    rim,
    row_numbers,
    sides,
)
from ..meshing.naming import name_of
from ..meshing.sharing import connected, owners, same_points
from .parcel import Label, Parcel, by_marker


@dataclass(frozen=True, eq=False)
class Sides:
    """Facets that face away from the first of their cells, with a column for each cell."""

    facets: Indices
    materials: Indices
    regions: Indices

    def __getitem__(self, chosen: Any) -> Sides:
        return Sides(self.facets[chosen], self.materials[chosen], self.regions[chosen])

    def has(self, field: int) -> Mask:
        return (self.materials >> field) & 1 == 1

    def paired(self) -> tuple[Sides, Sides]:
        """From the sides of single cells: the pairs that differ, and those with no partner.

        The first cell of a pair has the higher materials.
        """
        numbers = row_numbers(np.sort(self.facets, axis=1))
        order = np.lexsort([-self.materials[:, 0], numbers])
        pairs = np.column_stack([order[:-1], order[1:]])[np.diff(numbers[order]) == 0]
        inner = Sides(self.facets[pairs[:, 0]], self.materials[pairs, 0], self.regions[pairs, 0])
        single = np.bincount(numbers)[numbers] == 1
        return inner[differ(inner.materials) | differ(inner.regions)], self[single]


@dataclass(frozen=True, eq=False)
class Body:
    """Each rank has its own cells, and every rank has all surfaces.

    So the first `common` points are the same on every rank: those of the `facets`, of the borders
    of materials and regions, and of the cuts between the ranks. The others are in one rank's cells
    alone. The fields are otherwise those of a `Parcel`.
    """

    points: Array
    #: For each point, the first that is the same across the seams.
    twins: Indices
    cells: Indices
    materials: Indices
    regions: Indices
    facets: Indices
    patches: Indices
    cell_labels: list[Label]
    facet_labels: list[Label]
    #: The facets whose cells differ in materials or region, and those that have only one cell.
    inner: Sides
    outer: Sides
    common: int
    ranks: Ranks

    @classmethod
    def of(cls, parcel: Parcel, ranks: Ranks) -> Body:
        """From each rank's parcel. They get equal shares of the material, and of the void."""
        shares = owners(parcel.centres(), ranks.comm.size, ranks, parcel.materials > 0)
        parcel = parcel.sent(shares, ranks)
        inner, loose = _sides_of(parcel).paired()
        shown = np.unique(np.vstack([parcel.facets, inner.facets, loose.facets]))
        points, names = ranks.joined(parcel.points[shown]), ranks.joined(parcel.names[shown])
        first, same = same_points(points, names)
        private, numbers = np.setdiff1d(parcel.cells, shown), np.full(len(parcel.points), -1)
        numbers[shown] = same[ranks.offset(len(shown)) :][: len(shown)]
        numbers[private] = len(first) + np.arange(len(private))

        def of_all(own: Sides) -> Sides:
            return Sides(*map(ranks.joined, (numbers[own.facets], own.materials, own.regions)))

        across, outer = of_all(loose).paired()
        both = zip(vars(of_all(inner)).values(), vars(across).values(), strict=True)
        facets = ranks.joined(numbers[parcel.facets])
        once = np.unique(row_numbers(np.sort(facets, axis=1)), return_index=True)[1]
        _, twins, name = np.unique(names[first], return_index=True, return_inverse=True)
        return cls(
            points=np.vstack([points[first], parcel.points[private]]),
            twins=np.append(twins[name], numbers[private]),
            cells=numbers[parcel.cells],
            materials=parcel.materials,
            regions=parcel.regions,
            facets=facets[once],
            patches=ranks.joined(parcel.patches)[once],
            cell_labels=parcel.cell_labels,
            facet_labels=parcel.facet_labels,
            inner=Sides(*map(np.concatenate, both)),
            outer=outer,
            common=len(first),
            ranks=ranks,
        )

    def parcel(self) -> Parcel:
        """This rank's cells. The points keep their numbers, so it has all `facets` too."""
        arrays = self.cells, self.materials, self.regions, self.facets, self.patches
        names = self.numbers()[self.twins]
        return Parcel(self.points, names, *arrays, self.cell_labels, self.facet_labels)

    def gathered(self) -> Parcel:
        """All of it on the first rank. The others get no cell."""
        return self.parcel().sent(np.zeros(len(self.cells), np.intp), self.ranks)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def moved(self, points: Array) -> Body:
        return replace(self, points=points)

    def numbers(self) -> Indices:
        """Those of the points among all ranks' points."""
        numbers = np.arange(len(self.points))
        numbers[self.common :] += self.ranks.offset(len(numbers) - self.common)
        return numbers

    def summed(self, values: Any) -> Array:
        """The values at the points, with those at the common ones added up over the ranks."""
        return np.concatenate([self.ranks.add(values[: self.common]), values[self.common :]])

    def highest(self, values: Any) -> Array:
        """The same with the highest of the ranks' values."""
        highest = self.ranks.comm.allreduce(values[: self.common], np.maximum)
        return np.concatenate([highest, values[self.common :]])

    def touched(self, cells: Mask) -> Mask:
        """The points of these cells, and of those that the other ranks have chosen."""
        found = np.zeros(len(self.points), bool)
        found[self.cells[cells]] = True
        return self.highest(found) > 0

    def volumes(self) -> Array:
        """Those of the cells. One that has turned over has a negative one."""
        corners = self.points[self.cells]
        return determinants(corners[:, 1:] - corners[:, :1]) / (2, 6)[self.dim - 2]

    def kept(self, regions: Indices) -> Indices:
        """For each of these, 1 if it is kept solid, and −1 if it is kept void."""
        return np.array([label.kept for label in self.cell_labels])[regions]

    def has(self, field: int) -> Mask:
        return (self.materials >> field) & 1 == 1

    def interface(self) -> Indices:
        """The facets between two materials."""
        return self.inner.facets[differ(self.inner.materials)]

    def skin(self) -> Indices:
        """Those, and the materials' facets on the domain's boundary."""
        return np.vstack([self.interface(), self.outer.facets[self.outer.materials[:, 0] > 0]])

    def between_regions(self) -> Indices:
        return self.inner.facets[differ(self.inner.regions)]

    def volume(self, field: int) -> float:
        return self.ranks.sum(self.volumes()[self.has(field)])

    def perimeter(self, field: int) -> float:
        return float(measures(self.points[self.inner.facets[differ(self.inner.has(field))]]).sum())

    def pieces(self, field: int) -> int:
        links = edges_of(self.twins[self.cells[self.has(field)]])
        leaders = connected(links, len(self.points), self.common, self.ranks)
        inside = self.touched(self.has(field))[: self.common]
        return len(np.unique(leaders[self.twins[: self.common][inside]]))

    def of_patches(self, name: str) -> Any:
        """For each of the `facets`, this attribute of its label."""
        return np.array([getattr(label, name) for label in self.facet_labels])[self.patches]

    def walls(self) -> Indices:
        """The domain's, and the marked facets within it."""
        return self.facets[~self.of_patches("inner")]

    def rigid(self) -> Indices:
        """The facets that must stay where they are: the labelled ones, and those of regions."""
        return np.vstack([self.facets, self.between_regions()])

    def flat(self, facets: Indices) -> Indices:
        """Those of them that keep their own planes."""
        return facets[~np.isin(name_of(facets), name_of(self.facets[self.of_patches("curved")]))]

    def rims(self) -> tuple[Indices, Indices]:
        """The edges, or in 2D the points, at which a patch ends; and that patch."""
        ends, patches = np.sort(sides(self.facets, self.dim - 1), axis=1), self.patches
        keys = row_numbers(np.column_stack([ends, patches.repeat(self.dim)]))
        chosen = np.bincount(keys)[keys] != 2
        return ends[chosen], patches.repeat(self.dim)[chosen]

    def points_on(self, places: list[Any]) -> Mask:
        """Each place is a marker or several, or else a word for all walls, as "on_boundary" is."""
        found, marked = np.zeros(len(self.points), bool), by_marker(self.facet_labels, self.patches)
        for marker in (marker for place in places for marker in np.ravel(place).tolist()):
            if isinstance(marker, str) or marker in marked:
                found[self.facets[marked[marker]] if marker in marked else self.walls()] = True
        return found

    def fitted(self, field: int, interface_marker: int) -> Fitted:
        """As the writers of files take it, on the first rank. The others get no cell."""
        body = self if self.ranks.serial else Body.of(self.gathered(), ALONE)
        parcel, faces = body.parcel(), body.of_patches("face")
        marked = parcel.marked_facets()
        marked |= {face_marker(k): body.facets[faces == k] for k in set(faces.tolist()) - {-1}}
        regions = (body.cells[body.kept(body.regions) == side] for side in (1, -1))
        kept = np.vstack([np.column_stack(rim(cells)[::-1]) for cells in regions])
        marked[KEPT] = oriented(body.points, kept)[:, 1:]
        marked[interface_marker] = body.inner.facets[differ(body.inner.has(field))]
        return Fitted(**vars(parcel.complex(marked)), solid=body.has(field))


#: In a saved state this marks a body, which a checkpoint stores as one parcel.
StoredBody = Annotated[Body, "gathered", Parcel]


def differ(pairs: Indices | Mask) -> Mask:
    return pairs[:, 0] != pairs[:, 1]


def _sides_of(parcel: Parcel) -> Sides:
    dim, facets = parcel.dim, sides(parcel.cells, parcel.dim)
    turned = np.arange(len(facets)) % (dim + 1) % 2 == 1
    facets[turned, -2:] = facets[turned, :-3:-1]
    behind = (x.repeat(dim + 1)[:, None] for x in (parcel.materials, parcel.regions))
    return Sides(facets[:, ::-1] if dim == 3 else facets, *behind)
