"""The test that takes or refuses a step, in the homotopy and in the shape stage alike.

A step is accepted if the objective falls by the share ρ of what the model predicted. A step that
predicts a negligible gain ends its level, but only after a check. At an optimum the model is right
to predict little. On a plateau it is merely too stiff, since it has learnt its curvature on a steep
part of j. One forward solve at the end of the step tells the two apart. It costs about
a seventh of a run's solves, and without it the arch and the double pipe stop on a plateau.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..algebra.parallel import Array
from ..objective.point import Point
from .stage import Workspace
from .stiffness import memory

#: A prediction below this share of the negligible gain is lost in the noise of j's solvers, and
#: is believed with no solve.
NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Trial:
    """A tested step. `point` is the new one if the step was accepted, and else the old one."""

    outcome: str
    actual: float | None
    point: Point

    @property
    def accepted(self) -> bool:
        return self.outcome == "accepted"


def try_step(
    work: Workspace,
    old: Point,
    w: Array,
    predicted: float,
    exact_gain: float,
    negligible: float,
    least_gain: float = 0.0,
) -> Trial:
    """Solve the PDE at w, and let the model learn from the step if it is accepted.

    `exact_gain` is the fall of the terms that take no solve, such as γ times the energy.
    """
    small = predicted <= negligible
    checked = work.options.finish != "nodes" and work.lbfgs.pairs
    if small and not (checked and predicted > NOISE * negligible):
        return Trial("stationary", None, old)
    if (value := work.merit.value(w, old.setting)) is None:
        return Trial("stationary" if small else "failed", None, old)
    actual = old.merit - value + exact_gain
    if small and not is_plateau(predicted, actual, negligible):
        return Trial("stationary", actual, old)
    if not (actual >= work.options.rho * predicted and actual > least_gain):
        _check_derivative(work, old, w, value, None)
        return Trial("rejected", actual, old)
    if not (new := work.merit.point(w, old.setting)):
        return Trial("failed", actual, old)
    _check_derivative(work, old, w, value, new)
    work.lbfgs.learn(old, new, memory(work, old))
    return Trial("accepted", actual, new)


def is_plateau(predicted: float, actual: float, negligible: float) -> bool:
    """Whether more than a negligible gain lies along a step to the model's minimum.

    The slope along it is twice the predicted gain. With the actual gain that fixes a parabola,
    which falls by predicted² / (2 predicted − actual), or without end if that is not positive.
    """
    return predicted**2 > (2 * predicted - actual) * negligible


def _check_derivative(
    work: Workspace, old: Point, w: Array, value: float, new: Point | None
) -> None:
    if check := work.derivative_check:
        check.see(old, w, value, new, abs(work.course.first_j or 0.0))
