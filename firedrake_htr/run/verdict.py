"""How a run ended, in a word and in a sentence."""

from __future__ import annotations

import itertools

import numpy as np

from ..algebra.parallel import Array
from ..algebra.spelling import in_words
from ..design.feasible import FeasibleSet
from ..levelset.pieces import piece_numbers
from ..manufacture.rules import weights as process_rules
from ..manufacture.rules.term import RuleTerm
from ..objective.point import Point
from ..options import SIZES
from ..records import Status
from ..stages.shape.false_joints import mean_width
from .advice import Findings, advice, blank_is_better, saturation_note
from .material_law import Saturation
from .part_report import broken_limits, other_fault
from .stages import Stages

#: The share of grey nodes above which a finished run is reported as grey.
CRISP = 0.01
#: The share by which a least size may be missed.
MISSED = 0.05
#: The least mean width of a shape, in cells. Thinner trusses are chains of beads.
THINNEST = 0.6
#: The share of its variation by which a shape's j is above its grey layout's, if members were lost.
#: Sound shapes have under half of that, and lumps twice as much or more.
LOST = 0.15


def findings_of(stages: Stages, saturations: list[Saturation], changes: int) -> Findings:
    """Make the last solves that a verdict needs."""
    with_a_shape = stages.finished and stages.shape
    blank = stages.blank.alternatives(stages.unrounded) if with_a_shape else {}
    feasible, allow = stages.shapes.feasible, stages.work.rules.allow
    designs = {"empty": feasible.lower, "full": feasible.upper}
    return Findings(
        stuck=stages.finished and _is_stuck(stages),
        blank={name: j for name, j in blank.items() if allow(feasible.filling(designs[name]))},
        saturations=saturations,
        changes=changes,
    )


def verdict(stages: Stages, answer: Point, findings: Findings) -> tuple[Status, str]:
    """The status of a run that nobody stopped: the first fault that it has, if any."""
    if stages.merit.j.has_an_unsound_solver:
        return Status.SOLVE_FAILED, (
            "the PDE's linear solver claimed to converge and left a residual larger than the load, "
            "so j is wrong. Give it another preconditioner, or test its true residual with "
            '"ksp_norm_type": "unpreconditioned".'
        )
    if why := _wrong_derivative(stages):
        return Status.WRONG_DERIVATIVE, why
    if not stages.finished:
        return Status.MAXITER, _how_far(stages, answer)
    if why := _failed_solves(stages):
        return Status.SOLVE_FAILED, why
    fault = other_fault(stages.part) if stages.part else None
    if fault and fault[0] is Status.SINGULAR:
        return fault
    unmet = broken_limits(stages.built) if stages.built else _unmet_constraints(stages, answer)
    if why := unmet or _missed_sizes(stages) or _broken_rules(stages):
        return Status.INFEASIBLE, why
    if stages.options.only_measures:
        return fault or (Status.CONVERGED, "the start was measured, and left as it is")
    if (
        why := _grey(stages, answer)
        or _false_joint(stages)
        or _unresolved(stages)
        or _fallen_apart(stages, findings)
    ):
        return Status.GREY, why
    if why := _trivial(stages, findings):
        return Status.TRIVIAL, why
    if fault:
        return fault
    last = (
        ("the part" if stages.part and stages.part.has_moved else "the shape")
        if stages.shape
        else f"the last level, eps = {stages.homotopy.state.eps:.3g},"
    )
    return Status.CONVERGED, ". ".join([f"{last} has no further step", *advice(stages, findings)])


def is_grey(feasible: FeasibleSet, w: Array, eps: float) -> bool:
    spare = feasible.spare_nodes(symmetric=not feasible.field.resolves(eps))
    return feasible.greyness(w) > CRISP and feasible.grey_nodes(w) > spare


def _is_stuck(stages: Stages) -> bool:
    """Whether the design has vanished where the material law is flat.

    A misfit is flat at its minimum too. But it rises from there as a square at the slowest, so by
    4 over twice the distance, where a law w³ gives 8.
    """
    point = stages.unrounded
    if not stages.blank.has_vanished(point, stages.options.gamma):
        return False
    s = 1e-3 * (stages.work.agree(stages.shapes.feasible.undecided()) - point.w)
    near, far = (stages.merit.value(point.w + share * s, point.setting) for share in (1, 2))
    return near is None or far is None or not 0 < far - point.merit < 5.5 * (near - point.merit)


def _wrong_derivative(stages: Stages) -> str:
    if (ratio := stages.check.state.ratio) is None:
        return ""
    return (
        f"{'j or a constraint' if stages.merit.constraints else 'j'} does not follow its "
        "derivative as the steps shrink: along one of them, the derivative's slope was "
        f"{ratio:.3g} times j's own. Check it with taylor_test, and look for a part of the "
        "computation that is not on the tape."
    )


def _how_far(stages: Stages, answer: Point) -> str:
    grey = stages.merit.control_map.user_feasible.greyness(answer.w)
    where = f"at eps = {stages.homotopy.state.eps:.3g}, with {grey:.1%} grey nodes"
    if stages.shape:
        where = "in the part's stage" if stages.part else "in the shape stage"
    return (
        f"maxiter was reached after {len(stages.log.history)} iterations, {where}. Raise maxiter."
    )


def _failed_solves(stages: Stages) -> str:
    places = [
        "in the shape stage" if level.stage == "shape" else f"at eps = {level.eps:.3g}"
        for level in stages.log.levels
        if level.failed
    ]
    if not places:
        return ""
    failure = stages.merit.j.failure
    return (
        f"PDE solves kept failing {', '.join(places)}, so the design need not be stationary. Make "
        "the solver robust for every w in [0, 1]." + (failure and f" Last, {failure}")
    )


