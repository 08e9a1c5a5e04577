"""The shapes that the bounds and the constraints allow, and the design that j sees of each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Indices, Mask
from ..levelset.cells import BandCells, Cells
from ..levelset.cut import Cut
from ..levelset.distance import extended, unit_slope
from ..levelset.exclusion import best_other, contest, parted
from ..levelset.facets import Domain, Facets
from ..levelset.phase_field import PhaseField
from ..levelset.pieces import bridges
from ..levelset.sizes import Boundary, FixedNodes, Roofs
from .feasible import FeasibleSet

#: The boundary keeps about this many cells away from a fixed node, so that the built part covers a
#: fixed region and does not end at its last nodes.
CLEARANCE = 0.5
#: Half the width, in cells, below which a neck that holds a piece on is not thinned.
NECK = 0.15
#: The width, in cells, below which a gap between two materials is closed.
GAP = 0.4
#: The cells over which an offset fades out towards a fixed region, so that it leaves no kink.
FADE = 6
#: A node is in a film if more than this share of its hat function is of the other material.
FILM = 0.7


@dataclass(frozen=True, eq=False)
class Shapes:
    """The feasible shapes {φ > 0}, each given as the `Cut` of its level set φ through the cells.

    A node's fraction is the share of its hat function that lies in the shape. j sees the design
    lower + span × fractions, which is always within the bounds. In the fractions f, the linear
    constraints are rows·f ≥ rhs, or = rhs.

    At a fixed node the design differs from the fraction. An inequality then counts whichever is
    worse for it, and so holds both for the design and for the shape.
    """

    feasible: FeasibleSet
    cells: Cells
    domain: Domain
    #: The bounds on φ.
    phi_min: Array
    phi_max: Array
    rows: Array
    rhs: Array
    tolerance: Array
    #: Where a rule of the process overrides the least gap.
    roofs: Roofs | None = None

    @classmethod
    def of(cls, feasible: FeasibleSet, cells: Cells) -> Shapes:
        field, span, rows = feasible.field, feasible.upper - feasible.lower, feasible.rows
        solid, void = (span == 0) & (feasible.lower > 0.5), (span == 0) & (feasible.lower <= 0.5)
        # j cannot see a dent around one node, and the built part would have a notch there.
        corners = _corners(field, void)
        worse = np.where(rows > 0, solid, void) & ~feasible.equality[:, None]
        return cls(
            feasible,
            cells,
            Domain.of(cells),
            phi_min=_covering(field, solid),
            phi_max=np.where(corners, -0.05 * field.sizes, -_covering(field, void & ~corners)),
            rows=rows * (span + worse),
            rhs=feasible.rhs - field.ranks.add(rows @ feasible.lower - (rows * worse) @ solid),
            tolerance=10 * feasible.around(feasible.lower).tolerance,
        )

    @property
    def field(self) -> PhaseField:
        return self.feasible.field

    @cached_property
    def span(self) -> Array:
        return self.feasible.upper - self.feasible.lower

    @cached_property
    def fixed(self) -> Mask:
        return self.span == 0

    def giving_way(self, roofs: Roofs, bare: Mask) -> Shapes:
        """To the rules of a process: the least gap at `roofs`, and the shape at `bare` nodes."""
        most = np.where(bare & ~self.fixed, -0.05 * self.field.sizes, np.inf)
        return replace(self, roofs=roofs, phi_max=np.minimum(self.phi_max, most))

    def holding(self, nodes: Mask) -> Shapes:
        """Those of the shapes that have these nodes."""
        least = np.maximum(self.phi_min, np.minimum(NECK * self.field.sizes, self.phi_max))
        return replace(self, phi_min=np.where(nodes, least, self.phi_min))

    @contextmanager
    def near(self, cut: Cut, band: Mask) -> Iterator[tuple[Shapes, Mask]]:
        """The shapes that differ from this one within a band, on its nodes and their neighbours."""
        nodes = self.field.widened(band, 1)
        rim = np.where(band, np.nan, 0.1 * cut.phi)[nodes]
        with (
            closing(self.field.within(nodes)) as field,
            closing(BandCells(self.cells, nodes, field)) as cells,
        ):
            part = replace(
                self,
                feasible=self.feasible.within(nodes, field, self.design(cut)),
                cells=cells,
                phi_min=np.maximum(self.phi_min[nodes], np.where(rim > 0, rim, -np.inf)),
                phi_max=np.minimum(self.phi_max[nodes], np.where(rim <= 0, rim, np.inf)),
                rows=self.rows[:, nodes],
                rhs=self.rhs - field.ranks.add(self.rows @ (cut.fractions * ~nodes)),
            )
            yield part, nodes

    def design(self, cut: Cut) -> Array:
        """The nodal vector that j sees of a shape."""
        return self.feasible.moved(self.feasible.lower, self.span * cut.fractions)

    def boundary(self, cut: Cut, open_walls: bool = False) -> Boundary:
        fixed = np.where(self.feasible.lower > 0.5, 1.0, -1.0) * self.fixed
        nodes, field = FixedNodes.of(self.cells, fixed), self.field
        facets = Facets.of(cut)
        return Boundary(facets, nodes, self.domain, field.h, field.count, self.roofs, open_walls)

    def slack(self, cut: Cut) -> Array:
        return self.field.ranks.add(self.rows @ cut.fractions) - self.rhs

    def binding(self, cut: Cut, d: Array | None = None) -> Mask:
        """The constraints that hold with equality; to first order, after a change d of φ."""
        slack = self.slack(cut)
        if d is not None:
            slack = slack + self.field.ranks.add(self.rows @ cut.push(d))
        return self.feasible.equality | (slack <= 1e4 * self.tolerance)

    def half_a_cell(self, cut: Cut, dj: Array) -> float:
        """Σ |djᵢ| |Δwᵢ| as the boundary moves by half a cell: what the mesh leaves open of j."""
        moved = self.span * cut.integrals() * 0.5 * self.field.sizes / self.field.mass
        return self.field.ranks.dot(np.abs(dj), moved)

    def uniform(self, w: Array) -> str:
        """The word "empty" or "full" if all free nodes are that, and else nothing."""
        count, free = self.field.ranks.count, ~self.fixed
        filled, total = count(free & (self.feasible.filling(w) > 0.5)), count(free)
        return "" if 0 < filled < total or not total else "full" if filled else "empty"

    def middle_level(self, w: Array) -> Cut:
        """The set in which a nodal design is nearer to its upper bound than to its lower one."""
        return Cut(self.cells, self.feasible.filling(w) - 0.5)

    def redistanced(self, cut: Cut) -> Cut:
        """The same shape, with φ a distance again away from the cut cells."""
        return self.extended(cut)[0]

    def extended(self, cut: Cut) -> tuple[Cut, Indices]:
        """The same, with each node's layer. No material's extension moves another's boundary."""
        phi, layer = extended(cut)
        if self.feasible.exclusive:
            others = best_other(self.columns(np.where(layer == 0, phi, -np.inf))).ravel()
            phi = np.where(layer == 0, phi, np.minimum(phi, -others))
        return self.cut(phi), layer

    def cut(self, phi: Array) -> Cut:
        """The shape of φ, made to respect the fixed nodes and any exclusive materials."""
        phi = np.clip(phi, self.phi_min, self.phi_max)
        if self.feasible.exclusive:
            phi = parted(self.columns(phi), self.columns(self.phi_min)).ravel()
        return Cut(self.cells, phi)

    def offset(self, phi: Array, cells: float) -> Array:
        """φ with its boundary moved outwards by so many cells, but not into a fixed region."""
        field = self.field
        near, share = self.fixed & (phi * (phi + cells * field.sizes) < 0), np.zeros_like(phi)
        for _ in range(FADE):
            near = field.widened(near, 1)
            share += ~near / FADE
        return self.cut(phi + cells * share * field.sizes).phi

    def columns(self, values: Any) -> Any:
        """With a row for each node, and a column for each field."""
        return values.reshape(-1, self.field.count)

    def without_gaps(self, cut: Cut) -> Cut:
        """The feasible shape with no narrow gap between exclusive materials, or else this one.

        The grey rims bridge such a gap, so j does not notice it, but the built part falls apart.
        """
        if not self.feasible.exclusive:
            return cut
        leading, room = contest(self.columns(cut.phi))
        # Where a step has left a level set flat, its small values are no sign of a boundary nearby.
        widths = np.maximum(room, contest(self.columns(unit_slope(cut)))[1])
        narrow = leading & (widths[:, None] < GAP * self.columns(self.field.sizes))
        closed = self.cut(cut.phi + (narrow * room[:, None] / 2).ravel())
        return self.feasible_near(closed, self.binding(cut)) or cut

    def without_films(self, cut: Cut) -> Cut | None:
        """A feasible shape without the specks, cracks and threads that are far thinner than a cell.

        Such a one holds a node, but little of that node's hat function. None if there are none.
        """
        films = ~self.fixed & (np.abs(cut.fractions - (cut.phi > 0)) > FILM)
        if not self.field.ranks.count(films):
            return None
        new = self.cut(np.where(films, (cut.fractions - 0.5) * self.field.sizes, cut.phi))
        return self.feasible_near(new, self.binding(cut))

    def touching(self, cut: Cut) -> Mask:
        """The nodes at which one material's level set can rise only if another's falls."""
        if not self.feasible.exclusive:
            return np.zeros_like(self.fixed)
        leading, room = contest(self.columns(cut.phi))
        return (leading & (room < 1e-6 * self.field.h)[:, None]).ravel()

    def keeping_necks(self, phi: Array, change: Callable[[Shapes], Cut | None]) -> Cut | None:
        """What `change` makes of the shape φ, tried again with its necks held if it cuts them.

        The grey rim carries heat or stress across a gap of a node or two, so j does not notice
        such a cut, but the built part falls apart there.
        """
        shapes, found = self, change(self)
        for _ in range(4):
            necks = bridges(self.cells, found.phi, phi > 0) if found else phi < -np.inf
            if not self.field.ranks.count(necks):
                break
            least = np.where(necks, np.minimum(phi, NECK * self.field.sizes), shapes.phi_min)
            shapes = replace(shapes, phi_min=least)
            found = change(shapes) or found
        return found

    def feasible_near(self, cut: Cut, tight: Mask) -> Cut | None:
        """A feasible shape nearby, on which the `tight` constraints bind if they can."""
        return self.restored(cut, tight) or self.restored(cut)

    def restored(self, cut: Cut, tight: Mask | None = None) -> Cut | None:
        """A feasible shape nearby, by Newton's method, with the `tight` constraints binding.

        The boundary moves at a speed in proportion to the constraints' densities.
        """
        ranks, equality = self.field.ranks, self.feasible.equality
        tight = equality if tight is None else equality | tight
        for _ in range(20):
            slack = self.slack(cut)
            tight = tight | (slack < -self.tolerance)
            if (np.abs(slack) <= self.tolerance)[tight].all():
                return cut
            d = self._correction(cut, tight, self.fixed)
            held = np.where(d < 0, cut.phi <= self.phi_min, cut.phi >= self.phi_max)
            if ranks.count(held & ~self.fixed):
                d = self._correction(cut, tight, self.fixed | held)
            stride = ranks.max(np.abs(d) / self.field.sizes)
            if not stride > 0:
                break
            cut = self.cut(cut.phi + d * min(1, 0.5 / stride))
            if stride > 0.5:
                cut = self.redistanced(cut)
        return None

    def _correction(self, cut: Cut, tight: Mask, held: Mask) -> Array:
        """The change of φ, off the held nodes, that meets the tight constraints to first order."""
        ranks, rows = self.field.ranks, self.rows[tight]
        speeds = rows / self.field.mass * ~held
        if self.feasible.exclusive:  # A common boundary moves as one.
            pairs = self.touching(cut)
            for speed in speeds:
                speed -= (
                    pairs * np.repeat(self.feasible.totals(speed * pairs), self.field.count) / 2
                )
        units = np.array([[ranks.max(np.abs(speed)) or 1.0] for speed in speeds])
        speeds /= units
        rates = ranks.add(rows @ np.array([cut.push(speed) for speed in speeds]).T) / units
        weights = np.linalg.lstsq(rates, -self.slack(cut)[tight] / units[:, 0], rcond=1e-10)[0]
        return weights @ speeds


def _covering(field: PhaseField, nodes: Mask) -> Array:
    """The least φ of a shape that holds these nodes, and cannot shave them by a steep φ."""
    beside = field.widened(nodes, 1)
    return field.sizes * np.where(nodes, CLEARANCE, np.where(beside, -1.5 * CLEARANCE, -np.inf))


def _corners(field: PhaseField, nodes: Mask) -> Mask:
    """Those that stick out of a thick region. On a flat side, 0.8 of the mass is within."""
    thick = nodes & (field.M @ nodes.astype(float) > 0.78 * field.prices * field.mass)
    return nodes & ~thick & field.widened(thick, 1)
