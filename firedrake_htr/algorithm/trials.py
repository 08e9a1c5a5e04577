"""One trial of the homotopy: its step, and the test that takes or refuses it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..subproblems.interface import Step
from .merit import Merit
from .models import LinearModel
from .plateau import is_in_doubt, is_plateau
from .slopes import SlopeCheck
from .state import Point, State


@dataclass(frozen=True, eq=False)
class Trial:
    """A tested step. `point` is the new one if the step was accepted, and else the old."""

    step: Step
    outcome: str
    actual: float | None
    point: Point

    @property
    def accepted(self) -> bool:
        return self.outcome == "accepted"


class Trials:
    """`agree` makes all copies of a run (an ensemble's members) take one step."""

    def __init__(self, j: Merit, model: LinearModel, agree: Callable[[Any], Any]) -> None:
        self.j, self.model, self.agree = j, model, agree
        self.slopes = SlopeCheck(j.value, model.field.ranks, j.tolerance)

    def step(self, state: State) -> Step:
        """Solve the subproblem, unless the step just rejected solves it too."""
        last, model = state.step, self.model
        shrunk = state.rejected_j is not None and state.radius < model.options.delta0
        if last and shrunk and model.size(state, last) <= state.radius:
            return last
        solve = model.convex_step if state.convex else model.nonconvex_step
        state.step, state.rejected_j = self.agree(solve(state)), None
        return state.step

    def test(self, state: State, step: Step) -> Trial:
        """Solve the PDE at the end of the step, and let the model learn from a step that passes."""
        old, model, options = state.point, self.model, self.model.options
        predicted, small = -step.value, model.exhausted(state, step)
        untried, negligible = state.rejected_j is None, model.negligible(state)
        doubted = small and untried and is_in_doubt(state, options, predicted, negligible)
        if (small and not doubted) or model.size(state, step) <= 1e-24 * options.delta0:
            return Trial(step, "stationary", None, old)
        w = model.feasible.moved(old.w, step.d)
        j = self.j.value(w) if untried else state.rejected_j
        if j is None and doubted:
            return Trial(step, "stationary", None, old)
        if j is None or math.isnan(j):
            state.rejected_j = math.nan
            return Trial(step, "failed", None, old)
        energies = model.field.energy(old.w, state.eps) - model.field.energy(w, state.eps)
        actual = old.j - j + model.gamma(state) * energies
        if doubted and not is_plateau(predicted, actual, negligible):
            return Trial(step, "stationary", actual, old)
        if not (actual >= options.rho * predicted and actual > state.kappa * state.floor):
            if untried:
                self.slopes.see(state, old, w, j)
            state.rejected_j = j
            return Trial(step, "rejected", actual, old)
        if not (new := self.j.point(w)):
            state.rejected_j = math.nan
            return Trial(step, "failed", actual, old)
        self.slopes.see(state, old, w, j, new.dj)
        state.pairs = model.learnt(state, new)
        return Trial(step, "accepted", actual, new)
