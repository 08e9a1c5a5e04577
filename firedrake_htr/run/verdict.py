"""How a run ended, in a word and in a sentence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.parallel import Array
from ..algorithm.choice import STRIDE, Waypoint
from ..algorithm.feasible import FeasibleSet
from ..algorithm.law import EXPLAINED, Saturation, blank_design
from ..algorithm.method import Method
from ..algorithm.shapes import Shapes
from ..algorithm.state import Point, State
from ..geometry.phase_field import C0
from ..geometry.pieces import specks
from ..options import Options
from ..records import Status
from .posed import Posed

#: The share of grey nodes above which a finished run is reported as grey.
CRISP = 0.01
#: The share of grey nodes at the first sharp level that no interface accounts for.
MIXTURE = 0.4


@dataclass(frozen=True)
class Findings:
    """What the state does not show. `blind` is `Method.is_blind`."""

    blind: bool
    laws: list[Saturation]
    gamma_is_default: bool


def verdict(
    state: State, answer: Point, loop: Method, task: Posed, findings: Findings
) -> tuple[Status, str]:
    """The status of a run that nobody stopped."""
    shapes, options = loop.shapes, loop.options
    if state.slope_ratio is not None:
        return Status.WRONG_DERIVATIVE, (
            f"{'j or a constraint' if task.nonlinear else 'j'} does not follow its derivative as "
            "the steps shrink: along one of them, the "
            f"derivative's slope was {state.slope_ratio:.3g} times j's own. Check it with "
            "taylor_test, and look for a part of the computation that is not on the tape."
        )
    unfinished = _unfinished(state, answer.w, loop.merit.view.own, options, task.j.failure)
    if (not unfinished or unfinished[0] is Status.GREY) and (
        unmet := _unmet(state, answer, loop, task)
    ):
        return Status.INFEASIBLE, unmet
    if unfinished:
        return unfinished
    laws = [_law_note(law, shapes.field.count) for law in findings.laws]
    if laws and (name := shapes.uniform(shapes.cut_of(state)[1].w)):
        return Status.TRIVIAL, f"the design is {name}, though a faint field fits. {laws[0]}."
    if trivial := _trivial(state, shapes, options, findings.blind):
        return Status.TRIVIAL, trivial
    last = "the shape" if state.outline else f"the last level, eps = {state.eps:.3g},"
    notes = [
        _mixture_note(state, shapes, task.j.sense),
        *laws,
        *_shape_notes(state, shapes, options),
    ]
    notes += [_gamma_note(state, shapes, options)] * findings.gamma_is_default
    return Status.CONVERGED, ". ".join([f"{last} has no further step", *filter(None, notes)])


def is_grey(feasible: FeasibleSet, w: Array, eps: float) -> bool:
    spare = feasible.spare_nodes(symmetric=not feasible.field.resolves(eps))
    return feasible.greyness(w) > CRISP and feasible.grey_nodes(w) > spare


def _unfinished(
    state: State, w: Array, feasible: FeasibleSet, options: Options, failure: str
) -> tuple[Status, str] | None:
    grey = feasible.greyness(w)
    if not state.done:
        where = f"at eps = {state.eps:.3g}, with {grey:.1%} grey nodes"
        return Status.MAXITER, (
            f"maxiter was reached after {len(state.history)} iterations, "
            f"{'in the shape stage' if state.outline else where}. Raise maxiter."
        )
    failed = [
        "in the shape stage" if level.stage == "shape" else f"at eps = {level.eps:.3g}"
        for level in state.levels
        if level.failed
    ]
    if failed:
        return Status.SOLVE_FAILED, (
            f"PDE solves kept failing {', '.join(failed)}, so the design need not be "
            "stationary. Make the solver robust for every w in [0, 1]."
            + (failure and f" Last, {failure}")
        )
    if is_grey(feasible, w, state.eps):
        remedy = (
            "Lower eps_min or leave it out, or raise gamma."
            if options.eps_min
            else "Raise gamma, loosen the constraints, or penalise a material law that is linear."
        )
        return Status.GREY, (
            f"{grey:.1%} of the nodes are still grey at eps = {state.eps:.3g}. {remedy}"
        )
    return None


def _unmet(state: State, answer: Point, loop: Method, task: Posed) -> str:
    """Which nonlinear constraints the answer misses, if any."""
    nonlinear = task.nonlinear
    for name, point in (("shape", loop.shapes.cut_of(state)[1]), ("0/1 design", answer)):
        if point.parts and (unmet := loop.merit.unmet(point)).any():
            values = nonlinear.values(point.parts.excess)
            misses = [
                f"constraint {nonlinear.numbers[k]} is {values[k]:.6g} and should be "
                + (
                    ""
                    if nonlinear.equality[k]
                    else "at most "
                    if nonlinear.signs[k] > 0
                    else "at least "
                )
                + f"{nonlinear.limits[k]:.6g}"
                for k in np.flatnonzero(unmet)
            ]
            remedy = "Loosen it or the other constraints, or start from a design that meets them"
            if state.outline and name != "shape":
                remedy = "The shape meets them all: use result.shape, or refine the mesh"
            return f"no feasible {name} was found: {'; '.join(misses)}. {remedy}."
    return ""


def _trivial(state: State, shapes: Shapes, options: Options, blind: bool) -> str:
    """Why the design is plainly a failure, if it is."""
    point = state.outline.point if state.outline else state.point
    if blind:
        remedy = "Lower gamma" if options.finish == "shape" else 'Use finish="shape"'
        return (
            f"the design is {shapes.uniform(point.w)}, and the derivative of j is zero there, so "
            f"nothing can change it. {remedy}, start from a grey design that already works a "
            "little, or write a material law that has a slope at 0 and 1."
        )
    for name, (j, _) in state.outline.rivals.items() if state.outline else ():
        if j <= point.own_j and _beaten(state, shapes, options, name):
            return (
                f"the shape is no better than the {name} design, in j or with its perimeter. "
                "Check the sign of j, lower gamma, or try another start."
            )
    return ""


def _shape_notes(state: State, shapes: Shapes, options: Options) -> list[str]:
    """What a user should know of a design that may well be right."""
    (cut, point), notes = shapes.cut_of(state), []
    if not shapes.field.ranks.count(~shapes.fixed):
        notes.append("The bounds fix every node: check their order")
    elif name := shapes.uniform(point.w):
        notes.append(
            f"The design is {name}: if that is not meant, lower gamma, or check the sign of j "
            "and the constraints"
        )
    elif shapes.field.count > 1:
        for k, phi in enumerate(shapes.columns(cut.phi).T, start=1):
            if not shapes.field.ranks.count(phi > 0):
                notes.append(f"Binary field {k} is empty: lower its gamma, or refine the mesh")
    for name in state.outline.rivals if state.outline else ():
        if _beaten(state, shapes, options, name):
            notes.append(
                f"With its perimeter paid for, it is no better than the {name} design: lower gamma"
            )
    if count := specks(shapes.cells, cut.phi)[1]:
        notes.append(
            f"It has {count} loose speck{'s' * (count > 1)}, under three nodes across: raise gamma "
            "or refine the mesh"
        )
    if state.second_try:
        notes.append("Its first design vanished, so it began again from a grey one")
    if state.changes:
        notes.append(f"It is for j as the callback left it, after {state.changes} change(s)")
    if options.finish == "shape" and not state.outline:
        notes.append("No shape near it was feasible and could be solved, so it is left as nodes")
    return notes


def _law_note(law: Saturation, fields: int) -> str:
    """The change of variable makes half a fill a third of the effect, which sizes objects well."""
    p, where = (
        float(f"{2 * law.k:.2g}"),
        f" of field {law.field + 1}" * (fields > 1 and law.field >= 0),
    )
    # Either keeps 0 and 1 where they are, and has no part that could be taken for the whole.
    change = f"w / (w + (1 - w) / {p:g})" if law.inverted else f"w / (w + {p:g} * (1 - w))"
    return (
        f"Grey acts as {'void' if law.inverted else 'solid'}, so objects come out too small: half "
        f"a fill has {law.k / (1 + law.k):.0%} of the effect. If j is a misfit, then in the "
        f"material law{where}, write {change} in place of w"
    )


def _gamma_note(state: State, shapes: Shapes, options: Options) -> str:
    """The default suits a j that stays large. A path's next value may be nearer to the mark."""
    (cut, point), blank = shapes.cut_of(state), blank_design(state, shapes)
    if not blank or point.own_j > EXPLAINED * blank[1]:
        return ""
    if Waypoint(options.gamma, point.own_j, cut.perimeter).balance(blank[1]) < STRIDE**0.5:
        return ""
    return "If j is a misfit, the default gamma is too large for it: set path=True to choose one"


