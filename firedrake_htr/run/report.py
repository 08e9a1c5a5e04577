"""The measures of a run's design and of its shape. They take no PDE solve."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array
from ..design.shapes import Shapes
from ..levelset.cut import Cut
from ..levelset.phase_field import C0
from ..levelset.pieces import piece_numbers
from ..meshing.faces import geometry_of
from ..meshing.markers import marker_numbers
from ..objective.point import Point
from ..objective.stationarity import shape_stationarity, stationarity
from ..shape import Shape
from ..stages.stiffness import memory
from .part_report import as_built
from .problem import Problem
from .stages import Stages

#: Below this stationarity the forces on the boundary give better multipliers than the merit does.
BALANCED = 0.3


def measures(stages: Stages, answer: Point, problem: Problem) -> dict[str, Any]:
    """The fields of a `Result` that describe its design, which `answer` has."""
    control_map, point, options = stages.merit.control_map, stages.unrounded, stages.options
    residual, resolved, nonlinear = _residuals(stages)
    linear = np.where(stages.shapes.feasible.active(point.w), _linear_multipliers(stages), 0.0)
    scalars = answer.scalars.values
    design = problem.controls.made(np.append(answer.w, scalars), "design")

    def constraint_values(w: Array, at: Point) -> list[float]:
        return problem.values(w, at.limits.excess if at.limits else np.zeros(0))

    shapes = _shapes(stages, residual, constraint_values(control_map.fields(point.w), point))
    verified, multipliers = None, problem.in_order(linear, nonlinear)
    if part := stages.built:
        scale, verified = problem.j.sense * problem.j.factor, part.state.verified
        shapes = as_built(shapes, part, scale)
        multipliers = part.state.multipliers.tolist() if part.moves else multipliers
    if control_map.cellwise:  # A path along the cells' sides would favour the mesh's directions.
        perimeters = np.array([shape.perimeter for shape in shapes])
        volume = stages.field.ranks.dot(
            control_map.user_feasible.mass, (answer.w > 0.5).astype(float)
        )
    else:
        middle = Cut(stages.shapes.cells, answer.w - 0.5)
        perimeters = stages.field.ranks.add(stages.shapes.columns(middle.integrals()).sum(axis=0))
        volume = stages.field.ranks.dot(middle.cells.mass, middle.fractions)
    cost = options.gamma * C0 * float(perimeters @ options.prices(len(shapes)))
    return {
        "verified_j": None if verified is None else scale * float(verified[0]),
        "verified_constraint_values": None if verified is None else verified[1:].tolist(),
        "design": design if len(design) > 1 else design[0],
        "shape": shapes[0],
        "shapes": shapes,
        "scalars": scalars.tolist(),
        "j": problem.j.sense * answer.j,
        "perimeter": float(perimeters.sum()),
        "volume": volume,
        "sharp_objective": problem.j.sense * (answer.j + cost),
        "greyness": control_map.user_feasible.greyness(answer.w),
        "stationarity": residual,
        "resolved_stationarity": resolved,
        "multipliers": multipliers,
        "constraint_values": constraint_values(answer.w, answer),
        "parameters": _parameters(stages),
        "levels": list(stages.log.levels),
        "history": list(stages.log.history),
    }


def _parameters(stages: Stages) -> dict[str, Any]:
    """The options, with the values that were used in place of the defaults."""
    parameters = stages.options.as_dict()
    parameters["memory"] = memory(stages.work, stages.point)
    parameters["subproblem_solver"] = stages.work.solver.name
    if stages.finished and stages.options.eps_min is None:
        parameters["eps_min"] = stages.log.levels[-1].eps
    return parameters


def _shapes(stages: Stages, residual: float, constraint_values: list[float]) -> list[Shape]:
    """One for each binary field."""
    field, cells, cut, point = stages.field, stages.shapes.cells, stages.cut(), stages.unrounded
    error, surface = stages.shapes.half_a_cell(cut, point.dj), cut.integrals()
    boundary, phi = stages.shapes.boundary(cut), stages.part.level_set() if stages.part else cut.phi
    marker, found = max(marker_numbers(field.space), default=0) + 1, []
    for k in range(field.count):
        own = np.arange(len(surface)) % field.count == k
        level_set = Function(field.space, name="level_set")
        level_set.dat.data_wo[:] = phi[own]
        width, gap = (boundary.size(side, k) for side in (1, -1))
        shape = Shape(
            level_set=level_set,
            j=stages.merit.j.sense * point.j,
            j_error=error,
            volume=field.ranks.dot(cells.mass[own], cut.fractions[own]),
            perimeter=field.ranks.sum(surface[own]),
            pieces=piece_numbers(cells, np.where(own, cut.phi, -1.0))[1],
            stationarity=residual,
            interface_marker=marker,
            constraint_values=constraint_values,
            min_width=width.diameter,
            min_gap=gap.diameter,
            min_width_at=width.place,
            min_gap_at=gap.place,
            geometry=geometry_of(field.space.mesh()),
            cell_size=field.h,
        )
        found.append(shape)
    return found


def _residuals(stages: Stages) -> tuple[float, float | None, Array]:
    """The stationarity of the answer and of any finest resolved level, and the multipliers of the
    nonlinear constraints."""
    shapes, gamma, merit, point = (
        stages.shapes,
        stages.options.gamma,
        stages.merit,
        stages.unrounded,
    )
    designs = [] if stages.shape else [(point.w, point.dmerit)]
    if (resolved_dj := stages.homotopy.state.resolved_dj) is not None:
        designs.append((stages.homotopy.state.resolved_ends(shapes.field)[-1].w, resolved_dj))
    found = stationarity(shapes.feasible, designs, gamma) if designs else []
    multipliers, linear = merit.lagrangian.multipliers(point), len(shapes.rhs)
    if shape := stages.shape:
        if point.limits:  # Those that have a multiplier count as binding.
            excess = np.where(multipliers != 0, 0.0, point.limits.excess)
            shapes = Shapes.of(merit.linearised(point, excess), shapes.cells)
        residual, fitted = shape_stationarity(shapes, shape.cut, point.dj, shape.terms, gamma)
        found = [residual, *found]
        if residual < BALANCED:
            multipliers = np.where(fitted[linear:] != 0, fitted[linear:], multipliers)
    return found[0], found[1] if len(found) > 1 else None, multipliers


def _linear_multipliers(stages: Stages) -> Array:
    if stages.shape:
        return stages.shape.state.multipliers
    # Below the finest resolved level the well pins the nodes. The forces need not balance
    # there, and the KKT conditions hold for a wide range of multipliers.
    if resolved := stages.homotopy.state.resolved_ends(stages.field):
        # Near 2h the errors from the interface's width and from the mesh are both small.
        return min(resolved, key=lambda end: abs(np.log(end.eps / stages.field.h / 2))).multipliers
    step = stages.homotopy.state.step
    return step.multipliers if step else np.full(len(stages.shapes.rhs), np.nan)
