"""The rules of one run on one mesh, as one map of designs. They are checked before any solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...algebra.parallel import Array, Mask
from ...algebra.spelling import in_words
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.facets import Facets
from ...options import Options
from .directions import Draw, Extrusion, Overhang, TwoWayDraw
from .options import unit
from .rule import Pull, Rule
from .sampling import Nodes
from .symmetry import Motion, Symmetry, group_of, reflections, rotations

#: A node is forced to be solid or void if the fixed regions, carried by the rules, cover this much.
FORCED = 0.9
#: The least share of the free nodes that must not be forced.
ROOM = 0.01


class Rules:
    """Its methods take and return this rank's nodal vectors. Without any rule it is false."""

    def __init__(self, options: Options, shapes: Shapes) -> None:
        self._shapes, self._ranks = shapes, shapes.field.ranks
        #: Those that were asked for, and with them the directed ones' symmetric images.
        self.asked: list[Rule] = []
        self._all: list[Rule] = []
        if options.rules:
            _refuse_other_dimensions(options, shapes)
            self.nodes = Nodes(shapes)
            self.asked, self._all = _made(options, self.nodes)
            self._refuse_contradictions()

    def __bool__(self) -> bool:
        return bool(self.asked)

    def imposed(self, filling: Array) -> tuple[Array, Pull]:
        """A filling nearby that keeps the rules, and the chain rule for rows of derivatives."""
        low, high = self._forced
        x, pulls = low + (high - low) * self.nodes.whole(filling), []
        for rule in self._all:
            x, pull = rule.imposed(x)
            pulls.append(pull)

        def pull_all(rows: Array) -> Array:
            derivatives = self.nodes.whole(rows.T)
            for pull in reversed(pulls):
                derivatives = pull(derivatives)
            return self.nodes.own((high - low)[..., None] * derivatives).T

        return self.nodes.own(x), pull_all

    def allow(self, filling: Array) -> bool:
        """Whether this filling keeps the rules, roughly."""
        if not self:
            return True
        change = np.abs(self.imposed(filling)[0] - filling)
        return not self._ranks.count((change > FORCED) & ~self._shapes.fixed)

    def bare_nodes(self) -> Mask:
        """Those on the walls that no material may lie against."""
        walls = self._shapes.domain.walls
        numbers = [rule.bare_walls(walls).numbers for rule in self._all]
        return np.isin(
            self._shapes.cells.owned_numbers, np.concatenate([walls.numbers[:0], *numbers])
        )

    def lost_footings(self, cut: Cut) -> Mask:
        """The nodes that a step to this shape should not have emptied, if it did."""
        return np.any([cut.phi < -np.inf, *(r.lost_footings(cut) for r in self.asked)], axis=0)

    def roofs(self, facets: Facets) -> Mask:
        """The facets at which a least gap gives way to a rule."""
        return np.any([np.zeros(len(facets), bool), *(r.roofs(facets) for r in self._all)], axis=0)

    def spread(self, phi: Array, side: int) -> Array:
        """A level set with the material, or on the side −1 the void, that the rules ask for.

        The maps blur, so only what they change by most of a cell is changed, and by a bit more.
        """
        x = self.nodes.whole(phi)
        for rule in self._all:
            x = np.maximum(x, rule.completed(x)) if side > 0 else np.minimum(x, rule.shrunk(x))
        new, sizes = self.nodes.own(x), self._shapes.field.sizes
        return np.where(side * (new - phi) > 0.7 * sizes, new + 0.3 * side * sizes, phi)

    @cached_property
    def _forced(self) -> tuple[Array, Array]:
        """The least and the most filling that the fixed regions leave."""
        low, high = self._closed_bounds(self._all)
        return np.minimum(low, high), high

    def _closed_bounds(self, rules: list[Rule]) -> tuple[Array, Array]:
        feasible = self._shapes.feasible
        low, high = (feasible.filling(w) for w in (feasible.lower, feasible.upper))
        high = high * ~self.bare_nodes()
        return _closed(rules, self.nodes.whole(low), 1), _closed(rules, self.nodes.whole(high), -1)

    def _refuse_contradictions(self) -> None:
        for rule in self.asked:
            if why := rule.contradiction():
                raise ValueError(f"The option {rule.name} cannot hold, since {why}.")
        free = self.nodes.whole((~self._shapes.fixed).astype(float)) > 0
        for rules in (*([rule] for rule in self.asked), self._all):
            low, high = self._closed_bounds(rules)
            names = " and ".join(dict.fromkeys(rule.name for rule in rules))
            if (clash := (low - high).max(axis=1)).max() > FORCED:
                raise ValueError(
                    f"The option {names} cannot hold with the fixed regions: they would need both "
                    f"material and void at {in_words(self.nodes.points[clash.argmax()])}. Change "
                    "the bounds there, or the rule's direction."
                )
            if np.count_nonzero(free & (high - low > 0.5)) < ROOM * np.count_nonzero(free):
                forced = "solid" if low[free].mean() > 0.5 else "void"
                raise ValueError(
                    f"The option {names} leaves nothing to design: with the fixed regions, all "
                    f"else would have to be {forced}. A part is built up from the domain's own "
                    "wall, so leave a fixed layer on that side out of the mesh, or change the "
                    "rule's direction."
                )


