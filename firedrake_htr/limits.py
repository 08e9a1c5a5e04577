"""Limits on a reduced functional, such as a stress or a compliance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyadjoint import InequalityConstraint
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy


class Limit(InequalityConstraint):
    """sign × (limit − rf) ≥ 0. pyadjoint's other optimisers take it too."""

    sign: int

    def __init__(self, rf: Any, limit: float) -> None:
        name = type(self).__name__
        if not isinstance(rf, AbstractReducedFunctional):
            raise TypeError(
                f"{name} takes a ReducedFunctional, not a {type(rf).__name__}: write "
                f"{name}(ReducedFunctional(assemble(form), control), limit) while the tape records."
            )
        try:
            self._limit = float(limit)
        except (TypeError, ValueError, NotImplementedError):
            self._limit = math.nan
        if not math.isfinite(self._limit):
            raise ValueError(f"The limit of {name} must be a finite number, not {limit!r}.")
        self.rf = rf.rf if isinstance(rf, ReducedFunctionalNumPy) else rf

    @property
    def limit(self) -> float:
        """The number that the functional is held to."""
        return self._limit

    def function(self, m: Any) -> list[float]:
        return [self.sign * (self.limit - float(self._taking(m)(m)))]

    def jacobian(self, m: Any) -> list[Any]:
        self._taking(m)(m)
        slopes = self.rf.derivative(adj_input=-1.0 * self.sign)
        if not isinstance(m, np.ndarray):
            return [slopes]
        pairs = zip(self.rf.controls, Enlist(slopes), strict=True)
        return [np.concatenate([control.fetch_numpy(slope) for control, slope in pairs])]

    def output_workspace(self) -> list[float]:
        return [0.0]

    def _taking(self, m: Any) -> Any:
        return ReducedFunctionalNumPy(self.rf) if isinstance(m, np.ndarray) else self.rf

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rf, {self.limit:g})"


class AtMost(Limit):
    """The constraint rf ≤ limit.

    Args:
        rf: any reduced functional of the same controls as j.
        limit: its largest value, in its own units.
    """

    sign = 1


class AtLeast(Limit):
    """The constraint rf ≥ limit.

    Args:
        rf: any reduced functional of the same controls as j.
        limit: its least value, in its own units.
    """

    sign = -1
