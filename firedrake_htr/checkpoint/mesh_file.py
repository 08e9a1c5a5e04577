"""A refined mesh in a checkpoint. Refining anew on other ranks could give other cells."""

from __future__ import annotations

import contextlib
import os
import shutil
from typing import Any

from mpi4py import MPI

from ..algebra.parallel import Ranks
from ..meshing.coordinates import orient
from ..meshing.refinement import NAME, Traits
from ..output.files import require_room
from .nodal_file import opened

#: A stored mesh takes at most this many bytes for each point of its DMPlex, and for the rest.
POINT_BYTES, FIXED_BYTES = 150, 300_000


class MeshFile:
    """Writing a mesh is slow, so it is written once, beside the checkpoint, and then copied."""

    def __init__(self, mesh: Any, checkpoint: str, depth: int) -> None:
        self._mesh, self._path = mesh, f"{checkpoint}.mesh{depth}"
        self._ranks, self._written = Ranks(mesh.comm), False

    def copy_to(self, path: str) -> None:
        if not self._written:
            size = bytes_of(self._mesh)
            self._ranks.on_root(lambda: require_room(self._path, size))
            with opened(self._path, "w", self._ranks.comm) as file:
                file.save_mesh(self._mesh)
            self._written = True
            self._ranks.comm.Barrier()
        self._ranks.on_root(lambda: shutil.copyfile(self._path, path))

    def close(self) -> None:
        if self._ranks.root:
            with contextlib.suppress(FileNotFoundError):
                os.remove(self._path)


def bytes_of(mesh: Any) -> int:
    """The most that it takes in a file."""
    points, values = mesh.topology_dm.getChart()[1], mesh.coordinates.dat.data_ro.size
    return int(Ranks(mesh.comm).add(POINT_BYTES * points + 8 * values) + FIXED_BYTES)


def read_mesh(path: str, comm: MPI.Comm, traits: Traits) -> Any:
    layout = {"overlap_type": traits.overlap} if comm.size > 1 else None
    with opened(os.path.realpath(path), "r", comm) as file:
        mesh = file.load_mesh(NAME, distribution_parameters=layout)
    if not traits.oriented:  # If it has been since, that was by `build`, which will do so again.
        orient(mesh, None)
    return mesh
