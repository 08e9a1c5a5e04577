"""What a user should know of a design that has converged, and may well be right."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..levelset.phase_field import C0
from ..levelset.pieces import specks
from ..objective.terms import Perimeter
from .material_law import Saturation
from .stages import Stages

#: The share of grey nodes at the first sharp level that no interface accounts for.
MIXTURE = 0.4


@dataclass(frozen=True)
class Findings:
    """What the stages' states do not show."""

    #: Whether the design has vanished where the material law is flat.
    stuck: bool
    #: j of the empty and of the full design, if they are feasible.
    blank: dict[str, float]
    saturations: list[Saturation]
    #: How often a callback has changed j.
    changes: int


def advice(stages: Stages, findings: Findings) -> Iterator[str]:
    """Sentences for the result's message."""
    yield from _on_a_mixture(stages)
    yield from (saturation_note(each, stages.field.count) for each in findings.saturations)
    yield from _on_the_shape(stages, findings)
    if stages.homotopy.state.second_try:
        yield "Its first design vanished, so it began again from a grey one"
    if stages.part and (why := stages.part.state.obstacle):
        yield (
            "Its numbers are those of your mesh, with a grey rim: the problem cannot be posed on "
            f"the part's own mesh, since {why}"
        )
    if findings.changes:
        yield f"It is for j as the callback left it, after {findings.changes} change(s)"
    if stages.options.finish != "nodes" and not stages.shape:
        yield "No shape near it was feasible and could be solved, so it is left as nodes"


def blank_is_better(stages: Stages, name: str, j: float) -> bool:
    """Whether the "empty" or the "full" design, which has this j, has as low an objective."""
    shapes, terms = stages.shapes, Perimeter(C0 * stages.options.gamma)
    blank = shapes.cut((0.5 if name == "full" else -0.5) * shapes.field.sizes)
    return j + terms.value(blank) <= stages.unrounded.j + terms.value(stages.cut())


def saturation_note(found: Saturation, fields: int) -> str:
    """The change of variable makes half a fill a third of the effect, which sizes objects well."""
    p = float(f"{2 * found.k:.2g}")
    where = f" of field {found.field + 1}" if fields > 1 and found.field >= 0 else ""
    # Either keeps 0 and 1 where they are, and has no part that could be taken for the whole.
    change = f"w / (w + (1 - w) / {p:g})" if found.inverted else f"w / (w + {p:g} * (1 - w))"
    return (
        f"Grey acts as {'void' if found.inverted else 'solid'}, so objects come out too small: "
        f"half a fill has {found.k / (1 + found.k):.0%} of the effect. If j is a misfit, then in "
        f"the material law{where}, write {change} in place of w"
    )


def _on_the_shape(stages: Stages, findings: Findings) -> Iterator[str]:
    shapes, phi, count = stages.shapes, stages.cut().phi, stages.field.ranks.count
    if not count(~shapes.fixed):
        yield "The bounds fix every node: check their order"
    elif name := shapes.uniform(stages.unrounded.w):
        yield (
            f"The design is {name}: if that is not meant, lower gamma, or check the sign of j "
            "and the constraints"
        )
    elif stages.field.count > 1:
        for k, own in enumerate(shapes.columns(phi).T, start=1):
            if not count(own > 0):
                yield f"Binary field {k} is empty: lower its gamma, or refine the mesh"
    for name, j in findings.blank.items():
        if blank_is_better(stages, name, j):
            yield (
                f"With its perimeter paid for, it is no better than the {name} design: lower gamma"
            )
    if loose := specks(shapes.cells, phi):
        yield (
            f"It has {loose} loose speck{'s' * (loose > 1)}, under three nodes across: raise gamma "
            "or refine the mesh"
        )


def _on_a_mixture(stages: Stages) -> Iterator[str]:
    """A design that turned binary only far below the mesh's scale was forced, and may be poor."""
    log, sharp_eps = stages.log, stages.field.sharp_everywhere
    sharp = next((level for level in log.latest_levels() if level.eps <= sharp_eps), None)
    grey = stages.shapes.feasible.greyness(sharp.last_design.dat.data_ro.ravel()) if sharp else 0.0
    if grey <= MIXTURE:
        return
    symptom = f"{grey:.0%} of the nodes were still grey when eps fell below the mesh's scale"
    number = next(k for k, level in enumerate(log.levels) if level is sharp)
    mixed = stages.merit.j.sense * [it.j for it in log.history if it.level == number][-1]
    if stages.unrounded.j < mixed:
        yield (
            f"But {symptom}, though the crisp design is better, so its layout arose late: try "
            "a start with the layout that you expect, and a smaller eps0"
        )
    elif _is_penalised(stages):
        yield f"But j prefers a mixture: {symptom}. Raise gamma"
    else:
        yield (
            f"But j prefers a mixture: {symptom}. If the material law is linear, penalise it "
            "(w**3, say); or raise gamma"
        )


def _is_penalised(stages: Stages) -> bool:
    """Whether j is flat in the void, as it is under a power of w."""
    point, feasible, ranks = stages.unrounded, stages.shapes.feasible, stages.field.ranks
    slopes = np.abs(point.dj) / stages.field.mass
    void = (point.w == feasible.lower) & (feasible.lower < feasible.upper)
    return ranks.count(void & (slopes <= 1e-12 * ranks.max(slopes))) > 0.1 * ranks.count(void)
