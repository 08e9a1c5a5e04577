"""The paper's model, in which j is replaced by its tangent. The other models build on it."""

from __future__ import annotations

import math

import numpy as np

from ...algebra.parallel import Array
from ...subproblems.exchange import Solve, with_room
from ...subproblems.interface import Step, Subproblem
from ..stage import Workspace
from . import safeguards
from .state import HomotopyState


class LinearModel:
    def __init__(self, work: Workspace, state: HomotopyState) -> None:
        self.work, self.state, self.options = work, state, work.options
        self.field, self.feasible = work.shapes.field, work.shapes.feasible

    def subproblem(self, radius: float) -> Subproblem:
        """Minimise  (∇j + γ ∇E_ε)·d + ½ γε dᵀKd − (γ/ε) dᵀMd  over the feasible d in the radius.

        The energy E_ε(w) = ∫ ½ε|∇w|² + w(1 − w)/ε dx is quadratic, so it is exact. The convex
        subproblem leaves out the last term, which is the double well's. K and M are the stiffness
        and the mass matrix of CG1, and the radius is measured with the lumped mass.
        """
        field, point, eps, gamma = self.field, self.state.point, self.state.eps, self.gamma()
        problem = Subproblem(
            field.K,
            field.M,
            region=self.feasible.around(point.w, self.options.norm, radius),
            linear=point.dmerit + gamma * field.energy_derivative(point.w, eps),
            stiffness=gamma * eps,
            well=2 * gamma / eps,
        )
        return safeguards.guarded(problem, self.work, self.state)

    def gamma(self) -> float:
        """The weight of the energy."""
        if self.state.second_try:
            return safeguards.second_try_gamma(self.options, self.state.eps)
        return self.options.gamma

    def convex_step(self, problem: Subproblem) -> Step:
        return self.solved(self.work.solver.convex, problem, self.state.point.w, self.state.step)

    def estimate(self, problem: Subproblem) -> Step:
        """A solution of the convex subproblem that is good enough for the records."""
        return self.convex_step(problem)

    def negligible(self) -> float:
        """The predicted gain that ends a level. Algorithm 1 has none: it waits for the floor."""
        return -math.inf

    def smaller_radius(self, step: Step) -> float:
        """The radius after this step has been refused."""
        return self.state.radius / 2

    def size(self, step: Step) -> float:
        """The step, in the measure that the radius bounds."""
        d = np.abs(step.d) if self.options.norm == "l1" else step.d**2
        return self.field.ranks.dot(self.norm_weights(), d)

    def norm_weights(self) -> Array:
        return self.field.mass

    def prepare(self) -> None:
        """Called before each step."""

    def accept(self) -> None:
        """Called when the latest step has passed its test."""

    def solved(self, solve: Solve, problem: Subproblem, w: Array, guess: Step | None) -> Step:
        """A step from w that keeps exclusive materials from overlapping."""
        if not self.feasible.exclusive:
            return solve(problem, guess)
        room = 1 - self.feasible.totals(w)
        members = np.ones((len(room), self.field.count), bool)
        return with_room(solve, problem, guess, members, np.where(room > 1e-12, room, 0))
