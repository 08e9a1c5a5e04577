"""What a rule offers: to the homotopy a map of designs, and to the shape stage a set of probes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...algebra.parallel import Array, Indices, Mask
from ...levelset.cut import Cut
from ...levelset.facets import Facets

#: The chain rule of a map. Its arrays have one more axis than the map's, for several derivatives.
Pull = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Probe:
    """For each of some facets, a point that the rule ties to it.

    On the `side` +1 the point must lie in the material, or within its `allowance` of it; on −1 in
    the void; and on 0 on the boundary. `turn` and `d_allowance` are the derivatives of the point
    and of the allowance in the facet's centre. A negative allowance is a margin to aim for.
    """

    points: Array
    turn: Array
    side: int
    allowance: Array | float = 0.0
    d_allowance: Array | float = 0.0
    #: The factor on its miss, in the penalty and in the mean.
    emphasis: float = 1.0

    def __getitem__(self, facets: Indices) -> Probe:
        """That of some of its facets."""
        points, turn = self.points[facets], self.turn if self.turn.ndim == 2 else self.turn[facets]
        allowance, slope = (
            x if isinstance(x, float) else x[facets] for x in (self.allowance, self.d_allowance)
        )
        return Probe(points, turn, self.side, allowance, slope, self.emphasis)


class Rule(ABC):
    """Its maps take all ranks' values, with a row for each node and a column for each field."""

    #: The option that asks for it, and what a shape that breaks it does.
    name: str
    fault: str
    #: The mean miss over the boundary, in cells, that is small enough.
    tolerance = 0.02

    @abstractmethod
    def imposed(self, x: Array) -> tuple[Array, Pull]:
        """A design near x that keeps the rule. One that keeps it already is only blurred."""

    @abstractmethod
    def grown(self, x: Array) -> Array:
        """x with the material that the rule forces on it. x may be a level set too."""

    @abstractmethod
    def shrunk(self, x: Array) -> Array:
        """x with the void that the rule forces on it."""

    @abstractmethod
    def probes(self, centres: Array) -> list[list[Probe]]:
        """Alternatives, of which each facet must satisfy all the probes of one."""

    def completed(self, phi: Array) -> Array:
        """A level set with enough further material to keep the rule, even where none is forced."""
        return self.grown(phi)

    def lean(self, normals: Array, alternative: int) -> tuple[Array, Array]:
        """How much too far each facet leans, as a sine, and its derivative in the normal."""
        return np.zeros(len(normals)), np.zeros(normals.shape[1])

    def flaws(self, cut: Cut) -> list[list[float]]:
        """This rank's places at which the shape breaks the rule in a way that no probe shows."""
        return []

    def lost_footings(self, cut: Cut) -> Mask:
        """The nodes that a step to this shape should not have emptied, if it did."""
        return np.zeros(len(cut.phi), bool)

    def bare_walls(self, walls: Facets) -> Facets:
        """Those of the domain's walls that no material may lie against."""
        return walls[np.zeros(len(walls), bool)]

    def roofs(self, facets: Facets) -> Mask:
        """Those of a shape's facets at which a least gap gives way to the rule."""
        return np.zeros(len(facets), bool)

    def contradiction(self) -> str:
        """Why the domain allows no shape that keeps the rule, with the remedy; or nothing."""
        return ""
