"""The accepted designs as a ParaView series."""

from __future__ import annotations

import importlib.util
import os

import firedrake

from ..algebra.parallel import Array
from ..levelset.phase_field import PhaseField
from .files import naming, require_writable


class Series:
    """The time of each design is its iteration's number."""

    def __init__(self, path: str, field: PhaseField, append: bool) -> None:
        if importlib.util.find_spec("vtkmodules") is None:
            raise ImportError("The paraview option needs the vtk package: pip install vtk.")

        def prepare() -> bool:
            require_writable(path, "paraview")
            os.makedirs(os.path.splitext(path)[0], exist_ok=True)
            return append and os.path.exists(path) and os.path.getsize(path) > 0

        comm = field.ranks.comm
        mode = "a" if comm.bcast(field.ranks.on_root(prepare)) else "w"
        self._file, self._field = firedrake.VTKFile(path, comm=comm, mode=mode), field
        self._path = path

    def write(self, w: Array, number: int) -> None:
        with naming(f"the ParaView series {self._path}"):
            self._file.write(self._field.function(w, "design"), time=number)
