"""What the rules' probes find from a boundary's facets: their misses, with derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...algebra.parallel import Array, Indices, Mask
from ...levelset.facets import Domain, Facets
from ...levelset.search import Nearest, Search
from ...objective.squares import Residuals, dot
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
#: A probe needs no search if φ at its nearest node clears it by so many cells.
CLEAR = 1.2


@dataclass(frozen=True)
class Miss:
    """How far a shape is from keeping a rule: on average, and at its worst place, as lengths."""

    rule: Rule
    mean: float
    worst: float
    place: list[float]


@dataclass(frozen=True, eq=False)
class _Missed:
    """A probe of the `facets` from which it misses, and the nearest points of the boundary."""

    facets: Indices
    probe: Probe
    found: Nearest
    on_a_facet: Mask
    misses: Array

    def __getitem__(self, which: Indices) -> _Missed:
        return _Missed(*(values[which] for values in vars(self).values()))


class Probing:
    """For the `own` facets of a boundary, of which `whole` has all.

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
            each, weighted = np.zeros((2, len(own)))
            for one in self._probed(rule)[0]:
                miss = np.abs(one.misses) + np.minimum(one.probe.allowance, 0)
                np.maximum.at(each, one.facets, miss)
                np.maximum.at(weighted, one.facets, one.probe.emphasis * miss)
            places = [(float(each[k]), own.centres[k].tolist()) for k in each.argsort()[-1:]]
            places += [(FURTHEST * self._h, place) for place in flaws(rule)]
            worst: Any = max(places, default=(0.0, []))
            mean = ranks.dot(weighted, own.areas) / (ranks.sum(own.areas) or 1)
            found.append(Miss(rule, mean, *max(ranks.comm.allgather(worst))))
        return found

    def residuals(self) -> Residuals:
        own, others, h, found = self._own, self._search.facets, self._h, []
        for rule in self._rules.asked:
            missed, chosen = self._probed(rule)
            found += [_leans(own[mask], rule, k, LEVER * h) for k, mask in enumerate(chosen)]
            found += [_residuals(own, others, x, FURTHEST * h, self._domain.dim) for x in missed]
        return Residuals.joined(found)

    def _probed(self, rule: Rule) -> tuple[list[_Missed], list[Mask]]:
        """The misses of each facet's best alternative, and the facets that have chosen each.

        A facet tries the one that it leans towards, and another only if that could be better.
        """
        own, alternatives = self._own, rule.probes(self._own.centres)
        leans = np.array([rule.lean(own.normals, k)[0] for k in range(len(alternatives))])
        costs, first = (LEVER * self._h * leans) ** 2, np.abs(leans).argmin(axis=0)
        missed: list[tuple[int, _Missed]] = []
        for is_second in (False, True):
            to_beat = costs[first, np.arange(len(own))]
            for k, probes in enumerate(alternatives):
                wanted = (first != k) & (costs[k] <= to_beat) if is_second else first == k
                for one in self._missed(probes, np.flatnonzero(wanted)) if wanted.any() else ():
                    costs[k, one.facets] += (one.probe.emphasis * one.misses) ** 2
                    missed.append((k, one))
        chosen = [costs.argmin(axis=0) == k for k in range(len(alternatives))]
        return [one[np.flatnonzero(chosen[k][one.facets])] for k, one in missed], chosen

    def _missed(self, probes: list[Probe], facets: Indices) -> list[_Missed]:
        """A probe that a wall has stopped at the point of one that did not miss is left out."""
        missed: list[_Missed] = []
        before = np.full(self._own.centres.shape, np.nan)
        for probe in probes:
            is_new = (probe.points != before).any(axis=1)
            is_new[missed[-1].facets if missed else []] = True
            missed.append(self._result(probe, facets[is_new[facets]]))
            before = probe.points
        return missed

    def _found(self, probe: Probe, facets: Indices) -> tuple[Indices, Nearest]:
        """Those of the facets whose probe may miss, and the nearest points of the boundary.

        Near an edge of the shape, or beyond a wall, the nearest facet can tell the wrong side. So
        a point that is not near has the side of φ.
        """
        nodes, phi, probe, kinds = (
            self._rules.nodes,
            self._phi,
            probe[facets],
            self._own.kinds[facets],
        )
        if phi is None:
            return facets, self._search.nearest(probe.points, kinds)
        beside = phi[nodes.nearest(probe.points), kinds]
        doubtful = probe.side * beside + probe.allowance < CLEAR * nodes.h
        points, kinds, beside = probe.points[doubtful], kinds[doubtful], beside[doubtful]
        found = self._search.nearest(points, kinds)
        far = np.flatnonzero(np.abs(found.distance) > NEAR * nodes.h)
        far = far[found.distance[far] * beside[far] < 0]
        far = far[nodes.depth(points[far]) > 0]
        values = (nodes.at(points[far]) @ phi)[np.arange(len(far)), kinds[far]]
        wrong = far[found.distance[far] * values < 0]
        found.distance[wrong] *= -1
        found.direction[wrong] *= -1
        return facets[doubtful], found

    def _result(self, probe: Probe, facets: Indices) -> _Missed:
        facets, found = self._found(probe, facets)
        h, probe, kinds = self._h, probe[facets], self._own.kinds[facets]
        depths = np.where(np.isfinite(found.distance), found.distance, 0.0)
        on_a_facet = np.ones(len(facets), bool)
        # Material that lies against a wall has no facets.
        for kind, tree in enumerate(self._walled) if probe.side > 0 else ():
            off = np.flatnonzero((-depths > probe.allowance) & (kinds == kind))
            distances, nodes = tree.query(probe.points[off])
            off, distances, nodes = (x[distances < -depths[off]] for x in (off, distances, nodes))
            depths[off], on_a_facet[off] = -distances, False
            chords = tree.data[nodes] - probe.points[off]
            found.direction[off] = chords / np.maximum(distances, 1e-9 * h)[:, None]
        misses = np.maximum(-probe.side * depths - probe.allowance, 0) if probe.side else depths
        if probe.side < 0:  # There is no material outside the domain.
            off = np.flatnonzero(misses > 0)
            misses[off[self._rules.nodes.depth(probe.points[off]) < -0.01 * h]] = 0
        misses = np.clip(misses, -FURTHEST * h, FURTHEST * h)
        return _Missed(facets, probe, found, on_a_facet, misses)[np.flatnonzero(misses)]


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


def _residuals(own: Facets, others: Facets, one: _Missed, furthest: float, dim: int) -> Residuals:
    probe, found, misses = one.probe, one.found, one.misses
    sign = -probe.side or 1
    normal = sign * found.direction
    of_centre = (normal[:, None] @ probe.turn)[:, 0] - probe.d_allowance
    own, other = own[one.facets], others[found.index]
    aside = found.point - other.centres
    tilt = dot(normal, other.normals)[:, None] * aside
    widening = dot(normal, aside) * _widening(dim) / other.areas / max(dim - 1, 1)
    of_other = one.on_a_facet[:, None] * (
        dot(other.d_normals, tilt[:, None])
        - dot(other.d_centres, normal[:, None])
        - widening[:, None] * other.d_areas
    )
    root = probe.emphasis * np.sqrt(own.areas)
    slopes = np.hstack([dot(own.d_centres, of_centre[:, None]), of_other])
    return Residuals(
        root * misses,
        np.hstack([own.numbers, other.numbers]),
        (root * (np.abs(misses) < furthest))[:, None] * slopes,
        np.hstack([own.d_areas / own.areas[:, None], 0 * other.d_areas]),
    )


def _widening(dim: int) -> float:
    return COVER**2 if dim == 3 else 1.0
