"""A geometry in triangles or tetrahedra, by Schöberl's Netgen."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
from netgen.meshing import NgException
from netgen.occ import OCCGeometry

from ...algebra.arrays import Array, Indices

#: The least number of cells along the radius of a curved face. A bore gets about ten around it.
ALONG_A_RADIUS = 1.5
#: How fast the cells may grow away from a small feature, from 0 to 1.
GRADING = 0.7


def mesh(brep: str, dim: int, size: float) -> tuple[Array, Indices, Indices]:
    """The points, the cells and the body of each. Features far below `size` get no more cells."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "bodies.brep")).write_text(brep)
        geometry = OCCGeometry(str(path), dim=dim)
    try:
        found = geometry.GenerateMesh(
            maxh=size,
            minh=size / 2,
            curvaturesafety=ALONG_A_RADIUS,
            segmentsperedge=0.3,
            grading=GRADING,
        )
    except NgException as error:
        raise ValueError(f"Netgen says: {error}") from error
    cells = (found.Elements3D() if dim == 3 else found.Elements2D()).NumPy()
    corners, bodies = cells["nodes"][:, : dim + 1], cells["index"]
    return found.Coordinates()[:, :dim].copy(), corners.astype(np.intp) - 1, bodies - 1
