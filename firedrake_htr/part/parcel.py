"""Some cells of a part's mesh that stand alone: as they go from rank to rank, or into a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask, Ranks, Whole
from ..meshing.conforming import Complex, row_numbers
from ..meshing.sharing import are_sides, same_points


@dataclass(frozen=True)
class Label:
    """What some cells or facets have in common, beside all that sets them apart from others."""

    markers: list[int]
    #: Whether they are the facets of a periodic seam.
    seam: bool = False
    #: For cells, 1 if they are kept solid, and −1 if they are kept void.
    kept: int = 0
    #: For facets, the face of the geometry that they are on, or the curved border of a condition.
    face: int = -1
    border: int = -1
    #: Whether they are no wall, and have no marker.
    inner: bool = False

    @property
    def curved(self) -> bool:
        """Whether its facets stand for one smooth surface, and need not keep their own planes."""
        return max(self.face, self.border) >= 0


@dataclass(frozen=True, eq=False)
class Parcel:
    """Its cells have a positive orientation. A periodic mesh is cut open along its seams."""

    points: Whole
    #: A point has the same in every parcel, and on both sides of a seam.
    names: Whole
    cells: Whole
    #: For each cell, a bit for each binary field that it is in, and its place in `cell_labels`.
    materials: Whole
    regions: Whole
    #: The domain's walls and the marked facets within it, and their places in `facet_labels`.
    facets: Whole
    patches: Whole
    cell_labels: list[Label]
    facet_labels: list[Label]

    @classmethod
    def joined(cls, parcels: Sequence[Parcel]) -> Parcel:
        def every(name: str) -> Any:
            return np.concatenate([getattr(parcel, name) for parcel in parcels])

        def renumbered(name: str) -> Indices:
            each = zip(parcels, starts, strict=False)
            return numbers[np.vstack([getattr(parcel, name) + start for parcel, start in each])]

        starts = np.cumsum([0, *(len(parcel.points) for parcel in parcels)])
        first, numbers = same_points(every("points"), every("names"))
        facets = renumbered("facets")
        once = np.unique(row_numbers(np.sort(facets, axis=1)), return_index=True)[1]
        return replace(
            parcels[0],
            points=every("points")[first],
            names=every("names")[first],
            cells=renumbered("cells"),
            materials=every("materials"),
            regions=every("regions"),
            facets=facets[once],
            patches=every("patches")[once],
        )

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def centres(self) -> Array:
        return self.points[self.cells].mean(axis=1)

    def only(self, chosen: Mask) -> Parcel:
        """With these cells, and with their points and facets alone."""
        cells, used = self.cells[chosen], np.zeros(len(self.points), bool)
        used[cells] = True
        numbers, own = np.cumsum(used) - 1, are_sides(self.facets, cells)
        return replace(
            self,
            points=self.points[used],
            names=self.names[used],
            cells=numbers[cells],
            materials=self.materials[chosen],
            regions=self.regions[chosen],
            facets=numbers[self.facets[own]],
            patches=self.patches[own],
        )

    def sent(self, owners: Indices, ranks: Ranks) -> Parcel:
        """This rank's parcel, once each has sent its cells to their `owners`."""
        if ranks.serial:
            return self
        parts = [self.only(owners == rank) for rank in range(ranks.comm.size)]
        return Parcel.joined(ranks.comm.alltoall(parts))

    def complex(self, marked: dict[int, Indices]) -> Complex:
        periodic = any(label.seam for label in self.facet_labels)
        phi, origin = np.zeros(len(self.points)), np.arange(len(self.cells))
        return Complex(self.points, phi, self.names, self.cells, marked, origin, periodic)

    def marked_facets(self) -> dict[int, Indices]:
        return {k: self.facets[on] for k, on in by_marker(self.facet_labels, self.patches).items()}


def by_marker(labels: list[Label], numbers: Indices) -> dict[int, Mask]:
    markers = sorted({marker for label in labels for marker in label.markers})
    return {k: np.array([k in label.markers for label in labels])[numbers] for k in markers}
