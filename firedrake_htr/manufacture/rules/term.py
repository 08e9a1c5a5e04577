"""The term that holds a shape to the rules: by how far the probes of its facets are off."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...algebra.parallel import Array, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.facets import Domain, Facets
from ...levelset.search import Nearest, Search, tree_of
from ...objective.squares import Residuals, Squares, dot
from .rule import Probe, Rule
from .rules import Rules

#: A miss counts as this many cells at most, so that one that no small step mends does not rule.
FURTHEST = 2.0
#: In 3D a facet is taken for a disc. One that is this much wider leaves no holes in the surface.
COVER = 1.6
#: A facet that leans too far counts as the miss that it would make this many cells away. Else a
#: roof would hang on the teeth of a saw, which the probes take for its supports.
LEVER = 2.5
#: Within this many cells of the boundary, its facets tell a point's side better than φ does.
NEAR = 0.25


@dataclass(frozen=True)
class Miss:
    """How far a shape is from keeping a rule: on average, and at its worst place, as lengths."""

    rule: Rule
    mean: float
    worst: float
    place: list[float]


@dataclass(frozen=True, eq=False)
class _Probed:
    probe: Probe
    found: Nearest
    on_a_facet: Mask
    misses: Array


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


class Probing:
    """What the rules' probes find from the `own` facets of a boundary, of which `whole` has all.

    `walled` has each field's points on the walls, and `phi` any level set at all nodes.
    """

    def __init__(
        self,
        rules: Rules,
        domain: Domain,
        own: Facets,
        whole: Facets,
        walled: list[KDTree],
        phi: Array | None = None,
    ) -> None:
        self._rules, self._domain, self._h = rules, domain, rules.nodes.h
        self._own, self._walled, self._phi = own, walled, phi
        whole = replace(whole, areas=whole.areas * _widening(domain.dim))
        self._search = Search(whole, domain, domain.diameter)

    def misses(self, flaws: Callable[[Rule], list[list[float]]] = lambda _: []) -> list[Miss]:
        """`flaws` gives the further places at which a rule is broken."""
        ranks, own, found = self._domain.ranks, self._own, []
        for rule in self._rules.asked:
            each = weighted = np.zeros(len(own))
            for one in self._probed(rule)[0]:
                miss = np.abs(one.misses) + np.minimum(one.probe.allowance, 0)
                each, weighted = np.maximum([each, weighted], [miss, one.probe.emphasis * miss])
            places = [(float(each[k]), own.centres[k].tolist()) for k in each.argsort()[-1:]]
            places += [(FURTHEST * self._h, place) for place in flaws(rule)]
            worst: Any = max(places, default=(0.0, []))
            mean = ranks.dot(weighted, own.areas) / (ranks.sum(own.areas) or 1)
            found.append(Miss(rule, mean, *max(ranks.comm.allgather(worst))))
        return found

    def residuals(self) -> Residuals:
        own, others, h, found = self._own, self._search.facets, self._h, []
        for rule in self._rules.asked:
            probed, chosen = self._probed(rule)
            found += [_leans(own[mask], rule, k, LEVER * h) for k, mask in enumerate(chosen)]
            found += [_residuals(own, others, x, FURTHEST * h, self._domain.dim) for x in probed]
        return Residuals.joined(found)

    def _probed(self, rule: Rule) -> tuple[list[_Probed], list[Mask]]:
        """What each probe finds. Only a facet's best alternative has misses, and is its chosen."""
        own = self._own
        options = [
            [self._result(probe, self._found(probe)) for probe in alternative]
            for alternative in rule.probes(own.centres)
        ]
        misses = np.array([[one.probe.emphasis * one.misses for one in each] for each in options])
        leans = np.array([rule.lean(own.normals, k)[0] for k in range(len(options))])
        best = ((misses**2).sum(axis=1) + (LEVER * self._h * leans) ** 2).argmin(axis=0)
        chosen = [best == k for k in range(len(options))]
        pairs = zip(options, chosen, strict=True)
        return [
            replace(one, misses=one.misses * mask) for each, mask in pairs for one in each
        ], chosen

    def _found(self, probe: Probe) -> Nearest:
        """The nearest point of the boundary, with the side that φ has at the probe.

        Near an edge of the shape, or beyond a wall, the nearest facet can tell the wrong side.
        """
        nodes, own, phi = self._rules.nodes, self._own, self._phi
        found = self._search.nearest(probe.points, own.kinds)
        if phi is None:
            return found
        far = np.flatnonzero(np.abs(found.distance) > NEAR * nodes.h)
        far = far[found.distance[far] * phi[nodes.nearest(probe.points[far]), own.kinds[far]] < 0]
        far = far[nodes.depth(probe.points[far]) > 0]
        values = (nodes.at(probe.points[far]) @ phi)[np.arange(len(far)), own.kinds[far]]
        wrong = far[found.distance[far] * values < 0]
        found.distance[wrong] *= -1
        found.direction[wrong] *= -1
        return found

    def _result(self, probe: Probe, found: Nearest) -> _Probed:
        h, own, walled = self._h, self._own, self._walled
        depths = np.where(np.isfinite(found.distance), found.distance, 0.0)
        on_a_facet = np.ones(len(own), bool)
        # Material that lies against a wall has no facets.
        for kind, tree in enumerate(walled) if probe.side > 0 else ():
            off = np.flatnonzero((-depths > probe.allowance) & (own.kinds == kind))
            distances, nodes = tree.query(probe.points[off])
            off, distances, nodes = (x[distances < -depths[off]] for x in (off, distances, nodes))
            depths[off], on_a_facet[off] = -distances, False
            chords = tree.data[nodes] - probe.points[off]
            found.direction[off] = chords / np.maximum(distances, 1e-9 * h)[:, None]
        misses = np.maximum(-probe.side * depths - probe.allowance, 0) if probe.side else depths
        if probe.side < 0:  # There is no material outside the domain.
            off = np.flatnonzero(misses > 0)
            misses[off[self._rules.nodes.depth(probe.points[off]) < -0.01 * h]] = 0
        return _Probed(probe, found, on_a_facet, np.clip(misses, -FURTHEST * h, FURTHEST * h))


def _leans(own: Facets, rule: Rule, alternative: int, lever: float) -> Residuals:
    excess, slope = rule.lean(own.normals, alternative)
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
    widening = dot(normal, aside) * _widening(dim) / other.areas / max(dim - 1, 1)
    of_other = one.on_a_facet[off, None] * (
        dot(other.d_normals, tilt[:, None])
        - dot(other.d_centres, normal[:, None])
        - widening[:, None] * other.d_areas
    )
    root, misses = probe.emphasis * np.sqrt(own.areas), one.misses[off]
    slopes = np.hstack([dot(own.d_centres, of_centre[off, None]), of_other])
    return Residuals(
        root * misses,
        np.hstack([own.numbers, other.numbers]),
        (root * (np.abs(misses) < furthest))[:, None] * slopes,
        np.hstack([own.d_areas / own.areas[:, None], 0 * other.d_areas]),
    )


def _widening(dim: int) -> float:
    return COVER**2 if dim == 3 else 1.0
