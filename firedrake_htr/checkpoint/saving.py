"""A `Shape` or a `Result` in one HDF5 file, for any number of ranks.

Its meshes and Functions are as in Firedrake's CheckpointFile. The group "firedrake_htr_saved" has
the attribute "format_version", and two datasets of bytes: "header" is JSON, and "arrays" is an .npz
file. In the header, every object has one key that says what it is. No code is stored.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..algebra.parallel import Ranks, agree_on_names
from ..geometry.bodies import Edge, Face, Geometry, Sheet, Tags
from ..meshing.conforming import Fitted
from ..meshing.faces import attach
from ..output.files import naming, replace_durably, require_room, require_writable
from ..records import Iteration, Level, Status
from .mesh_file import bytes_of
from .nodal_file import opened, opened_alone

GROUP, VERSION = "firedrake_htr_saved", 1
#: Beside `Shape` and `Result`. Their names and those of their fields are a part of the format.
RECORDS = Edge, Face, Fitted, Geometry, Iteration, Level, Sheet, Tags


def save(record: Any, path: str | os.PathLike[str], comm: MPI.Comm) -> None:
    """A save that fails leaves an earlier file of that name as it was."""
    ranks, path, encoder = Ranks(comm), os.path.realpath(path), _Encoder()
    ranks.on_root(lambda: require_writable(path, "path"))
    header, arrays = json.dumps(encoder.encoded(record)).encode(), io.BytesIO()
    np.savez_compressed(arrays, *encoder.arrays)
    blobs = comm.bcast({"header": header, "arrays": arrays.getvalue()})
    size = sum(map(len, blobs.values())) + sum(map(bytes_of, encoder.meshes))
    size += sum(16 * function.function_space().dim() + 20_000 for function in encoder.functions)
    try:
        with naming(path), stop_annotating():
            ranks.on_root(lambda: require_room(path, size))
            with opened(partial := path + ".partial", "w", comm) as file, _numbered(encoder.meshes):
                for mesh in encoder.meshes:
                    file.save_mesh(mesh)
                for number, function in enumerate(encoder.functions):
                    file.save_function(function, name=f"function{number}")
                group = file.require_group(GROUP)
                file.set_attr(GROUP, "format_version", VERSION)
                for name, blob in blobs.items():
                    stored = group.create_dataset(name, (len(blob),), "u1")
                    if ranks.root:
                        stored[:] = np.frombuffer(blob, "u1")
            comm.Barrier()
            ranks.on_root(lambda: _contents(partial))  # Not every failed write of MPI's raises.
            ranks.on_root(lambda: replace_durably(partial, path))
    finally:
        with contextlib.suppress(OSError):
            os.remove(path + ".partial")


def load(path: str | os.PathLike[str], comm: MPI.Comm, kinds: list[type]) -> Any:
    """The record in the file, on a new mesh. It may have the `kinds` of record."""
    path = os.path.realpath(path)
    header, arrays = comm.bcast(Ranks(comm).on_root(lambda: _contents(path)))
    agree_on_names(comm)
    with stop_annotating(), opened(path, "r", comm) as file:
        return _Decoder(file, arrays, [*kinds, *RECORDS]).decoded(header)


def _contents(path: str) -> tuple[Any, list[Any]]:
    try:
        with opened_alone(path) as file:
            if (version := int(file[GROUP].attrs["format_version"])) <= VERSION:
                header, arrays = (file[GROUP][name][:].tobytes() for name in ("header", "arrays"))
                found = np.load(io.BytesIO(arrays), allow_pickle=False)
                return json.loads(header), [found[f"arr_{k}"] for k in range(len(found))]
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.errno:  # The system's, and not HDF5's.
            raise
        raise ValueError(
            f"{path} is damaged, or was not written by Shape.save or Result.save. A checkpoint is "
            "opened by the options checkpoint and resume."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than this release's {VERSION}. "
        "Upgrade firedrake_htr."
    )


@contextlib.contextmanager
def _numbered(meshes: list[Any]) -> Iterator[None]:
    """A file knows its meshes by their names, which two of them may share."""
    named = [(mesh, mesh.topology_dm, mesh.coordinates) for mesh in meshes]
    before = [(mesh.name, plex.getName(), x.name()) for mesh, plex, x in named]

    def rename(names: list[Any]) -> None:
        for (mesh, plex, x), (own, of_the_plex, of_x) in zip(named, names, strict=True):
            mesh.name, mesh.topology.name = own, of_the_plex
            plex.setName(of_the_plex)
            x.topological.rename(of_x)
            x.rename(of_x)

    rename([(f"mesh{k}", f"topology{k}", f"coordinates{k}") for k in range(len(meshes))])
    try:
        yield
    finally:
        rename(before)


class _Encoder:
    def __init__(self) -> None:
        self.meshes: list[Any] = []
        self.functions: list[Function] = []
        self.arrays: list[Any] = []
        self._records: list[Any] = []

    def encoded(self, value: Any) -> Any:
        if isinstance(value, Function):
            mesh = _number(value.function_space().mesh(), self.meshes)
            if value.ufl_element().family() == "Real":
                return {"real": [mesh, value.name(), float(value)]}
            return {"function": [mesh, value.name(), _number(value, self.functions)]}
        if isinstance(value, np.ndarray):
            return {"array": _number(value, self.arrays)}
        if isinstance(value, Status):
            return {"status": value.value}
        if hasattr(value, "__dataclass_fields__"):
            count = len(self._records)
            if (number := _number(value, self._records)) < count:
                return {"again": number}
            parts = {item.name: self.encoded(getattr(value, item.name)) for item in fields(value)}
            return {"record": [type(value).__name__, number, parts]}
        if isinstance(value, dict):
            return {"dictionary": [self.encoded(pair) for pair in value.items()]}
        if isinstance(value, list | tuple):
            return list(map(self.encoded, value))
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, int | float | None) else str(value)


def _number(item: Any, known: list[Any]) -> int:
    """Its place in the list, which gets it if it is new."""
    for number, other in enumerate(known):
        if other is item:
            return number
    known.append(item)
    return len(known) - 1


class _Decoder:
    def __init__(self, file: Any, arrays: list[Any], kinds: list[type]) -> None:
        self._file, self._arrays = file, arrays
        self._kinds = {kind.__name__: kind for kind in kinds}
        self._meshes: dict[int, Any] = {}
        self._records: dict[int, Any] = {}

    def decoded(self, data: Any) -> Any:
        match data:
            case list():
                return list(map(self.decoded, data))
            case {"real": [mesh, name, value]}:
                return Function(FunctionSpace(self._mesh(mesh), "R", 0), val=value, name=name)
            case {"function": [mesh, name, number]}:
                function = self._file.load_function(self._mesh(mesh), f"function{number}")
                function.rename(name)
                return function
            case {"array": number}:
                return self._arrays[number]
            case {"status": word}:
                return Status(word)
            case {"again": number}:
                return self._records[number]
            case {"record": [kind, number, parts]}:
                parts = {name: self.decoded(part) for name, part in parts.items()}
                if kind == "Shape":
                    attach(parts["level_set"].function_space().mesh(), parts["geometry"])
                return self._records.setdefault(number, self._kinds[kind](**parts))
            case {"dictionary": pairs}:
                return dict(self.decoded(pairs))
        return data

    def _mesh(self, number: int) -> Any:
        if number not in self._meshes:
            self._meshes[number] = self._file.load_mesh(f"mesh{number}")
        return self._meshes[number]
