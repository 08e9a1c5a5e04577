"""The end of a run: the feasible 0/1 design that stands for the shape."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from ..algebra.parallel import Array, Mask
from ..design.feasible import FeasibleSet
from ..design.shapes import Shapes
from ..levelset.exclusion import best_other
from ..objective.lagrangian import TOLERANCE
from ..objective.merit import Merit
from ..objective.point import Point
from ..records import Iteration
from .part.stage import PartStage
from .shape.stage import ShapeStage

#: Where the nodes break a nonlinear constraint, these offsets of the boundary are tried, in cells.
OFFSETS = (0.15, 0.3, 0.5, 0.8, 1.2)
#: And last these. A shape that is held to its limits as built may be well beyond them on the mesh.
WIDE_OFFSETS = (1.8, 2.6)
#: A miss of under this share of the limit is first left to repairs, which add less material.
FAR = 0.05
#: The most repairs, of two solves or more each: in each of the three rounds of offsets.
REPAIRS = (4, 8, 4)


def finish(stage: ShapeStage, part: PartStage | None) -> tuple[Point, Iteration]:
    """Round a shape that is at rest, and close its level. If that solve fails, it stays grey."""
    log, shape, nodes = stage.work.log, stage.state.point, rounded(stage, part)
    point, failed = nodes or shape, stage.state.blocked or nodes is None
    record = stage.record("nodes", shape, "accepted" if nodes else "failed", point=point)
    predicted = [0.0, *(it.predicted for it in log.history if it.stage == "shape")][-1]
    log.close_level(stage.field, "shape", point.w, predicted, stage.state.multipliers, failed)
    stage.state.blocked = False
    return point, record


def rounded(stage: ShapeStage, part: PartStage | None = None) -> Point | None:
    """The 0/1 nodal design with its j, if that can be had. It keeps the shape's derivative.

    A DG0 control's cells are no nodal vector, so they are left until the run is over.
    """
    if stage.work.merit.control_map.cellwise:
        return _with_its_scalars(stage.state.point, part)
    return in_user_space(stage, part)


def in_user_space(stage: ShapeStage, part: PartStage | None) -> Point | None:
    """A part holds the limits itself, so its design is merely the nearest."""
    point, work = _with_its_scalars(stage.state.point, part), stage.work
    if part and part.has_moved:
        return Rounding(work.merit, part.shapes, work.agree, part.level_set(), point).nearest()
    return Rounding(work.merit, work.shapes, work.agree, stage.state.phi, point).design()


def _with_its_scalars(point: Point, part: PartStage | None) -> Point:
    if not (part and part.has_moved):
        return point
    scalars = point.scalars.held(part.state.scalars)
    return replace(point, setting=replace(point.setting, scalars=scalars))


class Rounding:
    """Its designs are in the user's space. For a DG0 control, read cells for nodes."""

    def __init__(
        self, merit: Merit, shapes: Shapes, agree: Callable[[Any], Any], phi: Array, shape: Point
    ) -> None:
        self._map, self._merit = merit.control_map, merit.in_user_space()
        self._shapes, self._phi, self._shape, self._agree = shapes, phi, shape, agree
        self._setting = merit.held(shape)
        self._shapes_miss = merit.lagrangian.violation(shape).max(initial=0)
        self._feasible = self._map.user_feasible
        self._tight = shapes.binding(shapes.cut(phi))
        self._field, self._span = shapes.field, self._feasible.upper - self._feasible.lower
        self._sizes = self._map.sampled(shapes.field.sizes)

    def nearest(self) -> Point | None:
        """The shape's nodes with their values, whatever the nonlinear constraints say."""
        return self._offset(0)

    def design(self) -> Point | None:
        """The shape's nodes with their values, or None if they cannot be solved for.

        A staircase has other stresses than the shape, and loses members that pass between the
        nodes. Where that breaks a nonlinear constraint, the boundary is offset, and nodes are
        flipped as the constraint's tangent advises, with a margin that grows with each try.
        """
        miss, best, limits = self._miss, self.nearest(), self._shape.limits
        if not (limits and best and best.limits) or self._shapes_miss > FAR:
            return best
        worst, offsets = self._merit.lagrangian.violation(best).argmax(), list(OFFSETS)
        way = -np.sign(best.limits.excess[worst] * self._field.ranks.sum(limits.gradients[worst]))
        rounds = (FAR, offsets), (TOLERANCE, offsets), (TOLERANCE, list(WIDE_OFFSETS))
        for (allowed, offsets), repairs in zip(rounds, REPAIRS, strict=True):
            while offsets and miss(best) > allowed:
                best = min(best, self._offset(way * offsets.pop(0)), key=miss)
            point = best
            for attempt in range(repairs):
                if point and miss(best) > TOLERANCE:
                    point = self._repaired(point, 0.25 * 1.6**attempt)
                    best = min(best, point, key=miss)
        return best

    def _miss(self, point: Point | None) -> float:
        return self._merit.lagrangian.violation(point).max(initial=0) if point else np.inf

    def _measured(self, w: Array) -> Point | None:
        near = None if self._map.cellwise else self._shape
        return self._merit.forward(self._agree(w), self._setting, near)

    def _offset(self, cells: float) -> Point | None:
        shapes, control_map = self._shapes, self._map
        moved = shapes.offset(self._phi, cells) if cells else self._phi
        phi = control_map.sampled(moved)
        w = self._nodes(self._feasible, phi, phi > 0, self._tight)
        return self._measured(
            control_map.fields(shapes.design(shapes.cut(moved))) if w is None else w
        )

    def _repaired(self, old: Point, margin: float) -> Point | None:
        merit, field, phi = self._merit, self._field, self._map.sampled(self._phi)
        if not ((point := merit.point(old.w, self._setting)) and point.limits):
            return None
        excess, equality = point.limits.excess, merit.constraints.equality
        solid = self._feasible.filling(point.w) > 0.5
        flips = np.where(solid, -self._span, self._span) * (np.abs(phi) < 1.5 * self._sizes)
        reach = field.ranks.add(np.maximum(-point.limits.gradients * flips, 0).sum(axis=1))
        wanted = np.minimum(excess + np.maximum(excess, 0) * margin, 0.5 * reach)
        tangents = merit.linearised(point, np.where(equality, excess, wanted))
        w = self._nodes(tangents, phi, solid, np.append(self._tight, equality))
        return None if w is None else self._measured(w)

    def _nodes(self, feasible: FeasibleSet, phi: Array, solid: Mask, tight: Mask) -> Array | None:
        """The `solid` nodes, with those nearest to the boundary changed to meet the constraints.

        The `tight` constraints bind, and may each leave a node grey. None means that none does.
        """
        field, inside = self._field, np.where(solid, feasible.upper, feasible.lower)
        ranks, region = field.ranks, feasible.around(inside)
        if ((region.rhs == 0) | (~tight & (region.rhs < 0))).all():
            return inside
        flip, depth = np.where(solid, -self._span, self._span), np.abs(phi) / self._sizes
        cost = feasible.mass * (depth + 1e-3 * self._map.sampled(self._shapes.cells.tiebreak))
        movable = self._span > 0
        if feasible.exclusive:
            claims = np.where(inside > 0.5, np.inf, phi).reshape(-1, field.count)
            movable &= (claims > best_other(claims)).ravel()
        whole = self._map.cellwise or feasible is not self._feasible
        # Only the nodes within `limit` cells of the boundary are gathered.
        for equal, limit in ((tight, 0.25), (tight, 1.5), (feasible.equality, np.inf)):
            near = (depth < limit) & movable
            data = ranks.gather(np.vstack([cost, feasible.rows * flip])[:, near])
            program = data[0], data[1:], region.rhs, equal, whole and not feasible.equality.any()
            shares = ranks.on_root(functools.partial(_cheapest, *program))
            if ranks.any(shares is not None):
                d = np.zeros_like(phi)
                d[near] = flip[near] * ranks.scatter(shares, int(near.sum()))
                if region.contains(d := region.tidy(d, 1e-9)):
                    return feasible.moved(inside, d)
        return None


def _cheapest(cost: Array, rows: Array, rhs: Array, equal: Mask, whole: bool) -> Array | None:
    """How far to flip each node: a vertex of the linear program, so all but a few are 0 or 1.

    If `whole`, those few are rounded too, where some way of doing so is still above every `rhs`.
    """
    if not len(cost):
        return None
    units = np.abs(rows).max(axis=1)
    units = np.where(units > 0, units, np.maximum(np.abs(rhs), 1e-300))
    A, b = rows / units[:, None], rhs / units
    found = scipy.optimize.linprog(
        cost / cost.max(), -A[~equal], -b[~equal], A[equal], b[equal], (0, 1), method="highs-ds"
    )
    if not found.success:
        return None
    rounded, split = np.rint(found.x), np.flatnonzero(np.abs(found.x - 0.5) < 0.5 - 1e-9)[:8]
    for choice in itertools.product((1, 0), repeat=len(split)) if whole else ():
        rounded[split] = choice
        if (A @ rounded >= b - 1e-12).all():
            return rounded
    return found.x
