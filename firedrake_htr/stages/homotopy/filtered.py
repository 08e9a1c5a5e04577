"""The model of a run that has a least size or a rule of a process, so that its layout suits it.

Its designs are filtered ones, which have few features below the filter's radius, and keep the
rules. The model, the test of a step and the records stay those of the design itself. Only the
search for the step goes through the filter, and takes no PDE solve.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algebra.matrices import LowRank
from ...algebra.parallel import Array
from ...manufacture.filter import Filtered
from ...subproblems.interface import Step, Subproblem
from ..stiffness import memory
from .quasi_newton import QuasiNewtonModel

#: The projection's steepness is this many times the radius over ε, so that the interface is about
#: as wide as the energy would have it.
STEEPNESS = 2.0
#: γ is at least the price of a layer of material, this share of the size thick. Without a size
#: it is a cell, and in 3D of two, where no thinner member keeps a rule on an unstructured mesh.
LAYER = 0.7
#: A descent ends after this many subproblems, or at one that adds under this share of the gain, or
#: after so many that gain nothing.
SUBPROBLEMS, ENOUGH, FAILURES = 8, 0.1, 5
#: The weight of an unknown that the projection hides, over that of one on a slope of 1.
HIDDEN = 0.05


class FilteredModel(QuasiNewtonModel):
    def prepare(self) -> None:
        blur = self.work.filter
        blur.beta = float(np.clip(STEEPNESS * blur.radius / self.state.eps, 1, 64))
        if self.state.ends and not self.state.steps:
            self.state.least_gamma = self._price_of_a_layer()
        self._catch_up()
        self.state.refused = False  # Its unknowns are not saved, so no step is used twice.

    def gamma(self) -> float:
        """A member cannot be thinner than the size, so it must earn that much material."""
        return max(super().gamma(), self.state.least_gamma)

    def negligible(self) -> float:
        """The first level has no least γ yet, and must not be the more exact for that."""
        return super().negligible() * max(1, self._price_of_a_layer() / self.gamma())

    def accept(self) -> None:
        self.state.unfiltered = self._tried

    def convex_step(self, problem: Subproblem) -> Step:
        """Gauss and Newton's descent on the model, in the unknowns behind the filter."""
        problem, w = self.with_curvature(problem), self.state.point.w
        at, radius = self.work.filter(self._unknowns()), problem.region.radius
        value, multipliers = 0.0, np.zeros_like(problem.region.rhs)
        if not self.knows_curvature():
            problem = replace(problem, well=0.0)
        kept = failures = 0
        while kept < SUBPROBLEMS and failures < FAILURES:
            inner = self._pulled(problem, at, radius)
            step = self.solved(self.roughly, inner, at.x, Step(0 * w, 0.0, 0.0, multipliers))
            multipliers = np.where(np.isfinite(step.multipliers), step.multipliers, multipliers)
            new = self.work.filter.restored(self.feasible.moved(at.x, step.d))
            inside = new and problem.region.size(new.w - w) <= 1.2 * problem.region.radius
            gain = value - problem.value(new.w - w) if new and inside else 0.0
            if new and gain > 0:
                at, value, kept = new, value - gain, kept + 1
            else:
                radius, failures = min(radius, inner.region.size(step.d)) / 4, failures + 1
            if max(gain, -step.value) <= max(-ENOUGH * value, 0.1 * self.negligible()):
                break
        self._tried = self.work.agree(at.x)
        return Step(at.w - w if kept else 0 * w, value, 0.0, multipliers)

    def estimate(self, problem: Subproblem) -> Step:
        at = self.work.filter(self._unknowns())
        inner = self._pulled(problem, at, problem.region.radius)
        return self.solved(self.roughly, inner, at.x, None)

    def _unknowns(self) -> Array:
        return self.state.point.w if self.state.unfiltered is None else self.state.unfiltered

    def _price_of_a_layer(self) -> float:
        """Material costs the mean of ∇j over the interface, if constraints balance that."""
        if not (len(self.feasible.rhs) or self.state.point.limits):
            return 0.0
        filling, dot = self.feasible.filling(self.state.point.w), self.field.ranks.dot
        grey = filling * (1 - filling)
        price = abs(dot(self.state.point.dj, grey)) / (dot(self.field.mass, grey) or 1)
        size = self.work.filter.size or max(self.field.dim - 1, 1) * self.field.h
        return LAYER * size * price

    def _catch_up(self) -> None:
        """Move to the design that this level's filter makes of the unknowns."""
        work, old = self.work, self.state.point
        at = self.work.filter.restored(self._unknowns())
        if at and self.field.ranks.max(np.abs(at.w - old.w)) > 1e-4:
            self.state.unfiltered, w = work.agree((at.x, at.w))
            if new := work.merit.point(w, old.setting):
                work.lbfgs.learn(old, new, memory(work, old))
                self.state.point = new

    def _pulled(self, problem: Subproblem, at: Filtered, radius: float) -> Subproblem:
        """A model in the unknowns. It is convex since its diagonal part bounds the design's."""
        w, region = self.state.point.w, problem.region
        d, low_rank = at.w - w, problem.low_rank
        gradient = problem.linear + problem.times(d) - problem.well * (problem.M @ d)
        linear, mass = at.pull(gradient[None])[0], at.pull_weights(region.mass)
        near = self.work.filter.tangent(at).around(at.x)
        near = replace(
            near,
            # A gentle projection may be unable to meet a constraint. It then gets no worse.
            rhs=np.where(near.equality, 0.0, np.minimum(near.rhs, 0)),
            lower=np.minimum(region.lower + w - at.x, 0),
            mass=mass + HIDDEN * region.mass,
            radius=radius,
        )
        low_rank = low_rank and LowRank(at.pull(low_rank.vectors), low_rank.weights)
        return replace(problem, region=near, linear=linear, well=0.0, low_rank=low_rank)
