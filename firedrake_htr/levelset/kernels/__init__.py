"""The few loops that NumPy makes slow, in C. PyOP2 compiles and caches them as it does a form's."""

from __future__ import annotations

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

SOURCES = ("vectors.c", "cut.c", "nearest.c", "walls.c")
#: PyOP2's own flags would allow no infinities, and let the rounding differ between processors.
FLAGS = ("-fno-fast-math", "-fno-math-errno", "-ffp-contract=off")


class Kernels:
    """Making one is collective, and calling it is not."""

    def __init__(self, comm: MPI.Comm) -> None:
        code = "\n".join((files(__name__) / name).read_text() for name in SOURCES)
        self._library = load(code, "c", cppargs=FLAGS, ldargs=("-lm",), comm=comm)

    def call(self, name: str, *arguments: Any) -> int:
        """Each argument is an integer, a contiguous array of floats or indices, or None."""
        function = getattr(self._library, name)
        function.restype = ctypes.c_ssize_t
        return function(*map(_for_c, arguments))


def _for_c(argument: Any) -> Any:
    if not isinstance(argument, np.ndarray):
        return None if argument is None else ctypes.c_ssize_t(argument)
    assert argument.flags.c_contiguous and argument.dtype in (np.float64, np.intp)
    return ctypes.c_void_p(argument.ctypes.data)
