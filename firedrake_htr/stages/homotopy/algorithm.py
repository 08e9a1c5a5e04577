"""Algorithm 1 of Manns and Nikolić. The line numbers in the comments are the paper's.

It minimises j(w) + γ E_ε(w) by a trust-region method. When the radius has collapsed, the width ε
of the Ginzburg-Landau energy E_ε is reduced, and the method begins again from the same design.
"""

from __future__ import annotations

import numpy as np

from ...objective.point import Point
from ...objective.scalar_fit import EXACT, ROUGH, ScalarFit
from ...records import Iteration
from ...subproblems.interface import Step
from ..acceptance import Trial, try_step
from ..shape.first_shape import sharpened
from ..stage import Stage, Workspace
from .filtered import FilteredModel
from .linear import LinearModel
from .quasi_newton import QuasiNewtonModel
from .state import HomotopyState, LevelEnd
from .widths import next_width, was_last_level

MODELS = {"linear": LinearModel, "lbfgs": QuasiNewtonModel}


class Homotopy(Stage):
    """Its `model` of j poses the subproblems. With the linear one it is the paper's method."""

    state: HomotopyState

    def __init__(self, work: Workspace, state: HomotopyState) -> None:
        self.work, self.state, self.field = work, state, work.shapes.field
        filtered = work.options.sizes or work.rules
        self.model = (FilteredModel if filtered else MODELS[work.options.model])(work, state)

    def step(self) -> Iteration:
        state, options = self.state, self.work.options
        self._prepare()
        step = self._solve_subproblem()  # lines 3-7
        trial = self._test(step)  # line 8
        record = self._record(step, trial)

        if trial.accepted:  # lines 9-11
            state.point, state.has_moved = trial.point, True
            state.radius = min(options.delta0, 2 * state.radius)
            state.convex = True
        else:  # lines 13-14
            state.radius = self.model.smaller_radius(step)

        if state.radius < state.floor and state.convex and options.nonconvex:  # lines 16-21
            state.radius, state.convex = options.delta0, False
        elif state.radius < state.floor:  # lines 22-27
            self._close_level()
            state.radius, state.convex = options.delta0, True
            state.finished = was_last_level(self.work, state)
            if not state.finished:
                state.eps = next_width(self.work, state.eps)
                state.floor /= 2
                state.kappa /= 2
        return record

    def restart(self, point: Point, eps: float) -> None:
        """Begin again from this design and this width."""
        state, options = self.state, self.work.options
        state.point, state.eps, state.step, state.unfiltered = point, eps, None, None
        state.radius, state.floor, state.kappa = options.delta0, options.delta_min, options.kappa0
        state.convex, state.finished, state.between_levels = True, False, False
        state.steps, state.has_moved, state.blocked = 0, False, False

    def move_to(self, point: Point) -> None:
        if point is not self.state.point:
            self.state.point, self.state.refused = point, False

    @property
    def has_ended_a_level(self) -> bool:
        return self.state.between_levels

    def fit_scalars(self, record: Iteration) -> Point:
        """Fit them after each level, to a sharp copy of the design.

        A phase field costs least where it is faint, so a strength that is fitted to the field
        itself grows without end. But the sharp copy could break a nonlinear constraint, so under
        one they are fitted to the field, after each step.
        """
        point, fit = self.state.point, ScalarFit(self.work.merit)
        if self.state.finished and self.work.options.finish == "nodes":
            return fit.hold(point, EXACT)
        if self.state.between_levels or (point.limits and record.accepted):
            old = point.scalars.values
            stand_in = None if point.limits else sharpened(self.work.shapes, point.w)
            point = fit.hold(point, ROUGH, stand_in)
            if not np.allclose(point.scalars.values, old, 0.2, 0):
                self.work.lbfgs.forget()
        return point

    def _prepare(self) -> None:
        self.model.prepare()
        self.state.between_levels, self.state.steps = False, self.state.steps + 1
        if self.state.steps == 1:
            self.work.log.first_predicted = 0.0 - self._surrogate().value

    def _solve_subproblem(self) -> Step:
        """Minimise the convex or the non-convex model within the radius."""
        state, model = self.state, self.model
        shrunk = state.refused and state.radius < self.work.options.delta0
        if state.step and shrunk and model.size(state.step) <= state.radius:
            return state.step  # The step just refused solves the smaller subproblem too.
        problem = model.subproblem(state.radius)
        step = model.convex_step(problem) if state.convex else self.work.solver.nonconvex(problem)
        state.step, state.refused = self.work.agree(step), False
        return state.step

    def _test(self, step: Step) -> Trial:
        """Accept if the actual reduction is at least ρ × the predicted one, and above κ × floor."""
        state, model, old = self.state, self.model, self.state.point
        if model.size(step) <= 1e-24 * self.work.options.delta0:
            return Trial("stationary", None, old)
        if state.refused:
            actual = state.refused_reduction
            return Trial("failed" if actual is None else "rejected", actual, old)
        w, energy = self.work.shapes.feasible.moved(old.w, step.d), self.field.energy
        gain = model.gamma() * (energy(old.w, state.eps) - energy(w, state.eps))
        least = state.kappa * state.floor
        trial = try_step(self.work, old, w, -step.value, gain, model.negligible(), least)
        state.refused = trial.outcome in ("rejected", "failed")
        state.refused_reduction = trial.actual if trial.outcome == "rejected" else None
        if trial.accepted:
            model.accept()
        return trial

    def _close_level(self) -> None:
        state, step = self.state, self._surrogate()
        predicted, state.between_levels = 0.0 - step.value, True
        self.work.log.close_level(
            self.field, "homotopy", state.point.w, predicted, step.multipliers, state.blocked
        )
        end = LevelEnd(state.eps, state.point.w, step.multipliers, state.has_moved)
        state.ends = [*state.ends, end]
        if check := self.work.derivative_check:
            check.begin_a_level()
        state.steps, state.has_moved, state.blocked = 0, False, False
        if self.field.resolves(state.eps):
            state.resolved_dj = state.point.dmerit

    def _surrogate(self) -> Step:
        """The convex step at Δ⁰, whose predicted reduction the paper takes for stationarity."""
        problem = self.model.subproblem(self.work.options.delta0)
        self.state.step = self.work.agree(self.model.estimate(problem))
        return self.state.step

    def _record(self, step: Step, trial: Trial) -> Iteration:
        state, log, size = self.state, self.work.log, self.model.size(step)
        energy, gap = self.field.energy(trial.point.w, state.eps), None
        if step.bound is not None:
            # The floor keeps the gap of a zero step with a bound of zero, to rounding, at zero.
            scale = max(abs(step.bound), 1e-4 * self.work.options.gamma * energy)
            gap = (step.value - step.bound) / scale if scale else 0.0
        record = self.work.record(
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
            state.blocked = True
        elif trial.outcome == "rejected" or not at_the_radius:
            state.blocked = False
        return record
