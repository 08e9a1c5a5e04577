"""The models of j: what a step minimises, and when a level has nothing more to give."""

from __future__ import annotations

import functools
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.parallel import Array
from ..geometry.phase_field import C0, PhaseField
from ..options import LONGEST_MEMORY, MEMORY, Options
from ..subproblems.descent import descend
from ..subproblems.exchange import Solve, with_room
from ..subproblems.interface import Step, Subproblem, SubproblemSolver
from .curvature import curvature, metric, remembered
from .feasible import FeasibleSet
from .state import Pairs, Point, State

#: The share of the undecided design that the first level keeps everywhere.
KEPT = 0.3
#: The share of γ that a second try begins with.
RELIEF = 1 / 16
#: A j that has fallen by this many times its present variation is stiff; the most care that gets.
STIFF, CAREFUL = 10.0, 10.0
#: A memory is lengthened only until its steps have this many values.
STORED = 2_000_000


class LinearModel:
    """The paper's subproblems, in which j is replaced by its tangent."""

    def __init__(
        self, field: PhaseField, feasible: FeasibleSet, solver: SubproblemSolver, options: Options
    ) -> None:
        self.field, self.feasible, self.solver, self.options = field, feasible, solver, options

    def subproblem(self, state: State, radius: float) -> Subproblem:
        field, gamma, w = self.field, self.gamma(state), state.point.w
        region = self.feasible.around(w, self.options.norm, radius)
        if self._guarded(state):
            region = replace(region, lower=np.minimum(self._least - w, 0))
        resolved = state.resolved_levels(field)
        if resolved and state.convex and not field.resolves(state.eps):
            # Sharpening drops grey nodes, and pinned nodes cannot come back: hold on to a budget
            # that was binding, or part of it would go unused.
            tight = np.abs(region.rhs) <= 1e6 * region.tolerance
            held = tight & (np.array(resolved[-1].multipliers) > 0)
            region = replace(region, equality=region.equality | held)
        return Subproblem(
            field.K,
            field.M,
            region,
            linear=state.point.dj + gamma * field.energy_derivative(w, state.eps),
            stiffness=gamma * state.eps,
            well=2 * gamma / state.eps,
        )

    def gamma(self, state: State) -> float:
        """The weight of the energy. A second try begins with little, and regains it as ε falls."""
        relief = min(1.0, RELIEF * self.options.eps0 / state.eps) if state.second_try else 1.0
        return relief * self.options.gamma

    def _guarded(self, state: State) -> bool:
        """Whether this is a first level that others follow, in which no material may vanish.

        A law such as w³ is flat at 0, so what the first steps remove could never come back.
        """
        options, following = self.options, state.eps / self.options.eps_factor
        more = following >= options.eps_min if options.eps_min else state.eps > 1.5 * self.field.h
        return options.finish == "shape" and state.guarded and state.eps == options.eps0 and more

    @cached_property
    def _least(self) -> Array:
        lower = self.feasible.lower
        return lower + KEPT * (self.feasible.undecided() - lower)

    def convex_step(self, state: State) -> Step:
        return self._solved(self.solver.convex, self.subproblem(state, state.radius), state)

    def _solved(self, solve: Solve, problem: Subproblem, state: State) -> Step:
        if not self.feasible.exclusive:
            return solve(problem, state.step)
        room = 1 - self.feasible.totals(state.point.w)
        members = np.ones((len(room), self.field.count), bool)
        return with_room(solve, problem, state.step, members, np.where(room > 1e-12, room, 0))

    def nonconvex_step(self, state: State) -> Step:
        return self.solver.nonconvex(self.subproblem(state, state.radius))

    def surrogate(self, state: State) -> Step:
        """The paper's convex step at Δ⁰, whose predicted reduction stands in for stationarity."""

        def solve(problem: Subproblem, guess: Step | None) -> Step:
            rough = self._rough(state, replace(problem, well=0.0), guess, 0.2)
            return rough or self.solver.convex(problem, guess)

        return self._solved(solve, self.subproblem(state, self.options.delta0), state)

    def _rough(
        self, state: State, problem: Subproblem, guess: Step | None, rtol: float
    ) -> Step | None:
        """A minimiser that will do in place of the exact one, if that saves time."""
        return None

    def exhausted(self, state: State, step: Step) -> bool:
        """Whether to end this phase of the level at once. Algorithm 1 waits for the floor."""
        return False

    def negligible(self, state: State) -> float:
        """The gain that is not worth a further step."""
        return 0.0

    def learnt(self, state: State, new: Point) -> Pairs:
        """The pairs after a step from the state's point to `new`."""
        return state.pairs

    def metric(self, point: Point) -> Array:
        """With finish="nodes", j's own forces have no part in it."""
        gamma = self.options.gamma if self.options.finish == "shape" else None
        return metric(self.field, point, gamma)

    def memory(self, state: State) -> int:
        room = max(MEMORY, STORED // self.field.unknowns)
        return self.options.memory or min(round(MEMORY * self.care(state)), LONGEST_MEMORY, room)

    def care(self, state: State) -> float:
        """From 1 up, as j's fall so far dwarfs the forces that are left, as a misfit's does.

        Such a j is stiff in a few directions and flat in the rest. A model that has not learnt
        which is which predicts far too little, and would end a level on a plateau.
        """
        if self.options.finish == "nodes" or not state.history:
            return 1.0
        first, last = state.history[0].j, state.history[-1].j
        fall, left = abs(first - last), abs(last) + self._cost(state)
        return float(np.clip(fall / (STIFF * left), 1, CAREFUL))

    def _cost(self, state: State) -> float:
        """The interface's: the one scale that j cannot shift."""
        field = self.field
        least = 0.1 * C0 * field.length ** (field.dim - 1)
        return self.gamma(state) * max(field.interface(state.point.w), least)

    def shrunk(self, state: State, step: Step) -> float:
        """The radius after this step was not taken."""
        return state.radius / 2

    def size(self, state: State, step: Step) -> float:
        """The step, in the measure that the radius bounds."""
        d = np.abs(step.d) if self.options.norm == "l1" else step.d**2
        return self.field.ranks.dot(self._weights(state), d)

    def _weights(self, state: State) -> Array:
        return self.field.mass


class CurvatureModel(LinearModel):
    """An L-BFGS model of j, minimised together with the exact energy."""

    def convex_step(self, state: State) -> Step:
        mass = self.metric(state.point)
        shift, low_rank = curvature(self.field, state.pairs, state.point, mass)
        problem = self.subproblem(state, state.radius)
        region = replace(problem.region, mass=mass)
        problem = replace(problem, region=region, shift=shift, low_rank=low_rank)
        return self._solved(functools.partial(self._minimised, state), problem, state)

    def _minimised(self, state: State, problem: Subproblem, guess: Step | None) -> Step:
        # Until a step has been taken, no pair means that nothing is known, not that j is flat.
        known = any(iteration.accepted for iteration in state.history)
        rough = self._rough(state, problem if known else replace(problem, well=0.0), guess, 0.05)
        if rough and known:
            return rough
        step = rough or self.solver.convex(problem, guess)
        step = replace(step, value=problem.value(step.d))
        if not known:
            return step
        return descend(problem, self.solver.convex, step, 30, 0.02, 0.02 * self.negligible(state))

    def _rough(
        self, state: State, problem: Subproblem, guess: Step | None, rtol: float
    ) -> Step | None:
        """Before a shape stage, the levels need only find the layout."""
        if self.options.finish == "nodes":
            return None
        return self.solver.rough(problem, guess, rtol, rtol * self.negligible(state))

    def exhausted(self, state: State, step: Step) -> bool:
        return -step.value <= self.negligible(state)

    def learnt(self, state: State, new: Point) -> Pairs:
        mass = self.metric(state.point) if self.options.finish == "shape" else None
        return remembered(self.field, state.pairs, state.point, new, self.memory(state), mass)

    def _weights(self, state: State) -> Array:
        weighted = state.convex and not state.point.parts
        return self.metric(state.point) if weighted else self.field.mass

    def shrunk(self, state: State, step: Step) -> float:
        if self.exhausted(state, step):
            return 0.0
        return min(state.radius, self.size(state, step)) / (4 if self.options.norm == "l2" else 2)

    def negligible(self, state: State) -> float:
        return self.options.tol / self.care(state) * self._cost(state)


MODELS = {"linear": LinearModel, "lbfgs": CurvatureModel}
