"""The option `geometry`: whether a mesh was made from a STEP file, and in which unit."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.parallel import Ranks
from ..algebra.spelling import in_words
from ..geometry import worker
from ..geometry.bodies import UNITS, Geometry
from ..meshing import coordinates
from ..meshing.faces import ON_A_FACE, attach, bounding_facets, geometry_of


def read(path: str | os.PathLike[str], dim: int | None) -> Geometry:
    return worker.call("reading.read", Path(path).read_bytes(), os.fspath(path), dim)


def follow(mesh: Any, path: str | None) -> None:
    """Attach the geometry in the file, or else check the one that the mesh has."""
    ranks, geometry = Ranks(mesh.comm), geometry_of(mesh)
    if path:
        if mesh.extruded or not coordinates.is_plain(mesh) or mesh.topological_dimension < 2:
            raise ValueError(
                "The option geometry needs a mesh in 2D or 3D that is not curved, periodic, "
                "immersed or extruded. Leave it out."
            )
        geometry = ranks.comm.bcast(ranks.on_root(lambda: read(path, mesh.topological_dimension)))
    if not geometry:
        return
    geometry = _in_the_meshs_unit(geometry, mesh)
    why = _mismatch(geometry, mesh)
    if why and path:
        raise ValueError(
            f"The mesh was not made from geometry={path!r}: {why}. Name the file that it was made "
            "from, and do not move the mesh; or make it with mesh_from_step."
        )
    if why:
        warnings.warn(f"The mesh has left its STEP file's faces: {why}.", stacklevel=2)
    attach(mesh, None if why else geometry)


def _in_the_meshs_unit(geometry: Geometry, mesh: Any) -> Geometry:
    ranks, x = Ranks(mesh.comm), mesh.coordinates.dat.data_ro
    size = np.linalg.norm([ranks.max(each, -np.inf) - ranks.min(each) for each in x.T])
    units = [geometry.unit, *UNITS.values()]
    misfits = np.abs(np.log(np.array(units) * size / (geometry.unit * geometry.size)))
    return geometry.in_units_of(units[misfits.argmin()]) if misfits.argmin() else geometry


def _mismatch(geometry: Geometry, mesh: Any) -> str:
    _, corners, walls = bounding_facets(mesh)
    faces, off = geometry.faces_of(corners := corners[walls], walls=True)
    worst: Any = max(zip(off, corners.mean(axis=1).tolist(), strict=True), default=(0, []))
    distance, place = max(mesh.comm.allgather(worst))
    if distance > ON_A_FACE * geometry.size:
        return f"its wall at {in_words(place)} is on no face"
    meshed = set(mesh.comm.allreduce(np.unique(faces).tolist()))
    for number, face in enumerate(geometry.faces):
        if len(face.bodies) == 1 and number not in meshed:
            return f"it lacks the face at {in_words(face.sheet.points.mean(axis=0).tolist())}"
    return ""