def _beaten(state: State, shapes: Shapes, options: Options, rival: str) -> bool:
    assert state.outline is not None
    cut, point = shapes.cut_of(state)
    return state.outline.rivals[rival][1] <= point.own_j + options.gamma * C0 * cut.perimeter


def _mixture_note(state: State, shapes: Shapes, sense: float) -> str:
    """A design that turned binary only far below the mesh's scale was forced, and may be poor."""
    feasible, point = shapes.feasible, shapes.cut_of(state)[1]
    sharp = [
        level for level in state.latest_levels() if level.eps <= feasible.field.sharp_everywhere
    ]
    grey = feasible.greyness(sharp[0].last_design.dat.data_ro.ravel()) if sharp else 0.0
    if grey <= MIXTURE:
        return ""
    symptom = f"{grey:.0%} of the nodes were still grey when eps fell below the mesh's scale"
    number = next(k for k, level in enumerate(state.levels) if level is sharp[0])
    mixed = sense * [record.j for record in state.history if record.level == number][-1]
    if point.own_j < mixed:
        return (
            f"But {symptom}, though the crisp design is better, so its layout arose late: try "
            "a start with the layout that you expect, and a smaller eps0"
        )
    remedy = "Raise gamma"
    if not _is_penalised(feasible, point):
        remedy = "If the material law is linear, penalise it (w**3, say); or raise gamma"
    return f"But j prefers a mixture: {symptom}. {remedy}"


def _is_penalised(feasible: FeasibleSet, point: Point) -> bool:
    """Whether j is flat in the void, as it is under a power of w."""
    ranks, slopes = feasible.field.ranks, np.abs(point.own_dj) / feasible.field.mass
    void = (point.w == feasible.lower) & (feasible.lower < feasible.upper)
    return ranks.count(void & (slopes <= 1e-12 * ranks.max(slopes))) > 0.1 * ranks.count(void)
