"""When a run has outgrown its mesh, and where the next mesh's finest cells go."""

from __future__ import annotations

import math

import numpy as np

from ..algebra.parallel import Array, Mask
from ..design.shapes import Shapes
from ..run.stages import Stages

#: A cell is in the interface unless all its nodes are this near to one material.
PURE = 0.05
#: The share by which a settled boundary's length changes from one level to the next, at most.
STEADY = 0.03


def has_outgrown_the_mesh(stages: Stages) -> bool:
    """Whether to refine now: once the shape is at rest, or between levels once ε is about a cell.

    A design that has settled goes on to a shape on this mesh, where its steps are cheap. One that
    has vanished gets its second try here too.
    """
    if stages.shape:
        return stages.shape.state.at_rest
    homotopy = stages.homotopy.state
    if homotopy.steps or not (homotopy.finished or stages.field.is_narrow(homotopy.eps)):
        return False
    if stages.options.finish == "nodes":
        return not homotopy.finished
    return not (homotopy.ends and (_has_settled(stages) or stages.is_due_a_second_try()))


def near_the_boundary(shapes: Shapes, w: Array) -> tuple[Mask, Mask]:
    """The nodes of the interface's cells, and those with the layer that it may reach."""
    core = _interface(shapes, shapes.feasible.filling(w), PURE)
    band = shapes.field.widened(core, 1)
    return shapes.columns(core).any(axis=1), shapes.columns(band).any(axis=1)


def _has_settled(stages: Stages) -> bool:
    """Whether narrower widths would only sharpen the design, so that a shape can take over.

    A branch that is still growing lengthens the middle level. A member or an inclusion that is too
    small for this width shows as grey away from that level.
    """
    shapes, field, ends = stages.shapes, stages.field, stages.homotopy.state.ends[-2:]
    if len(ends) < 2 or ends[0].eps < ends[1].eps or not field.resolves(ends[1].eps):
        return False
    before, now = (end.w for end in ends)
    was, length = (shapes.middle_level(w).perimeter for w in (before, now))
    if not abs(length - was) < STEADY * length:
        return False
    filling, layers = shapes.feasible.filling(now), min(1.5 * ends[1].eps / field.h, 10)
    near = field.widened(_interface(shapes, filling, 0.5), math.ceil(layers))
    return not field.ranks.count(~near & (np.minimum(filling, 1 - filling) > 0.01))


def _interface(shapes: Shapes, filling: Array, margin: float) -> Mask:
    cells = shapes.cells
    corners = cells.local(filling)[cells.nodes]
    nodes = cells.nodes[(corners.max(axis=1) > margin) & (corners.min(axis=1) <= 1 - margin)]
    return cells.add(nodes, np.ones(nodes.shape)) > 0
