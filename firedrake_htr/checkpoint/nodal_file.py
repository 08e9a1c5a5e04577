"""Nodal vectors in a CheckpointFile, for a mesh that is built anew on any number of ranks.

`CheckpointFile.load_function` works only on a mesh that came from the file. So each node is
stored with a key that does not depend on the partition, and found again by that key.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import scipy.spatial
from firedrake import CheckpointFile, SpatialCoordinate, TestFunction, assemble, dx
from mpi4py import MPI

from ..algebra.parallel import Array
from ..levelset.phase_field import PhaseField
from ..output.files import require_room, shortened

GROUP = "firedrake_htr"
#: Nodes read at a time.
BLOCK = 100_000
#: Bytes that HDF5 needs for its own records, at most.
HDF5_OVERHEAD = 20_000


class OtherMesh(Exception):
    """The stored nodes are not this mesh's."""


class NodalFile:
    """Writes and reads a JSON header with named nodal vectors."""

    def __init__(self, field: PhaseField) -> None:
        self._field, self._comm = field, field.ranks.comm
        mesh = field.space.mesh()
        x, v = SpatialCoordinate(mesh), TestFunction(field.space)
        # Moments of the basis function exist on a periodic seam too, where a node has two
        # positions. The first puts a seam's node mid-domain, and the second tells them apart.
        mass = field.mass[:: field.count]
        first, second = (
            np.array([assemble(c**power * v * dx(mesh)).dat.data_ro / mass for c in x])
            for power in (1, 2)
        )
        self._keys = np.vstack([first, np.sqrt(second)])

    def write(
        self,
        path: str,
        version: int,
        header: Any,
        vectors: dict[str, Array],
        whole: dict[str, Any],
        append: bool = False,
    ) -> None:
        """The `whole` arrays are the first rank's."""
        count = self._field.count
        # Each field after the first has a row of its own.
        vectors = {
            f"{name}.{k}" if k else name: values[k::count]
            for name, values in vectors.items()
            for k in range(count)
        }
        text = json.dumps({**header, "vectors": list(vectors), "whole": list(whole)}).encode()
        text = self._comm.bcast(text)  # Timings differ between the ranks.
        first, last = (end // count for end in self._field.K.mat.getOwnershipRange())
        size = len(text) + 8 * (len(vectors) + len(self._keys)) * self._field.nodes
        size += sum(array.nbytes + HDF5_OVERHEAD for array in whole.values())
        self._field.ranks.on_root(lambda: require_room(path, size + HDF5_OVERHEAD))
        with opened(path, "a" if append else "w", self._comm) as file:
            group = file.require_group(GROUP)
            file.set_attr(GROUP, "format_version", version)
            stored = group.create_dataset("header", (len(text),), "u1")
            if self._field.ranks.root:
                stored[:] = np.frombuffer(text, "u1")
            for name, array in whole.items():
                stored = group.create_dataset(name, *self._comm.bcast((array.shape, array.dtype)))
                if self._field.ranks.root and array.size:
                    stored[...] = array
            for name, rows in (("keys", self._keys), ("vectors", np.array([*vectors.values()]))):
                shape = (len(rows), self._field.nodes)
                stored = group.create_dataset(name, shape, "f8")
                if last > first:
                    stored[:, first:last] = rows

    def read_whole(self, path: str, names: list[str]) -> dict[str, Any]:
        """The ranks after the first get no rows."""
        rows = slice(None if self._field.ranks.root else 0)
        with opened_alone(path) as file:
            return {name: file[GROUP][name][rows] for name in names}

    def read_vectors(self, path: str, names: list[str]) -> dict[str, Array]:
        """Each rank scans the file a block at a time, and keeps its own nodes."""
        field, keys = self._field, self._keys
        tree = scipy.spatial.KDTree(keys.T)
        reach = 1e-6 * field.sharp_everywhere + 1e-13 * field.ranks.max(keys)
        values, found = np.empty((len(names), keys.shape[1])), np.zeros(keys.shape[1], int)
        with opened(path, "r", self._comm) as file:
            group = file.h5pyfile[GROUP]
            same_size = group["keys"].shape == (len(keys), field.nodes)
            for first in range(0, field.nodes if same_size else 0, BLOCK):
                block = slice(first, first + BLOCK)
                distance, node = tree.query(group["keys"][:, block].T, distance_upper_bound=reach)
                ours = np.isfinite(distance)
                values[:, node[ours]] = group["vectors"][:, block][:, ours]
                np.add.at(found, node[ours], 1)
        if field.ranks.count(found != 1):
            raise OtherMesh
        fields = np.split(values, len(names) // field.count)
        return {name: x.T.ravel() for name, x in zip(names[:: field.count], fields, strict=True)}


@contextmanager
def opened(path: str, mode: str, comm: MPI.Comm) -> Iterator[CheckpointFile]:
    """On all ranks, however deep its folder is.

    A handle that outlived it, as in a traceback, would leave the collective close to the garbage
    collector, which comes to each rank at another time.
    """
    with shortened(path) as name, CheckpointFile(name, mode, comm=comm) as file:
        try:
            yield file
        finally:
            parts = h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET | h5py.h5f.OBJ_ATTR
            for handle in h5py.h5f.get_obj_ids(file.h5pyfile.id, parts):
                while handle.valid:
                    h5py.h5i.dec_ref(handle)


@contextmanager
def opened_alone(path: str) -> Iterator[h5py.File]:
    """On one rank, where a damaged file gives an exception and no hang.

    Reading through Python's own file takes no lock, which many clusters' file systems lack.
    """
    with open(path, "rb") as plain, h5py.File(plain, "r") as file:
        yield file


def read_version(path: str) -> int:
    with opened_alone(path) as file:
        return int(file[GROUP].attrs["format_version"])


def read_nodes(path: str) -> int:
    with opened_alone(path) as file:
        return int(file[GROUP]["keys"].shape[1])


def read_header(path: str) -> Any:
    with opened_alone(path) as file:
        group = file[GROUP]
        header = json.loads(group["header"][:].tobytes())
        if group["vectors"].shape != (len(header["vectors"]), group["keys"].shape[1]):
            raise ValueError("its vectors do not match its header")
        return header