def _closed(rules: list[Rule], x: Array, side: int) -> Array:
    for rule in rules:
        x = np.maximum(x, rule.grown(x)) if side > 0 else np.minimum(x, rule.shrunk(x))
    return x


def _made(options: Options, nodes: Nodes) -> tuple[list[Rule], list[Rule]]:
    """The rules that were asked for, and those whose maps are applied in turn."""
    motions: dict[str, list[Motion]] = {}
    if options.mirror:
        motions["mirror"] = reflections(options.mirror)
    if options.rotation:
        motions["rotation"] = rotations(*options.rotation)
    every = [motion for each in motions.values() for motion in each]
    if not (group := group_of(every, nodes.points.shape[1])):
        raise ValueError(
            f"The option {' and '.join(motions)} cannot hold, since its images never repeat. The "
            "angle between two planes must be 180° over a whole number."
        )
    asked: list[Rule] = [Symmetry(name, own, group, nodes) for name, own in motions.items()]
    applied = asked[:1]
    for make, direction, both_ways in _directed(options, nodes):
        images: list[Array] = []
        for image in (motion[:-1, :-1] @ unit(direction) for motion in group):
            cosines = np.array([image @ other for other in images])
            if not ((np.abs(cosines) if both_ways else cosines) > 1 - 1e-4).any():
                images.append(image)
        rules = list(map(make, images))
        asked, applied = [*asked, rules[0]], applied + rules
    return asked, applied


def _directed(options: Options, nodes: Nodes) -> list[tuple[Callable[[Array], Rule], Any, bool]]:
    """What makes each rule from a direction, the user's, and whether its opposite is the same."""
    found: list[tuple[Callable[[Array], Rule], Any, bool]] = []
    if options.extrude:
        found.append((lambda way: Extrusion(way, nodes), options.extrude, True))
    if options.draw and np.ndim(options.draw) == 2:
        found.append((lambda way: TwoWayDraw(way, nodes), options.draw[0], True))
    elif options.draw:
        found.append((lambda way: Draw(way, nodes), options.draw, False))
    if overhang := options.overhang:
        found.append((lambda way: Overhang(way, nodes, overhang[1]), overhang[0], False))
    return found


def _refuse_other_dimensions(options: Options, shapes: Shapes) -> None:
    axes = shapes.cells.coordinates.shape[1]
    for name, value in options.rules.items():
        for vector in _vectors(value):
            if len(vector) != axes:
                raise ValueError(
                    f"The option {name} has {in_words(vector)}, but this mesh's points have {axes} "
                    f"coordinates. Give each point and each direction {axes}."
                )
        if name not in ("mirror", "rotation") and axes != shapes.field.dim:
            raise ValueError(f"The option {name} has no meaning on an immersed mesh: leave it out.")
    if options.rotation and len(options.rotation) != axes:
        raise ValueError(
            "The option rotation is (n, point) on a mesh in 2D, and (n, point, axis) on one in 3D."
        )


def _vectors(value: Any) -> list[list[float]]:
    if not isinstance(value, list):
        return []
    nested = any(isinstance(part, list) for part in value)
    return [vector for part in value for vector in _vectors(part)] if nested else [value]
