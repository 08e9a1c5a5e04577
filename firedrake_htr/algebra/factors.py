"""Sparse factors on one rank, by SciPy alone."""

from __future__ import annotations

from collections.abc import Callable

import scipy.sparse
from scipy.sparse.linalg import splu

from .arrays import Array


def factorised(matrix: scipy.sparse.sparray) -> Callable[[Array], Array]:
    """The solver for a positive definite matrix."""
    if not matrix.shape[0]:
        return lambda load: load
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **settings).solve
