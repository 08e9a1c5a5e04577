"""The map from the method's unknowns to the user's controls, and its transpose.

The stages work on one nodal vector w. The tape takes the controls' array, which has the binary
fields in the user's own space and then the scalars. A new kind of control is a new map.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array, Mask
from ..levelset.cell_means import CellMeans
from .feasible import FeasibleSet
from .scalars import Scalars


class ControlMap:
    """For CG1 fields, whose values are the unknowns themselves.

    Attributes:
        feasible: the unknowns that are allowed.
        user_feasible: the same set in the user's space.
    """

    cellwise = False

    def __init__(self, user_feasible: FeasibleSet) -> None:
        self.user_feasible = self.feasible = user_feasible

    def leave_out(self, nodes: Mask) -> None:
        """Keep these unknowns at their lower bounds, though the user's fields may differ."""
        lower, upper = self.feasible.lower, self.feasible.upper
        self.feasible = replace(self.feasible, upper=np.where(nodes, lower, upper))

    def fields(self, w: Array) -> Array:
        """The binary fields in the user's space."""
        return w

    def pull_fields(self, derivative: Array) -> Array:
        """The chain rule for `fields`: a derivative in the fields becomes one in the unknowns."""
        return derivative

    def unknowns(self, fields: Array) -> Array:
        """The unknowns that stand for these fields, such as the user's start."""
        return fields

    def sampled(self, values: Array) -> Array:
        """A nodal quantity, such as a level set, at the user's degrees of freedom."""
        return values

    def controls(self, w: Array, scalars: Scalars) -> Array:
        """The controls' array."""
        values = scalars.for_design(w, self.feasible.field.ranks)
        return np.append(self.fields(w), values) if scalars else self.fields(w)

    def pull(self, w: Array, scalars: Scalars, derivative: Array) -> Array:
        """The chain rule for `controls` at w."""
        binary = len(self.user_feasible.lower)
        pulled = self.pull_fields(derivative[:binary])
        if scalars.response is None:
            return pulled
        values = scalars.for_design(w, self.feasible.field.ranks)
        free = (scalars.lower < values) & (values < scalars.upper)
        return pulled + (free * derivative[binary:]) @ scalars.response


class CellMap(ControlMap):
    """For DG0 fields: each cell has the mean of w over it, scaled between the cell's bounds.

    The nodes of a fixed cell are fixed too, so that the shape covers it, or keeps clear of it.
    """

    cellwise = True

    def __init__(self, user_feasible: FeasibleSet, means: CellMeans) -> None:
        field, lower, rows = user_feasible.field, user_feasible.lower, user_feasible.rows
        super().__init__(replace(user_feasible, mass=means.volumes))
        self._means, self._span = means, user_feasible.upper - lower
        solid, void = (
            means.at_nodes(1.0 * ((self._span == 0) & side)) > 0
            for side in (lower > 0.5, lower <= 0.5)
        )
        self.feasible = replace(
            user_feasible,
            lower=(solid & ~void).astype(float),
            upper=(solid | ~void).astype(float),
            rows=np.reshape([self.pull_fields(row) for row in rows], (-1, len(solid))),
            rhs=user_feasible.rhs - field.ranks.add(rows @ lower),
        )

    def fields(self, w: Array) -> Array:
        return self.user_feasible.moved(self.user_feasible.lower, self._span * self._means(w))

    def pull_fields(self, derivative: Array) -> Array:
        return self._means.pull(self._span * derivative)

    def unknowns(self, fields: Array) -> Array:
        w = self._means.at_nodes(np.clip(self.user_feasible.filling(fields), 0, 1))
        return np.clip(w, self.feasible.lower, self.feasible.upper)

    def sampled(self, values: Array) -> Array:
        return self._means(values)
