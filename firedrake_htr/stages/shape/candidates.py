"""The moves that are worth a try: changes of a shape that no motion of its boundary makes.

A piece is dropped, added, cut at a neck or given another material. Each is judged by the model of
j, with no solve. Most have a mirror image in the void: on the `side` −1 the pieces are the holes,
so that to drop one is to fill it, and to cut a neck is to bridge a gap.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...algebra.parallel import Array, Mask
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.distance import extended, unit_slope
from ...levelset.pieces import Pieces, piece_numbers
from ...manufacture.rules.rules import Rules

#: By the tangent, a new piece must earn this many times the price of its boundary.
MARGIN = 1.2
#: A piece stays if the model's curvature outweighs what its going saves this many times.
NEEDED = 10.0
#: A new piece may gain this many times what the model foresees, once the others have adjusted.
HOPE = 2.0
#: A neck has no node more than this many layers from its sides.
NECK = 2
#: A thin part has the nodes with more than this share of the largest penalty.
WORST = 0.05
#: The most thresholds on the derivative, and the most pieces of one kind, that are looked at.
THRESHOLDS, PIECES = 10, 20


@dataclass(frozen=True, eq=False)
class Move:
    """The field `leaves` gives up one of the `pieces`, and `enters` takes it. −1 is none."""

    #: The gain that is hoped for, by which the moves are ranked.
    promise: float
    pieces: Pieces
    number: int
    leaves: int
    enters: int
    #: Whether it is no whole piece of the shape, and counts only if the pieces or the holes change.
    partial: bool = False


class Candidates:
    """`force` is the Lagrangian's derivative in the fractions, and `price` that of the boundary.

    `rise` gives the model's second-order part, ½ sᵀBs, for a change s of the design. `penalties`
    has the nodal values of the term for a least size, on each side that has one.
    """

    def __init__(
        self,
        shapes: Shapes,
        rules: Rules,
        cut: Cut,
        force: Array,
        price: float,
        rise: Callable[[Array], float],
        penalties: dict[int, Array],
    ) -> None:
        self._shapes, self._cut, self._price, self._rise = shapes, cut, price, rise
        self._field, self._force, self._penalties = shapes.field, force, penalties
        self._kinds = np.arange(len(force)) % self._field.count
        self._solids, self._rules = Pieces(cut), rules

    def shapes(self, thin_parts_alone: bool) -> Iterator[Cut]:
        """The feasible shapes that are worth a solve, the most promising first."""
        shapes, cut = self._shapes, self._cut
        kinds = self._drops, self._necks, self._thin_parts, self._openings
        moves = [] if thin_parts_alone else [*self._swaps()]
        for kind in [self._thin_parts] if thin_parts_alone else kinds:
            moves += [*kind(1), *kind(-1)]
        topology = self._topology(cut) if moves else None
        for move in sorted(moves, key=lambda move: -move.promise):
            phi = self._applied(move)
            for side, field in ((-1, move.leaves), (1, move.enters)) if self._rules else ():
                phi = self._rules.spread(phi, side) if field >= 0 else phi
            new = shapes.redistanced(shapes.cut(phi))
            # A bulge is no move: the boundary's own steps have weighed it.
            if move.partial and self._topology(new) == topology:
                continue
            if found := shapes.feasible_near(new, shapes.binding(cut)):
                yield found

    def _drops(self, side: int) -> Iterator[Move]:
        """Drop a piece; on the other side, fill a hole."""
        pieces = self._solids if side > 0 else self._pieces(-self._cut.phi)
        return self._removals(pieces, side, False)

    def _necks(self, side: int) -> Iterator[Move]:
        """Cut a piece where it is thin; on the other side, bridge a gap."""
        phi, widened = side * self._cut.phi, self._field.widened
        thick = widened(~widened(phi <= 0, NECK), NECK)
        return self._removals(self._pieces(np.where(thick, -np.abs(phi), phi)), side, True)

    def _thin_parts(self, side: int) -> Iterator[Move]:
        """Drop a part that resists growing to the least width; on the other side, fill a gap."""
        if side in self._penalties:
            phi, penalty = side * self._cut.phi, self._penalties[side]
            worst = self._field.widened(penalty > WORST * self._field.ranks.max(penalty), NECK)
            yield from self._removals(self._pieces(np.where(worst, phi, -np.abs(phi))), side, False)

    def _removals(self, pieces: Pieces, side: int, partial: bool) -> Iterator[Move]:
        costs, kinds = self._price * pieces.perimeters, self._kind_of(pieces)
        # The nodes beside a boundary are about half inside it.
        relief = 2 * self._penalties.get(side, 0.0)
        # About half of a neck's outline is the cut, which stays as boundary.
        gains = pieces.integrals(self._demand(-side) + relief) + costs * (0.5 if partial else 1)
        for k in self._best(gains * self._free(pieces, side)):
            rise = self._rise(self._shapes.span * pieces.fractions(k))
            if (promise := gains[k] - rise / NEEDED) > 0:
                leaves, enters = (kinds[k], -1)[::side]
                yield Move(promise, pieces, k, leaves, enters, partial)

    def _swaps(self) -> Iterator[Move]:
        """Give a piece another of the exclusive materials."""
        shapes, pieces, count = self._shapes, self._solids, self._field.count
        for shift in range(1, count) if shapes.feasible.exclusive else ():
            other = np.roll(shapes.columns(self._force), -shift, axis=1).ravel()
            costs, kinds = self._price * pieces.perimeters, self._kind_of(pieces)
            promises = pieces.integrals(self._force - other) - MARGIN * costs
            for k in self._best(promises * self._free(pieces, 1)):
                yield Move(promises[k], pieces, k, kinds[k], (kinds[k] + shift) % count)

    def _openings(self, side: int) -> Iterator[Move]:
        """The regions in which the demand for material, or for void, passes a threshold."""
        shapes, field, ranks = self._shapes, self._field, self._field.ranks
        depth = side * self._cut.phi
        open_ = (depth < 0.7 * field.sizes) & (
            (shapes.phi_max if side > 0 else -shapes.phi_min) > 0
        )
        demand = self._demand(side)
        smooth = field.M @ (open_ * demand / field.mass) / (field.prices**2 * field.mass)
        worth = demand * (1 - self._cut.fractions if side > 0 else self._cut.fractions)
        most, least = ranks.max(smooth), self._price / field.length
        offers = []
        for threshold in np.geomspace(most, least, THRESHOLDS + 1)[1:] if most > least else ():
            pieces = self._pieces(np.where(open_, smooth, 0) / threshold - 1)
            gains, costs = pieces.integrals(worth), self._price * pieces.perimeters
            no_speck = pieces.sums(depth < 0) >= 3**field.dim
            for k in self._best((gains - MARGIN * costs) * no_speck):
                # The best that a share of the region can gain, as a smaller piece might.
                rise = self._rise(shapes.span * pieces.fractions(k))
                gain = gains[k] ** 2 / (4 * rise) if 2 * rise > gains[k] else gains[k] - rise
                offers.append((HOPE * gain - costs[k], pieces, k))
        taken = np.zeros_like(open_)
        for promise, pieces, k in sorted(offers, key=lambda offer: -offer[0]):
            if promise > 0 and not ranks.count(taken & (nodes := pieces.numbers == k)):
                taken |= nodes
                leaves, enters = (-1, self._kind_of(pieces)[k])[::side]
                yield Move(promise, pieces, k, leaves, enters, partial=True)

    def _pieces(self, phi: Array) -> Pieces:
        return Pieces(Cut(self._shapes.cells, phi))

    def _free(self, pieces: Pieces, side: int) -> Mask:
        """Those that have a boundary, and no node that the bounds hold on this side."""
        held = (self._shapes.phi_min if side > 0 else -self._shapes.phi_max) > 0
        return (pieces.sums(held) == 0) & (pieces.perimeters > 0)

    def _kind_of(self, pieces: Pieces) -> list[int]:
        """The field that each is in."""
        means = pieces.sums(self._kinds) / pieces.sums(np.ones_like(self._force))
        return np.rint(means).astype(int).tolist()

    def _demand(self, side: int) -> Array:
        """What filling a node gains, with the material that has to make way; or emptying it."""
        if side < 0 or not self._shapes.feasible.exclusive:
            return -side * self._force
        present = self._force * self._cut.fractions
        others = np.repeat(self._shapes.feasible.totals(present), self._field.count) - present
        return others - self._force

    @staticmethod
    def _best(promises: Array) -> list[int]:
        return [int(k) for k in np.argsort(-promises)[:PIECES] if promises[k] > 0]

    def _applied(self, move: Move) -> Array:
        shapes = self._shapes
        alone = Cut(shapes.cells, move.pieces.alone(move.number))
        distance = extended(Cut(shapes.cells, unit_slope(alone)))[0]
        # A little more than the piece, so that no sliver of it is left.
        region = shapes.columns(distance + 0.3 * self._field.sizes).max(axis=1)
        phi = shapes.columns(self._cut.phi).copy()
        for k, column in enumerate(phi.T):
            if k == move.enters:
                np.maximum(column, region, out=column)
            elif k == move.leaves or (move.enters >= 0 and shapes.feasible.exclusive):
                np.minimum(column, -region, out=column)
        return phi.ravel()

    def _topology(self, cut: Cut) -> list[int]:
        return [piece_numbers(self._shapes.cells, side * cut.phi)[1] for side in (1, -1)]
