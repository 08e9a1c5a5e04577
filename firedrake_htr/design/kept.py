"""The marked cells that the options `solid` and `void` keep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import FunctionSpace, TestFunction, assemble, dx

from ..algebra.parallel import Array, Indices, Mask
from ..meshing.labels import CELL_MARKERS, cell_labels, label_values
from .controls import Controls


@dataclass(frozen=True, eq=False)
class Kept:
    """`solid` is of the first binary field, and `void` of all."""

    #: For each of this rank's cells and each field: 1 for solid, −1 for void, and else 0.
    cells: Indices
    #: The unknowns at the nodes of those cells.
    nodes: Mask
    #: As `cells`, for the binary part of the controls' array.
    values: Indices

    @classmethod
    def of(cls, controls: Controls, solid: list[int], void: list[int], exclusive: bool) -> Kept:
        mesh, count = controls.space.mesh(), controls.count
        _check(mesh, solid, void)
        labels, nowhere = cell_labels(mesh, CELL_MARKERS), np.zeros(mesh.cell_set.size, bool)
        nodal = FunctionSpace(mesh, "CG", 1)

        def states(is_solid: Mask, is_void: Mask) -> Indices:
            found = np.tile(-1 * (is_void & ~is_solid)[:, None], count)
            found[is_solid] = [1, *[-exclusive] * (count - 1)]
            return found

        def touching(space: Any) -> Indices:
            return states(*(_touching(space, markers) for markers in (solid, void))).ravel()

        cells = (np.any([nowhere, *(labels.get(k, nowhere) for k in m)], 0) for m in (solid, void))
        return cls(states(*cells), touching(nodal) != 0, touching(controls.space))

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Those of the controls' array, with these regions fixed."""
        lower, upper, where = lower.copy(), upper.copy(), np.flatnonzero(self.values)
        lower[where] = upper[where] = self.values[where] > 0
        return lower, upper


def _touching(space: Any, markers: list[int]) -> Mask:
    if not markers:
        return np.zeros(space.dof_dset.size, bool)
    return assemble(TestFunction(space) * dx(tuple(markers))).dat.data_ro > 0


def _check(mesh: Any, solid: list[int], void: list[int]) -> None:
    known = label_values(mesh, CELL_MARKERS) if solid or void else []
    for name, markers in (("solid", solid), ("void", void)):
        for marker in sorted(set(markers) - set(known)):
            has = f"Its cells have {', '.join(map(str, known))}" if known else "None is marked"
            raise ValueError(
                f"The option {name} has the marker {marker}, which no cell of the mesh has. "
                f"{has}. Mark the cells in the mesher or with RelabeledMesh, or use bounds."
            )
    for marker in sorted(set(solid) & set(void)):
        raise ValueError(f"The marker {marker} is both solid and void. Name it once.")
