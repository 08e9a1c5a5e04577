"""The design that a run hands back, as a point in the user's own space."""

from __future__ import annotations

from dataclasses import replace

from ..objective.point import Point
from ..stages.rounding import Rounding, in_user_space, rounded
from .stages import Stages
from .verdict import is_grey


def as_it_stands(stages: Stages, point: Point | None = None) -> Point:
    """It takes no solve. Only its design and its values count, and not its derivatives."""
    point = point or stages.point
    merit = stages.merit
    return replace(point, w=merit.control_map.fields(point.w), setting=merit.held(point))


def finished(stages: Stages) -> Point | None:
    """As binary as the run has got, with the tape evaluated there. None if that solve fails."""
    merit, shape, point = stages.merit, stages.shape, stages.point
    if shape and not stages.finished:
        point = rounded(shape, stages.part) or point
    answer: Point | None = as_it_stands(stages, point)
    if merit.control_map.cellwise:
        eps = stages.homotopy.state.eps
        if shape:
            answer = in_user_space(shape, stages.part)
        elif stages.finished and not is_grey(stages.shapes.feasible, point.w, eps):
            phi = 2 * stages.field.sizes * stages.cut().phi
            answer = Rounding(
                merit, stages.shapes, stages.work.agree, phi, stages.unrounded
            ).design()
    solved = answer and merit.in_user_space().value(answer.w, answer.setting) is not None
    return answer if solved else None
