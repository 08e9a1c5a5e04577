"""The compiler's flags for the kernels of a posed tape."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyop2.configuration import configuration


@contextmanager
def without_vectorising() -> Iterator[None]:
    """With 512-bit vectors, GCC 15 makes some derivatives in the coordinates read stray memory."""
    flags = configuration["cflags"]
    configuration["cflags"] = f"{flags} -fno-tree-vectorize"
    try:
        yield
    finally:
        configuration["cflags"] = flags
