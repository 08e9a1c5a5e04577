"""The term that holds a shape to the rules: by how far the probes of its facets are off."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.parallel import Array, Mask
from ..design.shapes import Shapes
from ..geometry.cut import Cut
from ..geometry.facets import Facets, Nearest, Search
from ..objective.squares import Residuals, Squares, dot
from .rule import Probe, Rule
from .rules import Rules

#: A miss counts as this many cells at most, so that one that no small step mends does not rule.
FURTHEST = 2.0
#: In 3D a facet is taken for a disc. One that is this much wider leaves no holes in the surface.
COVER = 1.6
#: A facet that leans too far counts as the miss that it would make this many cells away. Else a
#: roof would hang on the teeth of a saw, which the probes take for its supports.
LEVER = 2.5


@dataclass(frozen=True)
class Miss:
    """How far a shape is from keeping a rule: at its worst place, and on average, as lengths."""

    rule: Rule
    worst: float
    place: list[float]
    mean: float


@dataclass(frozen=True, eq=False)
class _Probed:
    probe: Probe
    found: Nearest
    misses: Array


@dataclass(frozen=True, eq=False)
class RuleTerm(Squares):
    """½ weight × the integral of the squared misses over the boundary."""

    shapes: Shapes
    rules: Rules
    weight: float

    def within(self, band: Shapes, nodes: Mask, cut: Cut) -> RuleTerm:
        return replace(self, shapes=band)

    def misses(self, cut: Cut) -> list[Miss]:
        """One for each rule that was asked for."""
        ranks, found = cut.cells.ranks, []
        for rule in self.rules.asked:
            sums = np.zeros(2)
            places: list[tuple[float, list[float]]] = [(0.0, [])]
            for own, _, probed in self._probed(cut, [rule]):
                each = np.max([np.abs(one.misses) for one in probed], axis=0)
                sums += each @ own.areas, own.areas.sum()
                places += [(float(each[k]), own.centres[k].tolist()) for k in each.argsort()[-1:]]
            worst, place = max(ranks.comm.allgather(max(places)))
            total, area = ranks.add(sums)
            found.append(Miss(rule, worst, place, total / (area or 1)))
        return found

    def residuals(self, cut: Cut) -> list[Residuals]:
        furthest, dim = FURTHEST * cut.cells.field.h, cut.cells.field.dim
        own, lever = self._movable(Facets.of(cut)), LEVER * cut.cells.field.h
        return [
            *(_leans(own, rule, lever) for rule in self.rules.asked),
            *(
                _residuals(own, others, one, furthest, dim)
                for own, others, probed in self._probed(cut, self.rules.asked)
                for one in probed
            ),
        ]

    def _movable(self, facets: Facets) -> Facets:
        """Between a fixed solid and a fixed void, the boundary is as rough as the mesh."""
        cells = self.shapes.cells
        fixed = cells.numbers[cells.local(self.shapes.fixed) > 0]
        return facets[~np.isin(facets.numbers, fixed).all(axis=1)]

    def _probed(
        self, cut: Cut, rules: list[Rule]
    ) -> Iterator[tuple[Facets, Facets, list[_Probed]]]:
        """Some of this rank's facets, those of all ranks, and what the former's probes found."""
        shapes, facets = self.shapes, Facets.of(cut)
        domain, ranks = shapes.domain, shapes.field.ranks
        whole = facets.of_all(ranks)
        whole = replace(whole, areas=whole.areas * (COVER**2 if domain.dim == 3 else 1))
        search = Search(whole, domain, domain.diameter)
        own = self._movable(facets)
        for rule in rules:
            options = [
                [self._result(own, probe, search) for probe in alternative]
                for alternative in rule.probes(own.centres)
            ]
            best = np.argmin([sum(one.misses**2 for one in each) for each in options], axis=0)
            chosen = [
                replace(one, misses=one.misses * (best == k))
                for k, each in enumerate(options)
                for one in each
            ]
            yield own, search.facets, chosen
            if ranks.root and len(walls := rule.bare_walls(domain.walls)):
                probe = Probe(walls.centres, np.eye(domain.dim), -1)
                yield walls, search.facets, [self._result(walls, probe, search)]

    def _result(self, own: Facets, probe: Probe, search: Search) -> _Probed:
        h, found = self.shapes.field.h, search.nearest(probe.points, own.kinds)
        misses = np.where(np.isfinite(found.distance), found.distance, 0.0)
        if probe.side:
            misses = np.maximum(-probe.side * misses - probe.allowance, 0)
        if probe.side < 0:
            # The facets do not tell the side of a point that is outside the domain, or that has a
            # wall between itself and them.
            off = np.flatnonzero(misses > 0)
            room = self.rules.nodes.depth(probe.points[off])
            misses[off[room < np.where(misses[off] > h, misses[off], -0.01 * h)]] = 0
        return _Probed(probe, found, np.clip(misses, -FURTHEST * h, FURTHEST * h))


def _leans(own: Facets, rule: Rule, lever: float) -> Residuals:
    excess, slope = rule.lean(own.normals)
    own, excess = own[excess != 0], excess[excess != 0]
    root, nothing = lever * np.sqrt(own.areas), 0 * own.d_areas
    return Residuals(
        root * excess,
        np.tile(own.numbers, 2),
        np.hstack([root[:, None] * (own.d_normals @ slope), nothing]),
        np.hstack([own.d_areas / own.areas[:, None], nothing]),
    )


def _residuals(own: Facets, others: Facets, one: _Probed, furthest: float, dim: int) -> Residuals:
    off, probe, found = np.flatnonzero(one.misses), one.probe, one.found
    sign = -probe.side or 1
    normal = sign * found.direction
    of_centre = (normal[:, None] @ probe.turn)[:, 0] - probe.d_allowance
    own, other, normal = own[off], others[found.index[off]], normal[off]
    aside = found.point[off] - other.centres
    tilt = dot(normal, other.normals)[:, None] * aside
    widening = dot(normal, aside) * (COVER**2 if dim == 3 else 1) / other.areas / max(dim - 1, 1)
    of_other = (
        dot(other.d_normals, tilt[:, None])
        - dot(other.d_centres, normal[:, None])
        - widening[:, None] * other.d_areas
    )
    root, misses = np.sqrt(own.areas), one.misses[off]
    slopes = np.hstack([dot(own.d_centres, of_centre[off, None]), of_other])
    return Residuals(
        root * misses,
        np.hstack([own.numbers, other.numbers]),
        (root * (np.abs(misses) < furthest))[:, None] * slopes,
        np.hstack([own.d_areas / own.areas[:, None], 0 * other.d_areas]),
    )
