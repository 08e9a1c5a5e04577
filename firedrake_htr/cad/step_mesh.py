"""A STEP file as a Firedrake mesh with markers."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any, SupportsFloat

import numpy as np
from firedrake import COMM_WORLD
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..algebra.parallel import Mask, Ranks
from ..geometry import worker
from ..geometry.bodies import MILLIMETRE, Geometry
from ..meshing.conforming import Complex, face_marker
from ..meshing.faces import attach, with_faces
from ..meshing.joining import spread_mesh
from ..option_types import length
from .matching import read
from .picking import picked_bodies, picked_faces

#: The most cells, of which one rank makes a million in about two minutes.
MOST_CELLS = 5_000_000
#: By the dimension, the simplices that fill a square or a cube as long as their edges.
FILL = {2: 2.3, 3: 6.0}


def mesh_from_step(
    path: str | os.PathLike[str],
    size: SupportsFloat,
    faces: Mapping[int, Any] | None = None,
    bodies: Mapping[int, Any] | None = None,
    layers: Mapping[int, SupportsFloat] | None = None,
    *,
    unit: SupportsFloat = MILLIMETRE,
    dim: int | None = None,
    comm: MPI.Comm = COMM_WORLD,
) -> Any:
    """A mesh of the bodies in a STEP file. Finer meshes and the part follow its true faces.

    A pick is a name, which may have wildcards; a colour; a point; a function of the coordinates
    that holds on the whole face or body; or a list of those. :doc:`/cad` explains them.

    Args:
        path: the file.
        size: the length of the cells' edges.
        faces: a pick for each marker of `ds` and of a DirichletBC.
        bodies: a pick for each marker of `dx` and of the options `solid` and `void`.
        layers: a thickness for some markers of `faces`. What lies within it of those faces becomes
            a body, whose cells get the same marker.
        unit: the mesh's unit of length in metres, whatever the file's is. All lengths are in it.
        dim: 2 for the section of a plate at half its height. A flat sheet is 2D anyway.
        comm: the ranks to spread it over. Call it on all of them.
    """
    edge, metres, ranks = length(size, "size"), length(unit, "unit"), Ranks(comm)
    face_picks, body_picks = _by_marker(faces, "faces"), _by_marker(bodies, "bodies")
    depths = {k: length(x, f"layers[{k}]") for k, x in _by_marker(layers, "layers").items()}
    for marker in depths.keys() - face_picks.keys():
        raise ValueError(f"layers has the marker {marker}, which faces does not: add it there.")
    if dim not in (None, 2, 3):
        raise ValueError(f"dim must be 2 or 3, or be left out, not {dim!r}.")

    def meshed() -> tuple[Geometry, Complex, dict[int, Mask]]:
        geometry = read(path, dim).in_units_of(metres)
        _refuse_too_many_cells(geometry, edge)
        on_faces = {k: picked_faces(geometry, x, k) for k, x in face_picks.items()}
        in_bodies = {k: picked_bodies(geometry, x, k) for k, x in body_picks.items()}
        if depths:
            geometry, on_faces, in_bodies = _layered(geometry, on_faces, in_bodies, depths)
        whole = _simplices(geometry, edge, os.fspath(path))
        on = with_faces(whole, geometry, whole.origin).marked
        for marker, chosen in on_faces.items():
            own = [facets for k, facets in on.items() if chosen[face_marker(k)]]
            whole.marked[marker] = np.vstack(own)
        return geometry, whole, {k: chosen[whole.origin] for k, chosen in in_bodies.items()}

    geometry, whole, regions = ranks.on_root(meshed) or (None, None, {})
    with stop_annotating():
        return attach(spread_mesh(whole, regions, ranks), comm.bcast(geometry))


def _by_marker(given: Any, name: str) -> dict[int, Any]:
    given = {} if given is None else given
    if isinstance(given, Mapping) and all(
        isinstance(marker, numbers.Integral) and 0 < int(marker) < 2**31 for marker in given
    ):
        return {int(marker): value for marker, value in given.items()}
    raise ValueError(f"{name} must be a dictionary whose keys are markers from 1 up: {given!r}.")


def _refuse_too_many_cells(geometry: Geometry, size: float) -> None:
    dim, volume = geometry.dim, geometry.volume()
    if size < (least := (FILL[dim] * volume / MOST_CELLS) ** (1 / dim)):
        raise ValueError(
            f"size={size:g} makes over {MOST_CELLS:,} cells, since the geometry is "
            f"{geometry.size:.4g} across, in units of {geometry.unit:g} m. Give a size over "
            f"{least:.3g}, or another unit. The option refinements gives finer cells."
        )


def _layered(
    geometry: Geometry, faces: dict[int, Mask], bodies: dict[int, Mask], depths: dict[int, float]
) -> tuple[Geometry, dict[int, Mask], dict[int, Mask]]:
    """The new geometry, and the picks among its faces and bodies."""
    to_millimetres = geometry.unit / MILLIMETRE
    layers = {k: (np.flatnonzero(faces[k]).tolist(), x * to_millimetres) for k, x in depths.items()}
    new, face, body, within = worker.call("reading.with_layers", geometry, layers)
    faces = {k: np.append(chosen, False)[face] for k, chosen in faces.items()}
    bodies = {k: chosen[body] & ~np.any(list(within.values()), 0) for k, chosen in bodies.items()}
    bodies |= {k: layer | bodies.get(k, False) for k, layer in within.items()}
    return new.in_units_of(geometry.unit), faces, bodies


def _simplices(geometry: Geometry, size: float, name: str) -> Complex:
    """Each cell's `origin` is its body."""
    scale, dim = geometry.unit / MILLIMETRE, geometry.dim
    failed = f"{name} could not be meshed with size={size:g}. Try a smaller one, or remove its "
    try:
        points, cells, body = worker.call("meshing.mesh", geometry.brep, dim, size * scale)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{failed}smallest features. {error}") from error
    used, cells = np.unique(cells, return_inverse=True)
    points = points[used] / scale
    volume = np.abs(np.linalg.det(np.diff(points[cells], axis=1))).sum() / math.factorial(dim)
    if len(set(body.tolist())) < len(geometry.bodies) or volume < 0.8 * geometry.volume():
        raise ValueError(f"{failed}smallest features. Some of it was left out.")
    return Complex(points, np.zeros(len(used)), np.arange(len(used)), cells, {}, body, False)
