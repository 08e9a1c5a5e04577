"""The design that a run hands back, as a point in the user's own space."""

from __future__ import annotations

from dataclasses import replace

from ..objective.point import Point
from ..stages.rounding import Rounding, rounded
from .stages import Stages
from .verdict import is_grey


def as_it_stands(stages: Stages, point: Point | None = None) -> Point:
    """It takes no solve. Only its design and its values count, and not its derivatives."""
    point = point or stages.point
    return replace(point, w=stages.merit.control_map.fields(point.w))


def finished(stages: Stages) -> Point | None:
    """As binary as the run has got, with the tape evaluated there. None if that solve fails."""
    merit, shape, point = stages.merit, stages.shape, stages.point
    if shape and not stages.finished:
        merit.control_map.hold_scalars(point.w)
        point = rounded(shape) or point
    answer: Point | None = as_it_stands(stages, point)
    if merit.control_map.cellwise:
        eps = stages.homotopy.state.eps
        if shape or (stages.finished and not is_grey(stages.shapes.feasible, point.w, eps)):
            phi = stages.cut().phi * (1 if shape else 2 * stages.field.sizes)
            answer = Rounding(stages.work, phi, stages.unrounded).design()
    solved = answer and merit.in_user_space(point.w).value(answer.w) is not None
    return answer if solved else None
