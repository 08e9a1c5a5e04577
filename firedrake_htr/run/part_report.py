"""What a result says of the part: its measures, and what is wrong with it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.spelling import in_words
from ..objective.lagrangian import TOLERANCE
from ..records import Status
from ..shape import Shape
from ..stages.part.meshes import FINER
from ..stages.part.stage import PartStage
from ..stages.part.verification import allowances

#: The error of j is taken to fall as this power of the cells' size, which corners keep low.
ORDER = 1.5


def as_built(shapes: list[Shape], part: PartStage, scale: float) -> list[Shape]:
    """The shapes with the part's numbers. `scale` is the user's factor on j."""
    state, body = part.state, part.state.body
    assert body and state.values is not None
    j, values = scale * float(state.values[0]), state.values[1:]
    error = shapes[0].j_error
    if state.verified is not None:
        error = abs(scale * state.verified[0] - j) / (1 - FINER[body.dim] ** ORDER)
    if not part.has_moved:  # The level set is the part, and has the linear constraints exactly.
        values = np.where(part.problem.linear, shapes[0].constraint_values, values)
    numbers: dict[str, Any] = {
        "j": j,
        "j_error": float(error),
        "constraint_values": values.tolist(),
    }
    shapes = [replace(shape, **numbers, as_built=True) for shape in shapes]
    if not part.has_moved:
        return shapes
    terms, s = part.terms()
    boundary, found = terms.boundary(s), []
    for k, shape in enumerate(shapes):
        width, gap = (boundary.size(side, k) for side in (1, -1))
        found.append(
            replace(
                shape,
                fitted=body.fitted(k, shape.interface_marker),
                volume=body.volume(k),
                perimeter=body.perimeter(k),
                pieces=body.pieces(k),
                min_width=width.diameter,
                min_gap=gap.diameter,
                min_width_at=width.place,
                min_gap_at=gap.place,
            )
        )
    return found


def broken_limits(part: PartStage) -> str:
    state, problem = part.state, part.problem
    assert state.values is not None
    sizes, faults = np.abs(problem.limits), {}
    sizes = np.where(sizes > 0, sizes, 0.1 * problem.ranges if state.sizes is None else state.sizes)
    loose = allowances(problem)
    for values, allowed, where in (
        (state.verified, loose, " on a finer mesh"),
        (state.values, 2 * TOLERANCE + 0 * loose if part.moves else loose, ""),
    ):
        excess = 0 * sizes if values is None else problem.excess(values)
        missed = problem.missed(excess) > allowed * sizes
        for k in np.flatnonzero(missed & (part.has_moved | ~problem.linear)):
            assert values is not None
            faults[k] = problem.fault(k, values[k + 1], where)
    if not faults:
        return ""
    remedy = (
        "Loosen it or the other constraints, refine the mesh, or start from a part that meets them"
    )
    if not part.moves:
        option = "maxiter=0" if state.given else 'finish="shape"'
        remedy = f"Leave out {option}: the last stage holds the part itself to its limits"
    return f"no feasible part was found: {'; '.join(faults.values())}. {remedy}."


def other_fault(part: PartStage) -> tuple[Status, str] | None:
    state = part.state
    if state.failure and state.body:
        checked = "not " * (state.verified is None) + "checked on a finer mesh"
        return Status.PART_FAILED, (
            f"the part's stage ended early: {state.failure}. This is its last part, which has its "
            f"own numbers and was {checked}."
        )
    if state.failure:
        return Status.PART_FAILED, (
            f"the part could not be solved for with sharp materials: {state.failure}. This is the "
            "shape before that stage, and its numbers are those of your mesh, with a grey rim."
        )
    if state.singular_at:
        return Status.SINGULAR, (
            f"the peak at {in_words(state.singular_at)} grows without bound on finer meshes. "
            "The part has a sharp corner there, or a support or a load ends abruptly. Round that "
            "in the domain, or leave it out with peak(..., inside=w * mask)."
        )
    return None
