"""The L-BFGS model of j's curvature in the design, which the homotopy and the shape stage share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.matrices import LowRank
from ..algebra.parallel import Array, Assembled, Mask, Nodal, Ranks
from ..levelset.phase_field import PhaseField
from ..options import Options
from .point import Point

#: The weight, in volumes of the domain, that the metric gives to the places where j is sensitive.
#: Without it the arch and the inverter take 15% more solves.
SENSITIVE = 3.0
#: The model is scaled down once a step finds under the first share of the curvature that it
#: foresaw, but by no more than the second at a time.
#: Without that the inverter takes 60% more solves.
SOFTER, SOFTEST = 0.5, 0.25


@dataclass(frozen=True, eq=False)
class Pair:
    """A step s, and the change y of the derivative along it."""

    s: Nodal
    y: Assembled


@dataclass(frozen=True, eq=False)
class Hessian:
    """The matrix shift × diag(metric) + low_rank."""

    metric: Array
    shift: float
    low_rank: LowRank | None

    def times(self, s: Array, ranks: Ranks) -> Array:
        product = self.shift * self.metric * s
        return product + self.low_rank.times(s, ranks) if self.low_rank else product

    def within(self, nodes: Mask) -> Hessian:
        low_rank = self.low_rank and self.low_rank.within(nodes)
        return Hessian(self.metric[nodes], self.shift, low_rank)


class LBFGS:
    """Owns the pairs, oldest first.

    Before a shape stage it has a weighted metric and scales itself. With finish="nodes" it is the
    textbook method, which saves a tenth of the solves there. With model="linear" it learns nothing.
    """

    def __init__(self, field: PhaseField, options: Options, pairs: list[Pair]) -> None:
        self._field, self._options, self.pairs = field, options, pairs

    def forget(self) -> None:
        self.pairs = []

    def learn(self, old: Point, new: Point, memory: int) -> None:
        """Remember the step from `old` to `new`, if it showed positive curvature."""
        if self._options.model == "linear":
            return
        dot, mass = self._field.ranks.dot, self._field.mass
        s, y = new.w - old.w, new.dj - old.dj
        if old.limits and new.limits:  # The Lagrangian's: the penalties' own curvature is known.
            then, now = old.limits.gradients, new.limits.gradients
            # An idle limit has no derivative.
            known = self._field.ranks.add(np.abs([then, now]).sum(axis=2)).all(axis=0)
            y = y + (known * new.limits.multipliers) @ (now - then)
        # Rounding alone changes the derivative once the mesh is partitioned anew, on a restart.
        noise = 1e-24 * self._squared_norm(new.dj)
        if self._options.finish != "nodes" and self.pairs:
            self._scale_down(old, s, y, noise)
        change = self._squared_norm(y)
        if change > noise and dot(s, y) > 1e-8 * np.sqrt(dot(s, mass * s) * change):
            self.pairs = [*self.pairs, Pair(s, y)][-memory:]

    def hessian(self, point: Point) -> Hessian:
        """The merit's at a point: what has been learnt, and the penalties' exact part."""
        learnt, limits = self._bfgs(self.metric(point)), point.limits
        if not (limits and limits.curvatures.any()):
            return learnt
        active = limits.curvatures > 0
        vectors = np.sqrt(limits.curvatures[active, None]) * limits.gradients[active]
        exact = LowRank(vectors, np.ones(len(vectors)))
        low_rank = LowRank.sum([learnt.low_rank, exact]) if learnt.low_rank else exact
        return Hessian(learnt.metric, learnt.shift, low_rank)

    def metric(self, point: Point) -> Array:
        """The lumped mass, with more weight where the forces on the design are large.

        A compliance or a stress bends where it is high, on a few nodes, which no multiple of the
        mass can model. The forces are those of the nonlinear constraints, or else those of j.
        """
        field, options = self._field, self._options
        if limits := point.limits:
            forces = np.abs(limits.multipliers) @ np.abs(limits.gradients)
            total = field.ranks.sum(forces)
            return field.mass + SENSITIVE * field.volume / total * forces if total else field.mass
        total = field.ranks.sum(forces := np.abs(point.dj))
        # A perfect fit leaves forces that are only rounding.
        rounding = 1e-6 * options.gamma * field.length ** (field.dim - 1)
        if options.finish == "nodes" or total <= rounding:
            return field.mass
        return (field.mass + SENSITIVE * field.volume / total * forces) / (1 + SENSITIVE)

    def _scale_down(self, old: Point, s: Array, y: Array, noise: float) -> None:
        """Oren and Luenberger's self-scaling: soften the whole model to what a step has found.

        BFGS learns nothing where j is flat or concave, and would creep there with the curvature
        of an earlier place.
        """
        ranks = self._field.ranks
        found = ranks.dot(s, y)
        foreseen = ranks.dot(s, self._bfgs(self.metric(old)).times(s, ranks))
        if foreseen > 0 and found < SOFTER * foreseen:
            factor = max(found / foreseen, SOFTEST)
            kept = [pair for pair in self.pairs if self._squared_norm(pair.y) > noise]
            self.pairs = [Pair(pair.s, factor * pair.y) for pair in kept]

    def _bfgs(self, metric: Array) -> Hessian:
        """The BFGS matrix, unrolled from shift × diag(metric) into two vectors for each pair."""
        if not self.pairs:
            return Hessian(metric, 0.0, None)
        ranks, s, y = self._field.ranks, self.pairs[-1].s, self.pairs[-1].y
        # The usual choice, the larger of these two curvatures, is far too stiff for a smoothing
        # PDE. The smaller alone lets steps overshoot where j is stiff, as a compliance is. Their
        # geometric mean costs the suite 18% more solves.
        along = ranks.dot(s, y)
        smaller, larger = along / ranks.dot(s, metric * s), ranks.dot(y, y / metric) / along
        shift = smaller**0.75 * larger**0.25
        vectors = np.zeros((2 * len(self.pairs), len(metric)))
        weights = np.tile([1.0, -1.0], len(self.pairs))
        for k, pair in enumerate(self.pairs):
            so_far = Hessian(metric, shift, LowRank(vectors[: 2 * k], weights[: 2 * k]))
            image = so_far.times(pair.s, ranks)
            # Pairs of wildly different scales can leave only rounding along this step.
            if (foreseen := ranks.dot(pair.s, image)) > 0:
                vectors[2 * k] = pair.y / np.sqrt(ranks.dot(pair.s, pair.y))
                vectors[2 * k + 1] = image / np.sqrt(foreseen)
        return Hessian(metric, shift, LowRank(vectors, weights))

    def _squared_norm(self, derivative: Array) -> float:
        return self._field.ranks.dot(derivative, derivative / self._field.mass)
