"""Algorithm 1 of Manns and Nikolić. The line numbers in the comments are the paper's.

It minimises j(w) + γ E_ε(w) by a trust-region method. When the radius has collapsed, the width ε
of the Ginzburg-Landau energy E_ε is reduced, and the method begins again from the same design.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ...objective.point import Point
from ...options import Options
from ...subproblems.interface import Step
from ..acceptance import Trial


@dataclass(eq=False)
class Variables:
    """The paper's w, ε, Δ, lower bound on Δ, κ and cvxflag."""

    point: Point
    eps: float
    radius: float
    floor: float
    kappa: float
    convex: bool = True
    finished: bool = False


class Algorithm(ABC):
    """The loop's body. `stage.py` supplies the parts that it calls."""

    options: Options
    state: Variables

    def advance(self) -> None:
        state, options = self.state, self.options
        step = self.solve_subproblem()  # lines 3-7
        trial = self.test(step)  # line 8

        if trial.accepted:  # lines 9-11
            state.point = trial.point
            state.radius = min(options.delta0, 2 * state.radius)
            state.convex = True
        else:  # lines 13-14
            state.radius = self.smaller_radius(step)

        if state.radius < state.floor and state.convex and options.nonconvex:  # lines 16-21
            state.radius, state.convex = options.delta0, False
        elif state.radius < state.floor:  # lines 22-27
            self.close_level()
            state.radius, state.convex = options.delta0, True
            state.finished = self.was_last_level()
            if not state.finished:
                state.eps = self.next_width()
                state.floor /= 2
                state.kappa /= 2

    @abstractmethod
    def solve_subproblem(self) -> Step:
        """Minimise the convex or the non-convex model of `subproblem.py` within the radius."""

    @abstractmethod
    def test(self, step: Step) -> Trial:
        """Accept if the actual reduction is at least ρ × the predicted one, and above κ × floor."""

    @abstractmethod
    def close_level(self) -> None:
        """Record the end of this value of ε."""

    @abstractmethod
    def was_last_level(self) -> bool: ...

    def smaller_radius(self, step: Step) -> float:
        return self.state.radius / 2

    def next_width(self) -> float:
        return self.state.eps / self.options.eps_factor
