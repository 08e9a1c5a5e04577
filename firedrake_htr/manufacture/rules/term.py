"""The term that holds a shape to the rules: by how far the probes of its facets are off."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...algebra.parallel import Array, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.facets import Facets
from ...levelset.search import tree_of
from ...objective.squares import Residuals, Squares
from .probing import Miss, Probing
from .rules import Rules


@dataclass(frozen=True, eq=False)
class _Band:
    """The `nodes` that some shapes are given on, and what they keep of a whole one."""

    nodes: Mask
    phi: Array
    walled: list[KDTree]


@dataclass(frozen=True, eq=False)
class RuleTerm(Squares):
    """½ weight × the integral of the squared misses over the boundary."""

    shapes: Shapes
    rules: Rules
    weight: float
    band: _Band | None = None

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> RuleTerm:
        return replace(self, shapes=band, band=_Band(nodes, cut.phi, self._against_the_walls(cut)))

    def misses(self, cut: Cut) -> list[Miss]:
        """One for each rule that was asked for."""
        return self._probing(cut).misses(lambda rule: rule.flaws(cut)) if self.rules else []

    def residuals(self, cut: Cut) -> Residuals:
        return self._probing(cut).residuals()

    def _probing(self, cut: Cut) -> Probing:
        cells, facets = cut.cells, Facets.of(cut)
        # Between a fixed solid and a fixed void, the boundary is as rough as the mesh.
        fixed = cells.numbers[cells.local(self.shapes.fixed) > 0]
        own = facets[~np.isin(facets.numbers, fixed).all(axis=1)]
        whole, walled = facets.of_all(cells.ranks), self._against_the_walls(cut)
        return Probing(self.rules, self.shapes.domain, own, whole, walled, self._everywhere(cut))

    def _against_the_walls(self, cut: Cut) -> list[KDTree]:
        """For each field, the nodes of the domain's boundary that are well inside its shape."""
        if self.band:
            return self.band.walled
        field, x = cut.cells.field, cut.cells.coordinates
        covered = (self.rules.nodes.on_a_wall & (cut.phi > 0.5 * field.sizes)).reshape(
            -1, field.count
        )
        parts = (field.ranks.comm.allgather(x[:: field.count][own]) for own in covered.T)
        return [tree_of(np.concatenate(each)) for each in parts]

    def _everywhere(self, cut: Cut) -> Array:
        """φ at all nodes of all ranks."""
        phi = cut.phi
        if self.band:
            phi = self.band.phi.copy()
            phi[self.band.nodes] = cut.phi
        return self.rules.nodes.whole(phi)
