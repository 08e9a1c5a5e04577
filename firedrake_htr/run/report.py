"""The measures of a run's design and of its shape. They take no PDE solve."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function, assemble, conditional, dx

from ..algebra.parallel import Array
from ..algorithm.method import Method
from ..algorithm.shapes import Shapes
from ..algorithm.state import Point, State
from ..algorithm.stationarity import shape_stationarity, stationarity
from ..geometry.cut import Cut
from ..geometry.level_set import perimeter_and_volume
from ..geometry.markers import marker_numbers
from ..geometry.phase_field import C0
from ..geometry.pieces import piece_numbers
from ..shape import Shape
from .posed import Posed

BALANCED = 0.3


def measures(state: State, answer: Point, loop: Method, task: Posed) -> dict[str, Any]:
    """The fields of a `Result` that describe its design, which `answer` has."""
    shapes, options, sense, view = loop.shapes, loop.options, task.j.sense, loop.merit.view
    cut, seen = shapes.cut_of(state)
    residual, resolved, nonlinear = _residuals(state, loop, cut)
    linear = np.where(shapes.feasible.active(seen.w), _multipliers(state, shapes), 0.0)
    scalars = view.scalars(seen.w)
    design = task.controls.made(np.append(answer.w, scalars), "design")

    def values(w: Array, point: Point) -> list[float]:
        return task.values(w, point.parts.excess if point.parts else np.zeros(0))

    each = _shapes(shapes, cut, seen, sense, residual, values(view.fields(seen.w), seen))
    fields = [function for k, function in enumerate(design) if k not in task.controls.scalars]
    perimeters, volumes = np.transpose(
        [
            # A path along the cells' sides would favour the mesh's directions.
            (shape.perimeter, assemble(conditional(w > 0.5, 1, 0) * dx))
            if view.cellwise
            else perimeter_and_volume(w)
            for w, shape in zip(fields, each, strict=True)
        ]
    )
    priced = float(perimeters @ options.prices(len(each)))
    parameters = options.as_dict() | {"memory": loop.homotopy.model.memory(state)}
    if state.done and options.eps_min is None:
        parameters["eps_min"] = state.levels[-1].eps
    return {
        "design": design if len(design) > 1 else design[0],
        "shape": each[0],
        "shapes": each,
        "scalars": scalars.tolist(),
        "j": sense * answer.own_j,
        "perimeter": float(perimeters.sum()),
        "volume": float(volumes.sum()),
        "sharp_objective": sense * (answer.own_j + options.gamma * C0 * priced),
        "greyness": view.own.greyness(answer.w),
        "stationarity": residual,
        "resolved_stationarity": resolved,
        "multipliers": task.in_order(linear, nonlinear),
        "constraint_values": values(answer.w, answer),
        "parameters": parameters,
        "levels": list(state.levels),
        "history": list(state.history),
    }


def _shapes(
    shapes: Shapes, cut: Cut, point: Point, sense: float, residual: float, values: list[float]
) -> list[Shape]:
    """One for each binary field."""
    field, cells, found = shapes.field, shapes.cells, []
    error, surface = shapes.half_a_cell(cut, point.own_dj), cut.integrals()
    marker = max(marker_numbers(field.space), default=0) + 1
    for k in range(field.count):
        own = np.arange(len(surface)) % field.count == k
        level_set = Function(field.space, name="level_set")
        level_set.dat.data_wo[:] = cut.phi[own]
        shape = Shape(
            level_set=level_set,
            j=sense * point.own_j,
            j_error=error,
            volume=field.ranks.dot(cells.mass[own], cut.fractions[own]),
            perimeter=field.ranks.sum(surface[own]),
            pieces=piece_numbers(cells, np.where(own, cut.phi, -1.0))[1],
            stationarity=residual,
            interface_marker=marker,
            constraint_values=values,
        )
        found.append(shape)
    return found


def _residuals(state: State, loop: Method, cut: Cut) -> tuple[float, float | None, Array]:
    """The stationarity of the answer and of any finest resolved level, and the multipliers of the
    nonlinear constraints."""
    shapes, gamma, merit = loop.shapes, loop.options.gamma, loop.merit
    designs = [] if state.outline else [(state.point.w, state.point.dj)]
    if state.resolved_dj is not None:
        level = state.resolved_levels(shapes.field)[-1]
        designs.append((level.last_design.dat.data_ro.ravel(), state.resolved_dj))
    found = stationarity(shapes.feasible, designs, gamma) if designs else []
    point = (state.outline or state).point
    prices, linear = merit.multipliers(point), len(shapes.rhs)
    if state.outline:
        if point.parts:  # Those that have a price count as binding.
            excess = np.where(prices != 0, 0.0, point.parts.excess)
            shapes = Shapes(merit.linearised(point, excess), shapes.cells)
        residual, multipliers = shape_stationarity(shapes, cut, point.own_dj, gamma)
        found = [residual, *found]
        # Where the forces on the boundary balance, they give better estimates than the merit's.
        if residual < BALANCED:
            prices = np.where(multipliers[linear:] != 0, multipliers[linear:], prices)
    return found[0], found[1] if len(found) > 1 else None, prices


def _multipliers(state: State, shapes: Shapes) -> Array:
    if state.outline:
        return state.outline.multipliers
    # Below the finest resolved level the well pins the nodes. The forces need not balance
    # there, and the KKT conditions hold for a wide range of multipliers.
    if resolved := state.resolved_levels(shapes.field):
        # Near 2h the errors from the interface's width and from the mesh are both small.
        level = min(resolved, key=lambda level: abs(np.log(level.eps / (2 * shapes.field.h))))
        return np.array(level.multipliers)
    return state.step.multipliers if state.step else np.full(len(shapes.rhs), np.nan)