def _unmet_constraints(stages: Stages, answer: Point) -> str:
    merit, shape, constraints = stages.merit, stages.unrounded, stages.merit.constraints
    for name, point in (("shape", shape), ("0/1 design", answer)):
        unmet = merit.lagrangian.unmet(point)
        if point.limits and unmet.any():
            values = constraints.values(point.limits.excess)
            misses = [constraints.fault(k, values[k]) for k in np.flatnonzero(unmet)]
            remedy = "Loosen it or the other constraints, or start from a design that meets them"
            if stages.shape and name != "shape":
                remedy = "The shape meets them all: use result.shape, or refine the mesh"
            return f"no feasible {name} was found: {'; '.join(misses)}. {remedy}."
    return ""


def _missed_sizes(stages: Stages) -> str:
    if not stages.options.sizes:
        return ""
    boundary, count, misses = stages.shapes.boundary(stages.cut()), stages.field.count, []
    if stages.part and stages.part.has_moved:
        terms, s = stages.part.terms()
        boundary = terms.boundary(s)
    for (side, asked), kind in itertools.product(stages.options.sizes.items(), range(count)):
        if (found := boundary.size(side, kind)).diameter < (1 - MISSED) * asked:
            whose = f" of field {kind + 1}" if count > 1 else ""
            misses.append(
                f"{SIZES[side]}{whose} is {found.diameter:.3g} at {in_words(found.place)}, and "
                f"should be {asked:.4g}"
            )
    if not misses:
        return ""
    remedy = "Refine the mesh, lower the size, loosen the constraints, or move a fixed region there"
    return f"{'; '.join(misses)}. {remedy}."


def _broken_rules(stages: Stages) -> str:
    if not stages.work.rules:
        return ""
    if stages.part and stages.part.has_moved:
        terms, s = stages.part.terms()
        misses = terms.misses(s)
    else:
        misses = RuleTerm(stages.shapes, stages.work.rules, 0.0).misses(stages.cut())
    faults = [
        f"{miss.rule.name} is broken: the shape {miss.rule.fault} at {in_words(miss.place)}"
        for miss in process_rules.broken(misses, stages.field.h)
    ]
    remedy = "Refine the mesh, loosen the constraints, or change the fixed regions there"
    return f"{'; '.join(faults)}. {remedy}." if faults else ""


def _grey(stages: Stages, answer: Point) -> str:
    feasible, eps = stages.merit.control_map.user_feasible, stages.homotopy.state.eps
    if not is_grey(feasible, answer.w, eps):
        return ""
    remedy = "Raise gamma, loosen the constraints, or penalise a material law that is linear."
    if stages.options.eps_min:
        remedy = "Lower eps_min or leave it out, or raise gamma."
    grey = feasible.greyness(answer.w)
    return f"{grey:.1%} of the nodes are still grey at eps = {eps:.3g}. {remedy}"


def _false_joint(stages: Stages) -> str:
    if not (place := stages.shape and stages.shape.state.false_joint):
        return ""
    return (
        f"j relies on a gap or a neck at {in_words(place)} that is too fine for the mesh, so the "
        "built part would not work. Set min_width and min_gap to three cells or more, or refine "
        "the mesh."
    )


def _unresolved(stages: Stages) -> str:
    if not stages.shape or stages.shapes.uniform(stages.unrounded.w):
        return ""
    if (width := mean_width(stages.shapes, stages.cut())) >= THINNEST:
        return ""
    return (
        f"the shape's members are on average {width:.2g} cells wide, so j sees only grey of them, "
        "and the built part may fall apart. Refine the mesh, or allow more material."
    )


def _fallen_apart(stages: Stages, findings: Findings) -> str:
    """A budget has left loose lumps of a layout that worked far better while it was grey."""
    if not stages.shape or findings.changes or not stages.shapes.binding(stages.cut()).any():
        return ""
    point, grey, count = stages.unrounded, stages.homotopy.state.point, stages.field.count
    if point.j - grey.j <= LOST * stages.blank.variation(point):
        return ""
    pieces = piece_numbers(stages.shapes.cells, stages.cut().phi)[1]
    if body := stages.built and stages.built.state.body:  # It may have bridged them.
        pieces = sum(map(body.pieces, range(count)))
    if pieces <= count:
        return ""
    return (
        f"the design has fallen into {pieces} pieces, which do far worse than its grey layout did: "
        "those members were too thin for the mesh. Refine the mesh, or allow more material."
    )


def _trivial(stages: Stages, findings: Findings) -> str:
    """Why the design is plainly a failure, if it is."""
    point = stages.unrounded
    blank = stages.shapes.uniform(point.w)
    if blank and findings.saturations:
        note = saturation_note(findings.saturations[0], stages.field.count)
        return f"the design is {blank}, though a faint field fits. {note}."
    if findings.stuck:
        remedy = "Lower gamma" if stages.options.finish != "nodes" else 'Use finish="part"'
        return (
            f"the design is {blank}, and the derivative of j is zero there, so nothing can change "
            f"it. {remedy}, start from a grey design that already works a little, or write a "
            "material law that has a slope at 0 and 1."
        )
    for name, j in findings.blank.items():
        if j <= point.j and blank_is_better(stages, name, j):
            return (
                f"the shape is no better than the {name} design, in j or with its perimeter. "
                "Check the sign of j, lower gamma, or try another start."
            )
    return ""
