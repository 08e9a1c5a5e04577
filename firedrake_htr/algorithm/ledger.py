"""The records of the homotopy's iterations and levels."""

from __future__ import annotations

from ..records import Iteration
from ..subproblems.interface import Step
from .state import State
from .trials import Trial, Trials


class Ledger:
    """Writes the state's history and levels."""

    def __init__(self, trials: Trials) -> None:
        self._j, self._model, self._agree = trials.j, trials.model, trials.agree
        self._field = trials.model.field

    def open_level(self, state: State) -> None:
        """Take the paper's surrogate of stationarity, unless the level has it already."""
        if state.first_predicted is None:
            state.first_predicted = 0.0 - self._surrogate(state).value

    def enter(self, state: State, trial: Trial) -> Iteration:
        step, point, size = trial.step, trial.point, self._model.size(state, trial.step)
        energy, gap = self._field.energy(point.w, state.eps), None
        if step.bound is not None:
            # The floor keeps the gap of a zero step with a bound of zero, to rounding, at zero.
            scale = max(abs(step.bound), 1e-4 * self._model.options.gamma * energy)
            gap = (step.value - step.bound) / scale if scale else 0.0
        record = Iteration(
            number=len(state.history) + 1,
            level=len(state.levels),
            eps=state.eps,
            radius=state.radius,
            convex=state.convex,
            outcome=trial.outcome,
            j=self._j.sense * point.own_j,
            energy=energy,
            predicted=0.0 - step.value,
            actual=trial.actual,
            step_size=size,
            bound=step.bound,
            gap=gap,
            forward_solves=self._j.counts["forward"],
            adjoint_solves=self._j.counts["adjoint"],
            nodes=self._field.nodes,
        )
        state.history.append(record)
        if trial.accepted and state.first_design is None:
            state.first_design = point.w
        if not trial.accepted or size < 0.9 * state.radius:
            held_back = trial.outcome == "stationary" and size >= 0.9 * state.radius
            state.blocked = trial.outcome == "failed" or (state.blocked and held_back)
        return record

    def close_level(self, state: State) -> None:
        step = self._surrogate(state)
        state.close_level(self._field, 0.0 - step.value, step.multipliers)
        if self._field.resolves(state.eps):
            state.resolved_dj = state.point.dj

    def _surrogate(self, state: State) -> Step:
        state.step = self._agree(self._model.surrogate(state))
        return state.step
