"""A scale-free residual of L-stationarity; docs/method.md derives it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import scipy.optimize
from firedrake import Constant, Function, TestFunction, assemble, dot, dx, grad, sqrt

from ..algebra.free_system import FreeSystem
from ..algebra.parallel import Array, Mask
from ..design.feasible import FeasibleSet
from ..design.shapes import Shapes
from ..levelset.cut import Cut
from ..levelset.phase_field import C0, PhaseField
from .terms import Term


def stationarity(
    feasible: FeasibleSet, designs: list[tuple[Array, Array]], gamma: float
) -> list[float]:
    """For each pair (w, dj), from 0, where the forces on the interface balance, to 1."""
    field, ranks = feasible.field, feasible.field.ranks
    free = _movable(feasible)
    if not ranks.count(free):
        return [0.0] * len(designs)
    with closing(FreeSystem(field.K, field.dim, rtol=1e-4)) as system:
        # A binary design's own normal follows the cells, however fine they are.
        width = 0.15 * math.sqrt(field.h * field.length)
        system.factorise(np.ones_like(free), width**2, field.mass)
        smooth = np.array([w for w, _ in designs])
        for _ in range(2):
            smooth = system.solve(field.mass * smooth)
        system.factorise(free, (0.1 * field.length) ** 2, field.mass)

        forces, residuals = _Forces(field), []
        for (w, dj), guide in zip(designs, smooth, strict=True):
            densities = [dj / (gamma * C0), field.mass / field.length, *feasible.rows] / field.mass
            gram = np.zeros((len(densities) + 1,) * 2)
            for tested in forces.by_axis(w, guide, densities):
                smoothed = system.solve(tested[:, free])
                gram += ranks.add(smoothed @ (field.mass[free] * smoothed).T)
            uniform = ranks.max(w) - ranks.min(w) < 1e-9 or gram[2, 2] == 0
            residuals.append(
                0.0 if uniform else _misfit(gram, feasible.active(w), feasible.equality)[0]
            )
    return residuals


def shape_stationarity(
    shapes: Shapes, cut: Cut, dj: Array, terms: Term, gamma: float
) -> tuple[float, Array]:
    """The same for a shape, from the exact forces on its boundary, smoothed along it.

    The multipliers that make it least come with it.
    """
    field, ranks = shapes.field, shapes.field.ranks
    surface = cut.integrals()
    # A fixed node or another material that the boundary leans on takes up whatever force there is.
    leaning = np.minimum(cut.phi - shapes.phi_min, shapes.phi_max - cut.phi) < 0.05 * field.sizes
    free = (surface > 0) & ~leaning & ~shapes.touching(cut)
    if not ranks.count(free):
        return 0.0, np.zeros(len(shapes.rhs))
    pressure = shapes.span * dj / (gamma * C0)
    # Where j's force changes sign across the boundary, its size beside it sets the scale.
    least = np.maximum(np.abs(pressure), field.mass / field.length)
    pressures = [pressure, least, *shapes.rows]
    # Divided by the slope of φ, a variation of φ is a displacement.
    slope = cut.integrals(cut.slope)[free] / surface[free]
    tension = terms.derivative(cut) / (gamma * C0)
    forces = slope * np.array([tension, *map(cut.pull, pressures)])[:, free]
    with (
        closing(field.weighted_stiffness(surface / field.mass)) as K,
        closing(FreeSystem(K, field.dim)) as system,
    ):
        system.factorise(free, (0.1 * field.length) ** 2, surface + 1e-6 * field.mass / field.h)
        smoothed = system.solve(forces)
    gram = ranks.add(smoothed @ (surface[free] * smoothed).T)
    residual, multipliers = _misfit(gram, shapes.binding(cut), shapes.feasible.equality)
    return residual, gamma * C0 * multipliers


class _Forces:
    """Forces on the interface, tested with the variations φ = v × axis."""

    def __init__(self, field: PhaseField) -> None:
        self._field, mesh, v = field, field.space.mesh(), TestFunction(field.space)
        self._w, self._guide, self._density = (Function(field.space) for _ in range(3))
        axis = self._axis = Constant(np.zeros(mesh.geometric_dimension))
        slope, jump, measure = grad(self._guide), grad(self._w), dx(mesh, degree=2)
        normal = slope / sqrt(dot(slope, slope) + Constant(1e-8 / field.length) ** 2)
        divergence = dot(grad(v), axis) - dot(grad(v), normal) * dot(normal, axis)
        self._tension = divergence * dot(normal, jump) * measure
        self._pressure = -self._density * v * dot(jump, axis) * measure

    def by_axis(self, w: Array, guide: Array, densities: Array) -> Iterator[Array]:
        """For each axis, the surface tension and then the pressure of each density."""
        count = self._field.count
        for direction in np.eye(self._axis.ufl_shape[0]):
            self._axis.assign(direction)
            forces = np.empty((len(densities) + 1, len(w)))
            for own in (slice(k, None, count) for k in range(count)):
                self._w.dat.data_wo[:], self._guide.dat.data_wo[:] = w[own], guide[own]
                forces[0, own] = self._field.prices[own] * assemble(self._tension).dat.data_ro
                for force, density in zip(forces[1:], densities, strict=True):
                    self._density.dat.data_wo[:] = density[own]
                    force[own] = assemble(self._pressure).dat.data_ro
            yield forces


def _movable(feasible: FeasibleSet) -> Mask:
    """The nodes that a variation may move: off the boundary, and not beside a fixed node."""
    field = feasible.field
    held = field.widened(feasible.lower == feasible.upper, 1)
    return ~(held | field.boundary_nodes())


def _misfit(gram: Array, active: Mask, equality: Mask) -> tuple[float, Array]:
    """`gram` holds the inner products of the tension, j's force, the least scale and the rows'."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    unit_forces = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    imbalance, total = unit_forces[:, :2] @ sizes[:2], sizes[0] + sizes[1]
    active, multipliers = active & (sizes[3:] > 1e-150), np.zeros(len(active))
    if active.any():
        rows = unit_forces[:, 3:][:, active]
        bounds = (np.where(equality[active], -np.inf, 0), np.inf)
        shares = scipy.optimize.lsq_linear(rows, imbalance / total, bounds, "bvls").x
        reaction, multipliers[active] = total * rows @ shares, total * shares / sizes[3:][active]
        imbalance, total = imbalance - reaction, total + np.linalg.norm(reaction)
    return float(np.linalg.norm(imbalance) / max(total, sizes[2])), multipliers
