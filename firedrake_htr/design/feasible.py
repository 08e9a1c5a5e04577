"""The designs that the bounds and the linear constraints allow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ..algebra.parallel import Array, Mask
from ..levelset.phase_field import PhaseField
from ..subproblems.interface import Region, Step, Subproblem, SubproblemError
from ..subproblems.petsc.solver import PetscSolver

#: A node is grey when it is further than this from both of its bounds.
GREY = 0.01
#: The grey nodes that one constraint may need: one, and its mirror images in a symmetric design.
MIRROR_IMAGES = 8

CONTRADICTION = (
    "The constraints{which} contradict each other or the bounds: no design satisfies them all. "
    "An inequality means form ≥ 0, so a volume limit is (fraction - w) * dx."
)


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """lower ≤ w ≤ upper, and rows·w ≥ rhs, or = rhs where `equality` is set.

    If the fields are `exclusive`, they also add up to at most 1 at each node.
    """

    field: PhaseField
    #: The volume that each unknown stands for: a node's lumped mass, or a cell's own.
    mass: Array
    lower: Array
    upper: Array
    rows: Array
    rhs: Array
    equality: Mask
    exclusive: bool = False

    def around(self, w: Array, norm: str = "l2", radius: float = np.inf) -> Region:
        """The feasible steps from w."""
        ranks = self.field.ranks
        rhs = self.rhs - ranks.add(self.rows @ w)
        lower, upper = self.lower - w, self.upper - w
        region = Region(ranks, lower, upper, self.mass, norm, radius, self.rows, rhs, self.equality)
        return replace(region, rhs=np.where(np.abs(rhs) <= 100 * region.tolerance, 0.0, rhs))

    def within(self, nodes: Mask, field: PhaseField, w: Array) -> FeasibleSet:
        """The values at some nodes, whose own field is given, while the others stay as in w."""
        rhs = self.rhs - field.ranks.add(self.rows @ (w * ~nodes))
        lower, upper, rows = self.lower[nodes], self.upper[nodes], self.rows[:, nodes]
        return FeasibleSet(
            field, field.mass, lower, upper, rows, rhs, self.equality, self.exclusive
        )

    def moved(self, w: Array, d: Array) -> Array:
        """w + d, with the nodes that reach a bound exactly on it."""
        new = w + d
        new = np.where(new <= self.lower + 1e-14, self.lower, new)
        return np.where(new >= self.upper - 1e-14, self.upper, new)

    def filling(self, w: Array) -> Array:
        """Where w lies between its bounds, from 0 to 1. A fixed node is solid above ½."""
        lower, span = self.lower, self.upper - self.lower
        return np.divide(w - lower, span, out=1.0 * (lower > 0.5), where=span != 0)

    def totals(self, w: Array) -> Array:
        """The sum of the fields at each node."""
        return w.reshape(-1, self.field.count).sum(axis=1)

    def overlaps(self, w: Array) -> bool:
        return self.exclusive and self.field.ranks.max(self.totals(w)) > 1 + 1e-12

    def grey_nodes(self, w: Array, margin: float = GREY) -> int:
        return self.field.ranks.count(np.minimum(w - self.lower, self.upper - w) > margin)

    def spare_nodes(self, symmetric: bool) -> int:
        """How many nodes of a binary design the constraints may keep grey."""
        return len(self.rhs) * (MIRROR_IMAGES if symmetric else 1)

    def greyness(self, w: Array) -> float:
        return self.grey_nodes(w) / self.field.ranks.add(len(w))

    def active(self, w: Array) -> Mask:
        """The constraints that bind, allowing a binary design part of a layer of nodes to spare."""
        reach = self.field.ranks.add(np.abs(self.rows) @ (self.upper - self.lower))
        return self.equality | (-self.around(w).rhs <= self.field.h / self.field.length * reach)

    def undecided(self, share: float = 0.5) -> Array:
        """The feasible design closest to this share of the way between the bounds."""
        return self.nearest(self.lower + share * (self.upper - self.lower))

    def nearest(self, w: Array) -> Array:
        """The feasible design closest to w in the lumped L² norm; of exclusive fields, nearly."""
        for _ in range(100):
            if not self.overlaps(w := self._projected(w)):
                return w
            totals = np.repeat(self.totals(w), self.field.count)
            w = w / np.where(totals > 1 + 1e-12, 1.001 * totals, 1)
        raise ValueError(CONTRADICTION.format(which=" on exclusive materials"))

    def _projected(self, w: Array) -> Array:
        inside = np.clip(w, self.lower, self.upper)
        field = self.field
        region = self.around(inside, radius=2 * field.count * field.volume)
        if region.contains(np.zeros_like(w)):
            return inside
        problem = Subproblem(field.K, field.M, region, field.mass * (inside - w), 0.0, 0.0, 1.0)
        solver = PetscSolver(field.K, 1, {"ksp_type": "preonly", "pc_type": "jacobi"})
        try:
            return self.moved(inside, solver.convex(problem, _dual_projection(problem)).d)
        except SubproblemError as error:
            raise ValueError(CONTRADICTION.format(which="")) from error
        finally:
            solver.close()


def _dual_projection(problem: Subproblem) -> Step:
    """Project roughly, by maximising the dual. Its multipliers prove any contradiction."""
    region, ranks = problem.region, problem.region.ranks
    volume = ranks.sum(region.mass)
    units = np.sqrt(volume / np.maximum(ranks.add(region.rows**2 @ (1 / region.mass)), 1e-300))

    def step(multipliers: Array) -> Array:
        force = multipliers @ region.rows - problem.linear
        return np.clip(force / region.mass, region.lower, region.upper)

    def negative_dual(scaled: Array) -> tuple[float, Array]:
        d = step(units * scaled)
        slopes = units * region.slack(d)
        value = scaled @ slopes - ranks.dot(problem.linear + 0.5 * region.mass * d, d)
        return value / volume, slopes / volume

    found = scipy.optimize.minimize(
        negative_dual,
        np.zeros_like(units),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1e6 if free else 0, 1e6) for free in region.equality],
        options={"ftol": 0, "gtol": 1e-13, "maxiter": 200, "maxls": 50},
    )
    multipliers = units * found.x
    # Farkas: no corner of the box satisfies this combination of the constraints.
    corner = np.where(multipliers @ region.rows > 0, region.upper, region.lower)
    if multipliers @ region.slack(corner) < -100 * np.abs(multipliers) @ region.tolerance:
        involved = np.flatnonzero(np.abs(found.x) > 1e-3 * np.abs(found.x).max())
        raise ValueError(
            CONTRADICTION.format(which=f" (number {', '.join(map(str, involved + 1))})")
        )
    return Step(step(multipliers), np.nan, 0.0, multipliers)
