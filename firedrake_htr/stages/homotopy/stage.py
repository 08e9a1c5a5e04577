"""Algorithm 1 as a stage of a run: with its records, its stopping rule and its safeguards."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...algebra.parallel import Array, Assembled, Nodal
from ...objective.point import Point
from ...objective.scalar_fit import EXACT, ROUGH, ScalarFit
from ...options import Options
from ...records import Iteration
from ...subproblems.exchange import Solve, with_room
from ...subproblems.interface import Step, Subproblem
from ..acceptance import Trial, try_step
from ..shape.first_shape import sharpened
from ..stage import Stage, Workspace
from . import safeguards
from .algorithm import Algorithm, Variables
from .subproblem import subproblem

#: Without `eps_min`, a design that stays grey gets levels down to this share of the sharp width.
DEEPEST = 1e-5
#: Grey nodes that a well this many times as deep has left alone are held there by symmetry.
DEEPER = 15


@dataclass(eq=False)
class HomotopyState(Variables):
    #: Whether the latest iteration ended a level.
    between_levels: bool = False
    #: The latest step, which is the next subproblem's first guess, and whether it was refused.
    step: Step | None = None
    refused: bool = False
    #: Whether the first level keeps some material everywhere, and whether this is a second try.
    guarded: bool = True
    second_try: bool = False
    #: The derivative at the end of the latest level whose ε the mesh resolves.
    resolved_dj: Assembled | None = None
    #: With a least size, the unknowns that the design is the filtered image of.
    unfiltered: Nodal | None = None
    #: And the least γ of this level, which stands for the material that the size takes.
    least_gamma: float = 0.0

    @classmethod
    def at(cls, point: Point, options: Options) -> HomotopyState:
        return cls(point, options.eps0, options.delta0, options.delta_min, options.kappa0)


class Homotopy(Algorithm, Stage):
    """With the paper's linear model of j. `quasi_newton.py` has the default model."""

    state: HomotopyState

    def __init__(self, work: Workspace, state: HomotopyState) -> None:
        self.work, self.state, self.options = work, state, work.options
        self.field, self.feasible = work.shapes.field, work.shapes.feasible

    def step(self) -> Iteration:
        log, self.state.between_levels = self.work.log, False
        if log.first_predicted is None:
            log.first_predicted = 0.0 - self._surrogate().value
        self.advance()
        return log.history[-1]

    def restart(self, point: Point, eps: float) -> None:
        """Begin again from this design and this width."""
        state, options = self.state, self.options
        state.point, state.eps, state.step, state.unfiltered = point, eps, None, None
        state.radius, state.floor, state.kappa = options.delta0, options.delta_min, options.kappa0
        state.convex, state.finished, state.between_levels = True, False, False

    def move_to(self, point: Point) -> None:
        if point is not self.state.point:
            self.state.point, self.state.refused = point, False

    # The parts that Algorithm 1 calls.

    def solve_subproblem(self) -> Step:
        state = self.state
        shrunk = state.refused and state.radius < self.options.delta0
        if state.step and shrunk and self.size(state.step) <= state.radius:
            return state.step  # The step just refused solves the smaller subproblem too.
        problem = self._subproblem(state.radius)
        step = self.convex_step(problem) if state.convex else self.work.solver.nonconvex(problem)
        state.step, state.refused = self.work.agree(step), False
        return state.step

    def test(self, step: Step) -> Trial:
        state, old = self.state, self.state.point
        if self.size(step) <= 1e-24 * self.options.delta0:
            trial = Trial("stationary", None, old)
        elif state.refused:
            last = self.work.log.history[-1]
            trial = Trial(last.outcome, last.actual, old)
        else:
            w, least = self.feasible.moved(old.w, step.d), state.kappa * state.floor
            gain = self.exact_gain(w)
            trial = try_step(self.work, old, w, -step.value, gain, self.negligible(), least)
            state.refused = trial.outcome in ("rejected", "failed")
        self._record(step, trial)
        return trial

    def close_level(self) -> None:
        state, step = self.state, self._surrogate()
        predicted, state.between_levels = 0.0 - step.value, True
        self.work.log.close_level(
            self.field, "homotopy", state.point.w, predicted, step.multipliers
        )
        if self.field.resolves(state.eps):
            state.resolved_dj = state.point.dmerit

    def was_last_level(self) -> bool:
        options, eps, levels = self.options, self.state.eps, self.work.log.levels
        symmetric = not any(level.accepted for level in levels if level.eps < DEEPER * eps)
        grey = self.feasible.grey_nodes(self.state.point.w, 1e-9)
        binary, sharp = grey <= self.feasible.spare_nodes(symmetric), self.field.sharp_everywhere
        if options.stop_when_idle and binary and not levels[-1].accepted:
            return True
        if options.eps_min is not None:
            # The tolerance lets eps_min = 8e-3 admit 1/5³, however that rounds.
            return eps / options.eps_factor < options.eps_min * (1 - 1e-6)
        return (eps <= sharp and binary and not options.stop_when_idle) or eps <= DEEPEST * sharp

    def next_width(self) -> float:
        """Before a shape stage, a large `eps_factor` must not skip the scale of the mesh."""
        eps, field = super().next_width(), self.field
        skips = not field.resolves(eps) and not field.is_narrow(self.state.eps)
        return field.h if skips and self.options.hands_over_at_the_mesh_scale else eps

    # The parts that a model of j may replace.

    def convex_step(self, problem: Subproblem) -> Step:
        return self.solved(self.work.solver.convex, problem, self.state.point.w, self.state.step)

    def estimate(self, problem: Subproblem) -> Step:
        """A solution of the convex subproblem that is good enough for the records."""
        return self.convex_step(problem)

    def exact_gain(self, w: Array) -> float:
        """The fall, from the present design to w, of what is minimised beside j."""
        energy, eps = self.field.energy, self.state.eps
        return self.gamma() * (energy(self.state.point.w, eps) - energy(w, eps))

    def negligible(self) -> float:
        """The predicted gain that ends a level. Algorithm 1 has none: it waits for the floor."""
        return -math.inf

    def size(self, step: Step) -> float:
        """The step, in the measure that the radius bounds."""
        d = np.abs(step.d) if self.options.norm == "l1" else step.d**2
        return self.field.ranks.dot(self.norm_weights(), d)

    def norm_weights(self) -> Array:
        return self.field.mass

    # What the extensions need.

    def gamma(self) -> float:
        """The weight of the energy."""
        state, options = self.state, self.options
        return (
            safeguards.second_try_gamma(options, state.eps) if state.second_try else options.gamma
        )

    def fit_scalars(self, record: Iteration) -> Point:
        """Fit them after each level, to a sharp copy of the design.

        A phase field costs least where it is faint, so a strength that is fitted to the field
        itself grows without end. But the sharp copy could break a nonlinear constraint, so under
        one they are fitted to the field, after each step.
        """
        point, merit, fit = self.state.point, self.work.merit, ScalarFit(self.work.merit)
        if self.state.finished and self.options.finish == "nodes":
            return fit.hold(point, EXACT)
        if self.state.between_levels or (point.limits and record.accepted):
            old = merit.control_map.scalars.values
            stand_in = None if point.limits else sharpened(self.work.shapes, point.w)
            point = fit.hold(point, ROUGH, stand_in)
            if not np.allclose(merit.control_map.scalars.values, old, 0.2, 0):
                self.work.lbfgs.forget()
        return point

    def _subproblem(self, radius: float) -> Subproblem:
        state, options = self.state, self.options
        problem = subproblem(
            self.feasible, state.point, self.gamma(), state.eps, radius, options.norm
        )
        if state.guarded and safeguards.is_first_of_several(options, self.field, state.eps):
            problem = safeguards.keeping_material(problem, self.feasible, state.point.w)
        resolved = self.work.log.resolved_levels(self.field)
        if resolved and state.convex and not self.field.resolves(state.eps):
            problem = safeguards.keeping_budgets(problem, np.array(resolved[-1].multipliers))
        return problem

    def solved(self, solve: Solve, problem: Subproblem, w: Array, guess: Step | None) -> Step:
        """A step from w that keeps exclusive materials from overlapping."""
        if not self.feasible.exclusive:
            return solve(problem, guess)
        room = 1 - self.feasible.totals(w)
        members = np.ones((len(room), self.field.count), bool)
        return with_room(solve, problem, guess, members, np.where(room > 1e-12, room, 0))

    def _surrogate(self) -> Step:
        """The convex step at Δ⁰, whose predicted reduction the paper takes for stationarity."""
        self.state.step = self.work.agree(self.estimate(self._subproblem(self.options.delta0)))
        return self.state.step

    def _record(self, step: Step, trial: Trial) -> None:
        state, log, size = self.state, self.work.log, self.size(step)
        energy, gap = self.field.energy(trial.point.w, state.eps), None
        if step.bound is not None:
            # The floor keeps the gap of a zero step with a bound of zero, to rounding, at zero.
            scale = max(abs(step.bound), 1e-4 * self.options.gamma * energy)
            gap = (step.value - step.bound) / scale if scale else 0.0
        self.work.record(
            trial.point,
            eps=state.eps,
            radius=state.radius,
            convex=state.convex,
            outcome=trial.outcome,
            energy=energy,
            predicted=0.0 - step.value,
            actual=trial.actual,
            step_size=size,
            bound=step.bound,
            gap=gap,
        )
        if trial.accepted and log.first_design is None:
            log.first_design = trial.point.w
        # Failed solves are to blame for a level's end as long as the radius holds the steps back.
        at_the_radius = size >= 0.9 * state.radius
        if trial.outcome == "failed":
            log.blocked = True
        elif trial.outcome == "rejected" or not at_the_radius:
            log.blocked = False
