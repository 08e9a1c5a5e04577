"""The values of the scalar controls, such as the unknown strength of a source."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..algebra.parallel import Array, Nodal, Ranks


@dataclass(frozen=True, eq=False)
class Scalars:
    """They are no unknowns of the steps: `objective/scalar_fit.py` fits them between steps.

    They are either held at their `values`, or follow the design w as
    values + response·(w − anchor), which estimates the best scalars for that design.
    """

    values: Array
    lower: Array
    upper: Array
    #: The size that each is taken to have when its value is near zero.
    least_sizes: Array
    #: The merit's second derivatives in them, once a fit has measured those.
    curvature: Array | None = None
    anchor: Nodal | None = None
    response: Nodal | None = None

    @classmethod
    def at(cls, start: Array, lower: Array, upper: Array) -> Scalars:
        values, span = np.clip(start, lower, upper), upper - lower
        guess = np.where((span > 0) & (span < np.inf), 0.1 * span, 1.0)
        return cls(values, lower, upper, np.where(values != 0, 0.01 * np.abs(values), guess))

    def __len__(self) -> int:
        return len(self.values)

    def sizes(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self.least_sizes)

    def for_design(self, w: Array, ranks: Ranks) -> Array:
        if self.response is None or self.anchor is None:
            return self.values
        change = ranks.add(self.response @ (w - self.anchor))
        return np.clip(self.values + change, self.lower, self.upper)

    def held(self, values: Array) -> Scalars:
        return replace(self, values=values, anchor=None, response=None)
